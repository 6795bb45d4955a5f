"""The replay buffer of SAC and DQN."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from agents.sb3.rewards import update_recent
from aoi_env.base.arrays import Array


class CenteringBuffer(ReplayBuffer):
    """Stores each step's cost and duration, and centers them when it samples, at the cost rate of the moment.

    A sample is an n-step return over `horizon` steps, or fewer at the end of an episode or of the stored steps.
    Each step discounts what follows by `gamma`, and also by exp(−duration / `discount_time`) unless that is 0.
    Times are in time scales, and cost rates in cost scales; the zips of earlier releases have only the first, which
    then is both. Checkpoints store the arrays under their attributes' names.
    """

    def __init__(
        self,
        *args: Any,
        time_scale: float,
        cost_scale: float | None = None,
        horizon: int = 1,
        gamma: float = 1.0,
        has_budget: bool = False,
        centers: bool = True,
        discount_time: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._scale, self._horizon, self._gamma = time_scale, horizon, gamma
        self._cost_unit = time_scale * (cost_scale or time_scale)
        self._centers, self._discount_time = centers, discount_time
        self.costs, self.durations = np.zeros((2, self.buffer_size, self.n_envs), dtype=np.float32)
        self.recent = np.ones(2)  # The cost and the time of the recent steps.
        # Under a budget: whether each step sent; and the price of a sample and the sampling rate, as they are now.
        self.sent: Any = np.zeros_like(self.costs) if has_budget else None
        self.terms: Any = np.zeros(2) if has_budget else None

    def add(
        self, obs: Array, next_obs: Array, action: Array, reward: Array, done: Array, infos: list[dict[str, Any]]
    ) -> None:
        # A stored model may go on learning in an ordinary env, whose infos have no batch.
        batch = infos[0].get("batch") or {key: np.array([info[key] for info in infos]) for key in ("cost", "duration")}
        self.costs[self.pos] = batch["cost"] / self._cost_unit
        self.durations[self.pos] = batch["duration"] / self._scale
        if self.sent is not None and "price" in batch:
            self.sent[self.pos] = batch["sent"]
            self.terms[:] = batch["price"] / self._cost_unit, batch["rate"] * self._scale
        counted = batch.get("is_steady", slice(None))
        update_recent(self.recent, self.costs[self.pos, counted], self.durations[self.pos, counted])
        super().add(obs, next_obs, action, reward, done, infos)

    def _rewards(self, rows: Array) -> Array:
        durations = self.durations.take(rows)
        recent_cost, recent_time = self.recent
        rewards = np.float32(recent_cost / recent_time if self._centers else 0) * durations - self.costs.take(rows)
        if self.sent is not None:
            price, sampling_rate = self.terms
            rewards -= price * (self.sent.take(rows) - sampling_rate * durations)
        return rewards

    def _take(self, table: Array, rows: Array) -> Array:
        return table.reshape(self.buffer_size * self.n_envs, -1).take(rows, axis=0)

    def _get_samples(self, batch_inds: Array, env: Any = None) -> ReplayBufferSamples:
        copies, ahead = np.random.randint(self.n_envs, size=len(batch_inds)), np.arange(self._horizon)[:, None]
        positions = (batch_inds + ahead) % self.buffer_size
        rows = positions * self.n_envs + copies  # [step ahead, sample], into the flattened arrays.
        is_last = (self.dones.take(rows) > 0) | ((positions + 1) % self.buffer_size == self.pos)
        is_last[-1] = True
        last = is_last.argmax(axis=0)
        weights, discounts = self._gamma**ahead, self._gamma ** (last + 1)
        if self._discount_time:
            fading = self.durations.take(rows) * (ahead <= last) / self._discount_time
            weights = weights * np.exp(fading - fading.cumsum(axis=0))
            discounts = discounts * np.exp(-fading.sum(axis=0))
        returns = (self._rewards(rows) * (ahead <= last) * weights).sum(axis=0, dtype=np.float32)[:, None]
        fields = [
            self._take(self.observations, rows[0]),
            self._take(self.actions, rows[0]),
            self._take(self.next_observations, rows[last, np.arange(len(last))]),
            np.zeros_like(returns),  # The dones. The task never terminates, so every return bootstraps.
            returns,
        ]
        if self._horizon > 1 or self._discount_time:
            fields.append(discounts[:, None].astype(np.float32))
        return ReplayBufferSamples(*map(self.to_torch, fields))
