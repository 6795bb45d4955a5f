"""Between what an agent sees, does and earns in a user's env, and the states, decisions and rewards inside it."""

from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.core import Core
from aoi_env.kernel.stepping import LARGEST_SCALED
from aoi_env.rollout.calling.adapters import MODES
from aoi_env.rollout.calling.inner_envs import common_task, layers
from aoi_env.rollout.calling.policy import Decisions
from aoi_env.rollout.calling.torch_modules import map_parts, to_array
from aoi_env.rollout.calling.wrappers import UsersEnv, altering
from aoi_env.spaces.actions import check_decisions, to_activation
from aoi_env.spaces.states import States

_UNDONE = ("VecNormalize", "NormalizeObservation", "FlattenObservation", "ClipAction")
_OF_REWARDS = ("VecNormalize", "NormalizeReward", "TransformReward", "ClipReward")
# Relative errors: what float32 leaves of a 0 under a normaliser, and how far an observation may be from its state's.
_ROUNDING, _NEAR_ENOUGH = 1e-6, 1e-4


def _as_rows(observations: Any) -> Array:
    return np.concatenate([*observations.values()], axis=-1) if isinstance(observations, dict) else observations


def _refuse_rows(is_refused: Any, problem: str) -> None:
    if is_refused.any():
        raise InputError(f"observations: the rows {brief(np.flatnonzero(is_refused).tolist())} {problem}")


def _normalise(epsilon: float, limit: float, values: Array, statistics: Any) -> Array:
    return ((values - statistics.mean) / np.sqrt(statistics.var + epsilon)).clip(-limit, limit).astype(np.float32)


def _unnormalise(epsilon: float, limit: float, scaled: Array, statistics: Any) -> Floats:
    _refuse_rows((np.abs(scaled) >= np.float32(limit)).any(axis=-1), "were clipped by VecNormalize. Leave them out.")
    values = np.asarray(scaled, dtype=float) * np.sqrt(statistics.var + epsilon) + statistics.mean
    # An exact 0 tells of an idle route, or of a packet that has just been sent.
    return np.where(np.abs(values) <= _ROUNDING * np.abs(statistics.mean), 0.0, values)


def _with_statistics(function: Callable[..., Array], normaliser: Any, batch: Any) -> Any:
    apply, statistics = (
        partial(function, normaliser.epsilon, vars(normaliser).get("clip_obs", np.inf)),
        normaliser.obs_rms,
    )
    if isinstance(statistics, dict):
        return batch | {key: apply(batch[key], of_key) for key, of_key in statistics.items()}
    return apply(batch, statistics)


class Converter:
    """Turns batches of an env's observations into `States`, and of its actions into waits and routes; and back.

    Args:
        env: One that `evaluate` takes. `VecNormalize`, `NormalizeObservation`, `FlattenObservation` and `ClipAction`
            are undone. Any other wrapper that may change observations or actions raises `InputError`.
    """

    def __init__(self, env: Any) -> None:
        self.env = UsersEnv(env)
        self.task = common_task(self.env.tasks, MODES)
        # The wrappers of the first copy, the innermost first.
        self._wrappers = [*takewhile(lambda layer: not isinstance(layer, Core), layers(env))][::-1]
        self._names = [type(wrapper).__name__ for wrapper in self._wrappers]
        self._check_wrappers(altering(self.env.wrappers), _UNDONE)
        self._normalisers = [
            each for each in self._wrappers if "obs_rms" in vars(each) and vars(each).get("norm_obs", True)
        ]

    def _check_wrappers(self, names: list[str], known: tuple[str, ...]) -> None:
        of_all_copies = [type(wrapper).__name__ for wrapper in self.env.inner.wrappers]
        for name in names:
            if name not in known:
                raise InputError(f"the wrapper {name} cannot be undone; only {', '.join(known)} can.")
            if name not in self._names or ("Normalize" in name and of_all_copies.count(name) > self._names.count(name)):
                raise InputError(
                    f"the wrapper {name} cannot be undone, since it is in a worker process, or differs from copy to "
                    "copy. Give a single env, or wrap the vector env as a whole."
                )

    def to_states(self, observations: Any) -> States:
        """The states that these `observations` show. Those that are clipped, or that no state gives, are refused."""
        inner, mode = map_parts(to_array, observations), self.task.observations
        for normaliser in reversed(self._normalisers):
            inner = _with_statistics(_unnormalise, normaliser, inner)
        states, features, _ = mode.decode(inner)
        age = states.age.clip(0)
        states = states._replace(age=age, service_age=states.service_age.clip(0, age[:, None]) * states.busy)
        expected = mode.encode(states, features)
        rows = np.atleast_2d(_as_rows({key: inner[key] for key in expected}) if isinstance(inner, dict) else inner)
        _refuse_rows(
            ~np.isclose(rows, _as_rows(expected), rtol=_NEAR_ENOUGH, atol=0).all(axis=1),
            "show no possible state: a flag is 0 or 1, and a service age is from 0 to the age, and 0 on an idle route. "
            "Are they from this env? Under a normaliser, collect them while it is frozen.",
        )
        is_capped = (rows[:, 0] >= LARGEST_SCALED * (1 - _NEAR_ENOUGH)) & (mode.mode == "scaled")
        _refuse_rows(is_capped, f"have a scaled age that was clipped at {LARGEST_SCALED:g}. Leave them out.")
        return states

    def to_observations(self, states: States) -> Any:
        """What the agent sees in a batch of `states`."""
        if self.task.knowledge not in ("state", "belief"):
            raise InputError(f'the env has knowledge="{self.task.knowledge}", so a state does not fix what is seen.')
        batch = self.task.observations.encode(states)
        batch = _as_rows(batch) if "FlattenObservation" in self._names else batch
        for normaliser in self._normalisers:
            batch = _with_statistics(_normalise, normaliser, batch)
        return batch

    def to_decisions(self, actions: Any, states: States) -> Decisions:
        """The waits and routes that these `actions` stand for. The wait of a spacing depends on the `states`."""
        actions = map_parts(to_array, actions)
        actions = np.clip(actions, -1, 1) if "ClipAction" in self._names else actions
        waits, masks = self.task.actions.to_decisions(actions, states)
        return Decisions(waits, to_activation(masks, self.task.routes))

    def to_actions(self, decisions: tuple[Any, Any], states: States) -> Any:
        """The actions that come nearest to these `decisions`, which are waits and activation vectors."""
        waits, masks = check_decisions(*decisions, len(states.age), self.task.routes, "the")
        return self.task.actions.from_decisions(waits, masks, states)

    def outer_rewards(self, rewards: Floats) -> Floats:
        """Internal: what frozen wrappers make of the AoI env's rewards. A user's may read more, so it is refused."""
        self._check_wrappers([wrapper.name for wrapper in self.env.wrappers if wrapper.changes_rewards], _OF_REWARDS)
        for name, wrapper in zip(self._names, self._wrappers, strict=True):
            if name == "VecNormalize":
                rewards = wrapper.normalize_reward(rewards)
            elif name == "NormalizeReward":
                rewards = rewards / np.sqrt(wrapper.return_rms.var + wrapper.epsilon)
            elif name in _OF_REWARDS:  # Those of a single env take one number at a time.
                transform = getattr(wrapper, "rewards", None) or np.vectorize(wrapper.reward, otypes=[float])
                rewards = transform(rewards)
        return rewards
