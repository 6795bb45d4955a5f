"""What a penalty p costs while a packet is under way. Y is its delay, S its survival function, P the integral of p.

Every expectation is written as an integral over S, and taken by Gauss-Legendre quadrature. The cells are cut wherever
the integrand has a jump or a kink, so a deadline is integrated as accurately as a smooth penalty is.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from aoi_env.base.arrays import Floats
from aoi_env.laws.integrals import GAUSS_POINTS, GAUSS_WEIGHTS, FirstDelivery
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import quadrature, time_scale

_NO_SURVIVAL = 1e-100  # The cells end where S is below this.
_NO_COST = 1e-200  # Stands for 0 in a divisor.
# A rare violation comes from the far tail. So a cell is halved while S falls by more than this factor in half of it.
_MOST_FALL, _MOST_HALVINGS = 1.5, 12
_PARTS_OF_ATOMS = 12  # For the discrete law, each cell is cut into so many.

# The cost in transit is interpolated over the age by a Chebyshev polynomial on each of several panels.
_DEGREE = 8
_CHEBYSHEV_POINTS = chebyshev.chebpts2(_DEGREE + 1)  # They include both ends, so neighbouring panels join up.
_FIRST_PANEL, _PANEL_GROWTH = 1 / 64, 4  # At the start, the first ends at so many time scales, and the others grow.
_BEYOND_KNOTS = 1e6  # The panels reach this multiple of the laws' last knot.
_MOST_CORNERS = 64  # So many atoms and kinks of each law, and of the penalty, start a panel.
_PANEL_TOLERANCE = 1e-9  # What one panel may add to the relative error of a mean cost.
_MOST_ROUNDS, _SPLITS_PER_ROUND = 24, 6  # Of halving the worst panels. Only rough laws, such as traces, use them all.


class Interpolant(NamedTuple):
    """A piecewise polynomial of the age. It is level beyond the last edge."""

    edges: Floats
    coefficients: Floats  # [degree, panel], of Chebyshev series.

    def at(self, ages: Floats) -> Floats:
        panel = np.searchsorted(self.edges[1:-1], ages, side="right")
        share = np.minimum((ages - self.edges[panel]) / np.diff(self.edges)[panel], 1.0)
        return chebyshev.chebval(2 * share - 1, self.coefficients[:, panel], tensor=False)

    def slope(self, ages: Floats) -> Floats:
        derivative = Interpolant(self.edges, chebyshev.chebder(self.coefficients) * 2 / np.diff(self.edges))
        return np.where(ages < self.edges[-1], derivative.at(ages), 0.0)


def _gauss_points(edges: Floats) -> Floats:
    return edges[:-1, None] + np.diff(edges)[:, None] * GAUSS_POINTS


class Ageing:
    """For a send on the routes of a bit mask."""

    def __init__(self, scenario: Scenario, mask: int) -> None:
        self.delay, self.penalty = FirstDelivery(quadrature(scenario), mask), scenario.ageing
        self._scenario, self._corners = scenario, self.penalty.corners()
        self._edges = self._fine_edges()
        self.in_transit = cache(self._in_transit)
        self._survival = self.delay.survival(_gauss_points(self._edges))
        # Beyond the last edge, p is as good as a power.
        order, factor = self.penalty.growth + 1, 1.0 if self.penalty.growth else self.penalty.ceiling
        with np.errstate(over="ignore"):
            self._tail = factor * self.delay.tail_moment(order, self._edges[-1]) / order

    def _fine_edges(self) -> Floats:
        edges = np.unique(np.concatenate([self.delay.nodes, *(route.corners() for route in self._scenario.routes)]))
        for _ in range(_MOST_HALVINGS):
            survival = self.delay.survival(edges)
            kept = max(int(np.count_nonzero(survival > _NO_SURVIVAL)), 1)
            edges = edges[: kept + 1]
            middles = (edges[:-1] + edges[1:]) / 2
            is_steep = survival[: len(middles)] > _MOST_FALL * self.delay.survival(middles)
            if not is_steep.any():
                break
            edges = np.union1d(edges, middles[is_steep])
        return edges

    def _cells(self, cuts: Floats) -> tuple[Floats, Floats, Floats]:
        """The quadrature's times and weights, and S there, each by [cell, Gauss point].

        It has further edges at the `cuts`. S is evaluated anew only in the cells that they split.
        """
        edges = np.union1d(self._edges, cuts.clip(0, self._edges[-1]))
        whole = np.searchsorted(self._edges, edges[:-1], side="right") - 1
        is_split = np.bincount(whole)[whole] > 1
        times, survival = _gauss_points(edges), self._survival[whole]
        if is_split.any():
            survival[is_split] = self.delay.survival(times[is_split])
        return times, np.diff(edges)[:, None] * GAUSS_WEIGHTS, survival

    def _in_transit(self, age: float) -> float:
        """E[P(age + Y) − P(age)], the integral of S(t)·p(age + t): the cost from a send at this age to its delivery.

        The cost may be infinite.
        """
        times, weights, survival = self._cells(self._corners - age)
        counts = survival > 0
        with np.errstate(over="ignore"):
            return float((weights * survival)[counts] @ self.penalty.at(age + times[counts]) + self._tail)

    def mean_rise(self, slope: Callable[[Floats], Floats], kinks: Floats, low: float, high: float, end: float) -> float:
        """E[f(min(Y, high)) − f(low); low < Y ≤ end], by parts. The `slope` of f is smooth between the `kinks`."""
        if low >= high:
            return 0.0
        times, weights, survival = self._cells(np.append(kinks, [low, high]))
        within = (times > low) & (times < high)
        return float((weights * (survival - self.later_than(end)))[within] @ slope(times[within]))

    def later_than(self, time: float) -> float:
        """P(Y > time)"""
        return float(self.delay.survival(time)) if time < math.inf else 0.0

    def _first_panels(self) -> Floats:
        routes = self._scenario.routes
        shortest = _FIRST_PANEL * time_scale(self._scenario)
        longest = min(_BEYOND_KNOTS * max(route.knots().max() for route in routes), self.delay.nodes[-1])
        count = math.ceil(math.log(max(longest / shortest, _PANEL_GROWTH), _PANEL_GROWTH))
        growing = shortest * float(_PANEL_GROWTH) ** np.arange(count + 1)
        corners = [each.corners()[:_MOST_CORNERS] for each in (*routes, self.penalty)]
        edges = np.unique(np.concatenate([[0.0], growing, *corners]))
        return edges[[math.isfinite(self.in_transit(age)) for age in edges]]

    @cached_property
    def in_transit_from(self) -> Interpolant:
        """`in_transit` for many ages at once. It is most accurate at the ages that a delivery is likely to leave."""

        def fitted(edges: Floats) -> Interpolant:
            ages = edges[:-1] + np.diff(edges) * (_CHEBYSHEV_POINTS[:, None] + 1) / 2
            costs = np.vectorize(self.in_transit)(ages)
            return Interpolant(edges, chebyshev.chebfit(_CHEBYSHEV_POINTS, costs, _DEGREE).astype(float))

        curve = fitted(self._first_panels())
        for _ in range(_MOST_ROUNDS):
            edges, coefficients = curve
            # The last delivery came by one route, or by this set of routes. Each law weighs the panels differently.
            chances = -np.diff([law.survival(edges) for law in (*self._scenario.routes, self.delay)])
            mean_costs = np.maximum(chances @ coefficients[0], _NO_COST)
            errors = (chances * np.abs(coefficients[-2:]).sum(axis=0) / mean_costs[:, None]).max(axis=0)
            worst = np.argsort(-errors)[: min(np.count_nonzero(errors > _PANEL_TOLERANCE), _SPLITS_PER_ROUND)]
            if not len(worst):
                break
            curve = fitted(np.union1d(edges, (edges[worst] + edges[worst + 1]) / 2))
        return curve

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The delay as a discrete law: the mean of Y within each of many cells, and that cell's probability."""
        starts = self._edges[:-1, None] + np.diff(self._edges)[:, None] * np.arange(_PARTS_OF_ATOMS) / _PARTS_OF_ATOMS
        edges = np.unique(np.append(starts, self._edges[-1]))
        mean = self.delay.survival(_gauss_points(edges)) @ GAUSS_WEIGHTS
        survival = np.append(1.0, self.delay.survival(edges[1:]))
        masses = -np.diff(survival)
        kept = masses > 0
        positions = ((mean - survival[1:])[kept] / masses[kept]).clip(0, 1)
        return edges[:-1][kept] + positions * np.diff(edges)[kept], masses[kept]
