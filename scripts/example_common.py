"""What the framework examples share: their arguments, and their last line."""

import argparse
from typing import Any

from aoi_env import FamilyScore, evaluate


def arguments(description: str | None, steps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scenario", default="S3", help="a built-in scenario, or Unknown")
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    options.env_id = f"aoi_env:AoI-{options.scenario}-v0"
    return options


def report(name: str, options: argparse.Namespace, agent: Any, env: Any) -> None:
    score = evaluate(agent, env, events=200_000)
    cost = f"{score.cost:.4f} ± {score.ci95:.4f}"
    print(f"{name} on {options.scenario}, {options.steps} steps: cost {cost}, gap {score.gap:.2%}")
    if isinstance(score, FamilyScore) and score.worst_network:
        print(f"The gap is ± {score.gap_ci95:.2%}; at worst it is {score.worst_gap:.2%}, on {score.worst_network}")
