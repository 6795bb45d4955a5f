"""A run's folder: what it holds, and how it is read. Reading needs no torch."""

import json
import math
import os
import platform
import shlex
import shutil
from contextlib import suppress
from dataclasses import MISSING, Field, dataclass, fields
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, cast

import gymnasium
import pydantic
from pydantic import BaseModel, BeforeValidator, create_model, model_validator

from agents.locks import HOLDER, LOCK
from agents.presets import STANDARD
from agents.settings import RunSettings, Settings
from aoi_env import InputError, Performance
from aoi_env.base.files import check_file, check_version, strict_json, write_text
from aoi_env.base.validation import Record, validated
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.scenarios.loading import is_built_in, load_either
from aoi_env.scenarios.support import Feature
from baselines.rules.simulated import EVENTS
from baselines.scoring.reference import Reference
from baselines.scoring.scores import FamilyScore, Score, is_swamped, why_no_gap

__all__ = ["load_run"]

FORMAT_VERSION = 5
_FORMAT_OF_THE_PAPERS_MODEL = 4  # For a record that needs nothing of version 5, so that earlier releases read it.
PLAN, SCENARIO, CURVE, RESULT = "run.json", "scenario.json", "curve.json", "result.json"
POLICY, MODEL, CHECKPOINTS, TENSORBOARD = "policy.npz", "model.zip", "checkpoints", "tensorboard"
SCORE = "score.json"  # In place of all but the scenario, for a result from another framework.
DECISIONS = "decisions.json"  # Beside a score: a sample of the decisions that were scored.
LEARNER = "learner.json"  # The plan of a user's learner in a sweep, until its score holds that.
LEARNER_FOLDER = "learner"  # That learner's own logs and checkpoints.
INDEPENDENT_OPTIMUM = "independent-optimum"  # The kind of reference that earlier releases stored in replay.
_LIBRARIES = ("aoi-env", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")

_MAX_RECORD_BYTES = 64 << 20

# JSON has neither infinity nor NaN, so both are stored as null.
Figure = Annotated[float, BeforeValidator(lambda value: math.inf if value is None else value)]
OptionalFigure = Annotated[float | None, BeforeValidator(lambda value: value if value == value else None)]
Count = Annotated[int, pydantic.Field(ge=0, lt=2**63)]


class Plan(BaseModel):
    """What a run was asked to do."""

    settings: RunSettings
    command: str
    versions: dict[str, str]


class Checkpoint(BaseModel):
    """One point of the learning curve."""

    steps: Count
    cost: Figure
    ci95: Figure
    gap: Figure
    sampling_rate: OptionalFigure = None

    @model_validator(mode="after")
    def _restore_missing_gap(self) -> Self:
        if math.isfinite(self.cost) and math.isinf(self.gap):  # It was NaN when it was stored.
            self.gap = math.nan
        return self

    @classmethod
    def of(cls, steps: int, figures: Performance, gap: float) -> "Checkpoint":
        if not math.isfinite(figures.cost):  # Also if it hardly ever delivers.
            return cls(steps=steps, cost=math.inf, ci95=math.inf, gap=math.inf)
        return cls(steps=steps, cost=figures.cost, ci95=figures.ci95, gap=gap, sampling_rate=figures.sampling_rate)


Point = Checkpoint  # The name under which earlier releases pickled it.


class Curve(BaseModel):
    points: list[Checkpoint]


class StoredReference(BaseModel):
    """What the gaps are measured from."""

    kind: Literal["optimum", "best-known", "independent-optimum"]
    name: str
    cost: float = pydantic.Field(gt=0, allow_inf_nan=False)
    lower_bound: float | None = None

    @classmethod
    def of(cls, reference: Reference) -> "StoredReference":
        return cls(kind=reference.kind, name=reference.name, cost=reference.cost, lower_bound=reference.lower_bound)


def _stored_type(field: Field[Any]) -> tuple[Any, Any]:
    """With its default, which stands for the figure in records that are older than it."""
    if field.type == tuple[float, ...]:
        return list[Figure], ... if field.default is MISSING else []
    if field.default is MISSING:
        return Figure, ...
    if field.type in (float, float | None):
        return OptionalFigure, None
    if field.type is int:
        return Count | None, None
    return (bool, field.default) if field.type is bool else (cast(Any, field.type) | None, None)


_NOT_STORED = {"method", "scenario", "scenario_id", "violation", "violation_ci95", "network_gaps", "horizon"}
_NOT_STORED |= {"sampling_rate_ci95", "penalty_ci95"}
_RENAMED = {"steps": "scored_steps", "copies": "scored_copies"}  # A run has `steps` of its own.
_STORED = {_RENAMED.get(each.name, each.name): each for each in fields(FamilyScore) if each.name not in _NOT_STORED}
_STORED_TYPES: Any = {name: _stored_type(field) for name, field in _STORED.items()}
_ScoreFields: Any = create_model("ScoreFields", __base__=Record, **_STORED_TYPES)


class Figures(_ScoreFields):
    """A stored score. It has the fields of `Score` and `FamilyScore`."""

    reference: StoredReference

    @model_validator(mode="after")
    def _restore_missing_figures(self) -> Self:
        """Tell a figure that is unknown from one that is infinite. Earlier releases stored a swamped gap as it was."""
        record: Any = self  # Its fields are made at run time.
        figures = record.cost, record.ci95, self.reference.cost
        if math.isinf(record.cost) and record.warning and not record.diverged:
            record.cost = record.age = record.gap = math.nan
        elif is_swamped(*figures):
            record.gap, record.gap_at_most = math.nan, None
            record.warning = record.warning or why_no_gap(*figures, record.scored_steps or EVENTS)
        return self


def stored_fields(score: Score) -> dict[str, Any]:
    return {name: getattr(score, field.name) for name, field in _STORED.items() if hasattr(score, field.name)}


class Result(Figures):
    """The best checkpoint, scored on seeds that played no part in training or in ranking the checkpoints."""

    steps: Count
    best_steps: Count
    price: float = 0.0  # What the learner had come to charge for a sample, under a budget.
    seconds: float


@dataclass(frozen=True)
class Run:
    """A run as `load_run` reads it."""

    folder: Path
    scenario: ScenarioOrFamily
    settings: RunSettings
    command: str
    curve: list[Checkpoint]
    result: Result | None  # None while the run is unfinished.

    def make_env(self, **keywords: Any) -> gymnasium.Env[Any, Any]:
        """The env in which the run's `model.zip` acts. `keywords` go to `gymnasium.make`, and win over the run's."""
        keywords = {"scenario": self.scenario} | self.settings.env_keywords() | keywords
        return gymnasium.make("AoI-v0", **keywords)


_Record = TypeVar("_Record", bound=BaseModel)


def measured_from(reference: Reference, record: Any) -> Any:
    """A `Checkpoint` or `Figures`, with its gaps taken anew."""
    rate, rate_ci95 = record.sampling_rate or 0.0, 0.0
    if reference.price and getattr(record, "gap_ci95", None):
        # The noise of the sampling rate is not stored, but it is at most what it has added to the gap's interval.
        rate_ci95 = max(record.gap_ci95 * record.reference.cost - record.ci95, 0.0) / reference.price
    figures = Performance(record.cost, math.nan, (), record.ci95, sampling_rate=rate, sampling_rate_ci95=rate_ci95)
    values = reference.gaps(figures) | {"reference": StoredReference.of(reference)}
    if getattr(record, "reference", None) == values["reference"] and record.gap_ci95 is not None:
        return record
    return record.model_copy(update={key: values[key] for key in values.keys() & type(record).model_fields})


def storable(scenario: ScenarioOrFamily) -> dict[str, Any]:
    try:
        return scenario.to_dict()
    except ValueError as error:
        raise InputError(f"{scenario.name}: a run stores its scenario, and this one cannot be: {error}") from None


def write_scenario(folder: Path, scenario: ScenarioOrFamily) -> None:
    write_text(folder / SCENARIO, strict_json(storable(scenario)) + "\n")


def _needs_version_5(settings: RunSettings) -> bool:
    ppo_discounts_by_time = settings.algo == "ppo" and settings.discount_time > 0
    return settings.algo == "planner" or settings.preset == STANDARD or ppo_discounts_by_time


def write_record(path: Path, record: BaseModel, scenario: ScenarioOrFamily) -> None:
    is_new = isinstance(record, Plan) and _needs_version_5(record.settings)
    is_new |= Feature.REAL_NETWORK in scenario.features or Feature.BATTERY in scenario.features
    version = FORMAT_VERSION if is_new else _FORMAT_OF_THE_PAPERS_MODEL
    write_text(path, strict_json({"format_version": version} | record.model_dump()) + "\n")


def read_record(path: Path, schema: type[_Record]) -> _Record:
    check_file(path, _MAX_RECORD_BYTES)
    try:
        content: dict[str, Any] = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: the file is cut off or damaged ({error}); restore it, or train again.") from None
    check_version(content.get("format_version"), FORMAT_VERSION, path)
    return validated(schema, content, path)


def load_run(folder: Path | str) -> Run:
    """Read a run, finished or not. It needs no torch.

    Args:
        folder: One that `aoi train` or `train` made.

    Returns:
        An object with `folder`, `scenario`, `settings`, `command`, the `curve` of checkpoints, and the `result`, which
        has the figures of a `Score`, or is None while the run is unfinished. Its `make_env()` gives the Gymnasium env
        in which the run's `model.zip` acts.

    Raises:
        InputError: If it is no run, is damaged, or is from a newer release.

    Example:
        >>> import tempfile
        >>> from aoi_env import train
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = train("S3", folder, Settings(steps=8192, checkpoints=1))
        ...     run = load_run(folder)
        >>> run.result.steps, run.make_env().action_space.nvec.tolist()
        (8192, [48, 2, 2, 2])
    """
    folder = Path(folder)
    if not (folder / PLAN).exists():
        raise InputError(f"{folder}: there is no {PLAN}, so this is not a run; give a folder made by `aoi train`.")
    plan = read_record(folder / PLAN, Plan)
    curve = read_record(folder / CURVE, Curve).points if (folder / CURVE).exists() else []
    result = read_record(folder / RESULT, Result) if (folder / RESULT).exists() else None
    return Run(folder, load_either(folder / SCENARIO), plan.settings, plan.command, curve, result)


def find_runs(folders: list[Path]) -> tuple[list[Path], list[str]]:
    """The runs under these folders, symbolic links followed; and what could not be searched."""
    folders_of_runs: set[Path] = set()
    seen: set[Path] = set()
    missed: list[str] = []

    def miss(error: OSError) -> None:
        missed.append(f"{error.filename}: {error.strerror}.")

    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder; give one made by `aoi train` or `aoi sweep`.")
        for name, inner, files in os.walk(folder, onerror=miss, followlinks=True):
            here = Path(name).resolve()
            if here in seen:  # Links can form a loop.
                inner.clear()
                continue
            seen.add(here)
            missed += [
                f"{Path(name, file)}: the link leads nowhere." for file in files if not os.path.exists(here / file)
            ]
            if PLAN in files or SCORE in files or (SCENARIO in files and {RESULT, LEARNER} & set(files)):
                folders_of_runs.add(here)
                inner[:] = [each for each in inner if each.partition("-old-")[0] != LEARNER_FOLDER]
    return sorted(folders_of_runs), missed


def check_unused(folder: Path) -> None:
    """Refuse a folder that has no plan, unless it is empty."""
    # A kill at the start of a run can leave the scenario without the plan.
    leftovers = {LOCK, HOLDER, SCENARIO} if (folder / LOCK).exists() or (folder / HOLDER).exists() else set()
    if folder.exists() and not (
        folder.is_dir() and all(f.name in leftovers or f.name.startswith(".partial-") for f in folder.iterdir())
    ):
        raise InputError(f"{folder}: it exists, and is not a run; choose a new or empty folder.")


def existing_run(folder: Path, scenario: ScenarioOrFamily, settings: Settings, overwrite: bool = False) -> Run | None:
    """This very run, if the folder holds it; None if the folder is free to use. Anything else is refused."""
    if not (folder / PLAN).exists():
        check_unused(folder)
        return None
    if overwrite:
        return None
    run = load_run(folder)
    # A run that was begun with earlier defaults is still the same run, unless the user asks for something else.
    settings = settings.with_preset(settings.preset or run.settings.preset)
    differences = [name for name in Settings.model_fields if getattr(run.settings, name) != getattr(settings, name)]
    if not same_dynamics(run.scenario, scenario):
        differences.append("scenario")
    if differences and not (run.curve or run.result):  # It failed before its first checkpoint, so nothing is lost.
        return None
    if differences:
        raise InputError(
            f"{folder}: it holds a run that differs in {', '.join(differences)}; "
            "choose another folder, or replace it with `aoi train --overwrite`."
        )
    return run


def start_run(folder: Path, scenario: ScenarioOrFamily, settings: RunSettings, command: str) -> None:
    """Begin a run, in place of the one that the folder may hold. Files that are not ours stay."""
    for name in (RESULT, CURVE, POLICY, MODEL):
        (folder / name).unlink(missing_ok=True)
    for name in (CHECKPOINTS, TENSORBOARD):
        shutil.rmtree(folder / name, ignore_errors=True)
    write_scenario(folder, scenario)
    write_record(folder / PLAN, Plan(settings=settings, command=command, versions=versions()), scenario)


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def command_line(verb: str, scenario: ScenarioOrFamily, flags: dict[str, Any], settings: dict[str, Any]) -> str:
    """The command that repeats a run. For a user's scenario it names the copy in the run's folder."""
    words = ["aoi", verb, scenario.name if is_built_in(scenario) else SCENARIO]
    for flag, value in flags.items():
        words += [f"--{flag}", str(value)]
    for key, value in settings.items():
        words += ["--set", f"{key}={value if isinstance(value, str) else json.dumps(value)}"]
    return shlex.join(words)
