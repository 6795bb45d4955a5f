"""Many runs: in local processes, or on a Ray cluster that shares no disk with this machine."""

import logging
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple
from unittest.mock import patch

import joblib

from agents import runs
from agents.local_ray import NO_UV_HOOK, local_ray
from agents.locks import exclusive
from agents.requirements import require
from agents.settings import Settings
from agents.sweep.processes import describe, in_processes
from aoi_env import InputError
from aoi_env.base.files import write_bytes
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import fingerprint, same_dynamics
from aoi_env.scenarios.loading import is_built_in, load_either

Files = dict[str, bytes]


class Job(NamedTuple):
    scenario: ScenarioOrFamily
    settings: Settings
    folder: Path

    @property
    def threads(self) -> int:
        return self.settings.resolved(self.scenario).threads


class Outcome(NamedTuple):
    job: Job
    status: Literal["done", "skipped", "failed"]
    error: str | None = None


def _scenario_folder(scenario: ScenarioOrFamily, out: Path) -> Path:
    """The folder for a scenario's runs. One that holds some already is known by its content, whatever its digest."""
    # A user's name is never a path, and two scenarios may share one.
    name = re.sub(r"[^A-Za-z0-9]+", "-", scenario.name).strip("-")[:40] or "scenario"
    if is_built_in(scenario):
        return out / name
    ending = "-replay" if scenario.replay else ""
    usual = out / f"{name}-{fingerprint(scenario)[:8]}{ending}"
    for folder in [] if usual.exists() else sorted(out.glob(f"{name}-{'[0-9a-f]' * 8}{ending}")):
        for stored in sorted(folder.glob(f"*/{runs.SCENARIO}")):
            with suppress(InputError):
                if same_dynamics(load_either(stored), scenario):
                    return folder
    return usual


def plan_jobs(scenarios: Sequence[ScenarioOrFamily], settings: Sequence[Settings], out: Path) -> list[Job]:
    jobs = {}
    for scenario in scenarios:
        parent = _scenario_folder(scenario, out)
        for run_settings in settings:
            run_settings.resolved(scenario)  # What it refuses is refused before any run starts.
            folder = parent / f"{run_settings.algo}-seed{run_settings.seed}"
            jobs[folder] = Job(scenario, run_settings, folder)
    return list(jobs.values())


def run_jobs(jobs: Sequence[Job], workers: int | None = None, ray_address: str | None = None) -> Iterator[Outcome]:
    """Run the jobs that are not finished, and yield each outcome as it comes."""
    pending = []
    for job in jobs:
        try:
            run = runs.existing_run(job.folder, job.scenario, job.settings)
        except InputError as error:
            yield Outcome(job, "failed", str(error))
            continue
        if run and run.result:
            yield Outcome(job, "skipped")
        else:
            pending.append(job)
    if pending and ray_address:
        yield from _on_ray(pending, ray_address)
    elif pending:
        require("train", "training")
        cores = max(joblib.cpu_count() // max(job.threads for job in pending), 1)
        for job, failure in in_processes(_train, pending, workers or cores):
            yield Outcome(job, "failed" if failure else "done", failure)


def _train(job: Job) -> None:
    require("train", "training")
    from agents.training import train

    train(job.scenario, job.folder, job.settings)


def _collect(folder: Path) -> Files:
    paths = [path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".")]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _deposit(folder: Path, files: Files) -> None:
    # The result goes last, since it marks the run as finished.
    with exclusive(folder):
        for name in sorted(files, key=lambda name: (name == runs.RESULT, name != runs.SCENARIO, name != runs.PLAN)):
            write_bytes(folder / name, files[name])


def _train_remotely(scenario: dict[str, Any], settings: Settings, begun: Files) -> Files:
    with tempfile.TemporaryDirectory() as scratch:
        _deposit(Path(scratch), begun)
        _train(Job(load_either(scenario), settings, Path(scratch)))
        return _collect(Path(scratch))


@contextmanager
def _connected(address: str) -> Iterator[None]:
    with patch.dict(os.environ, NO_UV_HOOK):
        import ray

    try:
        ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot join the Ray cluster at {address} ({error}); check the address.") from None
    try:
        yield
    finally:
        ray.shutdown()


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
                _deposit(job.folder, ray.get(ready))
            except (ray.exceptions.RayError, OSError, InputError) as error:
                yield Outcome(job, "failed", describe(getattr(error, "cause", error)))
            else:
                yield Outcome(job, "done")
