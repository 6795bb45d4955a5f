"""The solver's time with a penalty, beside that for the same scenario without the key; compiled and uncached."""

import json
from pathlib import Path

from aoi_env import Scenario, load_scenario
from baselines import bucket_optimum, solve

REFERENCES = json.loads((Path(__file__).parents[1] / "tests" / "data" / "reference-penalties.json").read_text())
ON_THREE_ROUTES = {"square": {"kind": "power", "exponent": 2}, "deadline": {"kind": "deadline", "limit": 1.5}}


def seconds(scenario: Scenario, rounds: int) -> float:
    return min(solve(scenario, cache=False).seconds for _ in range(rounds))


def row(scenario: Scenario, reference: float | None, rounds: int) -> str:
    best, plain = solve(scenario, cache=False), scenario.model_copy(update={"penalty": None})
    ours, theirs = seconds(scenario, rounds), seconds(plain, rounds)
    distance = f"{best.cost / reference - 1:+.3%}" if reference else ""
    buckets = f"{bucket_optimum(scenario).cost / best.cost - 1:.2%}"
    figures = f"{best.cost:.6g}", f"{best.error / best.cost:.3%}", distance, f"{ours:.2f}", f"{ours / theirs:.1f}"
    return f"| {scenario.name} | {' | '.join(figures)} | {buckets} |"


if __name__ == "__main__":
    print(
        "| Scenario | Optimum | Error estimate | From the reference | Seconds | Times the plain age's | Buckets cost |"
    )
    print("|---" * 7 + "|")
    for reference in REFERENCES.values():
        print(row(load_scenario(reference["scenario"]), reference["cost"], rounds=3), flush=True)
    for name, penalty in ON_THREE_ROUTES.items():
        triple = load_scenario("Triple").to_dict() | {"name": f"Triple-{name}", "penalty": penalty}
        print(row(load_scenario(triple), None, rounds=1), flush=True)
