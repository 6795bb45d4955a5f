"""Assigns one of a family's networks to each copy."""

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

_NORMAL_ROW = 0  # The table of the normal law, which all lognormal routes share.
_LAWS_PER_THREAD = 16  # Fewer are not worth handing over.


class _NetworkTables(NamedTuple):
    """The sampler's tables for a list of networks. They never change, so copies of an env share them."""

    networks: tuple[Scenario, ...]
    pieces: Floats
    guide: Array
    terms: Floats  # [network, route, term]

    def __deepcopy__(self, memo: Any) -> "_NetworkTables":
        return self

    def followed_by(self, more: "_NetworkTables") -> "_NetworkTables":
        terms = more.terms.copy()
        terms[..., ROW] += len(self.guide)
        pieces = np.concatenate([self.pieces, more.pieces])
        guide = np.concatenate([self.guide, more.guide + np.uint32(len(self.pieces))])
        return _NetworkTables(self.networks + more.networks, pieces, guide, np.concatenate([self.terms, terms]))


def _tabulate_networks(networks: Sequence[Scenario]) -> _NetworkTables:
    rows: dict[Law, int] = {}  # Of each distinct law that is not lognormal.

    def law_terms(law: Law) -> list[float]:
        if isinstance(law, LogNormal):
            return [_NORMAL_ROW, law.sigma, math.log(law.mean) - law.sigma**2 / 2, law.shift, law.loss]
        return [rows.setdefault(law, 1 + len(rows)), 0, 0, 0, 0]

    terms = [
        [
            [*law_terms(law), network.sampling_cost, route_cost, network.preemption_cost]
            for law, route_cost in zip(network.routes, network.route_costs, strict=True)
        ]
        for network in networks
    ]
    laws = list(rows)
    quantiles: list[Any] = [None] * len(laws)

    def fill(start: int, stop: int) -> None:
        quantiles[start:stop] = map(independent_table, laws[start:stop])

    in_parts(fill, len(laws), _LAWS_PER_THREAD)
    pieces, guide = stack([quantile_table(*normal_pieces()), *quantiles])
    return _NetworkTables(tuple(networks), pieces, guide, np.array(terms, dtype=float))


@lru_cache(maxsize=4)
def _tabulate_family(family: Family) -> _NetworkTables:
    return _tabulate_networks(family.scenarios)


@routine
def _draw(streams: Array, copies: Ints, count: int, index: Ints) -> None:
    for copy in copies:
        index[copy] = int(count * uniform(streams, copy))


class NetworkAssignment:
    """The network of each copy. `assign` may name one from outside the family; random draws never pick those."""

    def __init__(self, family: Family, copies: int) -> None:
        self._members = self._known = _tabulate_family(family)
        self._scale = time_scale(family)
        self.index = np.zeros(copies, dtype=np.int64)  # Into the members, followed by the networks from outside.
        self.terms = self._known.terms[self.index]

    @property
    def tables(self) -> Tables:
        """They follow `draw`. After `assign`, take them anew."""
        unused = (0.0,) * self.terms.shape[1]  # Nothing is replayed, and each copy has prices of its own.
        pieces, guide = self._known.pieces, self._known.guide
        return Tables(unused, pieces, guide, 0.0, unused, 0.0, self._scale, self.terms, losses=unused)

    def networks(self, copies: Ints) -> list[Scenario]:
        return [self._known.networks[index] for index in self.index[copies].tolist()]

    def draw(self, copies: Ints, streams: Array) -> None:
        """Give each of these copies a random member."""
        _draw(streams, copies, len(self._members.networks), self.index)
        self._set(copies, self.index[copies])

    def assign(self, copies: Ints, picks: Sequence[int | Scenario]) -> None:
        """Give each of these copies a member, by its index, or any network."""
        outsiders = list(dict.fromkeys(pick for pick in picks if isinstance(pick, Scenario)))
        index_of = dict(zip(outsiders, self._add(outsiders), strict=True)) if outsiders else {}
        self._set(
            copies, np.array([index_of[pick] if isinstance(pick, Scenario) else pick for pick in picks], np.int64)
        )

    def _set(self, copies: Ints, indices: Ints) -> None:
        self.index[copies], self.terms[copies] = indices, self._known.terms[indices]

    def _add(self, outsiders: Sequence[Scenario]) -> range:
        """Returns their indices. Earlier networks from outside are kept only if a copy is in them."""
        first = len(self._members.networks)
        copies_outside = np.flatnonzero(self.index >= first)
        in_use, new_places = np.unique(self.index[copies_outside], return_inverse=True)
        kept = [self._known.networks[index] for index in in_use]
        self._known = self._members.followed_by(_tabulate_networks([*kept, *outsiders]))
        self._set(copies_outside, first + new_places)
        return range(first + len(kept), len(self._known.networks))
