"""With independent delays: the best level, rents and price, by cutting planes. Times are in time scales.

With a level λ, a weight w from 0 to 1, rents μ and a price p, a delivery after Y earns (λ − wY)₊² / 2w. If no route set
gains more than its cost plus p, every policy costs at least λ − Σμ − p·budget + (1 − w)·A, where A bounds the age.
A battery counts as a budget of packets: p is then paid for each route of a set, and the budget is the recharge rate.
"""

import sys
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.actions import to_activation
from baselines.bounds.stopping import Cells, best_gains, follow

_REACH = 4.0  # The largest λ / w. No later delivery earns anything, so the cells end there.
_LEAST_WEIGHT = 1e-3  # The earning divides by w.
_MARGIN = 2e-6  # Taken off the bound, for floating point and for the tables from which the env draws.

# Cells of each kind. The search may be rough, since the level is then checked on the fine ones.
_SEARCH_CELLS, _CHECK_CELLS = 300, 3000
# The first cell's deliveries come free of rent, so it must be small beside the cost of a send.
_FIRST_CELL_PER_COST, _FIRST_CELL_LIMITS = 1e-4, (1e-14, 1e-9)
_BESIDE_CORNER = 1e-9  # The relative distance of the two edges around an atom or a kink.

_MOST_ROUNDS = 150  # Stopping early only loosens the bound.
_SPARE_CUTS = 4  # Each round cuts at the worst route sets: one for each route, and this many more.
_SLIGHT_VIOLATION = 2e-6  # A cut that is missed by less would move the level by about the margin.
_BISECTIONS = 26  # They find the level to well within the margin.

# A point of the search holds λ, w and p, and then each route's μ.
_LEVEL, _WEIGHT, _PRICE, _RENTS = range(4)


class _Cut(NamedTuple):
    """Every allowed point has row @ point <= limit."""

    row: Floats
    limit: float


class Bound(NamedTuple):
    cost: float
    price: float  # With this price on the samples over the budget, no policy at all is below `cost`.


def _point(level: float, weight: float, price: float, rents: Floats) -> Floats:
    return np.concatenate([[level, weight, price], rents])


def _cells(scenario: Scenario, count: int) -> Cells:
    """Cells that are narrow wherever any route delivers, with an edge just before each atom."""
    scale = time_scale(scenario)
    first = np.clip(_FIRST_CELL_PER_COST * scenario.least_impulse / scale**2, *_FIRST_CELL_LIMITS)
    edges = [np.linspace(0, _REACH, count), np.geomspace(first, _REACH, count)]
    for route in scenario.routes:
        knots = np.union1d(route.knots() / scale, edges[0])
        knots = knots[knots <= _REACH]
        progress = np.arcsin(np.sqrt(1 - np.minimum.accumulate(route.survival(knots * scale))))
        edges += [np.interp(np.linspace(progress[0], progress[-1], count), progress, knots)]
        edges += [route.corners() / scale * (1 + side * _BESIDE_CORNER) for side in (-1, 1)]
    times = np.unique(np.concatenate(edges).clip(0, _REACH))
    survival = np.column_stack([np.append(1.0, route.survival(times[1:] * scale)) for route in scenario.routes])
    passes = np.divide(survival[1:], survival[:-1], out=np.zeros_like(survival[1:]), where=survival[:-1] > 0)
    return Cells(times[:-1], np.diff(times), passes.clip(0, 1))


def _least_age(cells: Cells, most_sends: float) -> float:
    """Even with free resends, a route's hazard over a time t is at most t times its best mean hazard so far."""
    ends = (cells.starts + cells.widths)[1:]
    with np.errstate(divide="ignore"):
        hazards = -np.cumsum(np.log(cells.passes[1:]), axis=0)
    rates = np.maximum.accumulate(hazards / cells.starts[1:, None]).sum(axis=1)
    # The first cell has no such limit, but the number of sends has one.
    waiting = np.exp(-rates * ends) - most_sends * ends * (1 - cells.passes[0]).sum()
    return float(cells.widths[1:] @ waiting.clip(0))


class _Sends:
    """What a send on each route set can gain, at any point of the search."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        routes, scale = len(scenario.routes), time_scale(scenario)
        self.cells, self._members = _cells(scenario, count), to_activation(np.arange(1 << routes), routes)
        self._costs = np.array([scenario.impulse_cost(mask) for mask in range(1 << routes)]) / scale**2
        self._priced = self._members.sum(axis=1) if scenario.battery else np.ones(1 << routes)  # How often p is paid.
        self._kept = np.empty((len(self.cells.starts), 1 << routes), dtype=np.uint8)

    def _spans(self, point: Floats) -> Floats:
        """λ / w − Y at the start of each cell in which a delivery still earns."""
        spans = point[_LEVEL] / point[_WEIGHT] - self.cells.starts
        return spans[spans > 0]

    def excesses(self, point: Floats) -> Floats:
        """By mask: how much more a send gains than it costs."""
        gains, passing = np.empty((2, len(self._costs)))
        earnings = point[_WEIGHT] * self._spans(point) ** 2 / 2
        best_gains(self.cells, earnings, self._members @ point[_RENTS:], gains, self._kept, passing)
        return np.append(-np.inf, (gains - self._costs - self._priced * point[_PRICE])[1:])

    def cut(self, point: Floats, mask: int) -> _Cut:
        """After `excesses` at this point: the tangent of a route set's gain, which is convex."""
        spans = self._spans(point)
        arrivals, holding = np.zeros(len(spans)), np.zeros(len(point) - _RENTS)
        follow(self.cells, self._kept[: len(spans)], mask, arrivals, holding)
        by_level = float(arrivals @ spans)
        by_weight = -float(arrivals @ (spans * (spans / 2 + self.cells.starts[: len(spans)])))
        size = max(abs(by_level), abs(by_weight)) or 1.0  # Scaled so, a violation is about a change of the level.
        return _Cut(_point(by_level, by_weight, -self._priced[mask], -holding) / size, self._costs[mask] / size)

    def highest_level(self, point: Floats) -> float:
        """The largest level at which no send gains, all else being as it is."""
        point, low, high = point.copy(), 0.0, _REACH * point[_WEIGHT]
        for _ in range(_BISECTIONS):
            point[_LEVEL] = (low + high) / 2
            if self.excesses(point).max() <= 0:
                low = point[_LEVEL]
            else:
                high = point[_LEVEL]
        return low


def _best_point(sends: _Sends, objective: Floats, has_budget: bool) -> Floats:
    """The allowed point with about the largest `objective @ point`."""
    from scipy.optimize import linprog  # It is slow to import, and a cached bound does not need it.

    routes = len(objective) - _RENTS
    ranges = [(0, None), (_LEAST_WEIGHT, 1), (0, None if has_budget else 0), *[(0, None)] * routes]
    within_reach = _Cut(_point(level=1.0, weight=-_REACH, price=0.0, rents=np.zeros(routes)), 0.0)
    cuts = [within_reach]
    point = _point(level=1.0, weight=1.0, price=0.0, rents=np.zeros(routes))
    for round_number in range(_MOST_ROUNDS):
        excesses = sends.excesses(point)
        worst = [mask for mask in np.argsort(-excesses)[: routes + _SPARE_CUTS] if excesses[mask] > 0]
        new_cuts = [sends.cut(point, mask) for mask in worst]
        # The first point is only a guess, so it does not end the search even if it is allowed.
        if round_number > 0 and all(cut.row @ point - cut.limit < _SLIGHT_VIOLATION for cut in new_cuts):
            break
        cuts += new_cuts
        rows, limits = np.array([cut.row for cut in cuts]), np.array([cut.limit for cut in cuts])
        program = linprog(-objective, rows, limits, bounds=ranges)
        if not program.success:  # Any point gives a true bound; only a looser one.
            break
        point = program.x.clip(0)
    return point


def independent_bound(scenario: Scenario) -> Bound:
    scale = time_scale(scenario)
    budget = (scenario.battery_as_budget().max_sampling_rate or 0.0) * scale
    sends = _Sends(scenario, _CHECK_CELLS)
    # A policy that sends more often than this costs more than the blind sender, or breaks the budget.
    most_sends = min(scale**2 / max(scenario.least_impulse, sys.float_info.min), budget or np.inf)
    age = _least_age(sends.cells, budget if scenario.battery else most_sends)  # A battery has no such blind sender.
    objective = _point(level=1.0, weight=-age, price=-budget, rents=-np.ones(len(scenario.routes)))
    point = _best_point(_Sends(scenario, _SEARCH_CELLS), objective, has_budget=budget > 0)
    point[_LEVEL] = sends.highest_level(point)
    cost = max(float(objective @ point) + age, age)
    return Bound(cost * scale * (1 - _MARGIN), float(point[_PRICE]) * scale**2)
