"""An AoI env while it is scored: one unbroken run, whatever resets the wrappers around it ask for.

The user's wrappers hold the env itself, so nothing can be put between them and it. The env is therefore handed an
`UnbrokenRun`, which it tells of each step and each reset.
"""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.core import Core
from aoi_env.kernel.state import IDLE, RESET, SEND
from aoi_env.scenarios.support import Feature
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.knowledge import Transition


def has_one_episode(env: Core) -> bool:
    """In a family, an episode is one network, and it lasts until the horizon."""
    return Feature.FAMILY in env.scenario.features


class UnbrokenRun:
    """Puts the env back at the end. On routes with a memory, it draws new parts at each reset."""

    def __init__(self, env: Any) -> None:
        self._env, self._saved = env, env.save_all()
        self._part_weights: Floats = env.scenario.part_weights  # Empty if no route has a memory.
        # [copy, route]: whether its packet was sent before the parts were drawn. None while there is no such packet.
        self._is_inherited: Bools | None = None

    def begin(self, seed: int, options: dict[str, Any] | None) -> None:
        """The one real reset."""
        self._is_inherited = None
        self._env.join_episodes(None, without_step_limit=has_one_episode(self._env))
        try:
            self._env.reset(seed=seed, options=options)
        finally:
            self._env.join_episodes(self)

    def end(self) -> None:
        self._env.restore_all(self._saved)

    def set_clocks(self, clocks: Floats) -> None:
        """Move each copy to another time of the replayed traces. The packets under way keep their delays."""
        self._env.records["clock"] = clocks

    def on_reset(self, copies: Ints) -> None:
        """The routes get new parts, of which the sender knows nothing."""
        state, weights = self._env.records, self._part_weights
        if not weights.size:
            return
        levels = self._env.np_random.random((len(copies), len(weights), 1))
        state["part"][copies], state["belief"][copies] = np.argmax(levels < weights.cumsum(axis=1), axis=2), weights
        if self._is_inherited is None:
            self._is_inherited = np.zeros(state["delay"].shape, dtype=bool)
        self._is_inherited[copies] = state["delay"][copies] < IDLE

    def on_step(self, transition: Transition) -> None:
        if self._is_inherited is not None:
            self._ignore_inherited_packets(self._is_inherited, transition)
        if self._part_weights.size and np.any(is_restarted := transition.event == RESET):  # Within the kernel.
            self.on_reset(np.flatnonzero(is_restarted))

    def _ignore_inherited_packets(self, is_inherited: Bools, step: Transition) -> None:
        """They tell nothing of the new parts."""
        state = self._env.records
        np.copyto(state["belief"], self._part_weights, where=is_inherited[..., None])
        is_replaced = to_activation(np.where(step.event == SEND, step.mask, 0), self._env.task.routes)
        is_inherited &= (state["delay"] < IDLE) & ~is_replaced
        if not is_inherited.any():
            self._is_inherited = None
