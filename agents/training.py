"""Train an agent into a run folder.

The optimum is only used to report gaps. The learner never sees it, and checkpoints are ranked by cost alone.
"""

import json
import math
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from threadpoolctl import threadpool_limits

from agents import runs
from agents.checkpoint import restore_checkpoint, save_checkpoint
from agents.export import export
from agents.learner import anneal, make_model, rejected
from agents.perceptron import Header, PerceptronPolicy
from agents.runs import Curve, Point, Reference, Result, Run
from agents.settings import DEFAULTS, Settings
from agents.vec_env import SB3VecEnv
from aoi_env import SCENARIOS, InputError, Scenario, load_scenario, simulate
from aoi_env.base.files import atomic
from aoi_env.scenarios.loading import ScenarioLike
from baselines.scoring import EVENTS, Yardstick, score, yardstick

__all__ = ["train"]

_CHECK_EVENTS = 250_000
_TRIAL_EVENTS = 8_000_000
_RESUME = "resume.pt"

Progress = Callable[[int, list[Point]], None]


def train(
    scenario: ScenarioLike,
    out: Path | str,
    settings: Settings | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Train, save and score. If `out` holds this run already, resume it, or return it if it is finished.

    `progress` is called now and then with the steps done and the learning curve so far.
    """
    scenario, folder, settings = load_scenario(scenario), Path(out), settings or Settings()
    run = runs.existing_run(folder, scenario, settings, overwrite)
    if run and run.result:
        return run
    command = _command(scenario, settings)
    with _threads(settings.threads):
        # All that can be refused comes before the folder is touched.
        model, env = make_model(scenario, settings)
        header = _header(scenario, settings, env, command)
        against = yardstick(scenario)
        with _exclusive(folder):
            if runs.existing_run(folder, scenario, settings, overwrite) is None:
                runs.start_run(folder, scenario, settings, command)
            trainer = _Trainer(folder, scenario, settings, header, against, progress)
            trainer.learn(model, env)
            trainer.finish()
    return runs.load_run(folder)


class _Trainer(BaseCallback):
    """Takes the checkpoints, between one update and the next rollout."""

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        settings: Settings,
        header: Header,
        against: Yardstick,
        progress: Progress | None,
    ) -> None:
        super().__init__()
        self._folder, self._scenario, self._settings, self._header = folder, scenario, settings, header
        self._against, self._progress = against, progress
        self._checkpoints = folder / runs.CHECKPOINTS
        self._curve: list[Point] = []
        self._started = time.perf_counter()

    def learn(self, model: Any, env: SB3VecEnv) -> None:
        self.model, self._env = model, env
        if (self._checkpoints / _RESUME).exists():
            saved = restore_checkpoint(self._checkpoints / _RESUME, model, env)
            self._curve = [Point(**point) for point in saved["curve"]]
            self._started -= saved["seconds"]
        # Freeing one large block makes glibc keep smaller ones for reuse, which speeds up training by about a fifth.
        np.empty(30 << 20, dtype=np.uint8)
        board = TensorBoardOutputFormat(str(self._folder / runs.TENSORBOARD))
        model.set_logger(Logger(None, [board]))
        try:
            if model.num_timesteps < self._settings.steps:
                remaining = self._settings.steps - model.num_timesteps
                model.learn(remaining, self, log_interval=None, reset_num_timesteps=False)
                self._checkpoint()
        except (TypeError, ValueError, AssertionError, ZeroDivisionError) as error:
            if self._settings.options == DEFAULTS[self._settings.algo].options:
                raise
            raise rejected(self._settings, error) from error
        finally:
            board.close()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        settings, done = self._settings, self.model.num_timesteps
        last = self._curve[-1].steps if self._curve else 0
        if done * settings.checkpoints // settings.steps > last * settings.checkpoints // settings.steps:
            self._checkpoint()
        anneal(self.model, settings)
        if self._progress:
            self._progress(done, self._curve)

    def _checkpoint(self) -> None:
        steps = self.model.num_timesteps
        policy = export(self.model, self._scenario, self._header)
        # One seed for all of a run's checkpoints, so that they meet much the same luck.
        events = min(_CHECK_EVENTS, self._settings.steps)
        found = simulate(self._scenario, policy, events, seed=2**32 + 2 * self._settings.seed)
        self._curve.append(
            Point(steps=steps, cost=found.cost, ci95=found.ci95, gap=found.cost / self._against.cost - 1)
        )
        if not found.diverged:
            self.logger.record("eval/cost", found.cost)
            self.logger.record("eval/gap", self._curve[-1].gap)
        self.logger.dump(steps)
        policy.save(self._checkpoints / f"step-{steps}.npz")
        saved = {"curve": [point.model_dump() for point in self._curve], "seconds": time.perf_counter() - self._started}
        save_checkpoint(self._checkpoints / _RESUME, self.model, self._env, saved)
        runs.write_record(self._folder / runs.CURVE, Curve(points=self._curve))

    def _choose(self) -> tuple[Point, PerceptronPolicy]:
        """The cheapest checkpoint that also lasts through a long simulation.

        A perceptron can be good in all the usual states, and stop the clock in one that comes once in a million steps.
        """
        events, seed = min(_TRIAL_EVENTS, 8 * self._settings.steps), 2**34 + self._settings.seed
        while True:
            best = min(reversed(self._curve), key=lambda point: point.cost)
            policy = PerceptronPolicy.load(self._checkpoints / f"step-{best.steps}.npz")
            if math.isinf(best.cost) or not simulate(self._scenario, policy, events, seed).diverged:
                return best, policy
            best.cost = best.ci95 = best.gap = math.inf

    def finish(self) -> None:
        best, policy = self._choose()
        policy.save(self._folder / runs.POLICY)
        with atomic(self._folder / runs.MODEL) as scratch:
            self.model.save(scratch)
        events = min(EVENTS, 10 * self._settings.steps)
        final = score(self._scenario, policy, events, seed=2**32 + 2 * self._settings.seed + 1, against=self._against)
        result = Result(
            **{name: getattr(final, name) for name in ("cost", "gap", "ci95", "age", "route_shares", "diverged")},
            steps=self.model.num_timesteps,
            best_steps=best.steps,
            seconds=time.perf_counter() - self._started,
            reference=Reference(kind=self._against.kind, name=self._against.name, cost=self._against.cost),
        )
        runs.write_record(self._folder / runs.CURVE, Curve(points=self._curve))
        runs.write_record(self._folder / runs.RESULT, result)
        (self._checkpoints / _RESUME).unlink()  # It holds the replay buffer, and is of no more use.
        if self._progress:
            self._progress(self._settings.steps, self._curve)


def _header(scenario: Scenario, settings: Settings, env: SB3VecEnv, command: str) -> Header:
    shape: Any = settings.options["policy_kwargs"]
    try:
        content = scenario.to_dict()
    except ValueError as error:
        raise InputError(f"{scenario.name}: a run stores its scenario, and this one cannot be: {error}") from None
    return Header.model_validate(
        {
            "scenario": content,
            "actions": settings.actions,
            "wait_buckets": env.native.wait_buckets.tolist(),
            "time_scale": env.native.time_scale,
            "activation": shape["activation_fn"],
            "algo": settings.algo,
            "steps": 0,
            "command": command,
        }
    )


def _command(scenario: Scenario, settings: Settings) -> str:
    """The command that repeats the run. For a user's scenario it names the copy in the run's folder."""
    built_in = scenario.name in SCENARIOS and load_scenario(scenario.name) == scenario
    words = ["aoi", "train", scenario.name if built_in else runs.SCENARIO, "--algo", settings.algo]
    words += ["--seed", str(settings.seed), "--steps", str(settings.steps)]
    for key, value in settings.changes().items():
        if key != "steps":
            words += ["--set", f"{key}={value if isinstance(value, str) else json.dumps(value)}"]
    return shlex.join(words)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    """Small perceptrons run fastest on one thread, and the thread count changes the rounding. Both are put back."""
    before, validates = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(count)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with threadpool_limits(count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)
        torch.distributions.Distribution.set_default_validate_args(validates)


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / runs.LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder}: another process is training there; wait for it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()
