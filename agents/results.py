"""Scores from any framework, saved so that they stand in `aoi report` beside our runs."""

import math
import os
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, JsonValue

from agents import runs
from agents.record_checks import check_figures
from aoi_env import Decisions, InputError
from aoi_env.base.errors import whole_number
from aoi_env.base.files import strict_json, write_text
from aoi_env.base.validation import validated
from aoi_env.rollout.calling.inner_envs import task_of
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import load_either
from aoi_env.spaces.actions import check_decisions
from aoi_env.spaces.states import check_states, start_of
from baselines.scoring.estimators import reference_for
from baselines.scoring.scores import NO_GAP, FamilyScore, KeptDecisions, Score, scenario_id

__all__ = ["save_result"]


class LearnerPlan(BaseModel):
    """What a sweep asked of the user's learner. `files` has the SHA-256 of its sources, and of what else it read."""

    algo: str
    seed: runs.Count
    steps: runs.Count
    options: dict[str, JsonValue]
    files: dict[str, str | None]
    command: str
    versions: dict[str, str]


class SavedScore(runs.Figures):
    """The content of a saved score."""

    method: str = Field(min_length=1, max_length=200)
    seed: int = Field(ge=0)
    steps: runs.Count | None
    seconds: float | None = Field(ge=0)
    curve: list[runs.Checkpoint] | None = None
    learner: LearnerPlan | None = None  # Only from a sweep.


class _StoredDecisions(BaseModel):
    states: dict[str, list[Any]]
    wait: list[runs.Figure]
    activation: list[list[bool]]


class Saved(NamedTuple):
    scenario: ScenarioOrFamily
    result: SavedScore


def _figures_fit(score: Score, scenario: ScenarioOrFamily) -> bool:
    """Whether the score's cost and gaps agree with the references of the scenario's test networks."""
    gaps = score.network_gaps if isinstance(score, FamilyScore) else (score.gap,)
    if len(gaps) != len(scenario.tests):
        return False
    references = [reference_for(network) for network in scenario.tests]
    implied = statistics.fmean(reference.cost * (1 + gap) for reference, gap in zip(references, gaps, strict=True))
    return math.isclose(references[0].charged(score), implied, rel_tol=1e-9)


def check_score(score: Score, scenario: ScenarioOrFamily, name: str = "score") -> None:
    if not isinstance(score, Score):
        raise InputError(f"the {name} is a {type(score).__name__}; it must be a Score, from aoi_env.evaluate.")
    if score.scenario_id is None:  # It was built by hand, or pickled by an earlier release.
        if not (score.diverged or _figures_fit(score, scenario)):
            raise InputError(f"the {name} was not measured on {scenario.name}; give the env that it came from.")
    elif score.scenario_id != scenario_id(scenario):
        measured_on = f"{score.scenario} in replay" if score.scenario_id.endswith("-replay") else score.scenario
        raise InputError(
            f"the {name} was not measured on {scenario.name} as it is given here, but on {measured_on} "
            f"({score.scenario_id}, against {scenario_id(scenario)}); give the env or the scenario that it came from."
        )


def save_result(
    folder: str | os.PathLike[str],
    score: Score,
    env: Any,
    *,
    method: str,
    seed: int = 0,
    steps: int | None = None,
    seconds: float | None = None,
    overwrite: bool = False,
    curve: Mapping[int, Score] | None = None,
) -> Path:
    """Save one training run's score, for `aoi report`.

    Args:
        folder: A new or empty folder, one for each run.
        score: From `aoi_env.evaluate` or `aoi_env.score`.
        env: The env that was scored, or its scenario or family.
        method: The name under which the report groups runs.
        seed: The training seed. Runs of one method on one scenario must differ in it.
        steps: The budget of env steps. Runs of one method that differ in it are reported apart.
        seconds: The time of training, if you want it shown.
        overwrite: Whether to replace a score that the folder holds.
        curve: The scores during training, by the steps done, as in `GapCallback.scores`. The report draws them, but
            for those with a warning.

    Returns:
        The folder.

    Raises:
        InputError: If the folder is taken, or the score has no cost, or a score is of another scenario.
    """
    path, scenario = Path(folder), task_of(env).scenario if hasattr(env, "unwrapped") else load_either(env)
    if (path / runs.SCORE).exists() and not overwrite:
        raise InputError(f"{path}: it holds a score already; choose another folder, or pass overwrite=True.")
    if not (path / runs.SCORE).exists() and (path.is_file() or (path / runs.SCENARIO).exists()):
        raise InputError(f"{path}: it holds something else; choose a new or empty folder.")
    if not isinstance(curve, Mapping | None):
        raise InputError(f"curve is a {type(curve).__name__}; it must map steps to scores, as GapCallback.scores does.")
    about = {"method": method, "seed": seed, "steps": steps, "seconds": seconds}
    write_result(path, score, scenario, about, curve or {})
    return path


def _points(curve: Mapping[int, Score], scenario: ScenarioOrFamily) -> list[runs.Checkpoint]:
    points = []
    for key, score in curve.items():
        steps = whole_number("a key of curve", key, 0)
        check_score(score, scenario, f"score at step {steps:,}")
        if not score.warning:
            points.append(runs.Checkpoint.of(steps, score, score.gap))
    return sorted(points, key=lambda point: point.steps)


def _check_saved(record: SavedScore, scenario: ScenarioOrFamily, where: object) -> None:
    if len(record.route_shares) != scenario.route_count:
        raise InputError(f"{where}: route_shares must have an entry for each of the {scenario.route_count} route(s).")
    check_figures(record, scenario, where, record.curve)


def write_result(
    folder: Path, score: Score, scenario: ScenarioOrFamily, about: dict[str, Any], curve: Mapping[int, Score]
) -> None:
    """`about` has the other fields that `SavedScore` adds. Nothing is written unless all is valid."""
    if isinstance(score, Score) and score.warning and not score.warning.startswith(NO_GAP):
        raise InputError(f"the score cannot be saved, because {score.warning}.")
    check_score(score, scenario)
    computed = {
        "curve": _points(curve, scenario) or None,
        "reference": runs.StoredReference.of(reference_for(scenario)),
    }
    record = validated(SavedScore, runs.stored_fields(score) | about | computed, "save_result")
    as_stored = SavedScore.model_validate_json(strict_json(record.model_dump()))
    _check_saved(as_stored, scenario, "save_result")
    runs.write_scenario(folder, scenario)
    (folder / runs.DECISIONS).unlink(missing_ok=True)
    runs.write_record(folder / runs.SCORE, record, scenario)
    if score.decisions:
        states, (wait, activation) = score.decisions
        columns = {name: part.tolist() for name, part in states._asdict().items()}
        content = {"states": columns, "wait": wait.tolist(), "activation": activation.tolist()}
        write_text(folder / runs.DECISIONS, strict_json({"format_version": runs.FORMAT_VERSION} | content, indent=None))


def load_decisions(folder: Path, scenario: ScenarioOrFamily) -> KeptDecisions:
    stored = runs.read_record(folder / runs.DECISIONS, _StoredDecisions)
    try:
        wait, _ = check_decisions(stored.wait, stored.activation, len(stored.wait), scenario.route_count, "the")
        return check_states(stored.states, len(wait), start_of(scenario)), Decisions(wait, np.array(stored.activation))
    except InputError as error:
        raise InputError(f"{folder / runs.DECISIONS}: {error}") from None


def load_result(folder: Path) -> Saved:
    scenario, record = load_either(folder / runs.SCENARIO), runs.read_record(folder / runs.SCORE, SavedScore)
    _check_saved(record, scenario, folder / runs.SCORE)
    return Saved(scenario, record)
