"""The native vector env as a stable-baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from aoi_env import AoIVectorEnv, InputError, States
from aoi_env.base.arrays import Array
from aoi_env.scenarios.loading import FamilyLike

__all__ = ["SB3VecEnv"]

_KEYS = ("duration", "cost", "age_area", "impulse_cost", "event")
_OPTIONAL_KEYS = ("penalty_area", "excess_samples")


def _rows(infos: dict[str, Any]) -> list[dict[str, Any]]:
    rows = [
        {"duration": duration, "cost": cost, "age_area": area, "impulse_cost": impulse, "event": event,
         "TimeLimit.truncated": False}
        for duration, cost, area, impulse, event in zip(*(infos[key].tolist() for key in _KEYS), strict=True)
    ]  # fmt: skip
    for key in _OPTIONAL_KEYS:
        for row, value in zip(rows, infos.get(key, ()), strict=False):
            row[key] = float(value)
    return rows


class SB3VecEnv(VecEnv):
    """The native vector env as a stable-baselines3 `VecEnv`. Its methods are that class's; `native` is the env.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`; or a family.
        num_envs: The number of copies.
        keywords: Those of `AoIVectorEnv`, but for `autoreset_mode`.

    Raises:
        InputError: If an argument is invalid, or a method is asked to change only some of the copies.

    Example:
        >>> from stable_baselines3 import PPO
        >>> envs = SB3VecEnv("S3", 64, actions="spacing", observation="scaled")
        >>> PPO("MlpPolicy", envs, n_steps=4, device="cpu").learn(256).num_timesteps
        256
    """

    def __init__(self, scenario: FamilyLike, num_envs: int = 1, **keywords: Any) -> None:
        self.native = AoIVectorEnv(num_envs, scenario, autoreset_mode=AutoresetMode.SAME_STEP, **keywords)
        self._actions: Any = None
        super().__init__(num_envs, self.native.single_observation_space, self.native.single_action_space)

    def reset(self) -> Any:
        if not all(data_equivalence(options, self._options[0]) for options in self._options):
            raise InputError("the reset options must be the same for all copies, which are one native vector env.")
        observations, infos = self.native.reset(seed=self._seeds, options=self._options[0])
        self.reset_infos = [{key: row[key] for key in row if key in infos} for row in _rows(infos)]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, _, truncated, infos = self.native.step(self._actions)
        rows = _rows(infos)
        if "final_info" in infos:
            finals = _rows(infos["final_info"])
            for copy in np.flatnonzero(truncated):
                rows[copy] = finals[copy] | {
                    "TimeLimit.truncated": True,
                    "terminal_observation": infos["final_obs"][copy],
                }
        return observations, rewards.astype(np.float32), truncated, rows

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        return self.native.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        single = {"action_space": "single_action_space", "observation_space": "single_observation_space"}
        return [getattr(self.native, single.get(attr_name, attr_name)) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.native, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name in ("action_masks", "get_network", "get_state"):  # These have a result for each copy.
            batch, copies = getattr(self.native, method_name)(), self._get_indices(indices)
            return [batch.rows(copy) if isinstance(batch, States) else batch[copy] for copy in copies]
        self._require_all(indices)
        return [getattr(self.native, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError("indices must be None: the copies are one native vector env, and cannot be set apart.")
