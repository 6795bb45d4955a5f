"""A stable-baselines3 callback that logs the gap during training."""

import copy
import math
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, sync_envs_normalization

from aoi_env import InputError
from aoi_env.base.errors import whole_number
from aoi_env.rollout.calling.inner_envs import layers, task_of
from baselines import Score, evaluate

__all__ = ["GapCallback"]


def _copy_of(env: Any) -> Any:
    """A deep copy, without the writers of the monitors' files. VecNormalize would leave its env out of one."""
    inside = list(layers(env))
    memo: dict[int, Any] = {id(layer): object.__new__(type(layer)) for layer in inside}
    memo |= {id(writer): None for layer in inside if (writer := vars(layer).get("results_writer"))}
    memo |= {id(names): names for layer in inside if (names := vars(layer).get("class_attributes"))}
    try:
        for layer in inside:
            vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    except Exception as error:  # The wrappers may hold anything.
        raise InputError(f"the training env cannot be copied ({error}); give GapCallback an env of its own.") from None
    return memo[id(env)]


class GapCallback(BaseCallback):
    """Logs `eval/gap`, `eval/cost` and `eval/ci95` from `aoi_env.evaluate`, now and then and at the end.

    Args:
        env: An env for scoring, under the same wrappers as the training env, whose normalisers' statistics it takes.
            By default it is a copy of the training env. One with worker processes cannot be copied.
        every: The env steps between scores.
        events: The decisions in each score.
        seed: The seed of every score.

    Attributes:
        scores: Each `Score` so far, by the steps done.

    Raises:
        InputError: When training starts, if the env cannot be copied, or is the training env itself.
    """

    def __init__(self, env: Any = None, every: int = 50_000, events: int = 50_000, seed: int = 0) -> None:
        super().__init__()
        self._env = env if env is None or hasattr(env, "num_envs") else DummyVecEnv([lambda: env])
        self._every, self._events, self._seed = whole_number("every", every, 1), whole_number("events", events, 1), seed
        self.scores: dict[int, Score] = {}

    def _on_training_start(self) -> None:
        self._due = self.model.num_timesteps + self._every
        if self._env is None and any("processes" in vars(layer) for layer in layers(self.training_env)):
            raise InputError("the training env has worker processes, so give GapCallback an env of its own.")
        if {*map(id, layers(self._scoring_env()))} & {*map(id, layers(self.training_env))}:
            raise InputError("GapCallback's env is the training env, whose episodes it would break; give another.")
        task_of(self._scoring_env())

    def _scoring_env(self) -> Any:
        training = self.training_env
        if self._env is None:
            return _copy_of(training)
        try:
            if self.model.get_vec_normalize_env() is not None:
                sync_envs_normalization(training, self._env)
        except AssertionError:
            raise InputError("GapCallback's env must be under the same wrappers as the training env.") from None
        if isinstance(self._env, VecEnv) and training.has_attr("obs_rms") and self._env.has_attr("obs_rms"):
            self._env.env_method("set_wrapper_attr", "obs_rms", copy.deepcopy(training.get_attr("obs_rms", 0)[0]))
        return self._env

    def _score(self) -> None:
        steps = self.model.num_timesteps
        self.scores[steps] = score = evaluate(self.model, self._scoring_env(), self._events, self._seed)
        self.logger.record("eval/diverged", int(score.diverged is not None))
        if math.isfinite(score.cost):
            for name in ("gap", "cost", "ci95"):
                self.logger.record(f"eval/{name}", getattr(score, name))
        self.logger.dump(steps)

    def _on_step(self) -> bool:
        if self.model.num_timesteps >= self._due:
            self._due = self.model.num_timesteps + self._every
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()
