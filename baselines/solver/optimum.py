"""The optimum: from a scenario to a cached solution."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.base.threads import one_blas_thread
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import WaitBuckets, make_buckets
from baselines import cache as results
from baselines.errors import TooLarge
from baselines.rules.named import rule
from baselines.solver.acoe.grid import Axes, Grid
from baselines.solver.acoe.iteration import GridSolution, usage
from baselines.solver.acoe.problem import GridPolicy, build_problem, memory_needed
from baselines.solver.budget import Part, within_budget
from baselines.solver.refinement import LEAST_ERROR, check_memory, on_uniform_grid, prepare, refine
from baselines.solver.solution import Solution

MAX_ROUTES = 3


def solve(
    scenario: ScenarioLike, *, tolerance: float | None = None, grid: Grid | None = None, cache: bool = True
) -> Solution:
    """The optimal policy and its cost, for one to three routes with independent delays; within the budget, if any.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        tolerance: Refine the grid until the error estimate is below this fraction of the cost; from 3e-5 up.
        grid: Use this uniform grid instead.
        cache: Whether to reuse and store the solution on disk.

    Returns:
        A `Solution`.

    Raises:
        TooLarge: With four or more routes, or a grid that needs more than 4 GB. `lower_bound` still works then.
        NotConverged: If the finest grid within the limits falls short of the tolerance.
        InputError: If an argument is invalid.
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
        InputError: If the buckets are invalid, or too short for a packet or for the budget; and as `solve` does.
    """
    loaded = _solvable(scenario)
    return _solve(loaded, make_buckets(wait_buckets, loaded), None, None, cache)


def _solvable(source: ScenarioLike) -> Scenario:
    scenario = load_scenario(source).independent()
    if len(scenario.routes) > MAX_ROUTES:
        raise TooLarge(
            f"{scenario.name} has {len(scenario.routes)} routes, and the optimum is computed for at most {MAX_ROUTES}: "
            "each route adds a dimension to the grid. "
            "`aoi compare` brackets it between a proved lower bound and the best known policy."
        )
    return scenario


def _solve(
    scenario: Scenario, buckets: Floats | None, tolerance: float | None, grid: Grid | None, cache: bool
) -> Solution:
    if grid is not None:
        check_memory(scenario, memory_needed(grid.nodes, grid.nodes, grid.waits, len(scenario.routes)))
    started = time.perf_counter()
    entry = results.entry_for(scenario, None if buckets is None else buckets.tolist(), tolerance, grid)
    if cache and (found := _load(entry, scenario, buckets)):
        return found

    def at_price(price: float) -> tuple[GridSolution, float]:
        priced = scenario.priced(price)
        return refine(priced, buckets, tolerance) if grid is None else on_uniform_grid(priced, grid)

    with one_blas_thread():
        if scenario.max_sampling_rate:
            parts, error, price = within_budget(scenario, buckets, at_price)
        else:
            (last, error), price = at_price(0.0), 0.0
            parts = [Part(last, usage(last), 0.0)]
    solution = _assemble(scenario, parts, error, price, buckets)
    if grid is None and buckets is None and not price:
        # Where a simple rule is itself optimal, its exact cost is nearer the truth than the grid's.
        rules = (rule(scenario, name).performance for name in ("timeout", "jsr-cost", "uowv-cost"))
        simple = min(each.cost for each in rules)
        if simple < solution.cost:
            saved = solution.cost - simple
            solution = replace(solution, cost=simple, age=solution.age - saved, error=max(error, saved))
    solution = replace(solution, seconds=time.perf_counter() - started)
    if cache:
        _store(entry, solution, [part.price for part in parts])
    return solution


def _assemble(scenario: Scenario, parts: list[Part], error: float, price: float, buckets: Floats | None) -> Solution:
    def mean(values: list[Any]) -> Any:
        return sum(part.share * value for part, value in zip(parts, values, strict=True))

    rate = mean([part.usage.samples for part in parts])
    slack = rate - scenario.max_sampling_rate if price and scenario.max_sampling_rate else 0.0
    cost = mean([part.cost for part in parts]) + price * slack  # What is left of a mismatch counts at the price.
    impulse_rate = mean([part.usage.impulse_cost - part.price * part.usage.samples for part in parts])
    shares = mean([part.usage.transmissions for part in parts])
    shares = np.where(shares < 1e-6 * shares.sum(), 0.0, shares)
    deliveries = [part.usage.decisions - part.usage.samples for part in parts]
    return Solution(
        scenario,
        cost,
        error,
        cost - impulse_rate * (1 - slack / rate),
        tuple((shares / shares.sum()).tolist()),
        0.0,
        buckets,
        parts[0].solution,
        sampling_rate=rate - slack,
        peak_age=mean([p.usage.peak_age * count for p, count in zip(parts, deliveries, strict=True)])
        / mean(deliveries),
        price=price,
        grid_price=parts[0].price,
        other=parts[1].solution if parts[1:] else None,
        turn=parts[0].share * parts[0].usage.decisions / mean([part.usage.decisions for part in parts]),
    )


_FIGURES = (
    "cost",
    "error",
    "age",
    "route_shares",
    "seconds",
    "sampling_rate",
    "peak_age",
    "price",
    "grid_price",
    "turn",
)


def _store(entry: Path, solution: Solution, prices: list[float]) -> None:
    arrays: dict[str, Any] = {}
    for index, grid in enumerate(filter(None, [solution.on_grid, solution.other])):
        held = (
            {"cost_rate": grid.cost_rate, "values": grid.values} | grid.policy._asdict() | grid.problem.axes._asdict()
        )
        arrays |= {f"{index}.{name}": value for name, value in held.items()}
    results.store(entry, [prices, {name: getattr(solution, name) for name in _FIGURES}], arrays)


def _load(entry: Path, scenario: Scenario, buckets: Floats | None) -> Solution | None:
    if not (found := results.load(entry)):
        return None
    ((prices, figures), arrays), grids = found, []
    for index, price in enumerate(prices):
        held = {name.partition(".")[2]: value for name, value in arrays.items() if name.startswith(f"{index}.")}
        axes = Axes._make([*(held[name] for name in Axes._fields[:-1]), float(held["send_at_marks"])])
        blind, curves = prepare(scenario.priced(price), buckets)
        problem = build_problem(scenario.priced(price), curves, axes, blind)
        grids.append(
            GridSolution(problem, float(held["cost_rate"]), held["values"], GridPolicy(held["wait"], held["mask"]))
        )
    figures |= {"route_shares": tuple(figures["route_shares"]), "other": grids[1] if grids[1:] else None}
    return Solution(scenario, wait_buckets=buckets, on_grid=grids[0], **figures)
