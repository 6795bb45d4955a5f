"""An AoI env while it is scored: one unbroken run, whatever resets the wrappers around it ask for.

The user's wrappers hold the env itself, so nothing can be put between them and it. Instead the env becomes an instance
of a subclass for that time. The env's own code knows nothing of this.
"""

import copy
from functools import cache
from typing import Any, NoReturn

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.core import Core
from aoi_env.spaces.knowledge import Transition

PLANS_IN_THE_ENV = (
    "so its trial steps cannot be told from real ones, and it cannot be scored. "
    "Let a planner try its moves on a copy.deepcopy of the env, and call set_state on that copy."
)
_CHANGED_IN_PLACE = ("_state", "_streams", "_assignment", "_knowledge")


class UnbrokenRun(Core):
    """A reset ignores its seed and its options: the next episode starts in the network and the state in which the last
    one ended. Every step goes to the `recorder`."""

    plain_class: Any
    recorder: Any
    _held_before: dict[str, Any]
    _keeps_estimates: bool  # Whether the estimates in the observation outlast a reset too.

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

    def begin_run(self, seed: int, options: dict[str, Any] | None, keeps_estimates: bool) -> None:
        """The one real reset."""
        unbroken_class, self.__class__, self._keeps_estimates = type(self), self.plain_class, keeps_estimates
        try:
            self._prepare_kernels()
            self.reset(seed=seed, options=options)  # type: ignore[attr-defined]
        finally:
            self.__class__ = unbroken_class
            self._prepare_kernels()

    def set_clocks(self, clocks: Floats) -> None:
        """Move each lane to another time of the replayed traces. The packets under way keep their delays."""
        self._state["clock"] = clocks

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A planner's copy is a plain env."""
        return object.__new__, (self.plain_class,), self.__getstate__() | {"recorder": None, "_held_before": None}

    def _prepare_kernels(self) -> None:
        super()._prepare_kernels()
        self._setup, self._needs_transitions = self._kernel_setup(continuing=True), True

    def _seed(self, seed: Any, chosen: Bools) -> None:
        pass

    def _start_episodes(self, chosen: Bools, start: Any = None, picks: Any = None) -> Array:
        return super()._start_episodes(chosen)

    def _meet_networks(self, lanes: Ints, picks: Any = None) -> None:
        if self._knowledge and not self._keeps_estimates:
            self._knowledge.begin(lanes, self._networks(lanes))

    def _after_step(self, transition: Transition) -> None:
        self.recorder.on_step(transition)
        super()._after_step(transition)

    def _set_state(self, state: Any, seed: int | None) -> NoReturn:
        raise InputError(f"the agent or a wrapper calls set_state on the env that is being scored, {PLANS_IN_THE_ENV}")


@cache
def _unbroken_subclass(plain_class: type) -> type:
    return type(plain_class.__name__, (UnbrokenRun, plain_class), {"plain_class": plain_class})
