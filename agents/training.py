"""Train an agent into a run folder."""

from pathlib import Path

from agents import runs
from agents.locks import check_free
from agents.planner.run import run_planner
from agents.recorder import Progress, Recorder
from agents.requirements import require
from agents.runs import Run
from agents.settings import RunSettings, Settings
from aoi_env.base.files import check_writable
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import FamilyLike, load_either

__all__ = ["train"]


def train(
    scenario: FamilyLike,
    out: Path | str,
    settings: Settings | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Train, save and score. If `out` holds this run already, resume it, or return it if it is finished.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`; or a family.
        out: The run's folder.
        settings: By default, PPO with seed 0. All algorithms but the planner need the `train` extra.
        overwrite: Whether to replace the run that the folder holds.
        progress: Called now and then with the steps done and the learning curve so far.

    Returns:
        The run, as `load_run` gives it.

    Raises:
        InputError: If a setting is invalid or blows up the weights, or the folder is locked or holds something else.
        OSError: If a file cannot be written. The run can be resumed from its last checkpoint.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     run = train("S3", folder, Settings(steps=16_384, checkpoints=2))  # Far too short to be good.
        >>> [point.steps for point in run.curve]
        [8192, 16384]
    """
    scenario, folder, settings = load_either(scenario), Path(out), settings or Settings()
    run = runs.existing_run(folder, scenario, settings, overwrite)
    if run and run.result:
        return run
    settings = run.settings if run else settings.resolved(scenario)
    check_writable(folder / runs.PLAN)
    check_free(folder)
    recorder = Recorder(folder, scenario, settings, _command(scenario, settings), overwrite, progress)
    if settings.algo == "planner":
        run_planner(recorder)
    else:
        require("train", "training")
        from agents.model_training import train_model

        train_model(recorder)
    return runs.load_run(folder)


def _command(scenario: ScenarioOrFamily, settings: RunSettings) -> str:
    changes = settings.changes()
    if Settings.from_flat(changes | {"algo": settings.algo}).resolved(scenario).preset != settings.preset:
        changes["preset"] = settings.preset
    changes.pop("steps", None)
    flags = {"algo": settings.algo, "seed": settings.seed, "steps": settings.steps}
    return runs.command_line("train", scenario, flags, changes)
