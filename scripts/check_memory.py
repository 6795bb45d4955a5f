"""Check the solver on seeded random scenarios whose routes have a memory.

For each, the returned policy is simulated. Its cost must agree with ρ*, both as total cost over total time and as the
sharper total regret over total time. The policy that was solved as independent must not beat it.
"""

import argparse

import numpy as np
from check_solver import random_law

from aoi_env import Scenario, load_scenario, simulate
from baselines import NotConverged, regret_map, solve


def random_scenario(seed: int, routes: int, with_memory: int) -> Scenario:
    generator = np.random.default_rng(seed)
    unit = float(generator.choice([1e-3, 1.0, 1e3]))
    sampling, transmission = unit**2 * 10 ** (generator.uniform(-2, 1) + generator.uniform(-1, 0, 2))
    laws = [random_law(generator, unit, may_mix=False) for _ in range(routes)]
    for route in range(with_memory):
        weight, bad = generator.uniform(0.05, 0.6), random_law(generator, 4 * unit, may_mix=False)
        if generator.random() < 0.25:
            bad["loss"] = 1.0
        parts = [laws[route] | {"weight": 1 - weight}, bad | {"weight": weight}]
        laws[route] = {"law": "mixture", "memory": unit * 10 ** generator.uniform(-0.5, 2.5), "parts": parts}
    costs = {"sampling_cost": sampling, "transmission_cost": transmission}
    return load_scenario({"name": f"seed {seed}", "routes": laws} | costs)


def holds(scenario: Scenario, events: int = 1_000_000) -> bool:
    try:
        best = solve(scenario)
    except NotConverged as refusal:
        print(f"REFUSED: {refusal}", flush=True)
        return False
    simulated, independent = (simulate(scenario, policy, events) for policy in (best, solve(scenario.independent())))
    regrets = regret_map(best, best, events // 5).gaps
    # Decisions of one copy and one spell are alike, so this spread is too small. The solver's error is most of the sum.
    regret_noise = 4 * regrets.std() * len(regrets) ** 0.5
    checks = {
        "simulation": abs(simulated.cost - best.cost) <= best.error + 2 * simulated.ci95 < np.inf,
        "regret": abs(regrets.sum()) <= best.error / best.cost + regret_noise,
        "as independent": not independent.cost + 2 * independent.ci95 < best.cost - best.error,
    }
    print(
        f"{scenario.name}: {best.cost:.6g} ± {best.error / best.cost:.3%} in {best.seconds:.1f} s,",
        f"simulated {simulated.cost / best.cost - 1:+.2%} ± {simulated.ci95 / best.cost:.2%},",
        f"by regret {regrets.sum():+.3%}, as independent {independent.cost / best.cost - 1:+.1%}",
        *(f"FAILS: {name}" for name, ok in checks.items() if not ok),
        flush=True,
    )
    return all(checks.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routes", type=int, default=1)
    parser.add_argument("--with-memory", type=int, default=1, help="how many of the routes have one")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=20)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    held = sum(holds(random_scenario(seed, options.routes, options.with_memory)) for seed in seeds)
    print(f"{held} of {options.count} scenarios hold")
    raise SystemExit(held < options.count)
