"""An agent or one of our own policies, made ready to act in a user's env."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_env.base.arrays import Bools
from aoi_env.base.errors import InputError
from aoi_env.rollout.calling.adapters import OtherBuckets, Predictor, act_on_observation, can_use_features
from aoi_env.rollout.calling.caller import AgentCaller, has_discrete_actions
from aoi_env.rollout.calling.inner_envs import action_masks_of, common_task, single_space
from aoi_env.rollout.calling.models import same_bounds, trained_under_normaliser
from aoi_env.rollout.calling.policy import Policy, StatePolicy, bind, decide
from aoi_env.rollout.calling.user_warnings import warn_user
from aoi_env.rollout.calling.wrappers import UsersEnv, altering
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.knowledge import Knowledge
from aoi_env.vector import AoIVectorEnv

Act = Callable[[Any, Bools], Any]  # From the observation and the episode starts to the action.
# Gives an agent with a fresh memory, and the knowledge that it needs kept up to date, if any.
Player = Callable[[], tuple[Act, Knowledge | None]]


def _check_spaces(agent: Any, env: UsersEnv) -> None:
    for name in ("observation_space", "action_space"):
        own, offered = getattr(agent, name, None), single_space(env.outer, name)
        if not isinstance(own, spaces.Space) or own == offered:
            continue
        problem = (
            f"the agent's {name} is {own}, and the env's is {offered}. Give the env the modes and wrappers of training."
        )
        if not (isinstance(own, spaces.Box) and isinstance(offered, spaces.Box) and own.shape == offered.shape):
            raise InputError(problem)
        if not same_bounds(own, offered):
            warn_user(problem)


def _check_normalisers(agent: Any, env: UsersEnv) -> None:
    if untrained := [wrapper.name for wrapper in env.wrappers if wrapper.is_untrained]:
        warn_user(
            f"the env's normaliser, {untrained[0]}, has never been updated, and scoring freezes it. "
            "Give it the statistics from training."
        )
    has_normaliser = any(wrapper.normalises_observations for wrapper in env.wrappers)
    if not has_normaliser and trained_under_normaliser(agent, env.task):
        warn_user(
            "the agent seems to have been trained under VecNormalize or a like normaliser, and this env has none. "
            "Unless that changed rewards only, wrap the env in it, with the statistics from training."
        )


def caller_for(agent: Any, env: UsersEnv, deterministic: bool) -> AgentCaller:
    action_space = single_space(env.outer, "action_space")
    has_own_masks = has_discrete_actions(action_space) and action_space == env.task.actions.space
    has_masks = has_own_masks or any(wrapper.has_action_masks for wrapper in env.wrappers)
    return AgentCaller(agent, action_space, deterministic, has_masks, has_memory=True)


def _agent_player(agent: Any, env: UsersEnv, deterministic: bool) -> Player:
    masks, of_all_runs = partial(action_masks_of, env.outer), caller_for(agent, env, deterministic)

    def player() -> tuple[Act, None]:
        caller = caller_for(copy.copy(agent), env, deterministic) if isinstance(agent, Predictor) else of_all_runs
        state = None

        def act(observation: Any, starts: Bools) -> Any:
            nonlocal state
            action, state = caller(observation, env.batch_size, masks, state=state, episode_start=starts)
            return action

        return act, None

    return player


def _has_own_spaces(env: UsersEnv) -> bool:
    own_spaces = {"action_space": env.task.actions.space, "observation_space": env.task.observations.space}
    return all(single_space(env.outer, name) == space for name, space in own_spaces.items())


def _other_buckets(env: UsersEnv) -> OtherBuckets:
    copies = map(slice, env.first_copies, env.first_copies[1:])
    return [
        (rows, task.actions)
        for rows, task in zip(copies, env.tasks, strict=True)
        if task.action_mode != "exact" and not np.array_equal(task.actions.buckets, env.task.actions.buckets)
    ]


def _policy_player(policy: StatePolicy, env: UsersEnv, scenario: ScenarioOrFamily) -> Player:
    """It reads the states from the observations, and takes each copy's action that is nearest to its decision."""
    task, others = common_task(env.tasks, ("actions", "observation")), _other_buckets(env)
    if not _has_own_spaces(env):
        raise InputError(
            f"the agent is a policy on states, which cannot act through {', '.join(altering(env.wrappers))}: the "
            "spaces are no longer the env's own. Give the model itself, or use aoi_env.score(scenario, policy)."
        )

    def player() -> tuple[Act, Knowledge | None]:
        actor = bind(policy, scenario, env.copies)
        if actor.needs_belief or actor.knowledge:
            common_task(env.tasks, ("knowledge",))
        act = partial(act_on_observation, actor, task, others=others)
        if actor.needs_belief and task.knowledge != "belief":
            return lambda observation, _: act(observation, env.beliefs()), None
        return lambda observation, _: act(observation), None if can_use_features(actor, task) else actor.knowledge

    return player


def own_policy(agent: Any, env: UsersEnv) -> StatePolicy | None:
    """The policy on states that the agent stands for, if any. Any other agent is checked against the env."""
    if isinstance(agent, StatePolicy):
        return agent
    owner = agent.__self__ if inspect.ismethod(agent) and agent.__name__ == "predict" else agent
    if isinstance(owner, StatePolicy) and _has_own_spaces(env):  # Its own `predict` knows only the default modes.
        return owner
    _check_spaces(agent, env)
    if isinstance(owner, Predictor) and (modes := [mode for task in env.tasks for mode in owner.modes_unlike(task)]):
        warn_user(f"the Predictor was made for an env with other {modes[0]}. Give it this env, or score its policy.")
    _check_normalisers(agent, env)
    return None


def player_for(agent: Any, env: UsersEnv, scenario: ScenarioOrFamily, deterministic: bool) -> Player:
    """Check that the agent fits the env, and warn where its score may not be the one that the user means."""
    policy = own_policy(agent, env)
    return _agent_player(agent, env, deterministic) if policy is None else _policy_player(policy, env, scenario)


def exact_player(policy: Policy | StatePolicy, env: AoIVectorEnv) -> Player:
    """For an env of our own making, with "exact" actions. The policy sees the states without any rounding."""

    def player() -> tuple[Act, Knowledge | None]:
        actor = bind(policy, env.scenario, env.num_envs)

        def act(observation: Any, starts: Bools) -> Any:
            waits, masks = decide(actor.policy, env.get_state())
            return waits, to_activation(masks, env.task.routes)

        return act, actor.knowledge

    return player
