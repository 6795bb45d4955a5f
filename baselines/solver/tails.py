"""What the grid leaves out of the far tails of the delay laws, and how much that can change the cost.

The grid ends a law where its survival function falls below `NEVER`, and no wait on it is much longer than `HORIZON`.
A finer grid has the same limits, so refining does not show their effect. They matter where preempting is so expensive
that packets are waited out, and where the cost rests on very rare violations of a deadline.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import quadrature
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States
from baselines.solver.acoe.grid import SurvivalCurve
from baselines.solver.acoe.iteration import GridSolution, usage
from baselines.solver.acoe.line import LEAK, NEGLIGIBLE
from baselines.solver.acoe.problem import NEVER, NO_PACKET

_NEARLY_NEVER = 1e3 * NEVER  # A wait to the end of a law may be interpolated to a little before that.
HORIZON = 1e5  # In time scales. Every grid can wait this long, and its restarts (see `LEAK`) are still rare by then.
_NEAR_HORIZON = HORIZON / 2  # A policy that waits this long might wait longer if it could.
_CUT_WIDTH = 1e-3  # A law that is cut at the horizon falls to 0 within this fraction of it.
_TABLE_ERROR = 1e-5  # The relative error of a tabulated survival function, for each factor of e by which it has fallen.
_RARE = 0.05  # Of a bounded penalty's rise. For a higher cost, the least error that the solver claims covers that.


class _Waiting(NamedTuple):
    """[time]: the costs of waiting for a send on some routes, up to each of many times."""

    times: Floats
    survival: Floats
    ageing: Floats  # The expected cost of ageing from this time to the next.
    preempting: Floats  # The expected price of preempting at this time.

    def index_of(self, time: float) -> int:
        return min(int(np.searchsorted(self.times, time)), len(self.times) - 1)

    def by_timeout(self, index: int) -> Floats:
        """The cost from this time on, for a timeout at this time and at each later one."""
        return np.cumsum(np.append(0.0, self.ageing[index:-1])) + self.preempting[index:]


@lru_cache(maxsize=64)
def _waiting(scenario: Scenario, mask: int, scale: float) -> _Waiting:
    """The send is taken to happen at the age `scale`. A good policy has sent by then."""
    delay = FirstDelivery(quadrature(scenario), mask)
    times, survival = delay.nodes, delay.survival_at_nodes
    mean_survival = np.sqrt(survival[:-1]) * np.sqrt(survival[1:])  # The geometric mean suits a tail.
    with np.errstate(over="ignore", invalid="ignore"):  # A high power overflows at the last times.
        areas = np.nan_to_num(np.diff(scenario.ageing.integral(scale + times)), nan=np.inf, posinf=np.inf)
        ageing = np.where(mean_survival > 0, mean_survival * areas, 0.0)
    return _Waiting(times, survival, np.append(ageing, 0.0), scenario.preemption_cost * survival)


def longest_timeout(scenario: Scenario, scale: float) -> float:
    """For how long it can pay to wait for a packet on some route, rather than to preempt it; up to the horizon."""
    timeouts = []
    for route in range(scenario.route_count):
        waiting = _waiting(scenario, 1 << route, scale)
        has_ended = waiting.survival < NEVER
        end = int(has_ended.argmax()) if has_ended.any() else len(has_ended)
        timeouts.append(waiting.times[min(int(waiting.by_timeout(0).argmin()), end)])
    return min(max(timeouts), HORIZON * scale)


def _is_cut_at_horizon(scenario: Scenario, route: int, scale: float) -> bool:
    """Under the plain age, a tail that is light enough to be waited out has all but ended by the horizon."""
    if not (scenario.penalty and scenario.preemption_cost):
        return False
    waiting = _waiting(scenario, 1 << route, scale)
    horizon = waiting.index_of(HORIZON * scale)
    is_waited_out = waiting.ageing[horizon:].sum() < waiting.preempting[horizon]  # That costs less than preempting.
    return bool(waiting.survival[horizon] >= NEVER and is_waited_out)


def within_horizon(curve: SurvivalCurve, scenario: Scenario, route: int, scale: float) -> SurvivalCurve:
    """A law of this route as the grid takes it. Packets that would be waited out beyond the horizon arrive there.

    Otherwise the grid would have to preempt them, at a price that the true optimum never pays.
    """
    if not _is_cut_at_horizon(scenario, route, scale):
        return curve
    horizon = HORIZON * scale
    times = np.union1d(curve.times, [horizon, horizon * (1 + _CUT_WIDTH)])
    return curve._replace(times=times, survival=np.interp(times, curve.times, curve.survival) * (times <= horizon))


def _end_of_law(scenario: Scenario, route: int, scale: float) -> tuple[float, float]:
    """What ending the law at `NEVER` takes off the cost of each packet; and the service age from which the policy
    should wait for ever, which is infinite if preempting at the end is cheaper."""
    waiting, preempting = _waiting(scenario, 1 << route, scale), NEVER * scenario.preemption_cost
    if waiting.survival[-1] >= NEVER:  # The route loses packets, so its law has no end.
        return 0.0, math.inf
    near, end = (int(np.argmax(waiting.survival < level)) for level in (_NEARLY_NEVER, NEVER))
    area = float(waiting.ageing[end:].sum())
    return (area, waiting.times[near - 1]) if area < preempting else (preempting, math.inf)


def _error_of_long_waits(scenario: Scenario, solution: GridSolution, transmissions: Floats) -> float:
    """What the grid's restarts and its horizon can change, for each set of busy routes on which the policy waits."""
    problem, error = solution.problem, 0.0
    busy_masks = (problem.layouts != NO_PACKET) @ (1 << np.arange(scenario.route_count))
    busy_masks = np.tile(busy_masks, problem.charges)
    for mask in range(1, 1 << scenario.route_count):
        routes = [route for route in range(scenario.route_count) if mask >> route & 1]
        waiting = _waiting(scenario, mask, problem.scale)
        wait = min(solution.policy.wait[busy_masks == mask].max(), HORIZON * problem.scale)
        start, end = waiting.index_of(problem.scale), waiting.index_of(wait)  # Earlier restarts change next to nothing.
        per_send = LEAK / problem.scale * waiting.times[start:end] @ waiting.ageing[start:end]
        if wait >= _NEAR_HORIZON * problem.scale and waiting.survival[end] >= NEVER:
            if any(_is_cut_at_horizon(scenario, route, problem.scale) for route in routes):
                per_send += waiting.ageing[end:].sum()
            else:  # The grid preempts there, and a longer timeout may be cheaper.
                per_send += waiting.preempting[end] - waiting.by_timeout(end).min()
        error += per_send * transmissions[routes].min()
    return float(error)


def resolution(scenario: Scenario) -> float:
    """Under a bounded penalty, the least cost rate that the grid can tell from 0; under any other, 0.

    The grid drops events below a certain chance, and each of them may be a violation. That chance is lower where no
    law tapers off, as with delays in whole slots.
    """
    penalty = scenario.ageing
    if math.isinf(penalty.ceiling):
        return 0.0
    survivals = (delay.survival_at_nodes for delay in quadrature(scenario).route_sets())
    tapers_off = any(((survival > 0) & (survival < _NEARLY_NEVER)).any() for survival in survivals)
    return (NEVER if tapers_off else NEGLIGIBLE) * float(penalty.ceiling - penalty.at(0.0))


def _compounded_error(scenario: Scenario, cost_rate: float) -> float:
    """A rare violation takes many late packets in a row, so the slight errors of the tabulated laws multiply up."""
    rise = scenario.ageing.ceiling - scenario.ageing.at(0.0)
    if not 0 < cost_rate < _RARE * rise < math.inf:
        return 0.0
    return _TABLE_ERROR * cost_rate * math.log(_RARE * rise / cost_rate)


def truncation_error(scenario: Scenario, solution: GridSolution, transmissions: Floats | None = None) -> float:
    """The most by which the grid's limits change the cost rate. `transmissions` are per unit time, by route."""
    error = resolution(scenario) + _compounded_error(scenario, solution.cost_rate)
    if not scenario.preemption_cost:
        return error
    if transmissions is None:
        transmissions = usage(solution).transmissions
    per_packet = [_end_of_law(scenario, route, solution.problem.scale)[0] for route in range(scenario.route_count)]
    error += float(transmissions @ per_packet)
    return error + _error_of_long_waits(scenario, solution, transmissions) if scenario.penalty else error


@lru_cache(maxsize=64)
def _wait_out_from(scenario: Scenario, route: int, scale: float) -> float:
    _, near_the_end = _end_of_law(scenario, route, scale)
    return min(near_the_end, _NEAR_HORIZON * scale) if _is_cut_at_horizon(scenario, route, scale) else near_the_end


def wait_out_tails(scenario: Scenario, scale: float, states: States, waits: Floats, masks: Ints) -> None:
    """On the grid, a wait to the end of a law never ends in a send. Make that true in the env, by making it endless."""
    limits = [_wait_out_from(scenario, route, scale) for route in range(scenario.route_count)]
    is_at_the_end = np.logical_and(states.busy, states.service_age + waits[:, None] >= limits)
    preempts = np.logical_and(states.busy, to_activation(masks, scenario.route_count))
    waits[is_at_the_end.any(axis=1) & preempts.any(axis=1)] = np.inf
