"""The env that `train` gives to the learner. Under a budget, it learns a price on samples and charges it.

On a family it centers each network on that network's own cost rate, as measured over its earlier episodes too. The
env's reward may use this episode alone, whose first costs then raise the rate on which its later steps are centered.
"""

import math
from typing import Any

import numpy as np

from agents.vec_env import SB3VecEnv
from aoi_env import Event
from aoi_env.base.arrays import Array
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.timescale import network_scales

_INTEGRAL, _SAMPLES, _TIME = range(3)
_RECENT_STEPS = 8000
_NETWORK_STEPS = 2000  # Those that a network's own rate remembers.


class _Centers:
    """A network's rate is its own share of a level that all have in common, and that falls quickly as they learn."""

    def __init__(self, family: Family) -> None:
        self._scales = network_scales(family)
        self.own = np.full((2, len(self._scales)), 30.0)  # Cost and time, in that network's time scales.
        self.level = np.ones(2)

    def rewards(self, networks: Array, cost: Array, duration: Array) -> Array:
        scales, count = self._scales[networks], len(self._scales)
        cost, duration, level = cost / scales**2, duration / scales, self.level[0] / self.level[1]
        expected = self.own[0, networks] / self.own[1, networks] * duration
        self.level *= max(1 - len(cost) / _RECENT_STEPS, 0.5)
        self.level += cost.sum(), expected.sum() + 1e-9
        self.own *= np.exp(np.bincount(networks, minlength=count) / -_NETWORK_STEPS)
        self.own += [np.bincount(networks, each + 1e-9, count) for each in (cost / level, duration)]
        return level * expected - cost


class TrainingEnv(SB3VecEnv):
    """A dict for each copy would take a tenth of the time, so each `info` has the figures of all, under "batch"."""

    def __init__(self, scenario: ScenarioOrFamily, num_envs: int, steps: int, **keywords: Any) -> None:
        super().__init__(scenario, num_envs, **keywords)
        self._budget, self._steps = scenario.max_sampling_rate, steps
        self._unit = self.native.time_scale**2 if keywords["reward"] == "centered" else 1.0
        is_centered = isinstance(scenario, Family) and keywords["reward"] == "centered"
        self._centers = _Centers(scenario) if is_centered else None  # type: ignore[arg-type]
        period = 1 / (self._budget or 1.0)
        # The first guess is what one more sample is worth to a periodic sender on the budget.
        self._dual = np.array([math.log(period**2 / 2), 1.0, period])

    @property
    def _excess(self) -> float:
        """The logarithm of the recent sampling rate over the budget, within limits."""
        return float(np.clip(np.log(self._dual[_SAMPLES] / self._dual[_TIME] / (self._budget or 1.0)), -1, 1))

    @property
    def price(self) -> float:
        """Its logarithm follows the excess and the excess's integral. With the latter alone it would swing."""
        return math.exp(self._dual[_INTEGRAL] + self._excess) if self._budget else 0.0

    def carried_arrays(self) -> dict[str, Array]:
        centers = {"own": self._centers.own, "level": self._centers.level} if self._centers else {}
        return self.native.carried_arrays() | centers | ({"dual": self._dual} if self._budget else {})

    def _charge(self, batch: dict[str, Any]) -> dict[str, Any]:
        """The samples beyond the recent rate, which is what keeps the reward centered, and their price."""
        sent, dual = batch["event"] == Event.SEND, self._dual
        dual[_SAMPLES:] *= max(1 - self.num_envs / _RECENT_STEPS, 0.5)
        dual[_SAMPLES:] += sent.sum() + 1e-9, batch["duration"].sum() + 1e-9 * self.native.time_scale
        dual[_INTEGRAL] += 20 * self._excess * self.num_envs / self._steps
        return {"sent": sent, "rate": dual[_SAMPLES] / dual[_TIME], "price": self.price}

    def step_wait(self) -> Any:
        networks = self.native.network_indices().copy()
        observations, rewards, _, truncated, infos = self.native.step(self._actions)
        final = infos.get("final_info")
        batch = {key: infos[key] + final[key] for key in ("cost", "duration", "event")} if final else infos
        if self._centers:
            rewards = self._centers.rewards(networks, batch["cost"], batch["duration"])
        if self._budget:
            batch |= self._charge(batch)
            rewards = rewards - batch["price"] * (batch["sent"] - batch["rate"] * batch["duration"]) / self._unit
        rows: list[dict[str, Any]] = [{"batch": batch}] * self.num_envs
        for lane in np.flatnonzero(truncated) if final else ():
            rows[lane] = {"batch": batch, "TimeLimit.truncated": True, "terminal_observation": infos["final_obs"][lane]}
        return observations, rewards.astype(np.float32), truncated, rows
