"""How often the 95% interval of `score` covers the exact cost of a rule, on seeded random scenarios.

The scenarios are those of check_solver.py, with the costs drawn anew over twelve decades.
"""

import argparse
import math
import warnings
from collections import Counter

import numpy as np
from check_solver import random_scenario

from aoi_env import load_scenario, simulate
from baselines import NotConverged, rule, score


def outcomes(seed: int, events: int) -> dict[str, str]:
    """For some rules: "covers", "misses", "too short", or for an infinite cost "infinite" or "misses"."""
    generator, content = np.random.default_rng([seed, 1]), random_scenario(seed, 1 + (seed % 4 == 3)).to_dict()
    factor = 10 ** generator.uniform(-4, 1)
    scenario = load_scenario(content | {key: content[key] * factor for key in ("sampling_cost", "transmission_cost")})
    verdicts = {}
    for index, name in enumerate(("timeout", "jsr-cost", "zw")):
        policy = rule(scenario, name)
        # Two routes would spend the time in the solver, so they check the plain interval alone.
        measure = score if len(scenario.routes) == 1 else simulate
        try:
            with warnings.catch_warnings(action="ignore"):
                measured = measure(scenario, policy, events, 3 * seed + index)
        except NotConverged:
            continue
        exact = policy.performance.cost
        if math.isnan(measured.cost):
            verdicts[name] = "too short"
        elif math.isinf(exact) or measured.diverged:
            verdicts[name] = "infinite" if measured.cost == exact else "misses"
        else:
            verdicts[name] = "covers" if abs(measured.cost - exact) <= measured.ci95 else "misses"
        if verdicts[name] == "misses":
            print(f"seed {seed}, {name}: {measured.cost:.9g} ± {measured.ci95:.2g}, exactly {exact:.9g}", flush=True)
    return verdicts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--events", type=int, default=100_000)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    tally = Counter(verdict for seed in seeds for verdict in outcomes(seed, options.events).items())
    for (name, outcome), count in sorted(tally.items()):
        print(f"{name}: {outcome} {count}")
