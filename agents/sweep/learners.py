"""A user's own learner in a sweep: a generator `learn(scenario, steps, seed)` of steps and scores."""

import itertools
import os
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents import results, runs
from agents.locks import exclusive
from agents.policies import NAMED_IN_CODE, import_named
from agents.sweep.arguments import bound_call
from agents.sweep.code import Code, Digests, find_code
from agents.sweep.inputs import WRITTEN, Inputs
from aoi_env import InputError
from aoi_env.base.errors import brief, whole_number
from aoi_env.base.packages import explain_clash
from aoi_env.base.threads import one_blas_thread, thread_limit
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.scenarios.loading import load_either
from baselines import Score

_FORM = "a learner takes (scenario, steps, seed), and now and then does `yield steps_done, evaluate(agent, env)`"


@dataclass(frozen=True)
class Learner:
    """A user's function and its arguments for one run. It takes the place of our own learners' `Settings`."""

    code: Code
    function: str
    options: dict[str, Any]  # Further keywords of the function.
    seed: int
    steps: int | None

    @property
    def algo(self) -> str:
        return f"{self.code.module}:{self.function}"


def find_learner(name: str) -> tuple[Code, str]:
    named = NAMED_IN_CODE.fullmatch(name)
    if named is None:
        raise InputError(f"--algo {name}: write ppo, sac or dqn; or for your own, file.py:function or module:function.")
    return find_code(named[1]), named[2]


@contextmanager
def _blamed_on(learner: Learner, code: Code) -> Iterator[None]:
    """A sweep shows one line for a failed run, so that line points into the user's code."""
    try:
        yield
    except (Exception, SystemExit) as error:
        names = {str(Path(base, name)): name for name, base in code.bases.items()}
        frames = [*traceback.extract_tb(error.__traceback__)]
        frames += traceback.extract_tb(error.__cause__.__traceback__) if error.__cause__ else []
        places = [f"{names[frame.filename]}, line {frame.lineno}" for frame in frames if frame.filename in names]
        if isinstance(error, SystemExit):
            reason = f'it exited with {error.code!r}. A script\'s own code belongs under `if __name__ == "__main__":`.'
        else:
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            reason += explain_clash(error)
        if places or not isinstance(error, InputError):
            reason = f"{places[-1] if places else learner.algo}: {reason}"
        raise InputError(reason) from error


def _load(learner: Learner, code: Code, scenario: ScenarioOrFamily | None, own_folder: Path) -> Callable[[], Any]:
    """Import the user's function, and return its call."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # Each core has a run of its own. torch reads this on import.
    function = import_named(code.module, learner.function, Path(code.folder))
    values = {"scenario": scenario, "steps": learner.steps, "seed": learner.seed}
    try:
        return bound_call(function, values, own_folder, learner.options)
    except TypeError as error:
        raise InputError(f"{learner.algo} cannot be called ({error}); {_FORM}. Each --set is a keyword.") from None


def check(learner: Learner) -> None:
    """Refuse one that no run could call. This runs the user's module, so it needs a process of its own."""
    with learner.code.importable() as code, _blamed_on(learner, code):
        _load(learner, code, None, Path())


def _differences(stored: results.LearnerPlan, learner: Learner, files: Digests, is_same_scenario: bool) -> list[str]:
    """The arguments and the files in which the learner differs from a stored run. `files` has that run's digests."""
    arguments = [key for key in ("algo", "seed", "steps", "options") if getattr(stored, key) != getattr(learner, key)]
    changed = [name for name, now in learner.code.digests(files).items() if now != files.get(name)]
    return arguments + changed + ([] if is_same_scenario else ["scenario"])


def is_finished(scenario: ScenarioOrFamily, folder: Path, learner: Learner) -> bool:
    """Whether the folder holds this run, finished. If it holds another finished run, or no run, it is refused."""
    if not (folder / runs.SCORE).exists():
        if not (folder / runs.LEARNER).exists():
            runs.check_unused(folder)
        return False
    its_scenario, result = results.load_result(folder)
    if (stored := result.learner) is None:
        raise InputError(f"{folder}: it holds a score that no sweep has made; choose another folder.")
    if differences := _differences(stored, learner, stored.files, same_dynamics(its_scenario, scenario)):
        raise InputError(
            f"{folder}: it holds a run that differs in {', '.join(differences)}; choose another folder, or delete it."
        )
    return True


def _curve(
    yielded: Any, scenario: ScenarioOrFamily, name: str, after_each: Callable[[], None] = lambda: None
) -> dict[int, Score]:
    """Each score is checked as it comes, so that a mistake does not wait for the end of the training."""
    if not isinstance(yielded, Iterable):
        raise InputError(f"{name} returned {brief(yielded)}; {_FORM}.")
    curve: dict[int, Score] = {}
    for pair in yielded:
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], Score)):
            raise InputError(f"{name} gave {brief(pair)}; {_FORM}.")
        steps = whole_number(f"the count of steps that {name} gave", pair[0], 0)
        if steps < max(curve, default=0):
            raise InputError(f"{name} gave {steps:,} steps after {max(curve):,}; count them from the start of the run.")
        results.check_score(pair[1], scenario)
        curve[steps] = pair[1]
        after_each()
    if not curve:
        raise InputError(f"{name} gave no score; {_FORM}.")
    return curve


def _plan(scenario: ScenarioOrFamily, learner: Learner) -> results.LearnerPlan:
    flags = {"algo": learner.algo, "seeds": f"{learner.seed}-{learner.seed}", "steps": learner.steps}
    about = {key: getattr(learner, key) for key in ("algo", "seed", "steps", "options")}
    command = runs.command_line("sweep", scenario, flags, learner.options)
    return results.LearnerPlan(**about, files=learner.code.digests(), command=command, versions=runs.versions())


def set_aside_if_changed(scenario: ScenarioOrFamily, folder: Path, learner: Learner) -> Digests:
    """Keep a changed learner from resuming the checkpoints of an earlier one, by renaming the folder that has them.

    The caller holds the run's lock. If the learner may resume, this returns the digests of what it has read so far.
    """
    own_folder = folder / runs.LEARNER_FOLDER
    if not ((folder / runs.LEARNER).exists() and any(own_folder.glob("*"))):
        return {}
    stored = runs.read_record(folder / runs.LEARNER, results.LearnerPlan)
    files = Inputs(learner.code, folder, stored.files).digests()
    differences = _differences(stored, learner, files, same_dynamics(load_either(folder / runs.SCENARIO), scenario))
    if not differences:
        return files
    names = (folder / f"{runs.LEARNER_FOLDER}-old-{number}" for number in itertools.count(1))
    aside = own_folder.rename(next(name for name in names if not name.exists()))
    warnings.warn(
        f"{folder}: the unfinished run differs in {', '.join(differences)}, so the learner gets an empty folder. "
        f"Its earlier files are now in {aside.name}.",
        stacklevel=1,
    )
    return {}


def run(scenario: ScenarioOrFamily, folder: Path, learner: Learner) -> None:
    """Train, and store the scores. This imports the user's modules, so each run needs a fresh process."""
    folder = folder.absolute()  # The learner may change the working folder.
    with exclusive(folder), learner.code.importable() as code:
        if is_finished(scenario, folder, learner):
            return
        plan = _plan(scenario, learner)
        known = plan.files | set_aside_if_changed(scenario, folder, learner)
        inputs = Inputs(code, folder, known, learner.options.values())

        def record_plan() -> None:
            plan.files = inputs.digests()
            runs.write_record(folder / runs.LEARNER, plan, scenario)

        runs.write_scenario(folder, scenario)
        record_plan()  # From here on, a report warns that this seed is unfinished.
        own_folder = folder / runs.LEARNER_FOLDER
        own_folder.mkdir(exist_ok=True)
        inputs.watch()
        try:
            with _blamed_on(learner, code), one_blas_thread(), thread_limit(1), chdir(Path.cwd()):
                call, started = _load(learner, code, scenario, own_folder), time.perf_counter()
                curve = _curve(call(), scenario, learner.algo, after_each=record_plan)
        finally:
            record_plan()
            with suppress(OSError):
                own_folder.rmdir()  # Only if it is empty.
        steps, seconds = max(curve), time.perf_counter() - started
        about = {"method": learner.algo, "seed": learner.seed, "steps": steps, "seconds": seconds, "learner": plan}
        results.write_result(folder, curve[steps], scenario, about, curve)
        (folder / runs.LEARNER).unlink()
        (folder / WRITTEN).unlink(missing_ok=True)
