"""The native vector env: many copies of `AoIEnv`, stepped in one compiled call."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief, choose, whole_number
from aoi_env.core import Core
from aoi_env.kernel.compiling import for_types_of
from aoi_env.kernel.real_network import check_for_overflow
from aoi_env.kernel.sampling import new_streams
from aoi_env.kernel.state import RESET, SEND
from aoi_env.kernel.stepping import AGE_AREA, COST, DURATION, FIGURES, IMPULSE_COST, PENALTY_AREA, REWARD, step_all
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import WaitBuckets
from aoi_env.spaces.knowledge import Transition
from aoi_env.spaces.states import States
from aoi_env.spaces.task import EPISODE_STEPS, RENDER_MODES, Task

_INFO_KEYS = 5  # Each has a mask beside it, which tells the copies that it holds for.


class AoIVectorEnv(Core, VectorEnv):
    """`num_envs` copies of `AoIEnv`. With the same seeds it returns what a `SyncVectorEnv` of them returns.

    Args:
        max_episode_steps: The steps after which it truncates by itself; None or -1 for never.
        autoreset_mode: "NextStep", "SameStep" or "Disabled".

    `scenario`, `actions`, `wait_buckets`, `observation`, `reward`, `reference_rate`, `render_mode`, `registered_as`
    and `knowledge` are those of `AoIEnv`. In a family each copy has its own network.
    An invalid argument raises `InputError`.

    Example:
        >>> envs = AoIVectorEnv(256, "Twin")  # Or gym.make_vec("aoi_env:AoI-Twin-v0", 256).
        >>> observations, infos = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, infos = envs.step(envs.action_space.sample())
        >>> observations.shape, infos["cost"].shape
        ((256, 5), (256,))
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
        self.num_envs = whole_number("num_envs", num_envs, 1)
        limit = math.inf if max_episode_steps is None or max_episode_steps == -1 else max_episode_steps
        if not isinstance(limit, int | float | np.integer) or not limit >= 1:
            raise InputError(f"max_episode_steps is {brief(max_episode_steps)}; it must be 1 or more, or None.")
        mode = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        self.autoreset_mode = AutoresetMode(choose("autoreset_mode", mode, [each.value for each in AutoresetMode]))
        task = Task(scenario, actions, wait_buckets, observation, reward, reference_rate, registered_as, knowledge)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_action_space, self.single_observation_space = task.actions.space, task.observations.space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.step_limit = limit
        self._has_pending_restarts = False
        self._begin(task, self.num_envs, render_mode)
        self._draw_streams(self.np_random)
        self._all_present = np.ones((_INFO_KEYS, self.num_envs), dtype=bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode in every copy, or in those of `options["reset_mask"]`; at `options["state"]`, if given.

        Copy k takes `seed` + k, or entry k of a list. In a family, `options["scenario"]` is one pick as in `AoIEnv`,
        or a list with one for each copy. Returns the observations and the infos.
        """
        options = self._checked_options(options, ("reset_mask", "state"))
        chosen = np.asarray(options.get("reset_mask", self._all_present[0]))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"options['reset_mask'] must be a bool array of shape ({self.num_envs},).")
        picks = self._picks(chosen, options.get("scenario"))
        if self._streams_source is not self._np_random:
            self._follow_generator()
        if seed is not None and not self.unbroken_run:
            self._seed(seed, chosen)
        observations = self._start_episodes(chosen, options.get("state"), picks)
        figures, events = np.zeros((FIGURES, self.num_envs)), np.full(self.num_envs, RESET, dtype=np.int64)
        return self.task.observations.present(observations), self._infos(figures, events, self._all_present & chosen)

    def _seed(self, seed: int | Sequence[int | None], chosen: Bools) -> None:
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            self._streams_source, self._is_copy = self.np_random, False
            seed = range(int(seed), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed has {len(seed)} entries; it must have one for each of the {self.num_envs} envs.")
        seeds = {copy: int(own) for copy, own in enumerate(seed) if own is not None and chosen[copy]}
        self._streams[list(seeds)] = [new_streams(seeding.np_random(own)[0], 1)[0] for own in seeds.values()]
        self._forget_running_rate(list(seeds))

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Take one decision in every copy. Invalid `actions` raise `InputError`, and leave the state as it was."""
        copies, state = self.num_envs, self._state
        if not self._has_started:
            raise ResetNeeded("call reset before step")
        if self.autoreset_mode is AutoresetMode.DISABLED and state["episode_step"].max() >= self.step_limit:
            raise ResetNeeded("autoreset is disabled and an env was truncated; reset it with options['reset_mask']")
        waits, masks = self.task.actions.decode(actions, copies)
        if self._streams_source is not self._np_random:
            self._follow_generator()
        before = state.copy() if self._needs_transitions else None
        observations, figures = np.empty(self._observation_shape, np.float32), np.empty((FIGURES, copies))
        events, truncated = np.empty(copies, np.int64), np.empty(copies, bool)
        arguments = self._setup, state, self._streams, waits, masks, (observations, figures, events, truncated)
        kernel = self._step_kernel
        if kernel is None:
            kernel = self._step_kernel = for_types_of(step_all, *arguments)
        any_truncated = kernel(*arguments) > 0
        if self._has_pending_restarts and (self._assignment or self._knowledge):
            self._meet_networks(np.flatnonzero(events == RESET))  # The kernel has just restarted those copies.
        self._has_pending_restarts = any_truncated and self.autoreset_mode is AutoresetMode.NEXT_STEP
        if before is not None:
            self._after_step(Transition(before, state, waits, masks, figures[DURATION], figures[IMPULSE_COST], events))
            observations = self._with_knowledge(observations)
        if self._is_real:
            check_for_overflow(state)
        for copy, viewer in enumerate(self._viewers):
            viewer.record(state[copy], figures[DURATION, copy], events[copy])
        if any_truncated and self.autoreset_mode is AutoresetMode.SAME_STEP:
            infos = self._infos_with_finals(observations, figures, events, truncated)
            observations = self._start_episodes(truncated)
        else:
            infos = self._infos(figures, events, self._all_present.copy())
        return self.task.observations.present(observations), figures[REWARD], np.zeros(copies, bool), truncated, infos

    def get_network(self) -> list[Scenario]:
        """`AoIEnv.get_network`, for each copy."""
        self._check_started()
        return self._networks(np.arange(self.num_envs))

    def network_indices(self) -> Ints:
        """Internal: a view of each copy's place in the family."""
        return self._assignment.index if self._assignment else np.zeros(self.num_envs, dtype=np.int64)

    def get_state(self) -> States:
        """What the sender can see in each copy, as a batch of `States`."""
        return self._visible()

    def set_state(self, state: Any, seed: int | None = None) -> Any:
        """`AoIEnv.set_state` for a batch; one `state` serves all copies, each with draws of its own from `seed`."""
        return self.task.observations.present(self._set_state(state, seed))

    def action_masks(self) -> Bools:
        """`AoIEnv.action_masks`, with a row for each copy."""
        return self.task.actions.action_masks(self._visible())

    def carried_arrays(self) -> dict[str, Array]:
        """Internal: views of all that carries over from one step to the next, the drawn delays included."""
        arrays = {"state": self._state.view(float).reshape(self.num_envs, -1), "streams": self._streams.view(np.int64)}
        if self._assignment:
            arrays |= {"networks": self._assignment.index, "terms": self._assignment.terms}
        if self._knowledge:
            arrays |= self._knowledge.arrays()
        return arrays

    def render(self) -> Any:
        """Each copy's last 40 steps, in the form of `render_mode`."""
        return tuple(viewer.render() for viewer in self._viewers) if self._viewers else None

    def _infos_with_finals(self, observations: Array, figures: Floats, events: Ints, ended: Bools) -> dict[str, Any]:
        """In the mode SameStep, a copy that has ended reports its reset, and its last step under other keys."""
        final_observations = np.full(self.num_envs, None, dtype=object)
        for copy in np.flatnonzero(ended).tolist():
            final_observations[copy] = self.task.observations.present(observations[copy])
        return self._infos(figures * ~ended, events * ~ended, self._all_present.copy()) | {
            "final_obs": final_observations,
            "_final_obs": ended.copy(),
            "final_info": self._infos(figures * ended, events * ended, self._all_present & ended),
            "_final_info": ended.copy(),
        }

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
        if self._has_penalty:
            infos["penalty_area"], infos["_penalty_area"] = figures[PENALTY_AREA], present[0].copy()
        if self._budget:
            infos["excess_samples"] = (events == SEND) - self._budget * figures[DURATION]
            infos["_excess_samples"] = present[0].copy()
        return infos
