"""An agent that acts in its own env, as a source for measurements.

The figures come from a log that the AoI envs keep themselves, so no wrapper can hide or change them.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_env.base.arrays import Bools, Floats
from aoi_env.base.errors import InputError
from aoi_env.kernel.totals import SENT, add_logged
from aoi_env.rollout.samples import MAX_LAG, DecisionLog, Window
from aoi_env.rollout.wrapped import call_ours, is_vec_env, task_of
from aoi_env.scenarios.scenario import Scenario


class Log(NamedTuple):
    """Steps in the order in which they were taken."""

    decisions: DecisionLog
    outcomes: Floats  # Rows: duration, area, impulse cost, event.


def _as_function(agent: Any, env: Any, deterministic: bool) -> Callable[[Any, Bools], Any]:
    """A function of the observation and the episode starts."""
    if not hasattr(agent, "predict"):
        if not callable(agent):
            raise InputError(
                f"agent is a {type(agent).__name__}; it must have predict, or be a function of the observation."
            )
        return lambda observation, _: agent(observation)
    parameters = inspect.signature(agent.predict).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    state = None

    def act(observation: Any, starts: Bools) -> Any:
        nonlocal state
        offered = {"state": state, "episode_start": starts, "deterministic": deterministic}
        keywords = {name: value for name, value in offered.items() if takes_any or name in parameters}
        if "action_masks" in parameters:
            keywords["action_masks"] = _masks_of(env)
        action, state = agent.predict(observation, **keywords)
        return action

    return act


def _masks_of(env: Any) -> Any:
    """From the outermost wrapper that has them, which may be the user's own."""
    if is_vec_env(env):
        return np.stack(env.env_method("action_masks"))
    if isinstance(env, gym.Env):
        return env.get_wrapper_attr("action_masks")()
    inner: Any = env.unwrapped
    return np.stack(inner.call("action_masks")) if hasattr(inner, "call") else inner.action_masks()


class Driver:
    """Steps an env of any kind with an agent, through the ends of episodes. The env must be logging its steps."""

    def __init__(self, agent: Any, env: Any, seed: int, deterministic: bool, limits: Floats) -> None:
        task = task_of(env)
        self.scenario: Any = task.scenario
        self.limits, self.is_learning = limits, task.knowledge == "estimates"
        self.count = 1 if isinstance(env, gym.Env) else int(env.num_envs)
        self._agent, self._env, self._deterministic = agent, env, deterministic
        self._generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))

    def start(self, networks: Sequence[Scenario] = ()) -> "Driver":
        """Reset the env and the agent's memory. With a network for each copy, that memory outlasts truncations."""
        env, self._is_one_episode = self._env, bool(networks)
        self._act = _as_function(self._agent, env, self._deterministic)
        first = int(self._generator.integers(2**31))  # Copies take consecutive seeds, which two runs must not share.
        if networks:
            call_ours(env, "start_round", first, networks)
        if is_vec_env(env):
            env.seed(first)
        self._seen = env.reset() if is_vec_env(env) else env.reset(seed=first)[0]
        self._starts, self._ended = np.ones(self.count, dtype=bool), np.zeros(self.count, dtype=bool)
        self._held_back = Log(DecisionLog.join([], self.scenario.route_count), np.empty((0, 4)))
        self._is_first_step = True
        return self

    def narrow(self, count: int) -> None:
        """The copies are the user's, so they all stay."""

    def step(self) -> None:
        env = self._env
        action = self._act(self._seen, self._starts & (self._is_first_step or not self._is_one_episode))
        self._is_first_step = False
        if is_vec_env(env):
            self._seen, _, self._starts, _ = env.step(action)
            return
        self._seen, _, terminated, truncated, _ = env.step(action)
        ended = np.atleast_1d(np.logical_or(terminated, truncated))
        mode = None if isinstance(env, gym.Env) else AutoresetMode(env.metadata.get("autoreset_mode", "NextStep"))
        if mode is AutoresetMode.NEXT_STEP:  # The first observation of the next episode comes one step later.
            self._starts, self._ended = self._ended, ended
            return
        self._starts = ended
        if mode is not AutoresetMode.SAME_STEP and ended.any():
            self._seen = env.reset(options=None if mode is None else {"reset_mask": ended.copy()})[0]

    def take_log(self) -> Log:
        """All steps since the last call, with the lanes of all the AoI envs numbered through."""
        logs = call_ours(self._env, "take_log")
        each = self.count // len(logs)
        parts = [log.decisions._replace(lane=log.decisions.lane + index * each) for index, log in enumerate(logs)]
        return Log(DecisionLog.join(parts, self.scenario.route_count), np.concatenate([log.outcomes for log in logs]))

    def run(self, steps: int, chance: float) -> Window:
        for _ in range(steps):
            self.step()
        routes, new = len(self.scenario.routes), self.take_log()
        decisions = DecisionLog.join([self._held_back.decisions, new.decisions], routes)
        outcomes = np.concatenate([self._held_back.outcomes, new.outcomes])
        # Each lane's last few steps wait for the next window, which gives the lanes their lags.
        order, ends = np.argsort(decisions.lane, kind="stable"), np.cumsum(np.bincount(decisions.lane))
        lanes = decisions.lane[order]
        is_late = ends[lanes] - np.arange(len(order)) <= lanes % MAX_LAG
        late, due = order[is_late], order[~is_late]
        self._held_back, counted = Log(decisions.rows(late), outcomes[late]), decisions.rows(due)
        totals = np.zeros((self.count, SENT + routes + len(self.limits)))
        add_logged(counted.lane, counted.age, counted.mask, outcomes[due], totals, self.limits)
        return Window(totals, counted.rows(self._generator.random(len(due)) < chance))
