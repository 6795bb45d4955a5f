"""Many runs: in local processes, or on a Ray cluster that shares no disk with this machine."""

import logging
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import joblib
from joblib.externals.loky import ProcessPoolExecutor

from agents import runs
from agents.local_ray import local_ray
from agents.requirements import require
from agents.settings import Settings
from aoi_env import SCENARIOS, InputError, Scenario, load_scenario
from aoi_env.base.files import atomic
from aoi_env.scenarios.scenario import fingerprint

Files = dict[str, bytes]


class Job(NamedTuple):
    scenario: Scenario
    settings: Settings
    folder: Path


class Outcome(NamedTuple):
    job: Job
    status: Literal["done", "skipped", "failed"]
    error: str | None = None


def plan_jobs(scenarios: Sequence[Scenario], settings: Sequence[Settings], out: Path) -> list[Job]:
    jobs = {}
    for scenario in scenarios:
        # A user's name is never a path, and two scenarios may share one.
        name = re.sub(r"[^A-Za-z0-9]+", "-", scenario.name).strip("-")[:40] or "scenario"
        if scenario.name not in SCENARIOS or load_scenario(scenario.name) != scenario:
            name += f"-{fingerprint(scenario)[:8]}" + "-replay" * scenario.replay
        for each in settings:
            folder = out / name / f"{each.algo}-seed{each.seed}"
            jobs[folder] = Job(scenario, each, folder)
    return list(jobs.values())


def sweep(jobs: Sequence[Job], workers: int | None = None, ray_address: str | None = None) -> Iterator[Outcome]:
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
        parallel = joblib.Parallel(workers or joblib.cpu_count(), "threading", return_as="generator_unordered")
        yield from parallel(joblib.delayed(_in_own_process)(job) for job in pending)


def _failure(job: Job, error: BaseException) -> Outcome:
    return Outcome(job, "failed", str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _train(job: Job) -> None:
    require("train", "training")
    from agents.training import train

    train(job.scenario, job.folder, job.settings)


def _in_own_process(job: Job) -> Outcome:
    """In a shared pool, one killed worker would fail every run that is still waiting."""
    try:
        with ProcessPoolExecutor(1) as process:
            process.submit(_train, job).result()
    except Exception as error:
        return _failure(job, error)
    return Outcome(job, "done")


def _collect(folder: Path) -> Files:
    paths = [path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".")]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _deposit(folder: Path, files: Files) -> None:
    # The result goes last, since it marks the run as finished.
    for name in sorted(files, key=lambda name: (name == runs.RESULT, name != runs.SCENARIO, name != runs.PLAN)):
        with atomic(folder / name) as scratch:
            scratch.write_bytes(files[name])


def _train_remotely(scenario: dict[str, Any], settings: dict[str, Any], begun: Files) -> Files:
    with tempfile.TemporaryDirectory() as scratch:
        _deposit(Path(scratch), begun)
        _train(Job(load_scenario(scenario), Settings(**settings), Path(scratch)))
        return _collect(Path(scratch))


@contextmanager
def _connected(address: str) -> Iterator[None]:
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
            task.options(num_cpus=job.settings.threads).remote(
                job.scenario.to_dict(), job.settings.model_dump(), _collect(job.folder)
            ): job
            for job in jobs
        }
        while running:
            (ready,), _ = ray.wait(list(running))
            job = running.pop(ready)
            try:
                _deposit(job.folder, ray.get(ready))
            except (ray.exceptions.RayError, OSError) as error:
                yield _failure(job, getattr(error, "cause", error))
            else:
                yield Outcome(job, "done")
