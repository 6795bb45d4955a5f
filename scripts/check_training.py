"""Train at the defaults on scenarios that had no part in choosing them.

Those of few routes are seeded random ones from check_solver.py. Those of many routes are below.
"""

import argparse
import tempfile
from typing import Any

from check_solver import random_scenario

from agents.settings import Settings
from agents.training import train
from baselines import rule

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

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help=f"{', '.join(MANY)}, or the seed of a random scenario of two routes")
    parser.add_argument("--algo", default="ppo")
    options = parser.parse_args()
    for case in options.cases:
        scenario = MANY.get(case) or random_scenario(int(case), 2)
        with tempfile.TemporaryDirectory() as folder:
            result = train(scenario, folder, Settings(algo=options.algo)).result
        assert result is not None
        rules = (
            f"{name} {rule(scenario, name).performance.cost / result.reference.cost - 1:+.2%}"
            for name in ("timeout", "spacing")
        )
        print(
            f"{case}: {options.algo} {result.gap:+.2%} from {result.reference.name} in {result.seconds:.0f} s;",
            *rules,
            flush=True,
        )
