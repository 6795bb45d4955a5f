"""Which network of a family each lane is in."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import routine
from aoi_env.kernel.sampling import ROW, Tables, independent_table, quantile_table, stack, uniform
from aoi_env.laws.parametric import Law, LogNormal, normal_pieces
from aoi_env.scenarios.family import Family
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale


class _Roster(NamedTuple):
    networks: tuple[Scenario, ...]
    pieces: Floats
    guide: Array
    terms: Floats  # [network, route, term]

    def __deepcopy__(self, memo: Any) -> "_Roster":
        return self

    def joined(self, guests: "_Roster") -> "_Roster":
        terms = guests.terms.copy()
        terms[..., ROW] += len(self.guide)
        pieces = np.concatenate([self.pieces, guests.pieces])
        guide = np.concatenate([self.guide, guests.guide + np.uint32(len(self.pieces))])
        return _Roster(self.networks + guests.networks, pieces, guide, np.concatenate([self.terms, terms]))


def _list(networks: Sequence[Scenario]) -> _Roster:
    rows: dict[Law, int] = {}

    def law_terms(law: Law) -> list[float]:
        if isinstance(law, LogNormal):
            return [0, law.sigma, math.log(law.mean) - law.sigma**2 / 2, law.shift, law.loss]
        return [rows.setdefault(law, 1 + len(rows)), 0, 0, 0, 0]

    terms = [
        [
            [*law_terms(law), each.sampling_cost, cost, each.preemption_cost]
            for law, cost in zip(each.routes, each.route_costs, strict=True)
        ]
        for each in networks
    ]
    laws, tables = list(rows), [quantile_table(*normal_pieces())] * (1 + len(rows))

    def fill(start: int, stop: int) -> None:
        tables[1 + start : 1 + stop] = map(independent_table, laws[start:stop])

    in_parts(fill, len(laws), 16)
    return _Roster(tuple(networks), *stack(tables), np.array(terms, dtype=float))


@lru_cache(maxsize=4)
def _members(family: Family) -> _Roster:
    return _list(family.scenarios)


@routine
def _draw(streams: Array, lanes: Ints, count: int, index: Ints) -> None:
    for lane in lanes:
        index[lane] = int(count * uniform(streams, lane))


class Seats:
    """A guest is a network that is no member. It can be seated, but is never drawn."""

    def __init__(self, family: Family, lanes: int) -> None:
        self._members = self._roster = _members(family)
        self._scale, self.index = time_scale(family), np.zeros(lanes, dtype=np.int64)
        self.own = self._roster.terms[self.index]

    @property
    def tables(self) -> Tables:
        """They follow `draw`. After `place`, take them anew."""
        nothing = (0.0,) * self.own.shape[1]
        return Tables(nothing, self._roster.pieces, self._roster.guide, 0.0, nothing, 0.0, self._scale, self.own)

    def networks(self, lanes: Ints | slice = slice(None)) -> list[Scenario]:
        return [self._roster.networks[index] for index in self.index[lanes].tolist()]

    def _seat(self, lanes: Ints, indices: Ints) -> None:
        self.index[lanes], self.own[lanes] = indices, self._roster.terms[indices]

    def draw(self, lanes: Ints, streams: Array) -> None:
        _draw(streams, lanes, len(self._members.networks), self.index)
        self._seat(lanes, self.index[lanes])

    def place(self, lanes: Ints, picks: Sequence[int | Scenario]) -> None:
        """Seat each lane at a member's index, or in a guest."""
        guests = list(dict.fromkeys(each for each in picks if isinstance(each, Scenario)))
        indices: dict[Any, int] = dict(zip(guests, self._admit(guests).tolist(), strict=True)) if guests else {}
        self._seat(lanes, np.array([indices.get(each, each) for each in picks], dtype=np.int64))

    def _admit(self, guests: Sequence[Scenario]) -> Ints:
        """Their indices. Earlier guests stay only if a lane is in them."""
        first = len(self._members.networks)
        hosting = np.flatnonzero(self.index >= first)
        staying, places = np.unique(self.index[hosting], return_inverse=True)
        self._roster = self._members.joined(_list([*(self._roster.networks[index] for index in staying), *guests]))
        self._seat(hosting, first + places)
        return first + len(staying) + np.arange(len(guests))
