"""The plain loop: an agent acts in a user's env of any kind, through all its wrappers and the ends of episodes."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_env.base.arrays import Bools, Floats
from aoi_env.base.errors import InputError
from aoi_env.core import PLANS_IN_THE_ENV, Core
from aoi_env.rollout.calling.inner_envs import is_vec_env
from aoi_env.rollout.calling.players import Player
from aoi_env.rollout.calling.wrappers import UsersEnv
from aoi_env.rollout.measuring.recording import StepLog
from aoi_env.scenarios.scenario import Scenario

_DRIVER_STREAM = 2  # This spawn key keeps the seeds apart from those of a simulation.
_MOST_IDLE_STEPS = 10_000  # Of the agent, without a step of the AoI env.


def _call_on_recorder(aoi_env: Core, method: str, *arguments: Any) -> Any:
    return getattr(aoi_env.unbroken_run, method)(*arguments)


def _as_flags(values: Any) -> Bools:
    """A wrapper may have made them another library's array, on any device."""
    return np.asarray(values if isinstance(values, np.ndarray | list | tuple) else values.tolist(), dtype=bool)


class Driver:
    """Steps the env with an agent, and hands over the log of the steps. Use it within `recording`."""

    def __init__(self, env: UsersEnv, player: Player, seed: int, cannot_starve: bool = False) -> None:
        self.env, self._player, self.cannot_starve = env, player, cannot_starve
        self.generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_DRIVER_STREAM,)))
        self.has_restarted = False  # Whether the log has shown a reset of an AoI env within a run.
        self._is_vec_env, self._autoreset_mode = is_vec_env(env.outer), AutoresetMode.DISABLED
        if isinstance(env.outer, gym.vector.VectorEnv):
            self._autoreset_mode = AutoresetMode(env.outer.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))

    def start(self, networks: Sequence[Scenario] = ()) -> None:
        """Begin a run, with a fresh agent. In a family, it takes a network for each copy."""
        env = self.env
        self._act, self.knowledge = self._player()
        learns = self.knowledge is not None and self.knowledge.is_estimate
        seed = int(self.generator.integers(2**31))  # Copies take consecutive seeds, which two runs must not share.
        spans = zip(env.first_copies, env.first_copies[1:], strict=False)
        calls = [("start", seed + first, first, networks[first:end], learns) for first, end in spans]
        env.inner.call_each(_call_on_recorder, calls)
        if self.knowledge is not None:
            self.knowledge.begin(np.arange(env.copies), networks or env.task.scenario.networks * env.copies)
        self._tables = env.inner.call(attrgetter("tables")) if learns else []
        self._recorders = list(map(attrgetter("unbroken_run"), env.inner.local))

        if self._is_vec_env:  # The seed is for the wrappers. The AoI envs have theirs.
            env.outer.seed(seed)
        self._observation = env.outer.reset() if self._is_vec_env else env.outer.reset(seed=seed)[0]
        self._starts = np.ones(env.batch_size or 1, dtype=bool)
        self._restarts_next, self._nowhere = np.zeros((2, len(self._starts)), dtype=bool)
        self.steps_taken = np.zeros(env.copies, dtype=np.int64)  # By each copy, as far as the log has been taken.

    def step(self) -> Bools:
        """One step of the agent. Returns the copies whose episodes it ended."""
        calls = [recorder.calls for recorder in self._recorders]
        action = self._act(self._observation, self._starts)
        if calls != [recorder.calls for recorder in self._recorders]:
            raise InputError(f"the agent itself steps the env that is being scored, {PLANS_IN_THE_ENV}")
        ended, self._starts = self._step_env(action)
        if self._tables:
            self._update_knowledge()
        return ended

    def _step_env(self, action: Any) -> tuple[Bools, Bools]:
        """Returns the copies whose episodes have ended, and those whose new observation is the first of one."""
        env = self.env.outer
        if self._is_vec_env:
            self._observation, _, ended, _ = env.step(action)
            return ended, ended
        self._observation, _, terminated, truncated, _ = env.step(action)
        if self.env.batch_size is None:
            if not (terminated or truncated):
                return self._nowhere, self._nowhere
            self._observation, _ = env.reset()
            return ~self._nowhere, ~self._nowhere
        ended = _as_flags(terminated) | _as_flags(truncated)
        if self._autoreset_mode is AutoresetMode.NEXT_STEP:
            starts, self._restarts_next = self._restarts_next, ended
            return ended, starts
        if self._autoreset_mode is AutoresetMode.DISABLED and ended.any():
            self._observation, _ = env.reset(options={"reset_mask": ended.copy()})
        return ended, ended

    def _update_knowledge(self) -> None:
        assert self.knowledge is not None
        by_env = self.env.inner.call(_call_on_recorder, "take_transitions")
        for first_copy, tables, transitions in zip(self.env.first_copies, self._tables, by_env, strict=False):
            for transition in transitions:
                self.knowledge.learn(tables, transition, first_copy)

    def set_clocks(self, clocks: Floats) -> None:
        by_env = np.split(clocks, self.env.first_copies[1:-1])
        self.env.inner.call_each(_call_on_recorder, [("set_clocks", of_env) for of_env in by_env])

    def take_log(self) -> StepLog:
        """All steps of the AoI envs since the last call."""
        log = StepLog.join(self.env.inner.call(_call_on_recorder, "take_log"))
        self.steps_taken += np.bincount(log.batch, minlength=self.env.copies)
        self.has_restarted = self.has_restarted or bool((log.episode_step < log.step).any())
        return log

    def run_until(self, steps: Any) -> StepLog:
        """Go on until each copy has taken these steps in all. Wrappers may make several of one action, or none."""
        logs, idle_steps = [], 0
        while (missing := int(np.max(steps - self.steps_taken))) > 0:
            for _ in range(missing):
                self.step()
            logs.append(self.take_log())
            idle_steps = idle_steps + missing if np.max(steps - self.steps_taken) == missing else 0
            if idle_steps >= _MOST_IDLE_STEPS:
                raise InputError(
                    f"{idle_steps:,} actions in a row did not reach the AoI env; a wrapper holds them back."
                )
        return StepLog.join(logs or [self.take_log()])
