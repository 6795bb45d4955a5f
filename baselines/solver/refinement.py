"""Solve on ever finer grids until the cost has settled."""

import math
from collections.abc import Iterator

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

MEMORY_LIMIT = 4e9
LEAST_ERROR = 3e-5
_WORST_ERROR = 0.03
# By route count: the first grid's density, and the default relative error to aim for.
_FIRST_DENSITY = {1: 64, 2: 16, 3: 11}
TOLERANCE = {1: 5e-5, 2: 5e-4, 3: 5e-3}
# Candidate decisions in one sweep. Unless a tolerance is given, refinement stops short of this.
_DEFAULT_WORK = {1: 1e9, 2: 1.5e9, 3: 4e9}


def prepare(scenario: Scenario, buckets: Floats | None) -> tuple[BlindSender, list[Curve]]:
    blind = blind_sender(scenario) if buckets is None else _blind_on_buckets(scenario, buckets)
    return blind, [survival_curve(route, blind.cost_rate) for route in scenario.routes]


def _blind_on_buckets(scenario: Scenario, buckets: Floats) -> BlindSender:
    """The best blind sender whose period is a bucket. Poor buckets mean large ages, and the grid must reach them."""
    periods, candidates = buckets[buckets > 0], []
    for delay in quadrature(scenario).route_sets():
        capped = np.interp(periods, delay.nodes, delay.first_at_nodes)
        candidates.append(best_period(scenario, delay.mask, periods, delay.survival(periods), capped))
    if min(candidates).cost_rate > 1e6 * blind_sender(scenario).cost_rate:
        raise InputError(f"wait_buckets end at {buckets[-1]:g}, too soon for any packet to arrive; add a longer wait.")
    return min(candidates)


def check_memory(scenario: Scenario, needed: float) -> None:
    if needed > MEMORY_LIMIT:
        raise TooLarge(
            f"{scenario.name}: the grid would need {needed / 1e9:.3g} GB, and the limit is {MEMORY_LIMIT / 1e9:g} GB. "
            "Use a coarser grid, a looser tolerance, or laws with fewer parts."
        )


def _size(axes: Axes) -> tuple[float, float]:
    """The bytes that these axes need, and the work of one sweep."""
    routes, line_nodes = len(axes.marks), len(axes.waits) + axes.marks.size
    states = count_layouts(len(axes.service_ages), routes) * len(axes.ages)
    return memory_needed(len(axes.ages), len(axes.service_ages), line_nodes, routes), states * line_nodes * 2.0**routes


def refinements(
    scenario: Scenario, buckets: Floats | None = None, work_limit: float = math.inf
) -> Iterator[GridSolution]:
    """Solutions on grids whose steps halve: three at least, and then as many as the limits allow."""
    blind, curves = prepare(scenario, buckets)
    # Where preempting is dear, it pays to wait for a packet much longer than the blind sender does.
    reach = 4 if scenario.preemption_cost > blind.cost_rate**2 else 1
    density: float = _FIRST_DENSITY[len(curves)]
    while (
        density > 6 and _size(fitted_axes(curves, blind, 4 * density, buckets, reach))[1] > _DEFAULT_WORK[len(curves)]
    ):
        density -= 1
    check_memory(scenario, _size(fitted_axes(curves, blind, 4 * density, buckets, reach))[0])
    last, level = None, 0
    while True:
        axes = fitted_axes(curves, blind, density * 2**level, buckets, reach)
        memory, work = _size(axes)
        if level > 2 and (memory > MEMORY_LIMIT or work > work_limit):
            return
        problem = build_problem(scenario, curves, axes, blind)
        last = start_from_blind(problem, blind.mask) if last is None else start_from_coarse(problem, last)
        yield last
        level += 1


def estimate_error(costs: list[float]) -> float:
    """The error of the last of three or more costs from grids whose steps halve.

    The last change equals that error at first order, and is three times it at second order. Where the changes
    shrink more slowly than that, their geometric tail is taken. The change before the last guards against two grids
    that agree by chance.
    """
    last, before = abs(costs[-1] - costs[-2]), abs(costs[-2] - costs[-3])
    shrinking = min(last / max(before, 1e-300), 0.7)
    return max(1.25 * last * max(1.0, shrinking / (1 - shrinking)), before / 3, LEAST_ERROR * costs[-1])


def refine(scenario: Scenario, buckets: Floats | None, tolerance: float | None) -> tuple[GridSolution, float]:
    costs: list[float] = []
    aim = tolerance or TOLERANCE[len(scenario.routes)]
    with working_on(f"Solving {scenario.name}") as report_progress:
        for last in refinements(scenario, buckets, math.inf if tolerance else _DEFAULT_WORK[len(scenario.routes)]):
            costs.append(last.cost_rate)
            if len(costs) >= 3 and estimate_error(costs) <= aim * costs[-1]:
                break
            # Each grid takes about eight times as long as the last, and has a third of its error.
            to_go = (
                3 - len(costs) if len(costs) < 3 else math.ceil(math.log(estimate_error(costs) / aim / costs[-1], 3))
            )
            report_progress(8.0**-to_go)
    error = estimate_error(costs)
    if error > (tolerance or _WORST_ERROR) * costs[-1]:
        raise NotConverged(
            f"{scenario.name}: the finest grid within the limits gives {costs[-1]:.6g} ± {error:.2g}, "
            f"short of the relative error {tolerance or _WORST_ERROR:g}."
        )
    return last, error


def on_uniform_grid(scenario: Scenario, grid: Grid) -> tuple[GridSolution, float]:
    """A user's grid may be wrong in its range as well as its step, so its error is its distance from the optimum."""
    blind, curves = prepare(scenario, None)
    if grid.max_age < blind.cost_rate:
        raise InputError(f"max_age is {grid.max_age:g}; it must be above the time scale, {blind.cost_rate:.3g}.")
    problem = build_problem(scenario, curves, uniform_axes(len(curves), grid), blind)
    optimum, error = refine(scenario, None, None)
    solution = start_from_coarse(problem, optimum)
    return solution, abs(solution.cost_rate - optimum.cost_rate) + error
