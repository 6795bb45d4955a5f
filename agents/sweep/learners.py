"""A user's own learner in a sweep: a generator `learn(scenario, steps, seed)` of steps and scores."""

import inspect
import os
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents import results, runs
from agents.locks import exclusive
from agents.policies import NAMED_IN_CODE, import_named
from agents.sweep.code import Code, find_code, watch_reads
from aoi_env import InputError
from aoi_env.base.errors import brief, whole_number
from aoi_env.base.threads import one_blas_thread, thread_limit
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from baselines import Score

_FORM = "a learner takes (scenario, steps, seed), and now and then does `yield steps_done, evaluate(agent, env)`"


@dataclass(frozen=True)
class Learner:
    """One run's learner. It stands where a run of ours has its `Settings`."""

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
        names = {str(source.base / name): name for name, source in code.sources.items()}
        frames = [*traceback.extract_tb(error.__traceback__)]
        frames += traceback.extract_tb(error.__cause__.__traceback__) if error.__cause__ else []
        places = [f"{names[frame.filename]}, line {frame.lineno}" for frame in frames if frame.filename in names]
        if isinstance(error, SystemExit):
            reason = f'it exited with {error.code!r}. A script\'s own code belongs under `if __name__ == "__main__":`.'
        else:
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        if places or not isinstance(error, InputError):
            reason = f"{places[-1] if places else learner.algo}: {reason}"
        raise InputError(reason) from error


def _load(learner: Learner, code: Code) -> Callable[..., Any]:
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # Each core has a run of its own. torch reads this on import.
    function = import_named(code.module, learner.function, code.folder)
    try:
        inspect.signature(function).bind("scenario", "steps", "seed", **learner.options)
    except TypeError as error:
        raise InputError(f"{learner.algo} cannot be called ({error}); {_FORM}. Each --set is a keyword.") from None
    return function


def check(learner: Learner) -> None:
    """Refuse one that no run could call. This runs the user's module, so it needs a process of its own."""
    with learner.code.importable() as code, _blamed_on(learner, code):
        _load(learner, code)


def is_finished(scenario: ScenarioOrFamily, folder: Path, learner: Learner) -> bool:
    """A folder that holds anything else is refused. An unfinished run has nothing to lose, and starts again."""
    if not (folder / runs.SCORE).exists():
        if not (folder / runs.LEARNER).exists():
            runs.check_unused(folder)
        return False
    its_scenario, result = results.load_result(folder)
    if (stored := result.learner) is None:
        raise InputError(f"{folder}: it holds a score that no sweep has made; choose another folder.")
    differences = [key for key in ("algo", "seed", "steps", "options") if getattr(stored, key) != getattr(learner, key)]
    differences += [name for name, now in learner.code.digests(stored.files).items() if now != stored.files.get(name)]
    if not same_dynamics(its_scenario, scenario):
        differences.append("scenario")
    if differences:
        raise InputError(
            f"{folder}: it holds a run that differs in {', '.join(differences)}; choose another folder, or delete it."
        )
    return True


def _curve(yielded: Any, scenario: ScenarioOrFamily, name: str) -> dict[int, Score]:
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
    if not curve:
        raise InputError(f"{name} gave no score; {_FORM}.")
    return curve


def _plan(scenario: ScenarioOrFamily, learner: Learner) -> results.LearnerPlan:
    flags = {"algo": learner.algo, "seeds": f"{learner.seed}-{learner.seed}", "steps": learner.steps}
    about = {key: getattr(learner, key) for key in ("algo", "seed", "steps", "options")}
    command = runs.command_line("sweep", scenario, flags, learner.options)
    return results.LearnerPlan(**about, files=learner.code.digests(), command=command, versions=runs.versions())


def run(scenario: ScenarioOrFamily, folder: Path, learner: Learner) -> None:
    """It changes the process for good, so each run needs a fresh one."""
    with exclusive(folder), learner.code.importable() as code:
        if is_finished(scenario, folder, learner):
            return
        plan = _plan(scenario, learner)
        runs.write_scenario(folder, scenario)
        runs.write_record(folder / runs.LEARNER, plan)  # From here on, a report tells of a seed that is missing.
        read = watch_reads(code, learner.options.values())
        with _blamed_on(learner, code), one_blas_thread(), thread_limit(1):
            function, started = _load(learner, code), time.perf_counter()
            curve = _curve(function(scenario, learner.steps, learner.seed, **learner.options), scenario, learner.algo)
        steps, seconds = max(curve), time.perf_counter() - started
        plan.files |= read
        about = {"method": learner.algo, "seed": learner.seed, "steps": steps, "seconds": seconds, "learner": plan}
        results.write_result(folder, curve[steps], scenario, about, curve)
        (folder / runs.LEARNER).unlink()
