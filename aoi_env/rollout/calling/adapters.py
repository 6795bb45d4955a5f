"""Adapters to and from stable-baselines3's `predict`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.rollout.calling.caller import AgentCaller, has_discrete_actions
from aoi_env.rollout.calling.inner_envs import InnerEnvs, common_task
from aoi_env.rollout.calling.models import USE_EVALUATE, doubt_about, task_for, untold_modes
from aoi_env.rollout.calling.policy import Actor, Decisions, Policy, StatePolicy, bind, check_same_parts, decide
from aoi_env.rollout.calling.user_warnings import warn_user
from aoi_env.rollout.calling.wrappers import altering, describe_wrappers
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.spaces.actions import Actions, WaitBuckets, to_activation
from aoi_env.spaces.states import States
from aoi_env.spaces.task import Task

_SAME_SCALE = 1e-3  # A later release may compute a time scale a little differently.
MODES = ("actions", "wait_buckets", "observation", "knowledge")  # The keywords on which acting depends.

OtherBuckets = Sequence[tuple[slice, Actions]]  # The rows of a batch that have buckets of their own.


@dataclass(eq=False)
class ModelPolicy(StatePolicy):
    """A model as a policy. It can be pickled if the model can."""

    model: Any
    task: Task
    deterministic: bool = True
    assumptions: tuple[str, ...] = ()  # What was taken for granted in loading it, for the user to check.

    @cached_property
    def _caller(self) -> AgentCaller:
        space = self.task.actions.space
        return AgentCaller(self.model, space, self.deterministic, has_discrete_actions(space), has_memory=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_caller"}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Earlier releases pickled the caller too."""
        vars(self).update(attributes)
        vars(self).pop("_caller", None)

    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        if self.task.knowledge == "belief":
            check_same_parts(self.task.scenario, scenario)
        return Actor(self, needs_belief=self.task.knowledge == "belief")

    def __call__(self, states: States) -> Decisions:
        masks = partial(self.task.actions.action_masks, states)
        actions, _ = self._caller(self.task.observations.encode(states), len(states.age), masks)
        waits, route_masks = self.task.actions.to_decisions(actions, states)
        return Decisions(waits, to_activation(route_masks, self.task.routes))


def from_predict(
    model: Any,
    env: Any,
    *,
    actions: str | None = None,
    observation: str | None = None,
    wait_buckets: WaitBuckets = None,
    deterministic: bool = True,
) -> Policy:
    """A policy from a memoryless model that acts in the bare env. To score any agent, use `aoi_env.evaluate`.

    Args:
        model: Anything with `predict`, as in stable-baselines3. If that takes `action_masks`, it gets the env's own.
        env: The env that the model acts in, or a scenario. With a scenario, the modes are read from the model's
            spaces, or taken from the next three arguments. Any other is the default, as the policy's `assumptions` say.
        actions: The action mode, as in `AoIEnv`.
        observation: The observation mode, as in `AoIEnv`.
        wait_buckets: The buckets, as in `AoIEnv`.
        deterministic: Passed on to `predict`.

    Returns:
        A `Policy`, which can be pickled. It applies no wrapper and carries no state, and warns where that may matter.

    Raises:
        InputError: If the model's spaces do not fit the scenario.
    """
    if not hasattr(env, "unwrapped"):
        modes = {"actions": actions, "observation": observation, "wait_buckets": wait_buckets}
        return policy_in_modes(model, env, modes, deterministic)
    inner = InnerEnvs(env)
    task = common_task(inner.tasks(), MODES)
    _check_model(model, task, altering(describe_wrappers(inner)))
    return ModelPolicy(model, task, deterministic)


def policy_in_modes(model: Any, scenario: FamilyLike, stated: dict[str, Any], deterministic: bool = True) -> Policy:
    """Modes that neither the user nor the model's spaces tell are the defaults, and are listed as assumptions."""
    task = task_for(model, scenario, stated)
    _check_model(model, task, [])
    keywords, unknown = task.keywords(), [mode for mode in untold_modes(model, task) if stated.get(mode) is None]
    assumed = ", ".join(f"{mode}={keywords[mode]}" for mode in unknown)
    return ModelPolicy(model, task, deterministic, (f"it is taken to act in an env with {assumed}",) if unknown else ())


def _check_model(model: Any, task: Task, wrappers: list[str]) -> None:
    if task.knowledge not in ("state", "belief"):
        raise InputError(f"the model sees {task.knowledge}, and a policy sees states alone. {USE_EVALUATE}")
    doubt = doubt_about(model, task)
    if wrappers:
        doubt = f"{', '.join(wrappers)} may change observations or actions, and from_predict applies no wrapper"
    if doubt:
        warn_user(f"{doubt}, so its score may be wrong. {USE_EVALUATE}")


def can_use_features(actor: Actor, task: Task) -> bool:
    """Whether the task's observations hold the very knowledge that the actor reads."""
    if actor.knowledge is None or actor.with_features is None:
        return False
    has_same_scale = math.isclose(actor.knowledge.scale, task.scale, rel_tol=_SAME_SCALE)
    return actor.knowledge.level == task.knowledge and has_same_scale


def act_on_observation(
    actor: Actor, task: Task, observation: Any, belief: Floats | None = None, others: OtherBuckets = ()
) -> Any:
    """The task's action that is nearest to the actor's decision, for one observation or for a batch."""
    states, features, is_batch = task.observations.decode(observation)
    if belief is not None:
        states = states.with_belief(belief)
    policy: Any = actor.policy
    if actor.with_features and can_use_features(actor, task):
        policy = partial(actor.with_features, features=features)  # type: ignore[call-arg]
    waits, masks = decide(policy, states)
    actions = task.actions.from_decisions(waits, masks, states)
    for rows, own_actions in others:
        actions[rows] = own_actions.from_decisions(waits[rows], masks[rows], states.rows(rows))
    if is_batch:
        return actions
    return tuple(part[0, ...] for part in actions) if isinstance(actions, tuple) else actions[0]


class Predictor:
    """A policy with stable-baselines3's `predict`, in the modes of an env. Waits go to the nearest bucket.

    Args:
        policy: A `Policy`.
        env: An AoI env of any kind. Wrappers that change observations or actions are not undone.

    Raises:
        InputError: If `env` holds no AoI env, or its copies differ in their modes.
    """

    def __init__(self, policy: Policy, env: Any) -> None:
        self._policy = policy
        self._task = env if isinstance(env, Task) else common_task(InnerEnvs(env).tasks(), MODES)
        self.action_space, self.observation_space = self._task.actions.space, self._task.observations.space
        knowledge = self._actor.knowledge
        lacks_belief = self._actor.needs_belief and self._task.knowledge != "belief"
        if lacks_belief or (knowledge is not None and not can_use_features(self._actor, self._task)):
            level = knowledge.level if knowledge else "belief"
            raise InputError(
                f'the policy needs an env of its own scenario, with knowledge="{level}". '
                "Elsewhere, give the policy itself to aoi_env.evaluate or aoi_env.score."
            )

    @cached_property
    def _actor(self) -> Actor:
        return bind(self._policy, self._task.scenario, 1)

    def __getstate__(self) -> dict[str, Any]:
        """So a copy binds the policy anew."""
        return {name: value for name, value in vars(self).items() if name != "_actor"}

    def modes_unlike(self, task: Task) -> list[str]:
        """Internal: those in which this task is not the one that it was made for."""
        own, other = self._task.keywords(), task.keywords()
        return [mode for mode in MODES if own[mode] != other[mode]]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        """The action for an `observation` or a batch of them, and None. The other arguments are not used."""
        return act_on_observation(self._actor, self._task, observation), None


class PredictingPolicy(StatePolicy):
    """The base of our policies that can also act on observations. Each has a `_predictor` for the default modes."""

    def predict(
        self: Any, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        """Act on an `observation` in the default modes, with any knowledge it needs. `Predictor` serves other modes."""
        return self._predictor.predict(observation)
