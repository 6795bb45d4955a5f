"""Partial moments of the time to the first delivery on a set of routes, by quadrature of survival functions."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.laws.parametric import Law

# Gauss-Legendre on [0, 1]. Four points are enough, since a survival function changes little within a cell.
GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
GAUSS_POINTS, GAUSS_WEIGHTS = (GAUSS_POINTS + 1) / 2, GAUSS_WEIGHTS / 2
# Nodes that every law gets, as powers of two of the unit: eight to the octave where timeouts lie, and then far enough
# out for a power-law tail to show its exponent.
_LADDER = 2.0 ** np.concatenate([np.arange(-50, -8), np.arange(-8, 24, 1 / 8), np.arange(24, 130, 0.5)])
_JUST_AFTER = 1 + 1e-13  # A corner's node lies after it, so that rounding cannot put an atom beyond its own node.
_NO_TAIL = 1e-290  # A smaller survival is about to underflow, and no exponent can be read from it.
_EXPONENT_ERROR = 1e-9  # Of a tail's estimated exponent. A moment that is finite only within it counts as infinite.


class Capped(NamedTuple):
    """A delay Y against a time t. Each field is a number, or has the shape of an array of times."""

    survival: Any  # P(Y > t)
    mean: Any  # E[min(Y, t)]
    square: Any  # E[min(Y, t)²]


class Quadrature:
    """Nodes that resolve every route's law, with each survival function tabulated on them."""

    def __init__(self, routes: Sequence[Law], unit: float) -> None:
        self.routes = routes
        knots = np.concatenate([route.knots() for route in routes])
        corners = np.concatenate([route.corners() for route in routes])
        ladder = unit * _LADDER
        knots = np.concatenate([np.setdiff1d(knots, corners), corners * _JUST_AFTER])
        self.nodes = np.unique(np.concatenate([[0.0], ladder, knots[(knots > ladder[0]) & (knots < ladder[-2])]]))
        self.widths = np.diff(self.nodes)
        self.inner = self.nodes[:-1, None] + self.widths[:, None] * GAUSS_POINTS  # [cell, Gauss point]
        self.at_nodes = [route.survival(self.nodes) for route in routes]
        self.at_inner = [route.survival(self.inner) for route in routes]

    def route_sets(self) -> Iterator["FirstDelivery"]:
        """Every non-empty set of routes."""
        return (FirstDelivery(self, mask) for mask in range(1, 1 << len(self.routes)))


class FirstDelivery:
    """The law of Y, the least delay among copies sent together on the routes of `mask`."""

    def __init__(self, quadrature: Quadrature, mask: int) -> None:
        chosen = [route for route in range(len(quadrature.routes)) if mask >> route & 1]
        self.mask = mask
        self._routes = [quadrature.routes[route] for route in chosen]
        self.nodes = quadrature.nodes
        times, widths = quadrature.inner, quadrature.widths
        self.survival_at_nodes: Floats = np.prod([quadrature.at_nodes[route] for route in chosen], axis=0)
        inner = np.prod([quadrature.at_inner[route] for route in chosen], axis=0) * GAUSS_WEIGHTS
        # E[min(Y, t)] and E[min(Y, t)²] at the nodes.
        self.first_at_nodes: Floats = np.cumsum(np.append(0.0, inner.sum(axis=1) * widths))
        self.second_at_nodes: Floats = np.cumsum(np.append(0.0, 2 * (inner * times).sum(axis=1) * widths))

    def survival(self, time: Floats | float) -> Floats:
        return np.prod([route.survival(time) for route in self._routes], axis=0)

    def capped(self, time: Floats | float) -> Capped:
        """For finite times. `below` gives the whole moments."""
        node = np.searchsorted(self.nodes, time, side="right") - 1
        start, end = self.nodes[node, None], np.asarray(time)[..., None]
        points = start + (end - start) * GAUSS_POINTS
        survival = self.survival(np.concatenate([points, end], axis=-1))
        area = survival[..., :-1] * GAUSS_WEIGHTS * (end - start)
        mean = self.first_at_nodes[node] + area.sum(axis=-1)
        square = self.second_at_nodes[node] + 2 * (area * points).sum(axis=-1)
        return Capped(survival.take(-1, axis=-1), mean, square)

    def interpolated(self, times: Floats) -> Capped:
        """A quicker `capped`. It is exact at the nodes, and linear between them."""
        tables = self.survival_at_nodes, self.first_at_nodes, self.second_at_nodes
        return Capped(*(np.interp(times, self.nodes, table) for table in tables))

    def below(self, time: float) -> Floats:
        """E[Y^k; Y ≤ t] for k = 0, 1, 2. At t = ∞ these are the moments of Y, which may be infinite."""
        if time == math.inf:
            first, second = self.first_at_nodes[-1], self.second_at_nodes[-1]
            return np.array([1.0, first + self.tail_moment(1), second + self.tail_moment(2)])
        survival, first, second = self.capped(time)
        return np.array([1 - survival, first - time * survival, second - time**2 * survival])

    def tail_moment(self, order: float, start: float | None = None) -> float:
        """The part of E[Y^order] beyond `start`, or the last node, where the tail is continued as a power law."""
        start = start or self.nodes[-1]
        before, last = self.survival(np.array([start / 2, start]))
        if last < _NO_TAIL:
            return 0.0
        exponent = math.log2(before / last)
        if exponent > order + _EXPONENT_ERROR:
            return order * last * start**order / (exponent - order)
        return math.inf
