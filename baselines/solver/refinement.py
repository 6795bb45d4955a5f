"""Solve on ever finer grids until the cost has settled."""

import math
import sys
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.base.progress import working_on
from aoi_env.scenarios.penalty import PiecewiseLinear
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import cost_scale
from baselines.errors import NotConverged, TooLarge
from baselines.solver.acoe.grid import BELIEF_SHARES, Axes, Grid, around_recurring_waits, fitted_axes, uniform_axes
from baselines.solver.acoe.iteration import GridSolution, start_from_coarse, start_from_open_loop
from baselines.solver.acoe.problem import NEVER, build_problem
from baselines.solver.basis import basis_for, preempting_is_expensive
from baselines.solver.tails import HORIZON, resolution, truncation_error
from baselines.support import UNIFORM_GRID

MEMORY_LIMIT = 4e9  # In bytes: what a laptop can spare.

# Errors, relative to the cost.
LEAST_ERROR = 3e-5  # Policy iteration itself stops at about a third of this, so less is never claimed.
TOLERANCE = {1: 5e-5, 2: 5e-4, 3: 5e-3}  # The default aim, by route count.
_WITH_MEMORY_OR_BATTERY = {1: 5e-4, 2: 5e-3}  # There, each grid takes far more work.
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
_BELIEF_SHRINKING = (1 / 4, 1 / 2)  # Halving a belief's cells leaves a share of its error between these.

# With a battery, each state takes far more work, so the grids start coarser.
_FIRST_WITH_BATTERY = {1: 32, 2: 8}  # By route count.
_WORK_WITH_BATTERY = 1.5e8  # At each charge, so that a larger battery gets no coarser grid.

# From one grid to the next.
_TIME_GROWTH = 8.0  # It takes about this many times as long,
_ERROR_FALL = 3  # and its error is about this many times smaller.
_SLOWEST_SHRINKING = 0.7  # A larger ratio of successive changes is put down to noise, not to slow convergence.
_ERROR_MARGIN = 1.25  # The usual safety factor for an error that is estimated from three grids.


class _Size(NamedTuple):
    memory: float  # In bytes.
    work: float  # The candidate decisions in one sweep.


def _size(ages: int, service_ages: int, line_nodes: int, routes: int, beliefs: int = 1, charges: int = 1) -> _Size:
    """The memory is that at the peak: the chain and the Krylov vectors for each state, the deliveries for each line."""
    # All patterns of service ages, less those in which no route is idle or fresh.
    layouts = float((service_ages + 1) ** routes - (service_ages - 1) ** routes) * beliefs
    corners = 2 * routes if beliefs > 1 else routes
    bytes_per_state, bytes_per_line_node = 200 + 24 * corners, 6 * routes * corners
    if charges > 1:  # In the place of the deliveries come the `stops` of two policies.
        bytes_per_line_node = 2 * ages
    memory = layouts * charges * (ages * bytes_per_state + line_nodes * bytes_per_line_node)
    return _Size(memory, work=layouts * ages * line_nodes * 2**routes)


def _check_memory(scenario: Scenario, needed: float) -> None:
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
        _check_memory(scenario, self.size(_LEAST_GRIDS - 1).memory)

    def _axes(self, level: int, coarser: GridSolution | None = None) -> Axes:
        axes = fitted_axes(self._basis, self._density * 2**level, self._buckets)
        if coarser is None or self._buckets is not None:
            return axes
        idle = coarser.problem.layout_at[0]
        return around_recurring_waits(axes, self._basis, coarser.problem.axes.ages, coarser.policy.wait[idle])

    def size(self, level: int, belief_level: int = 0) -> _Size:
        axes, beliefs = self._axes(level), (self._belief_cells * 2**belief_level + 1) ** self._with_memory
        line_nodes = len(axes.waits) + axes.marks.size
        charges = self._scenario.battery.capacity + 1 if self._scenario.battery else 1
        return _size(len(axes.ages), len(axes.service_ages), line_nodes, len(axes.marks), beliefs, charges)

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
        _check_memory(self._scenario, self.size(level, _LEAST_GRIDS - 1).memory)
        yield solution
        for belief_level in count(1):
            if belief_level >= _LEAST_GRIDS and not self.fits(level, belief_level, work_limit):
                return
            yield (solution := self._solve(level, belief_level, solution))


def refinements(scenario: Scenario, buckets: Floats | None = None) -> Iterator[GridSolution]:
    """Solutions on grids whose steps in time halve."""
    return _Grids(scenario, buckets).finer_in_time(math.inf)


def on_coarse_grid(scenario: Scenario, buckets: Floats | None, grids: int) -> tuple[GridSolution, float]:
    """The solution on the last of the first few `grids`. Its error is unknown."""
    *_, solution = islice(refinements(scenario, buckets), grids)
    return solution, math.nan


def estimate_error(solutions: list[GridSolution]) -> float:
    """The error of the last cost, from three or more grids whose steps halve.

    The last change equals that error at first order, and is three times it at second order. Where the changes
    shrink more slowly than that, their geometric tail is taken. The change before the last guards against two grids
    that agree by chance.
    """
    costs = [solution.cost_rate for solution in solutions]
    last, before = abs(costs[-1] - costs[-2]), abs(costs[-2] - costs[-3])
    shrinking = min(last / max(before, sys.float_info.min), _SLOWEST_SHRINKING)
    from_last = _ERROR_MARGIN * last * max(1.0, shrinking / (1 - shrinking))
    return max(from_last, before / _ERROR_FALL, LEAST_ERROR * costs[-1])


def _until_settled(scenario: Scenario, finer: Iterator[GridSolution], aim: float, title: str) -> list[GridSolution]:
    """Stop at the relative error `aim`, or once the error is below the part that no finer grid would remove."""
    solutions: list[GridSolution] = []
    with working_on(title) as report_progress:
        for solution in finer:
            if not solutions:
                lasting_error = truncation_error(scenario, solution) if scenario.penalty else 0.0
            solutions.append(solution)
            allowed_error = max(aim * abs(solution.cost_rate), lasting_error, sys.float_info.min)
            if len(solutions) < _LEAST_GRIDS:
                grids_to_go = _LEAST_GRIDS - len(solutions)
            elif (error := estimate_error(solutions)) <= allowed_error:
                break
            else:
                grids_to_go = math.ceil(math.log(error / allowed_error, _ERROR_FALL))
            report_progress(_TIME_GROWTH**-grids_to_go)
    return solutions


def _refine_with_beliefs(
    scenario: Scenario, grids: _Grids, aim: float, work_limit: float
) -> tuple[GridSolution, float]:
    """Refine in time at coarse beliefs, and then in the beliefs at the finest steps in time that leave room for it.

    A grid that is fine in both would be too large, and their errors could cancel unseen. So the two errors are added.
    The cost is corrected by what the finer steps in time changed, and extrapolated in the beliefs.
    """
    in_time = _until_settled(scenario, grids.finer_in_time(work_limit), aim / 2, f"Solving {scenario.name}, 1 of 2")
    level = max((level for level in range(len(in_time)) if grids.fits(level, _LEAST_GRIDS - 1, work_limit)), default=0)
    level = max(level, 1)  # The first grid is too rough for a good policy.
    finer = grids.finer_in_beliefs(level, in_time[level], work_limit)
    time_costs, time_error = [solution.cost_rate for solution in in_time], estimate_error(in_time)
    del in_time
    in_beliefs = _until_settled(scenario, finer, aim / 2, f"Solving {scenario.name}, 2 of 2")
    before, last = np.diff([solution.cost_rate for solution in in_beliefs[-3:]])
    shrinking = float(np.clip(last / before, *_BELIEF_SHRINKING)) if before * last > 0 else 0.0
    cost = in_beliefs[-1].cost_rate + last * shrinking / (1 - shrinking) + time_costs[-1] - time_costs[level]
    return in_beliefs[-1]._replace(cost_rate=float(cost)), time_error + estimate_error(in_beliefs)


def _aim(scenario: Scenario) -> float:
    aim = (_WITH_MEMORY_OR_BATTERY if scenario.longest_memory or scenario.battery else TOLERANCE)[scenario.route_count]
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
        solutions = _until_settled(scenario, grids.finer_in_time(work_limit), aim, f"Solving {scenario.name}")
        solution, error = solutions[-1], estimate_error(solutions)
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


def check_grid(scenario: Scenario, grid: Grid) -> None:
    UNIFORM_GRID.check(scenario)
    _check_memory(scenario, _size(grid.nodes, grid.nodes, grid.waits, scenario.route_count).memory)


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
