"""An AoI env while it is scored: one unbroken run, whatever resets the wrappers around it ask for.

The user's wrappers hold the env itself, so nothing can be put between them and it. Instead the env becomes an instance
of a subclass for that time. The env's own code knows nothing of this.
"""

import copy
import math
from functools import cache
from typing import Any, NoReturn

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.core import Core
from aoi_env.kernel.state import IDLE, RESET, SEND
from aoi_env.scenarios.support import Feature
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.knowledge import Transition

PLANS_IN_THE_ENV = (
    "so its trial steps cannot be told from real ones, and it cannot be scored. "
    "Let a planner try its moves on a copy.deepcopy of the env, and call set_state on that copy."
)
_CHANGED_IN_PLACE = ("_state", "_streams", "_assignment", "_knowledge")


def has_one_episode(env: Core) -> bool:
    """In a family, an episode is one network, and it lasts until the horizon."""
    return Feature.FAMILY in env.scenario.features


class UnbrokenRun(Core):
    """A reset ignores its seed and its options, and keeps the network, the age and the packets under way. All else
    starts afresh, as in a plain reset. Every step goes to the `recorder`."""

    plain_class: Any
    recorder: Any
    _held_before: dict[str, Any]
    _part_weights: Floats  # Empty if no route has a memory.
    _is_inherited: Any  # [lane, route]: whether its packet is from before the parts were drawn. None if none is.

    @staticmethod
    def enter(env: Any, recorder: Any) -> None:
        """The generator is not copied, so `begin_run` must seed the env before it is used."""
        before = vars(env) | {name: copy.deepcopy(getattr(env, name)) for name in _CHANGED_IN_PLACE}
        vars(env).update(recorder=recorder, _held_before=before)
        env.__class__ = _unbroken_subclass(env.__class__)

    def leave(self) -> None:
        """Put back all that the env held."""
        self.__class__, self.__dict__ = self.plain_class, self._held_before
        self._prepare_kernels()
        self._restart_viewers()

    def begin_run(self, seed: int, options: dict[str, Any] | None) -> None:
        """The one real reset."""
        unbroken_class, self.__class__ = type(self), self.plain_class
        self._part_weights, self._is_inherited = self.scenario.part_weights, None
        if has_one_episode(self) and self._episode_options:  # A vector env has a step limit of its own.
            self.step_limit, self._episode_options = math.inf, self._episode_options | {"step_limit": math.inf}
        try:
            self._prepare_kernels()
            self.reset(seed=seed, options=options)  # type: ignore[attr-defined]
        finally:
            self.__class__ = unbroken_class
            self._prepare_kernels()

    def set_clocks(self, clocks: Floats) -> None:
        """Move each lane to another time of the replayed traces. The packets under way keep their delays."""
        self._state["clock"] = clocks

    def beliefs(self) -> Floats:
        return self._state["belief"]

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A planner's copy is a plain env."""
        return object.__new__, (self.plain_class,), self.__getstate__() | {"recorder": None, "_held_before": None}

    def _prepare_kernels(self) -> None:
        super()._prepare_kernels()
        self._setup, self._needs_transitions = self._kernel_setup(continuing=True), True

    def _seed(self, seed: Any, chosen: Bools) -> None:
        pass

    def _start_episodes(self, chosen: Bools, start: Any = None, picks: Any = None) -> Array:
        if self._part_weights.size:
            self._draw_parts(np.flatnonzero(chosen))
        return super()._start_episodes(chosen)

    def _meet_networks(self, lanes: Ints, picks: Any = None) -> None:
        if self._knowledge:
            self._knowledge.begin(lanes, self._networks(lanes))

    def _draw_parts(self, lanes: Ints) -> None:
        """The routes get new parts, of which the sender knows nothing."""
        state, weights = self._state, self._part_weights
        levels = self.np_random.random((len(lanes), len(weights), 1))
        state["part"][lanes], state["belief"][lanes] = np.argmax(levels < weights.cumsum(axis=1), axis=2), weights
        if self._is_inherited is None:
            self._is_inherited = np.zeros(state["delay"].shape, dtype=bool)
        self._is_inherited[lanes] = state["delay"][lanes] < IDLE

    def _ignore_inherited_packets(self, step: Transition) -> None:
        """They tell nothing of the new parts."""
        np.copyto(self._state["belief"], self._part_weights, where=self._is_inherited[..., None])
        is_replaced = to_activation(np.where(step.event == SEND, step.mask, 0), self.task.routes)
        self._is_inherited &= (self._state["delay"] < IDLE) & ~is_replaced
        if not self._is_inherited.any():
            self._is_inherited = None

    def _after_step(self, transition: Transition) -> None:
        if self._is_inherited is not None:
            self._ignore_inherited_packets(transition)
        self.recorder.on_step(transition)
        super()._after_step(transition)
        if self._part_weights.size and np.any(is_restarted := transition.event == RESET):  # Within the kernel.
            self._draw_parts(np.flatnonzero(is_restarted))

    def _set_state(self, state: Any, seed: int | None) -> NoReturn:
        raise InputError(f"the agent or a wrapper calls set_state on the env that is being scored, {PLANS_IN_THE_ENV}")


@cache
def _unbroken_subclass(plain_class: type) -> type:
    return type(plain_class.__name__, (UnbrokenRun, plain_class), {"plain_class": plain_class})
