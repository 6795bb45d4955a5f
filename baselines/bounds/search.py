"""The best level, rents and price, by cutting planes. Times are in time scales.

With a level λ, a weight w from 0 to 1, rents μ and a price p, a delivery after Y earns (λ − wY)₊² / 2w. If no route set
gains more than its cost plus p, every policy costs at least λ − Σμ − p·budget + (1 − w)·A, where A bounds the age.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.actions import to_activation
from baselines.bounds.stopping import Cells, best_gains, follow
from baselines.cache import remembered

_REACH = 4.0  # The largest λ / w.
_MARGIN = 2e-6  # For floating point, and for the tables from which the env draws.
_LEVEL, _WEIGHT, _PRICE, _RENTS = range(4)


class Bound(NamedTuple):
    cost: float
    price: float  # With this price on the samples over the budget, no policy at all is below `cost`.


def _cells(scenario: Scenario, count: int) -> Cells:
    """Cells that are narrow wherever any route delivers, with an edge just before each atom."""
    scale = time_scale(scenario)
    # The first cell's deliveries come free of rent, so it must be small beside the cost of a send.
    first = np.clip(1e-4 * scenario.least_impulse / scale**2, 1e-14, 1e-9)
    edges = [np.linspace(0, _REACH, count), np.geomspace(first, _REACH, count)]
    for route in scenario.routes:
        knots = np.union1d(route.knots() / scale, edges[0])
        knots = knots[knots <= _REACH]
        progress = np.arcsin(np.sqrt(1 - np.minimum.accumulate(route.survival(knots * scale))))
        edges += [np.interp(np.linspace(progress[0], progress[-1], count), progress, knots)]
        edges += [route.corners() / scale * (1 + side * 1e-9) for side in (-1, 1)]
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
    def __init__(self, scenario: Scenario, count: int) -> None:
        routes, scale = len(scenario.routes), time_scale(scenario)
        self.cells, self._members = _cells(scenario, count), to_activation(np.arange(1 << routes), routes)
        self._costs = np.array([scenario.impulse_cost(mask) for mask in range(1 << routes)]) / scale**2
        self._kept = np.empty((len(self.cells.starts), 1 << routes), dtype=np.uint8)

    def _spans(self, point: Floats) -> Floats:
        spans = point[_LEVEL] / point[_WEIGHT] - self.cells.starts
        return spans[spans > 0]

    def excesses(self, point: Floats) -> Floats:
        """By mask: how much more a send gains than it costs."""
        gains, passing = np.empty((2, len(self._costs)))
        earnings = point[_WEIGHT] * self._spans(point) ** 2 / 2
        best_gains(self.cells, earnings, self._members @ point[_RENTS:], gains, self._kept, passing)
        return np.append(-np.inf, (gains - self._costs - point[_PRICE])[1:])

    def cut(self, point: Floats, mask: int) -> tuple[Floats, float]:
        """After `excesses`: a row and a limit that every allowed point keeps to, since the gain is convex."""
        spans = self._spans(point)
        arrivals, holding = np.zeros(len(spans)), np.zeros(len(point) - _RENTS)
        follow(self.cells, self._kept[: len(spans)], mask, arrivals, holding)
        slopes = [arrivals @ spans, -arrivals @ (spans * (spans / 2 + self.cells.starts[: len(spans)])), -1.0]
        row = np.concatenate([slopes, -holding])
        return row / (size := np.abs(row[[_LEVEL, _WEIGHT]]).max() or 1.0), self._costs[mask] / size

    def highest_level(self, point: Floats) -> float:
        """The largest level at which no send gains, all else being as it is."""
        point, low, high = point.copy(), 0.0, _REACH * point[_WEIGHT]
        for _ in range(26):
            point[_LEVEL] = (low + high) / 2
            low, high = (point[_LEVEL], high) if self.excesses(point).max() <= 0 else (low, point[_LEVEL])
        return low


def _best_point(sends: _Sends, worth: Floats, has_budget: bool) -> Floats:
    from scipy.optimize import linprog

    routes = len(worth) - _RENTS
    limits = [(0, None), (1e-3, 1), (0, None if has_budget else 0), *[(0, None)] * routes]
    cuts = [(np.array([1, -_REACH, 0, *[0] * routes]), 0.0)]
    point = np.array([1.0, 1.0, *[0.0] * (1 + routes)])
    for _ in range(150):
        excesses = sends.excesses(point)
        worst = [mask for mask in np.argsort(-excesses)[: routes + 4] if excesses[mask] > 0]
        new = [sends.cut(point, mask) for mask in worst]
        if len(cuts) > 1 and all(row @ point - limit < 2e-6 for row, limit in new):
            break
        cuts += new or cuts
        found = linprog(
            -worth, np.array([row for row, _ in cuts]), np.array([limit for _, limit in cuts]), bounds=limits
        )
        if not found.success:  # Any point gives a true bound; only a looser one.
            break
        point = found.x.clip(0)
    return point


def _compute(scenario: Scenario) -> Bound:
    scale, budget = time_scale(scenario), (scenario.max_sampling_rate or 0.0) * time_scale(scenario)
    sends = _Sends(scenario, 3000)
    # A policy that sends more often than this costs more than the blind sender, or breaks the budget.
    age = _least_age(sends.cells, min(scale**2 / max(scenario.least_impulse, 1e-300), budget or np.inf))
    worth = np.array([1.0, -age, -budget, *[-1.0] * len(scenario.routes)])
    point = _best_point(_Sends(scenario, 300), worth, budget > 0)
    point[_LEVEL] = sends.highest_level(point)
    return Bound(max(float(worth @ point) + age, age) * scale * (1 - _MARGIN), float(point[_PRICE]) * scale**2)


@lru_cache(maxsize=64)
def bound(scenario: Scenario) -> Bound:
    return Bound(*remembered(scenario, "lower bound", lambda: _compute(scenario)))


def lower_bound(scenario: ScenarioLike) -> float:
    """A cost per unit time that no policy can beat, for 1 to 8 routes with independent delays; within the budget.

    It is tight where delays have floors, and loose where they vary widely, or where preemption has a cost.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`. In replay, the result is no bound.

    Returns:
        The bound, in the scenario's unit of time.

    Raises:
        InputError: If the scenario is invalid.
    """
    return bound(load_scenario(scenario).independent()).cost
