"""Solve on ever finer grids until the cost has settled."""

import math
import sys
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.base.progress import ProgressCallback, working_on
from aoi_env.scenarios.penalty import PiecewiseLinear
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import cost_scale
from baselines.errors import NotConverged, TooLarge
from baselines.solver.acoe.grid import BELIEF_SHARES, Axes, Grid, around_recurring_waits, fitted_axes, uniform_axes
from baselines.solver.acoe.iteration import GridSolution, start_from_coarse, start_from_open_loop
from baselines.solver.acoe.problem import NEVER, build_problem, count_layouts, memory_needed
from baselines.solver.basis import basis_for, preempting_is_expensive
from baselines.solver.tails import HORIZON, resolution, truncation_error

MEMORY_LIMIT = 4e9  # In bytes: what a laptop can spare.

# Errors, relative to the cost.
LEAST_ERROR = 3e-5  # Policy iteration itself stops at about a third of this, so less is never claimed.
TOLERANCE = {1: 5e-5, 2: 5e-4, 3: 5e-3}  # The default aim, by route count.
_WITH_CORNERS = {1: 5e-4, 2: 1.5e-3, 3: 5e-3}  # Under a deadline or a table, where the grids converge more slowly.
# A grid's error grows with the square of the penalty's exponent. Above this one, so does the aim on one route.
_USUAL_POWER = 3
_WORST_ERROR = 0.03  # Gaps from a cost that is less sure than this would mean little.
_RESOLUTION_MARGIN = 3  # A cost can be solved for if the error that it is allowed is this many times the resolution.

# The grids. See `fitted_axes` for the density.
_LEAST_GRIDS = 3  # The error estimate needs two changes.
_FIRST_DENSITY = {1: 64, 2: 16, 3: 11}  # By route count. The third grid then usually meets the default aim.
_LEAST_DENSITY = 6
# Candidate decisions in one sweep. Unless a tolerance is given, refinement stops short of this.
_DEFAULT_WORK = {1: 1e9, 2: 1.5e9, 3: 4e9}

# With a memory, by the number of routes and of those that have one: the first density, and the first cells of a belief.
_FIRST_WITH_BELIEFS = {(1, 1): (32, 4 * BELIEF_SHARES), (2, 1): (14, 2 * BELIEF_SHARES), (2, 2): (8, BELIEF_SHARES)}
_TOLERANCE_WITH_BELIEFS = {1: 5e-4, 2: 5e-3}  # The default aim, by route count.
_BELIEF_SHRINKING = (1 / 4, 1 / 2)  # Halving a belief's cells leaves a share of its error between these.

# With a battery, by route count. Each state takes far more work, so the grids start coarser and the aim is lower.
_FIRST_WITH_BATTERY = {1: 32, 2: 8}
_TOLERANCE_WITH_BATTERY = {1: 5e-4, 2: 5e-3}
_WORK_WITH_BATTERY = 1.5e8  # At each charge, so that a larger battery gets no coarser grid.

# From one grid to the next.
_TIME_GROWTH = 8.0  # It takes about this many times as long,
_ERROR_FALL = 3  # and its error is about this many times smaller.
_SLOWEST_SHRINKING = 0.7  # A larger ratio of successive changes is put down to noise, not to slow convergence.
_ERROR_MARGIN = 1.25  # The usual safety factor for an error that is estimated from three grids.


class _Size(NamedTuple):
    memory: float  # In bytes.
    work: float  # The candidate decisions in one sweep.


def check_memory(scenario: Scenario, needed: float) -> None:
    if needed > MEMORY_LIMIT:
        raise TooLarge(
            f"{scenario.name}: the grid would need {needed / 1e9:.3g} GB, and the limit is {MEMORY_LIMIT / 1e9:g} GB. "
            "Use a coarser grid, a looser tolerance, or laws with fewer parts."
        )


def _default_work(scenario: Scenario) -> float:
    return _WORK_WITH_BATTERY if scenario.battery else _DEFAULT_WORK[scenario.route_count]


class _Grids:
    """A scenario's grids. Each level halves the steps in time, and each belief level those of the beliefs."""

    def __init__(self, scenario: Scenario, buckets: Floats | None) -> None:
        self._scenario, self._buckets, self._basis = scenario, buckets, basis_for(scenario, buckets)
        routes, self._with_memory = scenario.route_count, len(self._basis.part_curves) // 2
        without_beliefs = (_FIRST_WITH_BATTERY if scenario.battery else _FIRST_DENSITY)[routes], 0
        self._density, self._belief_cells = _FIRST_WITH_BELIEFS.get((routes, self._with_memory), without_beliefs)
        # The grids that the error estimate needs must fit the limits.
        while self._density > _LEAST_DENSITY and self.size(_LEAST_GRIDS - 1).work > _default_work(scenario):
            self._density -= 1
        check_memory(scenario, self.size(_LEAST_GRIDS - 1).memory)

    def _axes(self, level: int, coarser: GridSolution | None = None) -> Axes:
        axes = fitted_axes(self._basis, self._density * 2**level, self._buckets)
        if coarser is None or self._buckets is not None:
            return axes
        idle = coarser.problem.layout_at[0]
        return around_recurring_waits(axes, self._basis, coarser.problem.axes.ages, coarser.policy.wait[idle])

    def size(self, level: int, belief_level: int = 0) -> _Size:
        axes, beliefs = self._axes(level), (self._belief_cells * 2**belief_level + 1) ** self._with_memory
        routes, line_nodes = len(axes.marks), len(axes.waits) + axes.marks.size
        states = count_layouts(len(axes.service_ages), routes) * beliefs * len(axes.ages)
        charges = self._scenario.battery.capacity + 1 if self._scenario.battery else 1
        memory = memory_needed(len(axes.ages), len(axes.service_ages), line_nodes, routes, beliefs, charges)
        return _Size(memory, work=states * line_nodes * 2.0**routes)

    def fits(self, level: int, belief_level: int, work_limit: float) -> bool:
        memory, work = self.size(level, belief_level)
        return memory <= MEMORY_LIMIT and work <= work_limit

    def _solve(self, level: int, belief_level: int, coarser: GridSolution | None) -> GridSolution:
        axes = self._axes(level, coarser)
        problem = build_problem(self._scenario, self._basis, axes, self._belief_cells * 2**belief_level)
        if coarser is None:
            return start_from_open_loop(problem, self._basis.open_loop.mask, self._basis.timeout)
        return start_from_coarse(problem, coarser)

    def finer_in_time(self, work_limit: float) -> Iterator[GridSolution]:
        """Three at least, and then as many as the limits allow."""
        solution = None
        for level in count():
            if level >= _LEAST_GRIDS and not self.fits(level, 0, work_limit):
                return
            yield (solution := self._solve(level, 0, solution))

    def finer_in_beliefs(self, level: int, solution: GridSolution, work_limit: float) -> Iterator[GridSolution]:
        """The same, from this `solution` on."""
        check_memory(self._scenario, self.size(level, _LEAST_GRIDS - 1).memory)
        yield solution
        for belief_level in count(1):
            if belief_level >= _LEAST_GRIDS and not self.fits(level, belief_level, work_limit):
                return
            yield (solution := self._solve(level, belief_level, solution))


def refinements(scenario: Scenario, buckets: Floats | None = None) -> Iterator[GridSolution]:
    """Solutions on grids whose steps in time halve."""
    return _Grids(scenario, buckets).finer_in_time(math.inf)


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


def _fraction_done(costs: list[float], allowed_error: float) -> float:
    if len(costs) < _LEAST_GRIDS:
        grids_to_go = _LEAST_GRIDS - len(costs)
    else:
        grids_to_go = math.ceil(math.log(estimate_error(costs) / allowed_error, _ERROR_FALL))
    return _TIME_GROWTH**-grids_to_go


def _until_settled(
    scenario: Scenario, solutions: Iterator[GridSolution], aim: float, report_progress: ProgressCallback
) -> Iterator[GridSolution]:
    """Stop at the relative error `aim`, or once the error is below the part that no finer grid would remove."""
    costs: list[float] = []
    for solution in solutions:
        if not costs:
            lasting_error = truncation_error(scenario, solution) if scenario.penalty else 0.0
        costs.append(solution.cost_rate)
        yield solution
        allowed_error = max(aim * abs(solution.cost_rate), lasting_error, sys.float_info.min)
        if len(costs) >= _LEAST_GRIDS and estimate_error(costs) <= allowed_error:
            return
        report_progress(_fraction_done(costs, allowed_error))


def _last_and_costs(solutions: Iterator[GridSolution]) -> tuple[GridSolution, list[float]]:
    """The earlier solutions are let go, to save memory."""
    costs = []
    for solution in solutions:
        costs.append(solution.cost_rate)
    return solution, costs


def _refine_with_beliefs(
    scenario: Scenario, grids: _Grids, aim: float, work_limit: float
) -> tuple[GridSolution, float]:
    """Refine in time at coarse beliefs, and then in the beliefs at the finest steps in time that leave room for it.

    A grid that is fine in both would be too large, and their errors could cancel unseen. So the two errors are added.
    The cost is corrected by what the finer steps in time changed, and extrapolated in the beliefs.
    """
    with working_on(f"Solving {scenario.name}, 1 of 2") as report_progress:
        in_time = list(_until_settled(scenario, grids.finer_in_time(work_limit), aim / 2, report_progress))
    time_costs = [solution.cost_rate for solution in in_time]
    level = max((level for level in range(len(in_time)) if grids.fits(level, _LEAST_GRIDS - 1, work_limit)), default=0)
    level = max(level, 1)  # The first grid is too rough for a good policy.
    finer = grids.finer_in_beliefs(level, in_time[level], work_limit)
    del in_time
    with working_on(f"Solving {scenario.name}, 2 of 2") as report_progress:
        solution, costs = _last_and_costs(_until_settled(scenario, finer, aim / 2, report_progress))
    before, last = np.diff(costs)[-2:]
    shrinking = float(np.clip(last / before, *_BELIEF_SHRINKING)) if before * last > 0 else 0.0
    cost = costs[-1] + last * shrinking / (1 - shrinking) + time_costs[-1] - time_costs[level]
    return solution._replace(cost_rate=float(cost)), estimate_error(time_costs) + estimate_error(costs)


def _aim(scenario: Scenario) -> float:
    if scenario.battery:
        return _TOLERANCE_WITH_BATTERY[scenario.route_count]
    aim = (_TOLERANCE_WITH_BELIEFS if scenario.longest_memory else TOLERANCE)[scenario.route_count]
    if isinstance(scenario.penalty, PiecewiseLinear):
        return max(aim, _WITH_CORNERS[scenario.route_count])
    return max(aim, TOLERANCE[1] * (scenario.ageing.growth / _USUAL_POWER) ** 2)


def refine(scenario: Scenario, buckets: Floats | None, tolerance: float | None) -> tuple[GridSolution, float]:
    """The solution on the first grid that meets the tolerance, and the error of its cost."""
    grids = _Grids(scenario, buckets)
    aim, work_limit = tolerance or _aim(scenario), math.inf if tolerance else _default_work(scenario)
    if scenario.longest_memory:
        solution, error = _refine_with_beliefs(scenario, grids, aim, work_limit)
    else:
        with working_on(f"Solving {scenario.name}") as report_progress:
            solutions = _until_settled(scenario, grids.finer_in_time(work_limit), aim, report_progress)
            solution, costs = _last_and_costs(solutions)
        error = estimate_error(costs)
    if not scenario.max_sampling_rate:  # Under a budget, the cost at one price is not yet the answer.
        check_error(scenario, solution.cost_rate, error, tolerance)
    return solution, error


def _what_can_be_solved(scenario: Scenario, cost: float, relative_error: float) -> str:
    least_cost = _RESOLUTION_MARGIN * resolution(scenario) / relative_error
    if cost < least_cost:
        share = least_cost / (scenario.ageing.ceiling - scenario.ageing.at(0.0))
        return (
            f" Violations are too rare: at that error the solver takes costs from {least_cost:.0e} up, as when the "
            f"penalty is at its ceiling for {share:.0e} of the time. Raise the prices, or make the penalty rise sooner."
        )
    if scenario.penalty and preempting_is_expensive(scenario):
        lower = "preemption_cost or the exponent" if scenario.penalty.growth else "preemption_cost"
        return (
            " Preempting is so expensive that long delays are waited out, and the solver follows a delay only down to "
            f"a chance of {NEVER:.0e} and up to {HORIZON:.0e} time scales. Lower {lower}, or lighten the delays' tail."
        )
    return ""


def check_error(scenario: Scenario, cost: float, error: float, tolerance: float | None) -> None:
    """Within a budget, free samples may meet a deadline all but always. A cost near 0 then stands with its error."""
    may_be_zero = scenario.penalty and scenario.max_sampling_rate and not tolerance
    if not error <= (tolerance or _WORST_ERROR) * max(cost, cost_scale(scenario) if may_be_zero else 0.0):
        raise NotConverged(
            f"{scenario.name}: the finest grid within the limits gives {cost:.6g} ± {error:.2g}, "
            f"short of the relative error {tolerance or _WORST_ERROR:g}."
            + _what_can_be_solved(scenario, cost, tolerance or _WORST_ERROR)
        )


def on_uniform_grid(scenario: Scenario, grid: Grid) -> tuple[GridSolution, float]:
    """A user's grid may be wrong in its range as well as its step, so its error is its distance from the optimum."""
    basis = basis_for(scenario, None)
    open_loop = basis.open_loop
    if grid.max_age < open_loop.time_scale:
        raise InputError(f"max_age is {grid.max_age:g}; it must be above the time scale, {open_loop.time_scale:.3g}.")
    problem = build_problem(scenario, basis, uniform_axes(scenario.route_count, grid))
    optimum, error = refine(scenario, None, None)
    solution = start_from_coarse(problem, optimum)
    return solution, abs(solution.cost_rate - optimum.cost_rate) + error
