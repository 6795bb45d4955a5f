"""Train an agent into a run folder.

The optimum is only used to report gaps. The learner never sees it, and checkpoints are ranked by cost alone. On a
family they play some of its training networks, so that the test networks serve for the final score alone.
"""

import io
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from threadpoolctl import threadpool_limits

from agents import runs
from agents.calibration import fit_to_budget
from agents.locks import check_free, exclusive
from agents.runs import Checkpoint, Curve, Result, Run, StoredReference
from agents.sb3.checkpoint import restore_checkpoint, save_checkpoint
from agents.sb3.export import export
from agents.sb3.logs import TensorBoardWriter
from agents.sb3.model import anneal, check_weights, make_model, rejected
from agents.sb3.training_env import TrainingEnv
from agents.settings import RunSettings, Settings
from aoi_env.base.files import check_writable, write_bytes
from aoi_env.base.progress import listening
from aoi_env.base.threads import thread_limit
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import FamilyLike, load_either, single
from baselines.rules.simulated import EVENTS
from baselines.scoring.estimators import Estimator, estimator_for, score_policy
from baselines.scoring.scores import Score
from baselines.trained.backoff import backoff_period
from baselines.trained.mlp import Header, TrainedPolicy
from baselines.trained.onset import choose_onset, first_onset

__all__ = ["train"]

_CHECK_EVENTS = 128_000  # Simulated for each checkpoint: enough to know its cost to about half a percent.
_STEPS_BETWEEN_WEIGHT_CHECKS = 10_000
_FIRST_SCORING_SEED = 2**32  # Above every training seed.
# Freeing one such block makes glibc keep smaller ones for reuse, which speeds up training by about a fifth.
_LARGE_BLOCK_BYTES = 30 << 20
_RESUME = "resume.pt"

Progress = Callable[[int, list[Checkpoint]], None]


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
        settings: By default, PPO with seed 0.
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
    command = _command(scenario, settings)
    with _threads(settings.threads):
        # All that can be refused comes before the folder is touched.
        model, env = make_model(scenario, settings)
        header = _header(scenario, settings, env, command)
        estimator = estimator_for(scenario)
        reference = StoredReference.of(estimator.reference)
        with exclusive(folder):
            if runs.existing_run(folder, scenario, settings, overwrite) is None:
                runs.start_run(folder, scenario, settings, command)
            trainer = _Trainer(folder, scenario, settings, header, estimator, progress)
            with listening(None):  # `progress` tells of the whole.
                trainer.learn(model, env)
                trainer.finish(reference)
    return runs.load_run(folder)


class _Trainer(BaseCallback):
    """Takes the checkpoints, between one update and the next rollout."""

    def __init__(
        self,
        folder: Path,
        scenario: ScenarioOrFamily,
        settings: RunSettings,
        header: Header,
        estimator: Estimator,
        progress: Progress | None,
    ) -> None:
        super().__init__()
        self._folder, self._scenario, self._settings, self._header = folder, scenario, settings, header
        self._estimator, self._progress = estimator, progress
        self._checkpoints = folder / runs.CHECKPOINTS
        # One seed for all of a run's checkpoints, so that they meet much the same luck.
        self._check_events_and_seed = min(_CHECK_EVENTS, settings.steps), _FIRST_SCORING_SEED + 2 * settings.seed
        self._curve: list[Checkpoint] = []
        self._started, self._next_check = time.perf_counter(), 0

    def learn(self, model: Any, env: TrainingEnv) -> None:
        self.model, self._env = model, env
        if (self._checkpoints / _RESUME).exists():
            saved = restore_checkpoint(self._checkpoints / _RESUME, model, env)
            self._curve = [Checkpoint(**point) for point in saved["curve"]]
            self._started -= saved["seconds"]
        np.empty(_LARGE_BLOCK_BYTES, dtype=np.uint8)
        model.set_logger(Logger(None, [TensorBoardWriter(self._folder / runs.TENSORBOARD)]))
        try:
            if model.num_timesteps < self._settings.steps:
                remaining = self._settings.steps - model.num_timesteps
                model.learn(remaining, self, log_interval=None, reset_num_timesteps=False)
                self._checkpoint()
        except (TypeError, ValueError, AssertionError, ArithmeticError, RuntimeError, MemoryError) as error:
            check_weights(model, self._settings)
            if self._settings.changes().keys() <= {"steps"}:
                raise
            raise rejected(self._settings, error) from error

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        settings, done = self._settings, self.model.num_timesteps
        last = self._curve[-1].steps if self._curve else 0
        if done * settings.checkpoints // settings.steps > last * settings.checkpoints // settings.steps:
            self._checkpoint()
        if done >= self._next_check:
            check_weights(self.model, settings)
            self._next_check = done + _STEPS_BETWEEN_WEIGHT_CHECKS
        anneal(self.model, settings)
        if self._progress:
            self._progress(done, self._curve)

    def _with_own_onset(self, policy: TrainedPolicy) -> TrainedPolicy:
        def guarded(onset: float) -> TrainedPolicy:
            return policy.with_header(backoff_onset=onset)

        return guarded(choose_onset(self._scenario, guarded, *self._check_events_and_seed))

    def _checkpoint(self) -> None:
        check_weights(self.model, self._settings)
        steps = self.model.num_timesteps
        policy = export(self.model, self._scenario, self._header)
        performance, gap = self._estimator.quick_check(policy, *self._check_events_and_seed)
        point = Checkpoint.of(steps, performance, gap)
        if math.isfinite(point.cost):
            self.logger.record("eval/cost", point.cost)
            self.logger.record("eval/gap", point.gap)
        self._curve.append(point)
        self.logger.dump(steps)
        policy.save(self._checkpoints / f"step-{steps}.npz")
        saved = {"curve": [point.model_dump() for point in self._curve], "seconds": time.perf_counter() - self._started}
        save_checkpoint(self._checkpoints / _RESUME, self.model, self._env, saved)
        runs.write_record(self._folder / runs.CURVE, Curve(points=self._curve), self._scenario)

    def _choose(self) -> tuple[Checkpoint, TrainedPolicy, Score]:
        """The latest checkpoint that is the cheapest within the noise. If it diverges when scored, the next."""
        events, seed = min(EVENTS, 10 * self._settings.steps), _FIRST_SCORING_SEED + 2 * self._settings.seed + 1
        price = self._env.price

        def charged(point: Checkpoint) -> float:
            return point.cost + price * (point.sampling_rate or 0.0)

        while True:
            best = min(reversed(self._curve), key=charged)
            if math.isfinite(best.cost):
                within_noise = charged(best) + 2 * best.ci95
                best = next(point for point in reversed(self._curve) if charged(point) <= within_noise)
            policy = self._with_own_onset(TrainedPolicy.load(self._checkpoints / f"step-{best.steps}.npz"))
            if self._scenario.max_sampling_rate:
                policy = fit_to_budget(single(self._scenario), policy, price, events // 4 + 1, seed - 1)
            final = score_policy(self._estimator, policy, events, seed)
            if math.isinf(best.cost) or math.isfinite(final.cost):
                return best, policy, final
            best.cost = best.ci95 = best.gap = math.inf

    def finish(self, reference: StoredReference) -> None:
        best, policy, final = self._choose()
        policy.save(self._folder / runs.POLICY)
        packed = io.BytesIO()
        self.model.save(packed)
        write_bytes(self._folder / runs.MODEL, packed.getbuffer())
        result = Result(
            **runs.stored_fields(final),
            price=self._env.price,
            steps=self.model.num_timesteps,
            best_steps=best.steps,
            seconds=time.perf_counter() - self._started,
            reference=reference,
        )
        runs.write_record(self._folder / runs.CURVE, Curve(points=self._curve), self._scenario)
        runs.write_record(self._folder / runs.RESULT, result, self._scenario)
        with suppress(OSError):
            (self._checkpoints / _RESUME).unlink()  # It holds the replay buffer, and is of no more use.
        if self._progress:
            self._progress(self._settings.steps, self._curve)


def _header(scenario: ScenarioOrFamily, settings: RunSettings, env: TrainingEnv, command: str) -> Header:
    policy_kwargs: Any = settings.options["policy_kwargs"]
    return Header.model_validate(
        {
            "scenario": runs.storable(scenario),
            "actions": settings.actions,
            "wait_buckets": env.native.wait_buckets.tolist(),
            "time_scale": env.native.time_scale,
            "activation": policy_kwargs["activation_fn"],
            "least_wait": next(wait for wait in env.native.wait_buckets.tolist() if wait > 0),
            "backoff_period": backoff_period(scenario),
            "backoff_onset": first_onset(scenario),
            "knowledge": settings.knowledge,
            "algo": settings.algo,
            "steps": 0,
            "command": command,
        }
    )


def _command(scenario: ScenarioOrFamily, settings: RunSettings) -> str:
    changes = settings.changes()
    if Settings.from_flat(changes | {"algo": settings.algo}).resolved(scenario).preset != settings.preset:
        changes["preset"] = settings.preset
    changes.pop("steps", None)
    flags = {"algo": settings.algo, "seed": settings.seed, "steps": settings.steps}
    return runs.command_line("train", scenario, flags, changes)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    """Small MLPs run fastest on one thread, and the thread count changes the rounding. Both are put back."""
    before, validates = torch.get_num_threads(), torch.distributions.Distribution._validate_args  # noqa: SLF001 (it has no getter)
    torch.set_num_threads(count)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with threadpool_limits(count, user_api="blas"), thread_limit(count):
            yield
    finally:
        torch.set_num_threads(before)
        torch.distributions.Distribution.set_default_validate_args(validates)
