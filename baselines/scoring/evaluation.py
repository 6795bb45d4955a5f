"""The score of any agent, measured in the env in which it acts."""

import warnings
from typing import Any

from gymnasium import spaces

from aoi_env import Family, InputError, Predictor, load_family
from aoi_env.base.errors import whole_number
from aoi_env.base.threads import one_blas_thread
from aoi_env.rollout.adapters import same_bounds, trained_normalised
from aoi_env.rollout.driving import Driver
from aoi_env.rollout.episodes import episodes_for
from aoi_env.rollout.measuring import MAX_EVENTS, measure
from aoi_env.rollout.policy import needs_knowledge
from aoi_env.rollout.samples import AgeLimit, age_limits
from aoi_env.rollout.wrapped import altering_wrappers, layers, logging_steps, task_of
from aoi_env.scenarios.family import check_networks
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.scenarios.timescale import horizon_of
from baselines.scoring import finite_horizon as families
from baselines.scoring.long_run import announce, judge, sample_size, score
from baselines.scoring.reference import reference_for
from baselines.scoring.scores import Score


def _check_spaces(agent: Any, env: Any) -> None:
    for name in ("observation_space", "action_space"):
        own, offered = getattr(agent, name, None), getattr(env, f"single_{name}", None) or getattr(env, name)
        if not isinstance(own, spaces.Space) or own == offered:
            continue
        problem = (
            f"the agent's {name} is {own}, and the env's is {offered}. Give the env the modes and wrappers of training."
        )
        if not (isinstance(own, spaces.Box) and isinstance(offered, spaces.Box) and own.shape == offered.shape):
            raise InputError(problem)
        if not same_bounds(own, offered):
            warnings.warn(problem, stacklevel=4)
    if trained_normalised(agent) and not any(vars(each).get("norm_obs") for each in layers(env)):
        warnings.warn("the agent was trained under VecNormalize, and this env has none.", stacklevel=4)


def _fitted(agent: Any, env: Any) -> Any:
    """Our own policies take states, so they are fitted to the env's modes."""
    if not getattr(agent, "takes_states", False):
        _check_spaces(agent, env)
        return agent
    if wrappers := altering_wrappers(env):
        raise InputError(
            f"the agent is a policy on states, which cannot act through {', '.join(wrappers)}. "
            "Give the model itself, or use baselines.score(scenario, policy)."
        )
    return Predictor(agent, env)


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

    While it runs, normalisers are frozen, and each episode starts in the state where the last one ended, so that
    cheap starts at age 0 cannot flatter the score. Both are put back. Reset the env before you step it again.

    In an env of a family, the agent plays its test networks from a reset to the horizon. A truncation on the way
    changes nothing: the network, the estimates and the agent's recurrent state all stay.

    Args:
        agent: An object with stable-baselines3's `predict`, which is given its recurrent state and the episode
            starts; or a function from the env's observation, batched if the env is, to its action.
        env: A Gymnasium env or vector env, or a stable-baselines3 VecEnv, with AoI envs of one scenario or family
            inside. A policy of ours that acts on estimates or laws keeps its own, and is scored as by `score`.
        events: About how many decisions to count, over all copies: at least 16,000, and 500 for each copy. Where
            deliveries are rare, the run grows to as much as 10 times this.
        seed: Seeds the env. The same seed gives the same result if the agent is deterministic.
        deterministic: Passed on to `predict`.
        age_limit: An age, or a list of them, for the score's `violation`.
        on: For an env of a family: another family, whose test networks and horizon are used in place of its own.

    Returns:
        A `Score`, or a `FamilyScore`. Its `warning`, if it has one, is also issued as a Python warning.

    Raises:
        InputError: If `env` holds no AoI env, or the agent does not fit its spaces, or an action is invalid.
        NotConverged: If the solver fails on the scenario.
    """
    events, seed = whole_number("events", events, 1, MAX_EVENTS), whole_number("seed", seed, 0)
    scenario, limits = task_of(env).scenario, age_limits(age_limit)
    if on is not None:
        if not isinstance(scenario, Family):
            raise InputError(f"on needs an env of a family, and this one is of the scenario {scenario.name}.")
        routes, scenario = scenario.route_count, load_family(on)
        check_networks(scenario.tests, routes)
    if needs_knowledge(agent):
        return score(scenario, agent, events, seed, age_limit=age_limit)
    driver = Driver(_fitted(agent, env), env, seed, deterministic, limits)
    if isinstance(scenario, Family):
        tests, horizon = scenario.tests, horizon_of(scenario)
        with logging_steps(env):
            played = families.run_agent(driver, tests, horizon, episodes_for(tests, horizon, events), families.PATIENCE)
        return announce(families.score_on(scenario, tests, played))
    reference = reference_for(scenario)
    with logging_steps(env), one_blas_thread():
        measured = measure(driver.start(), events, 10 * events, sample_size(reference))
    return announce(judge(measured, reference))
