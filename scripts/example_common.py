"""What the framework examples share: their arguments, and their last line."""

import argparse
from typing import Any

from baselines import FamilyScore, evaluate


def arguments(description: str | None, steps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scenario", default="S3", help="a built-in scenario, or Unknown")
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    given.env_id = f"aoi_env:AoI-{given.scenario}-v0"
    return given


def report(name: str, given: argparse.Namespace, agent: Any, env: Any) -> None:
    found = evaluate(agent, env, events=200_000)
    cost = f"{found.cost:.4f} ± {found.ci95:.4f}"
    print(f"{name} on {given.scenario}, {given.steps} steps: cost {cost}, gap {found.gap:.2%}")
    if isinstance(found, FamilyScore) and found.worst_network:
        print(f"The gap is ± {found.gap_ci95:.2%}; at worst it is {found.worst_gap:.2%}, on {found.worst_network}")
