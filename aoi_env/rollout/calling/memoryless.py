"""An agent whose behaviour depends on the observation alone, as a policy that can be asked in any states."""

from functools import cache, partial
from operator import itemgetter
from typing import Any

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.rollout.calling.converter import Converter
from aoi_env.rollout.calling.players import caller_for, own_policy
from aoi_env.rollout.calling.policy import Actor, Decisions, StatePolicy, bind
from aoi_env.rollout.calling.signatures import signature_of_agent
from aoi_env.rollout.calling.snapshots import Snapshot
from aoi_env.rollout.calling.torch_modules import left_as_it_was, map_parts
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.states import States

_NOT_FIXED = "so an observation does not fix its behaviour"


class MemorylessAgent(StatePolicy):
    """It acts through the env's modes and wrappers, and may be random. An agent that has a memory is refused."""

    def __init__(self, agent: Any, convert: Converter, deterministic: bool) -> None:
        self._convert, policy, task = convert, own_policy(agent, convert.env), convert.task
        self._actor = None if policy is None else bind(policy, task.scenario, 1)
        if self._actor and (self._actor.knowledge or (self._actor.needs_belief and task.knowledge != "belief")):
            raise InputError(f"the policy acts on knowledge that the env does not show, {_NOT_FIXED}.")
        self._caller, signature = caller_for(agent, convert.env, deterministic), signature_of_agent(agent)
        self.may_sample = policy is None and signature.names("deterministic")
        # The models of stable-baselines3 take any batch, and keep no memory in the attributes that change as they act.
        self._is_model = any(kind.__module__.startswith("stable_baselines3") for kind in type(signature.owner).__mro__)
        start = States(**task.observations.starts).rows(None)
        with left_as_it_was(agent):
            self(start)
            before = Snapshot(self._actor.policy if self._actor else () if self._is_model else signature.owner)
            self(start._replace(age=start.age + task.scale))
            if before.has_changed():
                raise InputError(
                    f"the agent keeps a memory in its attributes, {_NOT_FIXED}. If they have no bearing on its "
                    "actions, give a plain function of the observation that calls it."
                )

    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        return Actor(self, needs_belief=self._convert.task.knowledge == "belief")

    def __call__(self, states: States, groups: int = 1) -> Decisions:
        """The states are so many `groups` in a row. No batch mixes two, as an agent may toss one coin for a batch."""
        convert, rows = self._convert, np.arange(len(states.age)).reshape(groups, -1)
        if self._actor:
            return convert.to_decisions(convert.to_actions(self._actor.policy(states), states), states)
        # Other agents get batches of the size that their env gives, or one observation at a time.
        count = rows.shape[1]
        size = count if self._is_model else convert.env.batch_size
        filled_up = np.arange(count + -count % (size or 1))
        states = states.rows(rows[:, filled_up % count].ravel())
        observations, masks = convert.to_observations(states), cache(partial(convert.task.actions.action_masks, states))
        actions, starts = [], np.zeros(size or 1, dtype=bool)
        for row in range(0, len(states.age), size or 1):
            pick = itemgetter(slice(row, row + size) if size else row)
            seen, own_masks = map_parts(pick, observations), lambda pick=pick: pick(masks())
            action, memory = self._caller(seen, size, own_masks, state=None, episode_start=starts)
            if memory is not None:
                raise InputError(f"the agent is recurrent: it returns a state beside its action, {_NOT_FIXED}.")
            actions.append(map_parts(np.copy, action))  # The agent may write its next answer into the same array.
        join: Any = np.concatenate if size and size > 1 else np.array
        joined = tuple(map(join, zip(*actions, strict=True))) if convert.task.action_mode == "exact" else join(actions)
        is_asked_for = np.tile(filled_up < count, groups)
        return Decisions._make(part[is_asked_for] for part in convert.to_decisions(joined, states))
