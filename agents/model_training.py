"""Train a model of stable-baselines3, and choose among its checkpoints.

The optimum is only used to report gaps. The learner never sees it, and checkpoints are ranked by cost alone. On a
family they play some of its training networks, so that the test networks serve for the final score alone.
"""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from threadpoolctl import threadpool_limits

from agents import runs
from agents.calibration import fit_to_budget
from agents.recorder import Recorder
from agents.runs import Checkpoint
from agents.sb3.checkpoint import restore_checkpoint, save_checkpoint
from agents.sb3.export import export
from agents.sb3.logs import TensorBoardWriter
from agents.sb3.model import anneal, check_weights, make_model, rejected
from agents.sb3.semi_markov import SemiMarkovBuffer
from agents.sb3.training_env import TrainingEnv
from aoi_env.base.files import write_bytes
from aoi_env.base.threads import thread_limit
from aoi_env.scenarios.loading import single
from baselines.rules.simulated import EVENTS
from baselines.scoring.estimators import score_policy
from baselines.scoring.scores import Score
from baselines.trained.backoff import choose_onset
from baselines.trained.mlp import TrainedPolicy

_CHECK_EVENTS = 128_000  # Simulated for each checkpoint: enough to know its cost to about half a percent.
_STEPS_BETWEEN_WEIGHT_CHECKS = 10_000
# Freeing one such block makes glibc keep smaller ones for reuse, which speeds up training by about a fifth.
_LARGE_BLOCK_BYTES = 30 << 20
_RESUME = "resume.pt"


def train_model(recorder: Recorder) -> None:
    with _threads(recorder.settings.threads):
        # All that can be refused comes before the folder is touched.
        trainer = _Trainer(recorder, *make_model(recorder.scenario, recorder.settings))
        with recorder.recording():
            trainer.learn()
            trainer.finish()


class _Trainer(BaseCallback):
    """Takes the checkpoints, between one update and the next rollout."""

    def __init__(self, recorder: Recorder, model: Any, env: TrainingEnv) -> None:
        super().__init__()
        self._recorder, self.model, self._env = recorder, model, env
        self._folder, self._scenario, self._settings = recorder.folder, recorder.scenario, recorder.settings
        self._curve, self._checkpoints = recorder.curve, recorder.folder / runs.CHECKPOINTS
        self._check_events_and_seed = min(_CHECK_EVENTS, self._settings.steps), recorder.check_seed
        self._next_check = 0

    def learn(self) -> None:
        model: Any = self.model
        if (self._checkpoints / _RESUME).exists():
            saved = restore_checkpoint(self._checkpoints / _RESUME, model, self._env)
            self._curve.extend(Checkpoint(**point) for point in saved["curve"])
            self._recorder.started -= saved["seconds"]
        np.empty(_LARGE_BLOCK_BYTES, dtype=np.uint8)
        model.set_logger(Logger(None, [TensorBoardWriter(self._folder / runs.TENSORBOARD)]))
        is_semi_markov = isinstance(getattr(model, "rollout_buffer", None), SemiMarkovBuffer)
        try:
            if model.num_timesteps < self._settings.steps:
                remaining = self._settings.steps - model.num_timesteps
                durations = [SemiMarkovBuffer.callback()] if is_semi_markov else []
                model.learn(remaining, [self, *durations], log_interval=None, reset_num_timesteps=False)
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
        self._recorder.report_progress(done)

    def _with_own_onset(self, policy: TrainedPolicy) -> TrainedPolicy:
        def guarded(onset: float) -> TrainedPolicy:
            return policy.with_header(backoff_onset=onset)

        return guarded(choose_onset(self._scenario, guarded, *self._check_events_and_seed))

    def _checkpoint(self) -> None:
        check_weights(self.model, self._settings)
        steps = self.model.num_timesteps
        policy = export(self.model, self._scenario, self._settings, self._recorder.command)
        performance, gap = self._recorder.estimator.quick_check(policy, *self._check_events_and_seed)
        point = Checkpoint.of(steps, performance, gap)
        if math.isfinite(point.cost):
            self.logger.record("eval/cost", point.cost)
            self.logger.record("eval/gap", point.gap)
        self._curve.append(point)
        self.logger.dump(steps)
        policy.save(self._checkpoints / f"step-{steps}.npz")
        saved = {"curve": [point.model_dump() for point in self._curve], "seconds": self._recorder.seconds}
        save_checkpoint(self._checkpoints / _RESUME, self.model, self._env, saved)
        self._recorder.write_curve()

    def _choose(self) -> tuple[Checkpoint, TrainedPolicy, Score]:
        """The latest checkpoint that is the cheapest within the noise. If it diverges when scored, the next."""
        events, seed = min(EVENTS, 10 * self._settings.steps), self._recorder.final_seed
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
            final = score_policy(self._recorder.estimator, policy, events, seed)
            if math.isinf(best.cost) or math.isfinite(final.cost):
                return best, policy, final
            best.cost = best.ci95 = best.gap = math.inf

    def finish(self) -> None:
        best, policy, final = self._choose()
        packed = io.BytesIO()
        self.model.save(packed)
        write_bytes(self._folder / runs.MODEL, packed.getbuffer())
        self._recorder.finish(policy, final, self.model.num_timesteps, best.steps, self._env.price)
        with suppress(OSError):
            (self._checkpoints / _RESUME).unlink()  # It holds the replay buffer, and is of no more use.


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
