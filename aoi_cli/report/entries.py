"""A run of ours, a run of the user's learner and a saved score, each read into one form."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents import runs
from agents.record_checks import check_figures
from agents.results import SavedScore, load_result
from aoi_env import InputError
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.task import Task
from baselines.scoring.scores import is_swamped

MODES = ("actions", "wait_buckets", "observation", "knowledge", "reward")
KEYWORDS = (*MODES, "reference_rate", "told_optimum")


@dataclass(frozen=True)
class Entry:
    """One training run's score."""

    folder: Path | None  # None for one of the references that ship.
    scenario: ScenarioOrFamily
    method: str
    seed: int
    result: runs.Result | SavedScore
    curve: list[runs.Checkpoint]
    budget: int | None  # The steps that were asked for. The result has those that were taken.
    keywords: dict[str, Any]  # The env's. Empty if they were not recorded.
    command: str | None = None
    files: dict[str, str | None] = field(default_factory=dict)  # The digests of a user's learner.
    run: runs.Run | None = None  # Only for one of ours.
    has_own_budget: bool = False  # Whether it is a reference that is shown beside runs of any budget.

    @property
    def is_shipped(self) -> bool:
        return self.folder is None

    def set_up_columns(self) -> dict[str, Any]:
        return {"budget": self.budget} | {name: self.keywords.get(name) for name in KEYWORDS}


def _name(algo: str, settings: dict[str, Any]) -> str:
    changed = ", ".join(f"{key}={json.dumps(value)}" for key, value in settings.items()).replace('"', "")
    return f"{algo} ({changed})" if changed else algo


def _shown_curve(curve: list[runs.Checkpoint], reference_cost: float) -> list[runs.Checkpoint]:
    """Without the checkpoints whose interval swamps their gap."""
    return [point for point in curve if not is_swamped(point.cost, point.ci95, reference_cost)]


def _ours(folder: Path) -> Entry:
    run = runs.load_run(folder)
    if run.result is None:
        raise InputError(f"{folder}: the run is unfinished.")
    check_figures(run.result, run.scenario, folder / runs.RESULT)
    settings = run.settings
    modes = {name: settings.env_keywords()[name] for name in MODES}
    keywords = Task(run.scenario, **modes).keywords() | {"told_optimum": False}
    name = _name(settings.algo, settings.changes())
    curve = _shown_curve(run.curve, run.result.reference.cost)
    return Entry(
        folder, run.scenario, name, settings.seed, run.result, curve, settings.steps, keywords, run.command, run=run
    )


def entry_of(folder: Path | None, scenario: ScenarioOrFamily, score: SavedScore) -> Entry:
    curve, keywords = _shown_curve(score.curve or [], score.reference.cost), score.env_keywords or {}
    if (plan := score.learner) is None:
        return Entry(folder, scenario, score.method, score.seed, score, curve, score.steps, keywords)
    name = _name(score.method, dict(sorted(plan.options.items())))
    return Entry(folder, scenario, name, score.seed, score, curve, plan.steps, keywords, plan.command, plan.files)


def open_entry(folder: Path) -> Entry:
    if (folder / runs.SCORE).exists():
        return entry_of(folder, *load_result(folder))
    if (folder / runs.LEARNER).exists() and not (folder / runs.PLAN).exists():
        raise InputError(f"{folder}: the run is unfinished, or has failed.")
    return _ours(folder)
