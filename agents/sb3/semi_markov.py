"""Returns and generalised advantage estimates (GAE) for a semi-Markov decision process, whose steps differ in length.

A step with the reward r and the duration d discounts all that follows it by g = γ · exp(−d / discount time). With ρ
the recent reward per unit time, its TD error and its advantage are

    δ = r − ρ d + g V(next state) − V(state),        A = δ + λ g A(next step).

A discount by the step lets an agent put a cost off by many quick steps that take hardly any time. A discount by time
does not. Taking ρ d off the rewards keeps the values near 0, however long the discount time is (Naik et al., "Reward
Centering", 2024).
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback

from agents.sb3.rewards import update_recent
from aoi_env import InputError
from aoi_env.base.arrays import Array
from aoi_env.base.errors import brief
from aoi_env.rollout.calling.inner_envs import task_of
from aoi_env.scenarios.timescale import time_scale

__all__ = ["SemiMarkovBuffer"]


class SemiMarkovBuffer(RolloutBuffer):
    """A rollout buffer for stable-baselines3's PPO and A2C that discounts by time, and centers the rewards.

    The library does not show its buffer the infos, which hold the durations. So `learn` needs `callback()` as well.

    Args:
        discount_time: The time, in the scenario's time scales, over which rewards fade by a factor of e. The model's
            `gamma` still discounts each step on top of that, so set it to 1.
        args: Those of `RolloutBuffer`, which the model supplies.
        keywords: Likewise.

    Raises:
        InputError: If `discount_time` is not above 0, the observation is a dict, or `learn` lacks the callback.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from aoi_env import SB3VecEnv
        >>> envs = SB3VecEnv("S3", 64, actions="spacing", observation="scaled")
        >>> model = PPO("MlpPolicy", envs, n_steps=4, gamma=1, rollout_buffer_class=SemiMarkovBuffer, device="cpu")
        >>> model.learn(256, callback=SemiMarkovBuffer.callback()).num_timesteps
        256
    """

    def __init__(self, *args: Any, discount_time: float = 10.0, **keywords: Any) -> None:
        if not (isinstance(discount_time, int | float | np.number) and discount_time > 0):
            raise InputError(f"discount_time is {brief(discount_time)}; it must be a number above 0.")
        if any(isinstance(argument, spaces.Dict) for argument in args):
            raise InputError('SemiMarkovBuffer takes no dict observations; make the env with observation="scaled".')
        super().__init__(*args, **keywords)
        self.discount_time = discount_time
        self.recent = np.zeros(2)  # The reward and the time of the recent steps.
        self._durations, self._env_rewards = np.zeros((2, *self.rewards.shape), dtype=np.float32)
        self._has_duration = False  # Of the step that is added next.

    @staticmethod
    def callback() -> BaseCallback:
        """The callback for `learn`, which gives each step's duration to the model's buffer."""
        return _DurationCallback()

    def note_step(self, rewards: Array, durations: Array) -> None:
        """Internal: the rewards of the step that is added next, as the env gave them; and its durations."""
        self._env_rewards[self.pos], self._durations[self.pos], self._has_duration = rewards, durations, True

    def add(self, *args: Any, **keywords: Any) -> None:
        """As in `RolloutBuffer`, once the callback has given the step's duration."""
        if not self._has_duration:
            raise InputError("SemiMarkovBuffer needs durations; call learn with callback=SemiMarkovBuffer.callback().")
        self._has_duration = False
        super().add(*args, **keywords)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        """The λ-returns and the advantages of a full buffer."""
        update_recent(self.recent, self._env_rewards.ravel(), self._durations.ravel())
        centered = self._env_rewards - self.recent[0] / self.recent[1] * self._durations
        fading = np.exp(-self._durations / self.discount_time)
        goes_on = 1 - np.vstack([self.episode_starts[1:], dones])
        next_values = np.vstack([self.values[1:], last_values.cpu().numpy().ravel()])
        # At a truncation the library has added γ V(final state) to the env's reward, and that must fade with time too.
        bootstraps = self.rewards - self._env_rewards + self.gamma * goes_on * next_values
        errors = centered + fading * bootstraps - self.values
        weights, advantage = self.gae_lambda * self.gamma * fading * goes_on, 0.0
        for step in reversed(range(self.buffer_size)):
            self.advantages[step] = advantage = errors[step] + weights[step] * advantage
        self.returns = self.advantages + self.values


class _DurationCallback(BaseCallback):
    def _on_training_start(self) -> None:
        self._buffer: Any = getattr(self.model, "rollout_buffer", None)
        if not isinstance(self._buffer, SemiMarkovBuffer):
            raise InputError("this callback needs a model with rollout_buffer_class=SemiMarkovBuffer.")
        self._time_scale = time_scale(task_of(self.training_env).scenario)

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        # The env of `train` has the figures of all its copies in one batch.
        durations = infos[0]["batch"]["duration"] if "batch" in infos[0] else [info["duration"] for info in infos]
        self._buffer.note_step(self.locals["rewards"], np.divide(durations, self._time_scale))
        return True
