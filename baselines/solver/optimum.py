"""The optimum: from a scenario to a cached solution."""

import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.base.threads import one_blas_thread
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import WaitBuckets, make_buckets
from baselines import cache as results
from baselines.errors import NeverSend
from baselines.rules.named import BASELINES, has_formula, rule
from baselines.solver.acoe.grid import Axes, Grid
from baselines.solver.acoe.iteration import GridSolution
from baselines.solver.acoe.problem import GridPolicy, belief_cells, build_problem
from baselines.solver.basis import basis_for, with_price
from baselines.solver.budget import Mix, Part, best_mix
from baselines.solver.checking import checked
from baselines.solver.refinement import LEAST_ERROR, check_error, check_grid, on_coarse_grid, on_uniform_grid, refine
from baselines.solver.solution import Solution
from baselines.solver.tails import truncation_error
from baselines.support import SOLVER

# The rules that may be optimal: they are tuned to the whole cost, and keep to a budget.
_CONTENDERS = [name for name, baseline in BASELINES.items() if baseline.counts_costs and baseline.keeps_budget]
# For `coarse_optimum`. A battery's grids start half as dense, which under a deadline costs a policy up to 1%.
_COARSE_GRIDS, _WITH_BATTERY_AND_PENALTY = 2, 3
_LEAST_SHARE = 1e-6  # A route's share below this is the linear solver's noise.


def solve(
    scenario: ScenarioLike, *, tolerance: float | None = None, grid: Grid | None = None, cache: bool = True
) -> Solution:
    """The optimal policy and its cost, for one to three routes; within the budget, if any.

    A replay is solved as if its delays were independent. With a memory, this is the best policy that sees only what
    the sender sees, for one or two routes of two parts each. With a battery, it takes one or two routes and a
    capacity of up to 32.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        tolerance: Refine the grid until the error estimate is below this fraction of the cost; from 3e-5 up.
        grid: Use this uniform grid instead.
        cache: Whether to reuse and store the solution on disk.

    Returns:
        A `Solution`.

    Raises:
        TooLarge: With more routes, parts or capacity than that, or a grid that needs more than 4 GB.
        NotConverged: If the finest grid within the limits falls short of the tolerance, or its policy does not attain
            its cost in a short simulation.
        InputError: If an argument is invalid, or a bounded penalty makes it best never to send.

    Example:
        >>> from aoi_env import solve
        >>> best = solve("S3")
        >>> print(f"{best.cost:.3f} per unit time, of which {best.age:.3f} is the age")
        1.265 per unit time, of which 0.789 is the age
    """
    if tolerance is not None and (grid is not None or not 0 < tolerance < 1):
        raise InputError(f"tolerance is {brief(tolerance)}; it must be between 0 and 1, and cannot go with a grid.")
    if tolerance is not None and tolerance < LEAST_ERROR:
        raise InputError(
            f"tolerance is {tolerance:g}; it must be {LEAST_ERROR:g} or more, the least error that the solver claims."
        )
    return _solve(_solvable(scenario), None, tolerance, grid, cache)


def bucket_optimum(scenario: ScenarioLike, wait_buckets: WaitBuckets = None, *, cache: bool = True) -> Solution:
    """The best policy whose waits are all among the env's buckets.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        wait_buckets: A count, or the waits in the scenario's unit, as in the env.
        cache: Whether to reuse and store the solution on disk.

    Returns:
        A `Solution`, whose `predict` acts in an env with these buckets.

    Raises:
        InputError: If the buckets are invalid, or too short for a packet or for the budget; with a battery; and as
            `solve` does.

    Example:
        What an agent must lose if it can choose among four waits only:

        >>> from aoi_env import bucket_optimum, solve
        >>> best = bucket_optimum("S3", [0.0, 0.5, 1.0, 2.0])
        >>> print(f"{best.cost / solve('S3').cost - 1:.0%}")
        3%
    """
    loaded = _solvable(scenario)
    if loaded.battery:  # Each recharge starts the buckets afresh, and the backward pass needs fixed nodes.
        raise InputError(f"{loaded.name} has a battery, which the bucket optimum cannot take. `solve` allows any wait.")
    return _solve(loaded, make_buckets(wait_buckets, loaded), None, None, cache)


def _solvable(source: ScenarioLike) -> Scenario:
    scenario = load_scenario(source)
    SOLVER.check(scenario)
    return scenario.independent() if scenario.replay else scenario


def _solve(
    scenario: Scenario, buckets: Floats | None, tolerance: float | None, grid: Grid | None, cache: bool
) -> Solution:
    if grid is not None:
        check_grid(scenario, grid)
    started = time.perf_counter()
    entry = results.entry_for(scenario, None if buckets is None else buckets.tolist(), tolerance, grid)
    if cache and (stored := _load(entry, scenario, buckets)):
        return stored

    def solver(priced: Scenario) -> tuple[GridSolution, float]:
        return refine(priced, buckets, tolerance) if grid is None else on_uniform_grid(priced, grid)

    with one_blas_thread():
        mix = best_mix(scenario, buckets, solver)
    solution = _assemble(scenario, mix, buckets)
    _check_that_sending_pays(solution, is_rough=grid is not None)
    if grid is None and scenario.penalty:  # Refuse at once where the grid's limits leave too much open.
        check_error(scenario, solution.cost, solution.error, tolerance)
    if grid is None and buckets is None and not mix.price:
        solution = _no_worse_than_rules(solution)
    solution = checked(solution, may_be_rough=grid is not None)
    if grid is None:  # The budget, the rules and the check may all have added to the grid's own error.
        check_error(scenario, solution.cost, solution.error, tolerance)
    solution = replace(solution, seconds=time.perf_counter() - started)
    if cache:
        _store(entry, solution, [part.price for part in mix.parts])
    return solution


def coarse_optimum(scenario: Scenario) -> Solution:
    """Quickly, for its policy alone: its cost is unchecked, and its `error` is unknown."""
    grids = _WITH_BATTERY_AND_PENALTY if scenario.battery and scenario.penalty else _COARSE_GRIDS
    with one_blas_thread():
        mix = best_mix(_solvable(scenario), None, partial(on_coarse_grid, buckets=None, grids=grids))
    return _assemble(scenario, mix, None)


def _no_worse_than_rules(solution: Solution) -> Solution:
    """Where a simple rule is itself optimal, its exact cost is nearer the truth than the grid's."""
    scenario = solution.scenario
    exact = [rule(scenario, name).performance.cost for name in _CONTENDERS if has_formula(scenario, name)]
    cost = min(exact, default=solution.cost)
    if cost >= solution.cost:
        return solution
    saved = solution.cost - cost
    if scenario.penalty and saved > solution.error:  # Both are numerical integrals, and either may be the one off.
        return replace(solution, error=saved + solution.error)
    age = solution.age if scenario.penalty else solution.age - saved
    return replace(solution, cost=cost, age=age, penalty=solution.penalty - saved, error=max(solution.error, saved))


def _check_that_sending_pays(solution: Solution, is_rough: bool) -> None:
    """Never sending costs the penalty's ceiling. It is best if the grid, whose waits all end in a send, does no better.

    A grid that the user chose `is_rough`: the optimum may lie a whole `error` below its cost, and so below the ceiling.
    """
    scenario, ceiling = solution.scenario, solution.scenario.ageing.ceiling
    if solution.cost + (-solution.error if is_rough else solution.error) >= ceiling:
        if solution.cost - solution.error < ceiling:  # A wide error that reaches the ceiling proves nothing.
            check_error(scenario, solution.cost, solution.error, None)
        raise NeverSend(
            f"{scenario.name}: never sending is best, at the cost {ceiling:g}, which is the penalty's ceiling. No "
            f"policy{'' if solution.wait_buckets is None else ' with these wait_buckets'} saves more of the penalty "
            f"than its sends cost, to within {solution.error:.1g}. Lower the prices, or make the penalty rise later."
        )


def _without_stops(solution: GridSolution) -> GridSolution:
    """A battery's table of decisions along the lines is large, and only policy iteration reads it."""
    return solution._replace(policy=solution.policy._replace(stops=None))


def _assemble(scenario: Scenario, mix: Mix, buckets: Floats | None) -> Solution:
    parts, price = mix.parts, mix.price

    def mean(figure: Callable[[Part], Any]) -> Any:
        return sum(part.share * figure(part) for part in parts)

    def deliveries(part: Part) -> float:
        return part.usage.decisions - part.usage.samples

    rate = mean(lambda part: part.usage.samples)
    excess_rate = rate - scenario.max_sampling_rate if price and scenario.max_sampling_rate else 0.0
    # Any remaining distance from the budget is charged at the price. That can make a cost of 0 slightly negative.
    cost = max(mean(lambda part: part.cost) + price * excess_rate, 0.0)
    impulse_rate = mean(lambda part: part.usage.impulse_cost - part.price * part.usage.samples)
    transmissions = mean(lambda part: part.usage.transmissions)
    transmissions = np.where(transmissions < _LEAST_SHARE * transmissions.sum(), 0.0, transmissions)
    main, penalty = parts[0], cost - impulse_rate * (1 - excess_rate / rate)
    return Solution(
        scenario,
        cost,
        max(part.error for part in parts) + mix.error + truncation_error(scenario, main.solution, transmissions),
        age=mean(lambda part: part.usage.age) if scenario.penalty else penalty,
        penalty=max(penalty, 0.0) if scenario.penalty else penalty,
        route_shares=tuple((transmissions / transmissions.sum()).tolist()),
        seconds=0.0,
        wait_buckets=buckets,
        on_grid=_without_stops(main.solution),
        sampling_rate=rate - excess_rate,
        peak_age=mean(lambda part: part.usage.peak_age * deliveries(part)) / mean(deliveries),
        price=price,
        grid_price=main.price,
        other=_without_stops(parts[1].solution) if len(parts) > 1 else None,
        turn=main.share * main.usage.decisions / mean(lambda part: part.usage.decisions),
    )


# The cache keeps a `Solution`'s figures as JSON. Its other fields are stored as arrays, or are part of the key.
_NOT_FIGURES = ("scenario", "wait_buckets", "on_grid", "other")
_FIGURES = [field.name for field in fields(Solution) if field.name not in _NOT_FIGURES]


def _store(entry: Path, solution: Solution, prices: list[float]) -> None:
    """Each grid's arrays are named by its index and their field. The problem is not stored: it is quick to rebuild."""
    grids = [solution.on_grid] if solution.other is None else [solution.on_grid, solution.other]
    arrays: dict[str, Any] = {}
    for index, grid in enumerate(grids):
        named = {"cost_rate": grid.cost_rate, "values": grid.values, "belief_cells": belief_cells(grid.problem)}
        named |= {"wait": grid.policy.wait, "mask": grid.policy.mask} | grid.problem.axes._asdict()
        arrays |= {f"{index}.{name}": value for name, value in named.items()}
    results.store(entry, [prices, {name: getattr(solution, name) for name in _FIGURES}], arrays)


def _load(entry: Path, scenario: Scenario, buckets: Floats | None) -> Solution | None:
    stored = results.load(entry)
    if stored is None:
        return None
    (prices, figures), arrays = stored
    grids = [_stored_grid(arrays, index, with_price(scenario, price), buckets) for index, price in enumerate(prices)]
    figures |= {"route_shares": tuple(figures["route_shares"]), "other": grids[1] if len(grids) > 1 else None}
    return Solution(scenario, wait_buckets=buckets, on_grid=grids[0], **figures)


def _stored_grid(arrays: dict[str, Array], index: int, scenario: Scenario, buckets: Floats | None) -> GridSolution:
    def field(name: str) -> Array:
        return arrays[f"{index}.{name}"]

    axes = Axes._make(map(field, Axes._fields))._replace(send_at_marks=float(field("send_at_marks")))
    problem = build_problem(scenario, basis_for(scenario, buckets), axes, int(field("belief_cells")))
    return GridSolution(problem, float(field("cost_rate")), field("values"), GridPolicy(field("wait"), field("mask")))
