"""Train at the defaults on scenarios that had no part in choosing them.

Those of two routes are seeded random ones on which `timeout` and `spacing` are both over 3% off, so that an agent has
something to find. Those of many routes are below.
"""

import argparse
import tempfile
from typing import Any

import numpy as np

from agents.settings import Settings
from agents.training import train
from aoi_env import Scenario, load_scenario
from baselines import NotConverged, TooLarge, rule, score, solve
from baselines.scoring.reference import best_rule, reference_of_network
from baselines.trained.backoff import choose_onset, with_guard

AWKWARD = 0.03
GUARD_EVENTS = 300_000

MANY: dict[str, dict[str, Any]] = {
    "alike": {  # In milliseconds.
        "sampling_cost": 5,
        "transmission_cost": 5,
        "routes": [{"law": "gamma", "mean": 4, "std": 3, "shift": 40, "loss": 0.03}] * 5,
    },
    "varying": {
        "sampling_cost": 0.1,
        "transmission_cost": 0.02,
        "routes": [{"law": "lognormal", "mean": mean, "std": 2 * mean} for mean in (1, 1.5, 2, 2.5, 3, 4)],
    },
}


def random_scenario(seed: int) -> Scenario:
    """Two routes, with mixtures, loss and prices of their own."""
    generator = np.random.default_rng([seed, 2])

    def spread(low: float, high: float) -> float:
        return float(np.exp(generator.uniform(np.log(low), np.log(high))))

    def part(weight: float) -> dict[str, Any]:
        mean, shift = spread(0.03, 2), generator.choice([0, spread(0.1, 3), spread(0.1, 3)])
        law = generator.choice(["gamma", "lognormal"])
        return {"law": str(law), "mean": mean, "std": mean * spread(0.2, 2), "shift": shift, "weight": weight}

    def route() -> dict[str, Any]:
        parts = [part(weight) for weight in generator.dirichlet(np.ones(generator.integers(1, 4)))]
        loss = generator.choice([0, generator.uniform(0.1, 0.8)])
        return {"law": "mixture", "parts": parts, "loss": loss, "transmission_cost": spread(0.003, 0.5)}

    prices = {"sampling_cost": spread(0.003, 0.5), "preemption_cost": generator.choice([0, 0, spread(0.05, 2)])}
    return load_scenario({"name": f"seed {seed}", "transmission_cost": 0, "routes": [route(), route()]} | prices)


def is_awkward(scenario: Scenario) -> bool:
    try:
        limit = (1 + AWKWARD) * solve(scenario).cost
    except (NotConverged, TooLarge):
        return False
    return all(rule(scenario, name).performance.cost > limit for name in ("timeout", "spacing"))


def check_guard(scenario: Scenario) -> str:
    """What the guard against starving costs the optimum, at the onset that is chosen for it and at the earliest."""
    optimum = solve(scenario)
    onset = choose_onset(scenario, lambda onset: with_guard(optimum, scenario, onset), GUARD_EVENTS, seed=1)
    free, chosen, earliest = (
        score(scenario, with_guard(optimum, scenario, each), GUARD_EVENTS).gap for each in (np.inf, onset, 1)
    )
    return f"the guard costs {chosen - free:+.3%} at the onset {onset:g}, and {earliest - free:+.2%} at 1"


def check_training(scenario: Scenario, algo: Any) -> str:
    with tempfile.TemporaryDirectory() as folder:
        result = train(scenario, folder, Settings(algo=algo)).result
    assert result is not None
    names = dict.fromkeys(["timeout", "spacing", best_rule(scenario, reference_of_network(scenario))])
    rules = (f"{name} {rule(scenario, name).performance.cost / result.reference.cost - 1:+.2%}" for name in names)
    return f"{algo} {result.gap:+.2%} from {result.reference.name} in {result.seconds:.0f} s; {', '.join(rules)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help=f"{', '.join(MANY)}, or seeds, of which easy ones are passed over")
    parser.add_argument("--algo", default="ppo")
    parser.add_argument("--guard", action="store_true", help="Put the guard on each optimum, and do not train.")
    options = parser.parse_args()
    for case in options.cases:
        scenario = load_scenario(MANY[case]) if case in MANY else random_scenario(int(case))
        if options.guard:
            print(f"{case}: {check_guard(scenario)}", flush=True)
        elif case in MANY or is_awkward(scenario):
            print(f"{case}: {check_training(scenario, options.algo)}", flush=True)
