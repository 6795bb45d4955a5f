"""Train the references that `aoi report --references` shows, and pack their figures into the package.

    python scripts/make_references.py runs/references

Run it in the project's folder, with the train extra and sb3-contrib. The runs that ship are kept, unless --anew names
their method, so it trains only the seeds that are missing. All of them take about twelve hours of one core. Finished
runs are skipped, so it can be stopped and started again. It prints the tables for docs/results.md.
"""

import argparse
import json
import math
import shlex
import statistics
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

from agents import runs
from agents.results import SavedScore
from agents.sweep.suites import SUITES, suite_named
from aoi_cli.report import references
from aoi_cli.report.entries import Entry, open_entry
from aoi_env import load_scenario
from aoi_env.base.files import write_text
from baselines import rule
from baselines.scoring.estimators import reference_for
from baselines.scoring.reference import best_rule

SHORT, FULL, LONG = 300_000, 3_000_000, 8_000_000
# No setting was tuned on these seeds, but for our PPO's at the full budget, which were changed after a look at 200.
FIRST_SEEDS, LATER_SEEDS = range(200, 205), range(201, 206)
THREE_SEEDS = LATER_SEEDS[:3]
STOCK = {  # By its name in a report, each method's --algo.
    "SB3 PPO": "scripts/stock_learners.py:ppo",
    "SB3 SAC": "scripts/stock_learners.py:sac",
    "SB3 DQN": "scripts/stock_learners.py:dqn",
    "Q-learning": "scripts/example_q_learning.py:learn",
}
OURS = {"aoi-env PPO": "ppo", "aoi-env SAC": "sac"}
REMEMBERING = {  # These run only where routes have a memory. Elsewhere, the past tells nothing that the state does not.
    "SB3 PPO on 8 frames": "scripts/stock_learners.py:ppo_on_frames",
    "SB3 RecurrentPPO": "scripts/stock_learners.py:recurrent_ppo",
}
# Significant digits of a final score and of a point on a curve. Both are finer than their intervals,
# and keep the file under a megabyte.
DIGITS, CURVE_DIGITS = 7, 4


class Plan(NamedTuple):
    """One call of `aoi sweep`."""

    method: str
    algo: str
    suites: tuple[str, ...]
    budget: int
    seeds: range
    setting: str | None = None

    @property
    def scenarios(self) -> list[str]:
        return [name for word in self.suites for name in suite_named(word).scenarios]

    @property
    def command(self) -> str:
        seeds = f"{self.seeds[0]}-{self.seeds[-1]}"
        flags = ["--algo", self.algo, "--seeds", seeds, "--steps", str(self.budget)]
        if self.setting:
            flags += ["--set", self.setting]
        return shlex.join(["aoi", "sweep", *self.suites, *flags])


def plans() -> Iterator[Plan]:
    for budget in (SHORT, FULL):
        yield from (Plan(method, algo, ("core", "extended"), budget, FIRST_SEEDS) for method, algo in STOCK.items())
        for method, algo in OURS.items():
            seeds = LATER_SEEDS if (algo, budget) == ("ppo", FULL) else FIRST_SEEDS
            yield Plan(method, algo, ("core", "extended"), budget, seeds)
    for method, algo in (STOCK | OURS).items():
        # On Backup, stock SAC's seed 204 delivers too seldom for a score, and so cannot be packed; see docs/results.md.
        yield Plan(method, algo, ("hard",), FULL, THREE_SEEDS if method == "SB3 SAC" else LATER_SEEDS)
    without_memory = [name for name in SUITES["hard"].scenarios if not load_scenario(name).longest_memory]
    for budget in (3000, 30_000):
        yield Plan(f"planner, {budget:,} steps", "planner", ("core", "extended", *without_memory), budget, THREE_SEEDS)
    for method, algo in REMEMBERING.items():
        yield Plan(method, algo, ("Handover",), FULL, LATER_SEEDS)
        yield Plan(method, algo, ("memory",), LONG, THREE_SEEDS)
    yield Plan("aoi-env PPO", "ppo", ("memory",), LONG, THREE_SEEDS, "knowledge=state")
    yield Plan("aoi-env PPO given the belief", "ppo", ("memory",), LONG, THREE_SEEDS)


def rounded(value: Any, digits: int = DIGITS) -> Any:
    """With null for what is infinite or undefined, as in every record."""
    if isinstance(value, dict):
        return {key: rounded(each, CURVE_DIGITS if key == "curve" else digits) for key, each in value.items()}
    if isinstance(value, list):
        return [rounded(each, digits) for each in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    return value


def figures(method: str, entry: Entry) -> SavedScore:
    """Without the time of training, which tells more of the machine than of the method."""
    about = {"method": method, "seed": entry.seed, "seconds": None, "learner": None}
    return SavedScore(**entry.result.model_dump() | about | {"curve": entry.curve, "env_keywords": entry.keywords})


def library_versions(entry: Entry) -> dict[str, str]:
    if entry.run:
        return runs.read_record(entry.run.folder / runs.PLAN, runs.Plan).versions
    return cast(Any, entry.result).learner.versions


def made(plan: Plan, out: Path) -> references.Sweep:
    folder = out / str(plan.budget) / plan.method.partition(",")[0].replace(" ", "-")
    words = [sys.executable, "-m", "aoi_cli", *shlex.split(plan.command)[1:], "--out", str(folder), "--json"]
    sweep = subprocess.run(words, stdout=subprocess.PIPE, check=False)
    if sweep.returncode:
        sys.exit(f"The sweep of {plan.method} failed, so nothing was packed.")
    entries = [open_entry(Path(run["out"])) for run in json.loads(sweep.stdout)["runs"]]
    versions = library_versions(entries[0])
    if any(library_versions(entry) != versions for entry in entries):
        sys.exit(f"{folder}: its runs were made with different versions of the libraries; make them again.")
    scores = {
        name: [figures(plan.method, entry) for entry in entries if entry.scenario.name == name]
        for name in plan.scenarios
    }
    return references.Sweep(
        budget=plan.budget,
        command=plan.command,
        versions=versions,
        files=entries[0].files,
        runs=scores,
        has_own_budget=plan.algo == "planner",
    )


def is_part_of(sweep: references.Sweep, plan: Plan) -> bool:
    methods = {score.method for scores in sweep.runs.values() for score in scores}
    return (methods, sweep.budget, list(sweep.runs)) == ({plan.method}, plan.budget, plan.scenarios)


def completed(plan: Plan, kept: list[references.Sweep], out: Path) -> list[references.Sweep]:
    """Further seeds are a sweep of their own, since other versions of the libraries may have made them."""
    done = [score.seed for sweep in kept for scores in sweep.runs.values() for score in scores]
    missing = range(max(done) + 1, plan.seeds.stop) if done else plan.seeds
    return [*kept, made(plan._replace(seeds=missing), out)] if missing else kept


def percent(gap: float) -> str:
    return f"{100 * gap:.2f}".replace("inf", "∞").replace("-", "−")


def cell(scores: list[SavedScore]) -> str:
    """The median gap, and in brackets any count of seeds that diverged."""
    diverged = sum(math.isinf(score.gap) for score in scores)
    return percent(statistics.median(score.gap for score in scores)) + (f" ({diverged})" if diverged else "")


def rule_cell(name: str) -> str:
    scenario = load_scenario(name)
    reference = reference_for(scenario)
    best = rule(scenario, best_rule(scenario, reference)).performance
    return percent(reference.gaps(best)["gap"])


def table(sweeps: list[references.Sweep], budget: int) -> Iterator[list[str]]:
    """The planner has budgets of its own, and stands in the table of the full one."""
    shown = [each for each in sweeps if each.budget == budget or (budget == FULL and each.has_own_budget)]
    pooled: dict[tuple[str, str], list[SavedScore]] = defaultdict(list)
    for sweep in shown:
        for name, scores in sweep.runs.items():
            pooled[name, scores[0].method] += scores
    cells = {key: cell(scores) for key, scores in pooled.items()}
    names, methods = (dict.fromkeys(part) for part in zip(*cells, strict=True))
    yield [f"{budget:,} steps", "Best rule", *methods]
    yield ["---"] * (2 + len(methods))
    for name in names:
        yield [name, rule_cell(name), *(cells.get((name, method), "") for method in methods)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path, help="the folder for the runs")
    parser.add_argument("--anew", nargs="+", default=[], metavar="TEXT", help="remake the methods whose name has this")
    options = parser.parse_args()
    shipped = runs.read_record(references.FILE, references.References).sweeps
    sweeps = []
    for plan in plans():
        is_anew = any(text in plan.method for text in options.anew)
        kept = [] if is_anew else [sweep for sweep in shipped if is_part_of(sweep, plan)]
        sweeps += completed(plan, kept, options.out)
    content = references.References(sweeps=sweeps).model_dump(exclude_defaults=True)
    record = {"format_version": runs.FORMAT_VERSION} | rounded(content)
    write_text(references.FILE, json.dumps(record, separators=(",", ":")) + "\n")
    for budget in (FULL, SHORT, LONG):
        print(*(f"| {' | '.join(row)} |" for row in table(sweeps, budget)), "", sep="\n")


if __name__ == "__main__":
    main()
