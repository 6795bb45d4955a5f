"""Calls a user's agent as it comes, and gives it what it asks for."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_env.base.errors import InputError

_FOR_FUNCTIONS = {"episode_start", "action_masks"}  # A plain function gets these if it names them.
_FOR_PREDICT = {"state", "episode_start", "deterministic"}  # A `predict` gets these if it names them, or takes any.


def has_discrete_actions(space: Any) -> bool:
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete)


def _parameters(function: Callable[..., Any]) -> tuple[set[str], bool]:
    """The names of its parameters after the observation, and whether it takes any keyword."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Compiled code need not have a signature.
        return set(), False
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return {parameter.name for parameter in parameters[1:]}, takes_any


def _holds_a_state(answer: Any, action_space: Any, copies: int) -> bool:
    """Whether `predict` gave an action and a recurrent state. An action alone may be a pair too."""
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        return False
    first, second = answer
    if second is None or isinstance(action_space, spaces.Dict):
        return True
    if isinstance(action_space, spaces.Tuple):  # Its parts are the waits and the activation vectors.
        return isinstance(first, tuple | list) and len(first) == 2 and np.ndim(first[1]) > 0
    return math.prod(np.shape(first)) == copies * math.prod(action_space.shape)


def _as_batch_of_one(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: _as_batch_of_one(part) for key, part in observation.items()}
    return np.asarray(observation)[None]


class AgentCaller:
    """An object with `predict`, or a function of the observation, behind one way of calling it.

    Args:
        action_space: That of one copy.
        has_masks: Whether there are action masks to offer to a `predict` that takes any keyword.
    """

    def __init__(self, agent: Any, action_space: Any, deterministic: bool, has_masks: bool) -> None:
        if getattr(agent, "__name__", None) == "predict" and hasattr(agent, "__self__"):
            agent = agent.__self__
        self._has_predict = hasattr(agent, "predict")
        if not (self._has_predict or callable(agent)):
            raise InputError(
                f"agent is a {type(agent).__name__}; it must have predict, or be a function of the observation."
            )
        if not deterministic and getattr(agent, "use_sde", False):
            raise InputError(
                "the agent explores with gSDE, whose noise predict never draws afresh, so one draw would decide the "
                "score. Use deterministic=True, or a function that calls model.policy.reset_noise as training does."
            )
        self._function = agent.predict if self._has_predict else agent
        self._action_space, self._deterministic = action_space, deterministic
        named, takes_any = _parameters(self._function)
        self._keywords = named & _FOR_FUNCTIONS
        if self._has_predict:
            self._keywords |= _FOR_PREDICT if takes_any else named & _FOR_PREDICT
        # A `predict` that forwards its keywords may lead to a model that takes masks, or to one that does not.
        self._tries_masks = self._has_predict and takes_any and has_masks and "action_masks" not in named
        # The first call settles these.
        self._returns_state: bool | None = None
        self._needs_batch = False

    def __call__(
        self, observation: Any, copies: int | None, masks: Callable[[], Any], **memory: Any
    ) -> tuple[Any, Any]:
        """The action and the recurrent state. `memory` may hold `state` and `episode_start`.

        `copies` is the size of the batch, or None for one observation.
        """
        if not self._has_predict and not self._keywords:
            return self._function(observation), None
        if self._returns_state is None:
            answer = self._first_call(observation, copies, masks, memory)
            self._returns_state = self._has_predict and _holds_a_state(answer, self._action_space, copies or 1)
        else:
            answer = self._call(observation, masks, memory)
        action, state = answer if self._returns_state else (answer, None)
        return (action[0] if self._needs_batch else action), state

    def _call(self, observation: Any, masks: Callable[[], Any], memory: dict[str, Any]) -> Any:
        offered = memory | {"deterministic": self._deterministic}
        keywords = {name: value for name, value in offered.items() if name in self._keywords}
        if "action_masks" in self._keywords:
            keywords["action_masks"] = masks()
        return self._function(_as_batch_of_one(observation) if self._needs_batch else observation, **keywords)

    def _first_call(
        self, observation: Any, copies: int | None, masks: Callable[[], Any], memory: dict[str, Any]
    ) -> Any:
        if self._tries_masks:
            self._keywords.add("action_masks")
            try:
                return self._call(observation, masks, memory)
            except TypeError as error:
                if "action_masks" not in str(error):
                    raise
                self._keywords.remove("action_masks")
        try:
            return self._call(observation, masks, memory)
        except Exception:
            if copies is None and self._has_predict:  # Some, as d3rlpy's, take batches only.
                self._needs_batch = True
                with suppress(Exception):
                    return self._call(observation, masks, memory)
            raise
