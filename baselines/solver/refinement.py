"""Solve on ever finer grids until the cost has settled."""

import math
import sys
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.base.progress import working_on
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import BlindSender, best_period, blind_sender, quadrature
from baselines.errors import NotConverged, TooLarge
from baselines.solver.acoe.grid import Axes, Curve, Grid, fitted_axes, survival_curve, uniform_axes
from baselines.solver.acoe.iteration import GridSolution, start_from_blind, start_from_coarse
from baselines.solver.acoe.problem import build_problem, count_layouts, memory_needed

MEMORY_LIMIT = 4e9  # In bytes: what a laptop can spare.

# Errors, relative to the cost.
LEAST_ERROR = 3e-5  # Policy iteration itself stops at about a third of this, so less is never claimed.
TOLERANCE = {1: 5e-5, 2: 5e-4, 3: 5e-3}  # The default aim, by route count.
_WORST_ERROR = 0.03  # Gaps from a cost that is less sure than this would mean little.

# The grids. See `fitted_axes` for density and reach.
_LEAST_GRIDS = 3  # The error estimate needs two changes.
_FIRST_DENSITY = {1: 64, 2: 16, 3: 11}  # By route count. The third grid then usually meets the default aim.
_LEAST_DENSITY = 6
# Candidate decisions in one sweep. Unless a tolerance is given, refinement stops short of this.
_DEFAULT_WORK = {1: 1e9, 2: 1.5e9, 3: 4e9}
_LONG_REACH = 4  # Where preempting is dear, it pays to wait for a packet much longer than the blind sender does.
_HOPELESS_BUCKETS = 1e6  # Buckets that multiply the blind sender's cost by more than this deliver next to nothing.

# From one grid to the next.
_TIME_GROWTH = 8.0  # It takes about this many times as long,
_ERROR_FALL = 3  # and its error is about this many times smaller.
_SLOWEST_SHRINKING = 0.7  # A larger ratio of successive changes is put down to noise, not to slow convergence.
_ERROR_MARGIN = 1.25  # The usual safety factor for an error that is estimated from three grids.


class _Size(NamedTuple):
    memory: float  # In bytes.
    work: float  # The candidate decisions in one sweep.


def prepare(scenario: Scenario, buckets: Floats | None) -> tuple[BlindSender, list[Curve]]:
    blind = blind_sender(scenario) if buckets is None else _blind_on_buckets(scenario, buckets)
    return blind, [survival_curve(route, blind.cost_rate) for route in scenario.routes]


def _blind_on_buckets(scenario: Scenario, buckets: Floats) -> BlindSender:
    """The best blind sender whose period is a bucket. Poor buckets mean large ages, and the grid must reach them."""
    periods, candidates = buckets[buckets > 0], []
    for delay in quadrature(scenario).route_sets():
        capped = np.interp(periods, delay.nodes, delay.first_at_nodes)
        candidates.append(best_period(scenario, delay.mask, periods, delay.survival(periods), capped))
    if min(candidates).cost_rate > _HOPELESS_BUCKETS * blind_sender(scenario).cost_rate:
        raise InputError(f"wait_buckets end at {buckets[-1]:g}, too soon for any packet to arrive; add a longer wait.")
    return min(candidates)


def check_memory(scenario: Scenario, needed: float) -> None:
    if needed > MEMORY_LIMIT:
        raise TooLarge(
            f"{scenario.name}: the grid would need {needed / 1e9:.3g} GB, and the limit is {MEMORY_LIMIT / 1e9:g} GB. "
            "Use a coarser grid, a looser tolerance, or laws with fewer parts."
        )


def _size(axes: Axes) -> _Size:
    routes, line_nodes = len(axes.marks), len(axes.waits) + axes.marks.size
    states = count_layouts(len(axes.service_ages), routes) * len(axes.ages)
    memory = memory_needed(len(axes.ages), len(axes.service_ages), line_nodes, routes)
    return _Size(memory, work=states * line_nodes * 2.0**routes)


def refinements(
    scenario: Scenario, buckets: Floats | None = None, work_limit: float = math.inf
) -> Iterator[GridSolution]:
    """Solutions on grids whose steps halve: three at least, and then as many as the limits allow."""
    blind, curves = prepare(scenario, buckets)
    reach = _LONG_REACH if scenario.preemption_cost > blind.cost_rate**2 else 1
    density = _FIRST_DENSITY[len(curves)]

    def axes_at(level: int) -> Axes:
        return fitted_axes(curves, blind, density * 2**level, buckets, reach)

    # The grids that the error estimate needs must fit the limits.
    while density > _LEAST_DENSITY and _size(axes_at(_LEAST_GRIDS - 1)).work > _DEFAULT_WORK[len(curves)]:
        density -= 1
    check_memory(scenario, _size(axes_at(_LEAST_GRIDS - 1)).memory)
    solution = None
    for level in count():
        axes = axes_at(level)
        memory, work = _size(axes)
        if level >= _LEAST_GRIDS and (memory > MEMORY_LIMIT or work > work_limit):
            return
        problem = build_problem(scenario, curves, axes, blind)
        solution = start_from_blind(problem, blind.mask) if solution is None else start_from_coarse(problem, solution)
        yield solution


def estimate_error(costs: list[float]) -> float:
    """The error of the last of three or more costs from grids whose steps halve.

    The last change equals that error at first order, and is three times it at second order. Where the changes
    shrink more slowly than that, their geometric tail is taken. The change before the last guards against two grids
    that agree by chance.
    """
    last, before = abs(costs[-1] - costs[-2]), abs(costs[-2] - costs[-3])
    shrinking = min(last / max(before, sys.float_info.min), _SLOWEST_SHRINKING)
    from_last = _ERROR_MARGIN * last * max(1.0, shrinking / (1 - shrinking))
    return max(from_last, before / _ERROR_FALL, LEAST_ERROR * costs[-1])


def _meets_aim(costs: list[float], aim: float) -> bool:
    return len(costs) >= _LEAST_GRIDS and estimate_error(costs) <= aim * costs[-1]


def _fraction_done(costs: list[float], aim: float) -> float:
    if len(costs) < _LEAST_GRIDS:
        grids_to_go = _LEAST_GRIDS - len(costs)
    else:
        grids_to_go = math.ceil(math.log(estimate_error(costs) / aim / costs[-1], _ERROR_FALL))
    return _TIME_GROWTH**-grids_to_go


def refine(scenario: Scenario, buckets: Floats | None, tolerance: float | None) -> tuple[GridSolution, float]:
    """The solution on the first grid that meets the tolerance, and the error of its cost."""
    costs: list[float] = []
    aim = tolerance or TOLERANCE[len(scenario.routes)]
    work_limit = math.inf if tolerance else _DEFAULT_WORK[len(scenario.routes)]
    with working_on(f"Solving {scenario.name}") as report_progress:
        for solution in refinements(scenario, buckets, work_limit):
            costs.append(solution.cost_rate)
            if _meets_aim(costs, aim):
                break
            report_progress(_fraction_done(costs, aim))
    error = estimate_error(costs)
    if error > (tolerance or _WORST_ERROR) * costs[-1]:
        raise NotConverged(
            f"{scenario.name}: the finest grid within the limits gives {costs[-1]:.6g} ± {error:.2g}, "
            f"short of the relative error {tolerance or _WORST_ERROR:g}."
        )
    return solution, error


def on_uniform_grid(scenario: Scenario, grid: Grid) -> tuple[GridSolution, float]:
    """A user's grid may be wrong in its range as well as its step, so its error is its distance from the optimum."""
    blind, curves = prepare(scenario, None)
    if grid.max_age < blind.cost_rate:
        raise InputError(f"max_age is {grid.max_age:g}; it must be above the time scale, {blind.cost_rate:.3g}.")
    problem = build_problem(scenario, curves, uniform_axes(len(curves), grid), blind)
    optimum, error = refine(scenario, None, None)
    solution = start_from_coarse(problem, optimum)
    return solution, abs(solution.cost_rate - optimum.cost_rate) + error
