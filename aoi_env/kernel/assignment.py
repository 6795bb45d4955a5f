"""Assigns one of a family's networks to each copy."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.threads import thread_count
from aoi_env.kernel.sampling import ROW, Tables, independent_table, quantile_table, stack, uniform
from aoi_env.laws.parametric import Law, LogNormal, normal_pieces
from aoi_env.scenarios.family import Family
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale

_NORMAL_ROW = 0  # The table of the normal law, which all lognormal routes share.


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
    with ThreadPoolExecutor(thread_count()) as pool:
        pieces, guide = stack([quantile_table(*normal_pieces()), *pool.map(independent_table, rows)])
    return _NetworkTables(tuple(networks), pieces, guide, np.array(terms, dtype=float))


@lru_cache(maxsize=4)
def _tabulate_family(family: Family) -> _NetworkTables:
    return _tabulate_networks(family.scenarios)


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
        count = len(self._members.networks)
        self.index[copies] = [int(count * uniform(streams, copy)) for copy in copies.tolist()]
        self.terms[copies] = self._known.terms[self.index[copies]]

    def assign(self, copies: Ints, picks: Sequence[int | Scenario]) -> None:
        """Give each of these copies a member, by its index, or any network. An outsider is kept while in use."""
        first, networks = len(self._members.networks), self._known.networks
        all_picks: list[Any] = [index if index < first else networks[index] for index in self.index.tolist()]
        for copy, pick in zip(copies, picks, strict=True):
            all_picks[copy] = pick
        outsiders = tuple(dict.fromkeys(pick for pick in all_picks if isinstance(pick, Scenario)))
        if outsiders and outsiders != networks[first:]:
            self._known = self._members.followed_by(_tabulate_networks(outsiders))
        index_of = {network: index for index, network in enumerate(outsiders, first)}
        self.index[:] = [index_of.get(pick, pick) for pick in all_picks]
        self.terms[:] = self._known.terms[self.index]
