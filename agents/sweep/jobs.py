"""Many runs: in local processes, or on a Ray cluster that shares no disk with this machine."""

import logging
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple
from unittest.mock import patch

import joblib

from agents import runs
from agents.local_ray import NO_UV_HOOK, local_ray
from agents.locks import exclusive
from agents.requirements import require
from agents.settings import Settings
from agents.sweep import learners
from agents.sweep.learners import Learner
from agents.sweep.naming import DIGEST_LENGTH, file_name
from agents.training import train
from aoi_env import InputError
from aoi_env.base.files import write_bytes
from aoi_env.base.workers import Workers, describe
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import fingerprint, same_dynamics
from aoi_env.scenarios.loading import is_built_in, load_either

Files = dict[str, bytes]


class Job(NamedTuple):
    scenario: ScenarioOrFamily
    settings: Settings | Learner
    folder: Path

    @property
    def threads(self) -> int:
        return 1 if isinstance(self.settings, Learner) else self.settings.resolved(self.scenario).threads

    def is_finished(self) -> bool:
        """A folder that holds another run is refused."""
        if isinstance(self.settings, Learner):
            return learners.is_finished(self.scenario, self.folder, self.settings)
        run = runs.existing_run(self.folder, self.scenario, self.settings)
        return bool(run and run.result)

    def train(self) -> None:
        if isinstance(self.settings, Learner):
            learners.run(self.scenario, self.folder, self.settings)
        else:
            train(self.scenario, self.folder, self.settings)


class Outcome(NamedTuple):
    job: Job
    status: Literal["done", "skipped", "failed"]
    error: str | None = None


def _scenario_folder(scenario: ScenarioOrFamily, out: Path) -> Path:
    """The folder for a scenario's runs. An existing one is matched by its stored scenario, since digests may change."""
    name = file_name(scenario.name, "scenario")
    if is_built_in(scenario):
        return out / name
    ending = "-replay" if scenario.replay else ""
    usual = out / f"{name}-{fingerprint(scenario)[:DIGEST_LENGTH]}{ending}"
    for folder in [] if usual.exists() else sorted(out.glob(f"{name}-{'[0-9a-f]' * DIGEST_LENGTH}{ending}")):
        for stored in sorted(folder.glob(f"*/{runs.SCENARIO}")):
            with suppress(InputError):
                if same_dynamics(load_either(stored), scenario):
                    return folder
    return usual


def plan_jobs(asked: Iterable[tuple[ScenarioOrFamily, Sequence[Settings | Learner]]], out: Path) -> list[Job]:
    """One job for each scenario and each of its settings. Bad input is refused here, before any run starts."""
    jobs: dict[Path, Job] = {}
    for scenario, of_each_run in asked:
        parent = _scenario_folder(scenario, out)
        for settings in of_each_run:
            if isinstance(settings, Settings):
                settings.resolved(scenario)
            elif settings.steps is None:
                raise InputError(f"{settings.algo} has no budget on {scenario.name}; give --steps, or name a suite.")
            folder = parent / f"{file_name(settings.algo.replace('.py:', ':'), 'learner')}-seed{settings.seed}"
            if jobs.setdefault(folder, Job(scenario, settings, folder)).settings != settings:
                raise InputError(
                    f"{folder}: two runs would share it, with different budgets or learners; "
                    "give each a sweep with its own --out."
                )
    return list(jobs.values())


def _check_learners(jobs: Sequence[Job]) -> None:
    """Load each learner once before any run, so that a broken one gives one error, not one for each of its runs."""
    distinct = {job.settings.algo: job.settings for job in jobs if isinstance(job.settings, Learner)}
    with Workers(1, reuse=False) as pool:
        for _, failed in pool.as_completed([partial(learners.check, learner) for learner in distinct.values()]):
            if failed:
                raise InputError(failed.reason)


def run_jobs(jobs: Sequence[Job], workers: int | None = None, ray_address: str | None = None) -> Iterator[Outcome]:
    """Run the jobs that are not finished, and yield each outcome as it comes."""
    pending = []
    for job in jobs:
        try:
            if job.is_finished():
                yield Outcome(job, "skipped")
            else:
                pending.append(job)
        except InputError as error:
            yield Outcome(job, "failed", str(error))
    if ray_address in (None, "local"):  # A cluster may have libraries that this machine lacks.
        _check_learners(pending)
    for job in pending:
        if isinstance(job.settings, Learner) and (job.folder / runs.LEARNER_FOLDER).exists():
            # The worker does this too, but a warning on a cluster would not be seen. It also reports any error.
            with suppress(InputError, OSError), exclusive(job.folder):
                learners.set_aside_if_changed(job.scenario, job.folder, job.settings)
    if pending and ray_address:
        yield from _on_ray(pending, ray_address)
    elif pending:
        if any(isinstance(job.settings, Settings) and job.settings.algo != "planner" for job in pending):
            require("train", "training")
        cores = max(joblib.cpu_count() // max(job.threads for job in pending), 1)
        with Workers(workers or cores, reuse=False) as pool:
            for index, failed in pool.as_completed([job.train for job in pending]):
                yield Outcome(pending[index], "failed", failed.reason) if failed else Outcome(pending[index], "done")


def _collect(folder: Path) -> Files:
    """By their names within the run's folder. Hidden files, such as the lock, count only if they are a learner's."""
    paths = {*folder.rglob("[!.]*"), *(folder / runs.LEARNER_FOLDER).rglob("*")}
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths if path.is_file()}


def _deposit(folder: Path, files: Files) -> None:
    # The scenario and the plan go first, and the result last, since it marks the run as finished.
    places = {runs.SCENARIO: -2, runs.PLAN: -1, runs.LEARNER: -1, runs.RESULT: 1, runs.SCORE: 1}
    with exclusive(folder):
        for name in sorted(files, key=lambda name: places.get(name, 0)):
            write_bytes(folder / name, files[name])
        for path in list((folder / runs.LEARNER_FOLDER).rglob("*")):
            if path.is_file() and path.relative_to(folder).as_posix() not in files:  # The learner has deleted it.
                path.unlink()


def _train_remotely(scenario: dict[str, Any], settings: Settings | Learner, begun: Files) -> tuple[Files, str | None]:
    """Returns the run's files, even if it failed, and the reason for a failure."""
    with tempfile.TemporaryDirectory() as scratch:
        _deposit(Path(scratch), begun)
        with Workers(1, reuse=False) as pool:  # As in a local sweep: a fresh process, whose children end with it.
            ((_, failed),) = pool.as_completed([Job(load_either(scenario), settings, Path(scratch)).train])
        return _collect(Path(scratch)), failed.reason if failed else None


def _connected(address: str) -> AbstractContextManager[Any]:
    with patch.dict(os.environ, NO_UV_HOOK):
        import ray

    try:
        return ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot join the Ray cluster at {address} ({error}); check the address.") from None


def _on_ray(jobs: list[Job], address: str) -> Iterator[Outcome]:
    require("ray", "--ray")
    with local_ray() if address == "local" else _connected(address):
        import ray

        task = ray.remote(_train_remotely)
        running = {
            task.options(num_cpus=job.threads).remote(job.scenario.to_dict(), job.settings, _collect(job.folder)): job
            for job in jobs
        }
        while running:
            (ready,), _ = ray.wait(list(running))
            job = running.pop(ready)
            try:
                files, failure = ray.get(ready)
                if files:
                    _deposit(job.folder, files)
            except (ray.exceptions.RayError, OSError, InputError) as error:
                failure = describe(getattr(error, "cause", error))
            yield Outcome(job, "failed" if failure else "done", failure)
