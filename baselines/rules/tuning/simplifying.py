"""Dropping the clauses of a threshold rule that are worth next to nothing, so that the rest can be said in words."""

import math
from collections.abc import Iterator

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import cost_scale, time_scale
from baselines.rules.ageing import Ageing
from baselines.rules.tuning.kernels import AGE, JOIN_AGE, JOIN_TIMEOUT, SPACING, TIMEOUT
from baselines.rules.tuning.trials import Trial

LEAST_WORTH = 5e-4  # Of the cost.
_ZERO, _NEVER = -np.inf, np.inf  # As logarithms.


def _can_wait_out(scenario: Scenario, route: int, timeout: float) -> bool:
    """A trial may meet none of the rare packets that a timeout is for, so the law must show that it is needless."""
    if not scenario.has_independent_delays or not math.isfinite(timeout):
        return False
    scale = time_scale(scenario)
    return Ageing(scenario, 1 << route).beyond(timeout * scale) < LEAST_WORTH / 2 * scale * cost_scale(scenario)


def _drops(scenario: Scenario, candidate: Floats) -> Iterator[tuple[int, int, float]]:
    """Rows, routes and values that switch a clause off. Those that spare the most words come first."""
    routes = range(scenario.route_count)
    yield from ((JOIN_AGE, route, _NEVER) for route in routes)
    if scenario.has_independent_delays:  # Elsewhere a route that hardly ever leads may be what ends a rare outage.
        yield from ((SPACING, route, _NEVER) for route in routes)
    yield from ((row, route, _ZERO) for row in (AGE, SPACING, JOIN_AGE) for route in routes)
    yield from ((JOIN_TIMEOUT, route, off) for off in (_ZERO, _NEVER) for route in routes)
    for route in routes:
        if _can_wait_out(scenario, route, np.exp(candidate[TIMEOUT, route])):
            yield TIMEOUT, route, _NEVER


def _has_clause(candidate: Floats, row: int, route: int, off: float) -> bool:
    switch = JOIN_AGE if row in (JOIN_AGE, JOIN_TIMEOUT) else SPACING  # While that is never, the route's row is unused.
    is_off = np.isinf(candidate[row, route]) if row == JOIN_TIMEOUT else candidate[row, route] == off
    return bool(candidate[switch, route] < _NEVER and not is_off)


def simplified(scenario: Scenario, trial: Trial, candidate: Floats, most_cost: float) -> Floats:
    """Each clause goes if that raises the cost by less than `LEAST_WORTH`, and keeps it below `most_cost`."""
    cost = float(trial(candidate).costs)
    for row, route, off in _drops(scenario, candidate):
        if not _has_clause(candidate, row, route, off):
            continue
        simpler = candidate.copy()
        simpler[row, route] = off
        if (its_cost := float(trial(simpler).costs)) <= min(cost * (1 + LEAST_WORTH), max(most_cost, cost)):
            candidate, cost = simpler, its_cost
    candidate = candidate.copy()
    candidate[JOIN_TIMEOUT, candidate[JOIN_AGE] == _NEVER] = _NEVER
    candidate[np.ix_([TIMEOUT, AGE], candidate[SPACING] == _NEVER)] = _NEVER
    return candidate
