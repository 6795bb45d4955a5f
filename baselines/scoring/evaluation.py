"""The two ways to a score: `evaluate` for an agent in its own env, and `score` for a policy on states."""

import math
import warnings
from dataclasses import replace
from typing import Any

from aoi_env import InputError, Policy, load_family
from aoi_env.base.errors import whole_number
from aoi_env.base.threads import one_blas_thread
from aoi_env.rollout.calling.players import player_for
from aoi_env.rollout.calling.policy import cannot_starve
from aoi_env.rollout.calling.torch_modules import left_as_it_was
from aoi_env.rollout.calling.wrappers import UsersEnv
from aoi_env.rollout.measuring.divergence import MAX_EVENTS
from aoi_env.rollout.measuring.driving import Driver
from aoi_env.rollout.measuring.recording import recording
from aoi_env.rollout.measuring.samples import AgeLimit, age_limits
from aoi_env.scenarios.family import Family, ScenarioOrFamily, check_networks
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.scenarios.support import Feature
from baselines.rules.simulated import EVENTS
from baselines.scoring.estimators import Estimator, estimator_for, score_policy
from baselines.scoring.reference import Reference
from baselines.scoring.scores import Score

_TELLS_THE_OPTIMUM = 0.01  # A reference rate within this share of the optimal cost gives that cost away.


def _with_its_warning(score: Score) -> Score:
    if score.warning:
        warnings.warn(score.warning, stacklevel=3)
    return score


def _other_family(own: ScenarioOrFamily, on: FamilyLike) -> Family:
    if Feature.FAMILY not in own.features:
        raise InputError(f"on needs an env of a family, and this one is of the scenario {own.name}.")
    family = load_family(on)
    check_networks(family.tests, own.route_count)
    return family


def _env_keywords(env: UsersEnv, optimal_cost: float) -> dict[str, Any] | None:
    keywords = env.task.keywords()
    if any(task.keywords() != keywords for task in env.tasks[1:]):
        return None
    is_optimal = math.isclose(env.task.reference_rate, optimal_cost, rel_tol=_TELLS_THE_OPTIMUM)
    return keywords | {"told_optimum": env.task.is_centered and is_optimal}


def run_in_env(
    agent: Any, env: UsersEnv, estimator: Estimator, events: int, seed: int, deterministic: bool, age_limit: AgeLimit
) -> Any:
    events, seed = whole_number("events", events, 1, MAX_EVENTS), whole_number("seed", seed, 0)
    limits, player = age_limits(age_limit), player_for(agent, env, estimator.scenario, deterministic)
    with recording(env.inner), left_as_it_was(agent), one_blas_thread():
        return estimator.run_agent(Driver(env, player, seed, cannot_starve(agent)), events, limits)


def evaluate(
    agent: Any,
    env: Any,
    events: int = 200_000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    age_limit: AgeLimit = None,
    on: FamilyLike | None = None,
) -> Score:
    """Let an agent act in its own env, under all its wrappers, and measure its gap from the optimum.

    The score is what a plain loop over the env would measure in the long run, less the gain from starting each episode
    at age 0: while it runs, each episode starts with the age and the packets with which the last one ended. Normalisers
    are frozen. Afterwards the env and its wrappers hold what they held before.

    In an env of a family, the agent plays its test networks from a reset to the horizon. No episode ends on the way,
    so the estimates, the wrappers and the agent's recurrent state all keep what they have learned.

    Args:
        agent: An object with `predict`, a torch module or a function. It takes the env's observation, batched if the
            env is, and returns the action, or the action and a recurrent state. It is given `state`, `episode_start`,
            `deterministic` and `action_masks` by name. Whatever else it seems to need draws a warning.
        env: A Gymnasium env or vector env, or a stable-baselines3 VecEnv, with AoI envs of one scenario or family
            inside.
        events: About how many decisions to count, over all copies: at least 16,000, and whole episodes of each copy.
            Where deliveries are rare, or the copies move together, the run may grow to 10 times this or more. So it
            may in replay, where it covers whole passes of the traces.
        seed: Seeds the env. The same seed gives the same result if the agent is deterministic.
        deterministic: Passed on to the agent.
        age_limit: An age, or a list of them, for the score's `violation`.
        on: For an env of a family: another family, whose test networks and horizon are used in place of its own.

    Returns:
        A `Score`, or a `FamilyScore`. Its `warning`, if it has one, is also issued as a Python warning.

    Raises:
        InputError: If `env` holds no AoI env, the agent does not fit its spaces, an action is invalid, or the set-up
            cannot be scored, as when a planner steps the env itself.
        NotConverged: If the solver fails on the scenario.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> envs = gym.make_vec("aoi_env:AoI-S3-v0", 64)
        >>> result = evaluate(lambda observations: np.tile([15, 2], (64, 1)), envs, events=64_000)
        >>> result.steps, result.copies, f"{result.gap:.0%}"
        (64000, 64, '7%')
    """
    users_env = UsersEnv(env)
    scenario = users_env.task.scenario if on is None else _other_family(users_env.task.scenario, on)
    estimator = estimator_for(scenario, events=whole_number("events", events, 1, MAX_EVENTS))
    run = run_in_env(agent, users_env, estimator, events, seed, deterministic, age_limit)
    (result,) = estimator.judge([run])
    return _with_its_warning(replace(result, env_keywords=_env_keywords(users_env, estimator.reference.cost)))


def score(
    scenario: FamilyLike,
    policy: Policy,
    events: int = EVENTS,
    seed: int = 0,
    *,
    against: Reference | None = None,
    age_limit: AgeLimit = None,
) -> Score:
    """Simulate a policy on states, and measure its gap. For an agent that acts on observations, use `evaluate`.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`; or a family.
        policy: A `Policy`.
        events: About how many decisions to count, as in `aoi_env.simulate`.
        seed: The same seed gives the same result.
        against: Internal: what the gap is measured from.
        age_limit: An age, or a list of them, for the score's `violation`.

    Returns:
        A `Score`, or a `FamilyScore`. Its `warning`, if it has one, is also issued as a Python warning.

    Raises:
        InputError: If an argument, or an answer of the policy, is invalid.
        NotConverged: If the solver fails on the scenario.

    Example:
        >>> from aoi_env import rule
        >>> print(f"{score('S3', rule('S3', 'timeout'), events=200_000).gap:.0%}")
        4%
    """
    estimator = estimator_for(scenario, against, whole_number("events", events, 1, MAX_EVENTS))
    return _with_its_warning(score_policy(estimator, policy, events, seed, age_limit))
