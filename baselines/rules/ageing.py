"""What a penalty p costs while a packet is under way. Y is its delay, S its survival function, P the integral of p."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import quadrature

# Each cell of the quadrature is cut into so many. Both leave a relative error of about 1e-5.
_PARTS_OF_INTEGRALS, _PARTS_OF_ATOMS = 2, 12
_NO_SURVIVAL = 1e-100  # The cells end where S is below this.
_TABULATED_AGES = 600  # About so many of the nodes serve as ages between which a cost is interpolated,
_TABULATED_CORNERS = 100  # and so many atoms and kinks of each law, and of the penalty.
_BEYOND_KNOTS = 1e3  # They reach this multiple of the laws' last knot.
_GAUSS = 1 / (2 * math.sqrt(3))  # The two Gauss points of a cell lie this share of its width from its middle.


class _Cells(NamedTuple):
    edges: Floats
    mean: Floats  # Of S.
    moment: Floats  # The first moment of S about the middle, over the width.


class Ageing:
    """For a send on the routes of a bit mask."""

    def __init__(self, scenario: Scenario, mask: int) -> None:
        delay, penalty = FirstDelivery(quadrature(scenario), mask), scenario.ageing
        self.delay, self.penalty, self._routes = delay, penalty, scenario.routes
        self._nodes = delay.nodes[: np.count_nonzero(delay.survival_at_nodes > _NO_SURVIVAL) + 2]
        self._cells = self._cut(_PARTS_OF_INTEGRALS)
        # Beyond the last node, p is as good as a power.
        order = penalty.growth + 1
        with np.errstate(over="ignore"):
            self._tail = delay.tail_moment(order) / order * (1.0 if penalty.growth else penalty.ceiling)

    def _cut(self, parts: int) -> _Cells:
        starts = self._nodes[:-1, None] + np.diff(self._nodes)[:, None] * np.arange(parts) / parts
        edges = np.unique(np.append(starts, self._nodes[-1]))
        widths = np.diff(edges)
        early, late = self.delay.survival(edges[:-1] + widths * (0.5 + np.array([[-_GAUSS], [_GAUSS]])))
        return _Cells(edges, (early + late) / 2, (late - early) * widths * _GAUSS / 2)

    def _by_cell(self, age: float) -> Floats:
        """The integral of S(t)·p(age + t). It is exact wherever p is linear across a cell."""
        edges, mean, moment = self._cells
        with np.errstate(over="ignore", invalid="ignore"):
            costs = mean * np.diff(self.penalty.integral(age + edges)) + moment * np.diff(self.penalty.at(age + edges))
        return np.where(mean > 0, np.nan_to_num(costs, nan=np.inf, posinf=np.inf, neginf=np.inf), 0.0)

    def in_transit(self, age: float) -> float:
        """E[P(age + Y) − P(age)]: the cost from a send at this age to its delivery. It may be infinite."""
        return float(self._by_cell(age).sum() + self._tail)

    def beyond(self, time: float) -> float:
        """The part of that cost, from the age 0, that falls after this time."""
        return float(self._by_cell(0.0)[self._cells.edges[:-1] >= time].sum() + self._tail)

    @cached_property
    def in_transit_from(self) -> Callable[[Floats], Floats]:
        """`in_transit` by interpolation, for the ages that a delivery on any route can leave."""
        from scipy.interpolate import PchipInterpolator  # It is slow to import, and few scenarios need it.

        longest = max(route.knots().max() for route in self._routes)
        nodes = self.delay.nodes[self.delay.nodes < _BEYOND_KNOTS * longest + self.delay.nodes[2]]
        corners = np.concatenate([route.corners()[:_TABULATED_CORNERS] for route in self._routes])
        corners = np.concatenate([corners, self.penalty.corners()[:_TABULATED_CORNERS], nodes[-1:]])
        ages = np.union1d(nodes[:: math.ceil(len(nodes) / _TABULATED_AGES)], corners)
        costs = np.array([self.in_transit(age) for age in ages])
        ages, costs = ages[np.isfinite(costs)], costs[np.isfinite(costs)]
        with np.errstate(all="ignore"):
            curve = PchipInterpolator(ages, costs)
        return lambda starts: curve(np.minimum(starts, ages[-1]))

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The delay as a discrete law: the mean of Y within each of many cells, and that cell's probability."""
        edges, mean, _ = self._cut(_PARTS_OF_ATOMS)
        survival = np.append(1.0, self.delay.survival(edges[1:]))
        masses = -np.diff(survival)
        kept = masses > 0
        positions = ((mean - survival[1:])[kept] / masses[kept]).clip(0, 1)
        return edges[:-1][kept] + positions * np.diff(edges)[kept], masses[kept]
