"""The recorder that a score puts inside each AoI env. No wrapper can hide or change the steps that it logs.

The user's wrappers hold the env itself, so nothing can be put between them and it. The env is therefore handed the
recorder, which it tells of each step and each reset. It then makes one unbroken run, whatever resets the wrappers ask
for. The recorder is reached through `InnerEnvs`, since the env may be in a worker process.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.lib.recfunctions import repack_fields

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.core import Core
from aoi_env.kernel.battery import lowest_routes
from aoi_env.kernel.real_network import is_real, last_arrivals, true_ages
from aoi_env.kernel.state import FIELDS, IDLE, RESET, SEND
from aoi_env.kernel.totals import Steps
from aoi_env.rollout.calling.inner_envs import InnerEnvs, wrappers_in_worker
from aoi_env.rollout.calling.wrappers import FrozenWrappers
from aoi_env.rollout.measuring.samples import DecisionLog, joined
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.support import Feature
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.knowledge import Transition
from aoi_env.spaces.states import visible


@dataclass(frozen=True)
class StepLog(DecisionLog):
    """Decisions with their outcomes, in the order in which each copy took them. The `batch` of each is its copy."""

    step: Ints  # How many the copy had taken before, in this run.
    episode_step: Ints  # And in this episode.
    duration: Floats
    impulse: Floats
    event: Ints
    true_age: Floats
    arrivals: Floats  # [step, arrival, column], as `last_arrivals` gives them.

    @property
    def outcomes(self) -> Steps:
        charge, routes = self.states.charge, self.states.busy.shape[1]
        mask = self.mask if charge is None else lowest_routes(self.mask, charge, routes)
        return self.batch, self.true_age, mask, self.duration, self.impulse, self.event, self.arrivals


def _has_one_episode(aoi_env: Core) -> bool:
    """In a family, an episode is one network, and it lasts until the horizon."""
    return Feature.FAMILY in aoi_env.scenario.features


class StepRecorder:
    """The run of one AoI env, with a log of its steps. At the end it puts back the env and these wrappers."""

    def __init__(self, aoi_env: Any, wrappers: FrozenWrappers) -> None:
        self._env, self._saved, self._wrappers = aoi_env, aoi_env.save_all(), wrappers
        self._part_weights: Floats = aoi_env.scenario.part_weights  # Empty if no route has a memory.
        self._is_vector = isinstance(aoi_env, gym.vector.VectorEnv)
        self.calls = 0
        # The lists of a real network are far larger than the rest of a record, so the log leaves them out.
        whole: Any = aoi_env.records.dtype
        self._is_real = is_real(aoi_env.records)
        self._logged_type = repack_fields(whole[[name for name in whole.names if "packet" not in FIELDS[name].axes]])

    def start(self, seed: int, first_copy: int, networks: Sequence[Scenario], keeps_transitions: bool) -> None:
        """The one real reset. It goes past the wrappers, so that none can drop or change the seed and the networks.

        `first_copy` is its place among the copies of all the envs. In a family, it takes a network for each copy.
        It `keeps_transitions` for a policy whose knowledge the run keeps up to date.
        """
        self._first_copy, self._keeps_transitions = first_copy, keeps_transitions
        self._steps_taken = np.zeros(self._env.lanes, dtype=np.int64)
        self._pending: list[tuple[Any, ...]] = []
        self._arrivals: list[Floats] = []
        self._transitions: list[Transition] = []
        # [copy, route]: whether its packet was sent before the route's hidden state was drawn anew.
        self._is_inherited = np.zeros(self._env.records["delay"].shape, dtype=bool)
        options = {"scenario": networks if self._is_vector else networks[0]} if networks else None
        self._env.join_episodes(None, without_step_limit=_has_one_episode(self._env))
        try:
            self._env.reset(seed=seed, options=options)
        finally:
            self._env.join_episodes(self)

    def end(self) -> None:
        self._env.restore_all(self._saved)
        self._wrappers.thaw()

    def set_clocks(self, clocks: Floats) -> None:
        """Move each copy to another time of the replayed traces. The packets under way keep their delays."""
        self._env.records["clock"] = clocks

    def on_reset(self, copies: Ints) -> None:
        """Routes with a memory get new hidden states (parts), of which the sender knows nothing."""
        state, weights = self._env.records, self._part_weights
        if not weights.size:
            return
        levels = self._env.np_random.random((len(copies), len(weights), 1))
        state["part"][copies], state["belief"][copies] = np.argmax(levels < weights.cumsum(axis=1), axis=2), weights
        self._is_inherited[copies] = state["delay"][copies] < IDLE

    def _follow_resets(self, step: Transition) -> None:
        """Inherited packets tell nothing of the new hidden states, so they must not move the belief."""
        if self._is_inherited.any():
            state = self._env.records
            np.copyto(state["belief"], self._part_weights, where=self._is_inherited[..., None])
            is_replaced = to_activation(np.where(step.event == SEND, step.mask, 0), self._env.task.routes)
            self._is_inherited &= (state["delay"] < IDLE) & ~is_replaced
        if np.any(is_restarted := step.event == RESET):  # A vector env restarts copies within its step.
            self.on_reset(np.flatnonzero(is_restarted))

    def on_step(self, transition: Transition) -> None:
        if self._part_weights.size:
            self._follow_resets(transition)
        self.calls += 1
        before, after, *action_and_outcome = transition
        if self._is_vector:  # Wrappers may change the arrays that they are given.
            action_and_outcome = [array.copy() for array in action_and_outcome]
        if self._is_real:
            before = before[list(self._logged_type.names)].astype(self._logged_type)
            self._arrivals.append(last_arrivals(after))
        self._pending.append((before.tobytes(), *action_and_outcome))
        if self._keeps_transitions:
            self._transitions.append(Transition(before, after.copy(), *action_and_outcome))

    def take_transitions(self) -> list[Transition]:
        transitions, self._transitions = self._transitions, []
        return transitions

    def take_log(self) -> StepLog:
        """The steps since the last call."""
        pending, arrivals, self._pending, self._arrivals = self._pending, self._arrivals, [], []
        task, copies = self._env.task, self._env.lanes
        states, waits, masks, durations, impulses, events = zip(*pending, strict=True) if pending else [()] * 6
        before = np.frombuffer(b"".join(states), self._logged_type)
        seen, event = visible(before), np.array(events, dtype=np.int64).reshape(-1, copies)
        is_step = event != RESET  # A vector env may spend a call on restarting a copy.
        step = self._steps_taken + is_step.cumsum(axis=0) - 1
        self._steps_taken += is_step.sum(axis=0)
        log = StepLog(
            batch=np.tile(self._first_copy + np.arange(copies), len(pending)),
            states=seen,
            wait=task.actions.to_waits(np.array(waits, dtype=float).ravel(), seen),
            mask=np.array(masks, dtype=np.int64).ravel(),
            step=step.ravel(),
            episode_step=before["episode_step"].astype(np.int64),
            duration=np.array(durations, dtype=float).ravel(),
            impulse=np.array(impulses, dtype=float).ravel(),
            event=event.ravel(),
            true_age=true_ages(before),
            arrivals=joined(arrivals) if arrivals else np.empty((len(before), 0, 2)),
        )
        return log if is_step.all() else log.rows(is_step.ravel())


def _attach(aoi_env: Core, is_in_worker: bool) -> None:
    if aoi_env.unbroken_run:
        raise InputError("env holds the same AoI env twice, or one that is being scored; give each copy its own.")
    wrappers = FrozenWrappers(wrappers_in_worker(aoi_env) if is_in_worker else [], _has_one_episode(aoi_env))
    aoi_env.join_episodes(StepRecorder(aoi_env, wrappers))


def _detach(aoi_env: Core) -> None:
    if aoi_env.unbroken_run:
        aoi_env.unbroken_run.end()


@contextmanager
def recording(inner: InnerEnvs) -> Iterator[None]:
    """Within this, each AoI env has a recorder, and normalisers learn nothing. Afterwards all is as it was before."""
    wrappers = FrozenWrappers(inner.wrappers, all(inner.call(_has_one_episode)))
    try:
        inner.call(_attach, not inner.local)
        yield
    finally:
        with suppress(gym.error.Error, OSError, EOFError):  # A worker that failed has closed its env.
            inner.call(_detach)
        wrappers.thaw()
