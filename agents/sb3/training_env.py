"""The env that `train` gives to the learner: the native one, with training's own centering and price for samples."""

from typing import Any

import numpy as np

from agents.sb3.rewards import FamilyCentering, SamplePrice, SteadyCentering
from agents.settings import RunSettings
from agents.vec_env import SB3VecEnv
from aoi_env.base.arrays import Array
from aoi_env.scenarios.family import Family, ScenarioOrFamily


class TrainingEnv(SB3VecEnv):
    """A dict for each copy would take a tenth of the time, so each `info` has the figures of all, under "batch"."""

    def __init__(self, scenario: ScenarioOrFamily, settings: RunSettings) -> None:
        super().__init__(scenario, settings.envs, **settings.env_keywords())
        scale, cost_scale, budget = self.native.time_scale, self.native.cost_scale, scenario.max_sampling_rate
        self._reward_unit = scale * cost_scale if settings.reward == "centered" else 1.0
        self._price = SamplePrice(budget, scale, cost_scale, settings.steps) if budget else None
        self._centering: FamilyCentering | SteadyCentering | None = None
        if settings.reward == "centered" and isinstance(scenario, Family):
            self._centering = FamilyCentering(scenario)
        elif settings.reward == "centered" and settings.steady_rate:
            self._centering = SteadyCentering(scale, cost_scale, self.num_envs)

    @property
    def price(self) -> float:
        """What a sample is charged now; 0 without a budget."""
        return self._price.value if self._price else 0.0

    def carried_arrays(self) -> dict[str, Array]:
        """Views of all that carries over from one step to the next."""
        centering, price = (part.carried if part else {} for part in (self._centering, self._price))
        return self.native.carried_arrays() | centering | price

    def step_wait(self) -> Any:
        networks = self.native.network_indices().copy()  # A truncation draws new ones.
        observations, rewards, _, truncated, infos = self.native.step(self._actions)
        final = infos.get("final_info")
        # A truncated copy has its figures in the final info and 0 in the other, and any other copy the reverse.
        batch = {key: infos[key] + final[key] if final else infos[key] for key in ("cost", "duration", "event")}
        batch["network"], batch["truncated"] = networks, truncated
        if self._centering:
            rewards = self._centering.rewards(batch)
        if self._price:
            batch |= self._price.update(batch)
            # Only the samples beyond the recent rate are charged, which keeps the reward centered.
            extra_samples = batch["sent"] - batch["rate"] * batch["duration"]
            rewards = rewards - batch["price"] * extra_samples / self._reward_unit
        rows: list[dict[str, Any]] = [{"batch": batch}] * self.num_envs
        for copy in np.flatnonzero(truncated):
            rows[copy] = {"batch": batch, "TimeLimit.truncated": True, "terminal_observation": infos["final_obs"][copy]}
        return observations, rewards.astype(np.float32), truncated, rows
