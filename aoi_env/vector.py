"""The native vector env: many copies of `AoIEnv`, stepped in one compiled call."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.core import Core
from aoi_env.kernel.dynamics import RECENT_COST, RECENT_TIME, STEPS, Event
from aoi_env.kernel.sampling import seeded_key
from aoi_env.kernel.stepping import AGE_AREA, COST, DURATION, IMPULSE_COST, REWARD, step_all
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import WaitBuckets
from aoi_env.spaces.observations import States, visible
from aoi_env.spaces.task import EPISODE_STEPS, RENDER_MODES, Task


class AoIVectorEnv(Core, VectorEnv):
    """`num_envs` copies of `AoIEnv`. With the same seeds it returns what a `SyncVectorEnv` of them returns.

    Args:
        max_episode_steps: The steps after which it truncates by itself; None or -1 for never.
        autoreset_mode: "NextStep", "SameStep" or "Disabled".

    `scenario`, `actions`, `wait_buckets`, `observation`, `reward`, `reference_rate`, `render_mode`, `registered_as`
    and `knowledge` are those of `AoIEnv`. In a family each copy has its own network.
    An invalid argument raises `InputError`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 10, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: FamilyLike | None = None,
        *,
        actions: str = "pair",
        wait_buckets: WaitBuckets = None,
        observation: str = "raw",
        reward: str = "centered",
        reference_rate: float | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        registered_as: str | None = None,
        knowledge: str = "state",
    ) -> None:
        if not isinstance(num_envs, int | np.integer) or num_envs < 1:
            raise InputError(f"num_envs is {brief(num_envs)}; it must be a whole number from 1 up.")
        limit = math.inf if max_episode_steps is None or max_episode_steps == -1 else max_episode_steps
        if not isinstance(limit, int | float | np.integer) or not limit >= 1:
            raise InputError(f"max_episode_steps is {brief(max_episode_steps)}; it must be 1 or more, or None.")
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            choices = ", ".join(mode.value for mode in AutoresetMode)
            raise InputError(f"autoreset_mode is {brief(autoreset_mode)}; it must be one of {choices}.") from None
        task = Task(scenario, actions, wait_buckets, observation, reward, reference_rate, registered_as, knowledge)
        self.num_envs, self.render_mode = int(num_envs), render_mode
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_action_space, self.single_observation_space = task.actions.space, task.observations.space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._step_limit, self._has_ended = limit, False
        next_step = self.autoreset_mode is AutoresetMode.NEXT_STEP
        self._begin(
            task, self.num_envs, render_mode, self.metadata["render_fps"], step_limit=limit, restart_next_step=next_step
        )
        self._streams[:] = self.np_random.integers(2**64, size=self.num_envs, dtype=np.uint64)
        self._keyed_from = self.np_random
        self._everywhere = np.ones((5, self.num_envs), dtype=bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode in every copy, or in those of `options["reset_mask"]`; at `options["state"]`, if given.

        Copy k takes `seed` + k, or entry k of a list. In a family, `options["scenario"]` is one pick as in `AoIEnv`,
        or a list with one for each copy. Returns the observations and the infos.
        """
        given = self._checked_options(options, ("reset_mask", "state"))
        chosen = np.asarray(given.get("reset_mask", self._everywhere[0]))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"options['reset_mask'] must be a bool array of shape ({self.num_envs},).")
        self._follow_generator()
        seeds = self._seeds(seed)
        picks = self._picks(chosen, given.get("scenario"), seeds)
        keys = {lane: seeded_key(each) for lane, each in enumerate(seeds) if each is not None and chosen[lane]}
        for lane, key in keys.items():
            self._streams[lane] = key
            self._state[lane, [RECENT_COST, RECENT_TIME]] = 0.0
        rows = self._restart(chosen, given.get("state"), picks)
        figures, events = np.zeros((5, self.num_envs)), np.zeros(self.num_envs, dtype=np.int64)
        return self.task.observations.present(rows), self._infos(figures, events, self._everywhere & chosen)

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        if seed is None:
            return []
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            self._keyed_from, self._is_copy = self.np_random, False
            return range(int(seed), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed has {len(seed)} entries; it must have one for each of the {self.num_envs} envs.")
        return [None if each is None else int(each) for each in seed]

    def _follow_generator(self) -> None:
        """A generator that the user has set takes over all draws, those of the packets under way too."""
        if self._keyed_from is not self._np_random:
            self._redraw(visible(self._state), self.np_random)
            self._keyed_from, self._is_copy = self.np_random, False

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Take one decision in every copy. Invalid `actions` raise `InputError`, and leave the state as it was."""
        lanes = self.num_envs
        if not self._started:
            raise ResetNeeded("call reset before step")
        if self.autoreset_mode is AutoresetMode.DISABLED and self._state[:, STEPS].max() >= self._step_limit:
            raise ResetNeeded("autoreset is disabled and an env was truncated; reset it with options['reset_mask']")
        waits, masks = self.task.actions.decode(actions, lanes)
        self._follow_generator()
        before: Any = self._state.copy() if self._looks_back else None
        rows, figures = np.empty(self._shape, np.float32), np.empty((5, lanes))
        events, truncated = np.empty(lanes, np.int64), np.empty(lanes, bool)
        ended = step_all(self._setup, self._state, self._streams, waits, masks, (rows, figures, events, truncated))
        if self._log is not None:  # Copies, since wrappers may change what they are given.
            self._log.append((before, waits.copy(), masks, *figures[[DURATION, AGE_AREA, IMPULSE_COST]], events.copy()))
        if self._has_ended and self._log is None and (self._seats or self._known):
            self._meet_networks(np.flatnonzero(events == 0))  # The lanes that the kernel has just restarted.
        self._has_ended = ended > 0 and self.autoreset_mode is AutoresetMode.NEXT_STEP
        if self._known:
            self._known.learn(self._tables, before, self._state, (figures[DURATION], events, masks))
            rows = self._with_knowledge(rows)
        for lane, viewer in enumerate(self._viewers):
            viewer.record(self._state[lane : lane + 1], figures[DURATION, lane], events[lane])
        infos = self._infos(figures, events, self._everywhere.copy())
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = np.full(lanes, None, dtype=object)
            for lane in np.flatnonzero(truncated).tolist():
                final[lane] = self.task.observations.present(rows[lane])
            infos = self._infos(figures * ~truncated, events * ~truncated, self._everywhere.copy()) | {
                "final_obs": final,
                "_final_obs": truncated.copy(),
                "final_info": self._infos(figures * truncated, events * truncated, self._everywhere & truncated),
                "_final_info": truncated.copy(),
            }
            rows = self._restart(truncated)
        return self.task.observations.present(rows), figures[REWARD], np.zeros(lanes, bool), truncated, infos

    def get_network(self) -> list[Scenario]:
        """`AoIEnv.get_network`, for each copy."""
        self._visible()
        return self._networks(np.arange(self.num_envs))

    def network_indices(self) -> Ints:
        """Internal: a view of each copy's place in the family."""
        return self._seats.index if self._seats else np.zeros(self.num_envs, dtype=np.int64)

    def get_state(self) -> States:
        """What the sender can see in each copy, as a batch of `States`."""
        return self._visible()

    def set_state(self, state: Any, seed: int | None = None) -> Any:
        """`AoIEnv.set_state` for a batch; one `state` serves all copies, each with draws of its own from `seed`."""
        return self.task.observations.present(self._set_state(state, seed))

    def action_masks(self) -> Bools:
        """`AoIEnv.action_masks`, with a row for each copy."""
        return self._allowed()

    def carried_arrays(self) -> dict[str, Array]:
        """Internal: views of all that carries over from one step to the next, the drawn delays included."""
        arrays = {"state": self._state, "streams": self._streams.view(np.int64)}
        arrays |= {"networks": self._seats.index, "terms": self._seats.own} if self._seats else {}
        return arrays | (self._known.memory._asdict() if self._known else {})

    def render(self) -> Any:
        """Each copy's last 40 steps, in the form of `render_mode`."""
        return tuple(viewer.render() for viewer in self._viewers) if self._viewers else None

    def close_extras(self, **kwargs: Any) -> None:
        """Close the windows, if there are any."""
        for viewer in getattr(self, "_viewers", []):  # Older Gymnasium also closes an env whose __init__ failed.
            viewer.close()

    def _infos(self, figures: Floats, events: Ints, present: Bools) -> dict[str, Any]:
        infos: dict[str, Any] = {
            "duration": figures[DURATION],
            "_duration": present[0],
            "cost": figures[COST],
            "_cost": present[1],
            "age_area": figures[AGE_AREA],
            "_age_area": present[2],
            "impulse_cost": figures[IMPULSE_COST],
            "_impulse_cost": present[3],
            "event": events,
            "_event": present[4],
        }
        if self._budget:
            infos["excess_samples"] = (events == Event.SEND) - self._budget * figures[DURATION]
            infos["_excess_samples"] = present[0].copy()
        return infos
