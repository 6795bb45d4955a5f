"""The replay buffer of SAC and DQN."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from aoi_env.base.arrays import Array

_RECENT_STEPS = 20_000


class CenteringBuffer(ReplayBuffer):
    """Stores each step's cost and duration, and centers them when it samples, at the cost rate of the moment.

    A sample spans `horizon` steps, or fewer at the end of an episode or of the stored steps.
    """

    def __init__(
        self,
        *args: Any,
        time_scale: float,
        horizon: int = 1,
        gamma: float = 1.0,
        has_budget: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._scale, self._horizon, self._gamma = time_scale, horizon, gamma
        self.costs, self.durations = np.zeros((2, self.buffer_size, self.n_envs), dtype=np.float32)
        self.recent = np.ones(2)  # Cost and time, in time scales.
        # Under a budget: whether each step sent, and the price and the sampling rate of the moment.
        self.sent: Any = np.zeros_like(self.costs) if has_budget else None
        self.terms: Any = np.zeros(2) if has_budget else None

    def add(
        self, obs: Array, next_obs: Array, action: Array, reward: Array, done: Array, infos: list[dict[str, Any]]
    ) -> None:
        # A stored model may go on learning in an ordinary env.
        batch = infos[0].get("batch") or {key: np.array([info[key] for info in infos]) for key in ("cost", "duration")}
        self.costs[self.pos], self.durations[self.pos] = batch["cost"] / self._scale**2, batch["duration"] / self._scale
        if self.sent is not None and "price" in batch:
            self.sent[self.pos], self.terms[:] = (
                batch["sent"],
                (batch["price"] / self._scale**2, batch["rate"] * self._scale),
            )
        self.recent *= max(1 - self.n_envs / _RECENT_STEPS, 0.5)
        self.recent += self.costs[self.pos].sum(), self.durations[self.pos].sum() + 1e-6
        super().add(obs, next_obs, action, reward, done, infos)

    def _get_samples(self, batch_inds: Array, env: Any = None) -> ReplayBufferSamples:
        lanes, ahead = np.random.randint(self.n_envs, size=len(batch_inds)), np.arange(self._horizon)[:, None]
        places = (batch_inds + ahead) % self.buffer_size
        rows = places * self.n_envs + lanes
        is_last = (self.dones.take(rows) > 0) | ((places + 1) % self.buffer_size == self.pos)
        is_last[-1] = True
        last = is_last.argmax(axis=0)
        centered = np.float32(self.recent[0] / self.recent[1]) * self.durations.take(rows) - self.costs.take(rows)
        if self.sent is not None:
            centered -= self.terms[0] * (self.sent.take(rows) - self.terms[1] * self.durations.take(rows))
        rewards = (centered * (ahead <= last) * self._gamma**ahead).sum(axis=0, dtype=np.float32)[:, None]

        def take(table: Array, chosen: Array) -> Array:
            return table.reshape(self.buffer_size * self.n_envs, -1).take(chosen, axis=0)

        following = take(self.next_observations, rows[last, np.arange(len(last))])
        # The task never terminates, so every step bootstraps.
        parts = [
            take(self.observations, rows[0]),
            take(self.actions, rows[0]),
            following,
            np.zeros_like(rewards),
            rewards,
        ]
        parts += [(self._gamma ** (last[:, None] + 1)).astype(np.float32)] * (self._horizon > 1)
        return ReplayBufferSamples(*map(self.to_torch, parts))
