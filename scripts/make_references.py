"""Train the references that `aoi report --references` shows, and pack their figures into the package.

    python scripts/make_references.py runs/references

Run it in the project's folder. It takes hours; finished runs are skipped, so it can be stopped and started again.
It prints the tables for docs/results.md.
"""

import argparse
import json
import math
import shlex
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from agents import runs
from agents.results import SavedScore
from agents.sweep.suites import SUITES
from aoi_cli.report import references
from aoi_cli.report.entries import Entry, open_entry
from aoi_env import load_scenario
from aoi_env.base.files import write_text
from baselines import rule
from baselines.scoring.estimators import reference_for
from baselines.scoring.reference import best_rule

METHODS = {  # By its name in a report, each method's --algo.
    "SB3 PPO": "scripts/stock_learners.py:ppo",
    "SB3 SAC": "scripts/stock_learners.py:sac",
    "SB3 DQN": "scripts/stock_learners.py:dqn",
    "aoi-env PPO": "ppo",
    "aoi-env SAC": "sac",
    "Q-learning": "scripts/example_q_learning.py:learn",
}
BUDGETS = (300_000, SUITES["core"].steps)
SCENARIOS = (*SUITES["core"].scenarios, *SUITES["extended"].scenarios)
SEEDS = range(200, 205)  # No setting was tuned on these.
DIGITS = 7  # Far finer than any score's interval, and the file is half the size.


def sweep_words(method: str, budget: int) -> list[str]:
    seeds = f"{SEEDS[0]}-{SEEDS[-1]}"
    return ["sweep", "core", "extended", "--algo", METHODS[method], "--seeds", seeds, "--steps", str(budget)]


def rounded(value: Any) -> Any:
    """With null for what is infinite or undefined, as in every record."""
    if isinstance(value, dict):
        return {key: rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [rounded(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None
    return value


def figures(method: str, entry: Entry) -> SavedScore:
    """Without the time of training, which tells more of the machine than of the method."""
    about = {"method": method, "seed": entry.seed, "seconds": None, "learner": None}
    return SavedScore(**entry.result.model_dump() | about | {"curve": entry.curve, "env_keywords": entry.keywords})


def library_versions(entry: Entry) -> dict[str, str]:
    if entry.run:
        return runs.read_record(entry.run.folder / runs.PLAN, runs.Plan).versions
    return cast(Any, entry.result).learner.versions


def packed(method: str, budget: int, folder: Path) -> references.Sweep:
    entries = sorted(map(open_entry, runs.find_runs([folder])[0]), key=lambda entry: entry.seed)
    by_scenario = {name: [entry for entry in entries if entry.scenario.name == name] for name in SCENARIOS}
    if any([entry.seed for entry in each] != list(SEEDS) for each in by_scenario.values()):
        sys.exit(f"{folder}: it does not hold exactly one run for each scenario and seed.")
    versions = library_versions(entries[0])
    if any(library_versions(entry) != versions for entry in entries):
        sys.exit(f"{folder}: its runs were made with different versions of the libraries; make them again.")
    return references.Sweep(
        budget=budget,
        command=shlex.join(["aoi", *sweep_words(method, budget)]),
        versions=versions,
        files=entries[0].files,
        runs={name: [figures(method, entry) for entry in each] for name, each in by_scenario.items()},
    )


def percent(gap: float) -> str:
    return f"{100 * gap:.2f}".replace("inf", "∞").replace("-", "−")


def cell(scores: list[SavedScore]) -> str:
    """The median gap, and in brackets any count of seeds that diverged."""
    diverged = sum(math.isinf(score.gap) for score in scores)
    return percent(statistics.median(score.gap for score in scores)) + (f" ({diverged})" if diverged else "")


def table(sweeps: list[references.Sweep], budget: int) -> Iterator[list[str]]:
    yield [f"{budget:,} steps", "Best rule", *METHODS]
    yield ["---"] * (2 + len(METHODS))
    for scenario in map(load_scenario, SCENARIOS):
        reference = reference_for(scenario)
        best = rule(scenario, best_rule(scenario, reference)).performance
        cells = (cell(sweep.runs[scenario.name]) for sweep in sweeps if sweep.budget == budget)
        yield [scenario.name, percent(reference.gaps(best)["gap"]), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path, help="the folder for the runs")
    out, sweeps = parser.parse_args().out, []
    for budget in BUDGETS:
        for method in METHODS:
            folder = out / str(budget) / method.replace(" ", "-")
            words = [sys.executable, "-m", "aoi_cli", *sweep_words(method, budget), "--out", str(folder)]
            if subprocess.run(words, check=False).returncode:
                sys.exit(f"The sweep of {method} failed, so nothing was packed.")
            sweeps.append(packed(method, budget, folder))
    content = references.References(sweeps=sweeps).model_dump(exclude_defaults=True)
    record = {"format_version": runs.FORMAT_VERSION} | rounded(content)
    write_text(references.FILE, json.dumps(record, separators=(",", ":")) + "\n")
    for budget in BUDGETS:
        print(*(f"| {' | '.join(row)} |" for row in table(sweeps, budget)), "", sep="\n")


if __name__ == "__main__":
    main()
