"""Check the solver on seeded random scenarios.

For each: the returned policy's simulated cost agrees with ρ*, no baseline beats it, the lower bound is below it,
reordering the routes changes nothing, and dropping a route never lowers it. With --finer, the error estimate must
also cover the distance to the cost on a grid with half the step.
"""

import argparse
from typing import Any

import numpy as np

from aoi_env import Scenario, load_scenario, simulate
from baselines import RULES, lower_bound, rule, solve
from baselines.solver.refinement import refinements


def random_law(generator: np.random.Generator, unit: float, may_mix: bool = True) -> dict[str, Any]:
    def spread(low: float, high: float) -> float:
        return float(np.exp(generator.uniform(np.log(low), np.log(high))))

    size = unit * spread(0.3, 3)
    laws: list[dict[str, Any]] = [
        {"law": "gamma", "mean": size, "std": size * spread(0.02, 4)},
        {"law": "lognormal", "mean": size, "std": size * spread(0.02, 8)},
        {"law": "exponential", "mean": size},
        {"law": "weibull", "shape": spread(0.3, 8), "scale": size},
        {"law": "lomax", "shape": spread(0.6, 4), "scale": size},
        {"law": "uniform", "low": size * generator.random(), "high": size},
        {"law": "constant", "value": size},
        {"law": "trace", "samples": np.rint(generator.gamma(4, 5, 200)).tolist(), "scale": size / 20},
    ]
    law = laws[generator.integers(len(laws))]
    if may_mix and generator.random() < 0.25:
        weight = generator.uniform(0.05, 0.95)
        parts = [law | {"weight": weight}, random_law(generator, 3 * unit, False) | {"weight": 1 - weight}]
        law = {"law": "mixture", "parts": parts}
    if generator.random() < 0.4:
        law["shift"] = unit * spread(0.1, 10)
    if generator.random() < 0.4:
        law["loss"] = spread(0.01, 0.9)
    return law


def random_scenario(seed: int, routes: int) -> Scenario:
    generator = np.random.default_rng(seed)
    unit = float(generator.choice([1e-3, 1.0, 1e3]))
    sampling, transmission = unit**2 * 10 ** (generator.uniform(-4, 3) + generator.uniform(-1, 0, 2))
    laws = [random_law(generator, unit) for _ in range(routes)]
    return load_scenario(
        {"name": f"seed {seed}", "sampling_cost": sampling, "transmission_cost": transmission, "routes": laws}
    )


def check(seed: int, routes: int, finer: bool = False, events: int = 500_000) -> list[str]:
    """The properties that fail on this seed's scenario."""
    scenario = random_scenario(seed, routes)
    best = solve(scenario)
    raw, simulated = best.on_grid.cost_rate, simulate(scenario, best, events, seed)  # No baseline caps `raw`.
    rules = [rule(scenario, name).performance for name in RULES]
    holds = {
        "simulation": abs(simulated.cost - best.cost) <= best.error + 2 * simulated.ci95 < np.inf,
        "baselines": not any(raw - best.error > other.cost + 2 * other.ci95 for other in rules),
        "lower bound": lower_bound(scenario) <= best.cost + best.error,
    }
    if len(scenario.routes) > 1:
        reordered = solve(scenario.model_copy(update={"routes": scenario.routes[::-1]}))
        fewer = solve(scenario.model_copy(update={"routes": scenario.routes[1:]}))
        holds["reordering"] = abs(reordered.cost - best.cost) <= 1e-5 * best.cost
        holds["adding a route"] = best.cost - best.error <= fewer.cost + fewer.error
    moved = ""
    if finer:
        further = (grid.cost_rate for grid in refinements(scenario) if grid.values.size > best.on_grid.values.size)
        distance = abs(next(further) - best.cost)
        holds["error estimate"], moved = distance <= best.error, f", finer {distance / best.cost:.4%}"
    print(
        f"{scenario.name}: {best.cost:.6g} ± {best.error / best.cost:.4%} in {best.seconds:.1f} s{moved}, "
        f"simulated {simulated.cost / best.cost - 1:+.3%} ± {simulated.ci95 / best.cost:.3%}",
        *(f"FAILS: {name}" for name, ok in holds.items() if not ok),
        flush=True,
    )
    return [name for name, ok in holds.items() if not ok]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routes", type=int, default=2)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--finer", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    failed = [seed for seed in seeds if check(seed, options.routes, options.finer)]
    print(f"{options.count - len(failed)} of {options.count} scenarios hold")
    raise SystemExit(bool(failed))
