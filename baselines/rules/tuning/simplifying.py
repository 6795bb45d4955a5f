"""Dropping the clauses of a threshold rule that are worth next to nothing, so that the rest can be said in words."""

from collections.abc import Iterator

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.scenarios.scenario import Scenario
from baselines.rules.tuning.kernels import AGE, JOIN_AGE, JOIN_TIMEOUT, SPACING, TIMES
from baselines.rules.tuning.trials import Trial

LEAST_WORTH = 5e-4  # Of the cost.
_ZERO, _NEVER = -np.inf, np.inf  # As logarithms.


def _drops(scenario: Scenario, columns: int) -> Iterator[tuple[int, int, float]]:
    """Rows, columns and values that switch a clause off. Those that spare the most words come first.

    No timeout is among them. A rule without one would stop for ever at a loss that its scenario did not foresee.
    """
    routes = range(scenario.route_count)
    yield from ((JOIN_AGE, route, _NEVER) for route in routes)
    if scenario.has_independent_delays:  # Elsewhere a route that hardly ever leads may be what ends a rare outage.
        yield from ((SPACING, route, _NEVER) for route in routes)
    yield from ((row, route, _ZERO) for row in (AGE, SPACING, JOIN_AGE) for route in routes)
    yield from ((JOIN_TIMEOUT, route, off) for off in (_ZERO, _NEVER) for route in routes)
    yield from ((row, savings, _ZERO) for row in TIMES for savings in range(len(routes), columns))


def _has_clause(candidate: Floats, row: int, route: int, off: float) -> bool:
    switch = JOIN_AGE if row in (JOIN_AGE, JOIN_TIMEOUT) else SPACING  # While that is never, the route's row is unused.
    is_off = np.isinf(candidate[row, route]) if row == JOIN_TIMEOUT else candidate[row, route] == off
    return bool(candidate[switch, route] < _NEVER and not is_off)


def simplified(scenario: Scenario, trial: Trial, candidate: Floats, most_cost: float) -> Floats:
    """Each clause goes if that raises the cost by less than `LEAST_WORTH`, and keeps it below `most_cost`."""
    cost, routes = float(trial(candidate).costs), scenario.route_count
    for row, route, off in _drops(scenario, candidate.shape[1]):
        if not (_has_clause(candidate, row, route, off) if route < routes else candidate[row, route] > off):
            continue
        simpler = candidate.copy()
        simpler[row, route] = off
        if (simpler[SPACING, :routes] == _NEVER).all():  # One route must lead, even where sending hardly pays.
            continue
        if (its_cost := float(trial(simpler).costs)) <= min(cost * (1 + LEAST_WORTH), max(most_cost, cost)):
            candidate, cost = simpler, its_cost
    candidate = candidate.copy()
    candidate[JOIN_TIMEOUT, candidate[JOIN_AGE] == _NEVER] = _NEVER
    candidate[AGE, candidate[SPACING] == _NEVER] = _NEVER
    return candidate
