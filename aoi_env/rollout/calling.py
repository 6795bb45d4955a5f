"""Calls a user's agent. It gets what we know, by name, and the user is told of all that is left over."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_env.base.errors import InputError, brief
from aoi_env.rollout.doubts import warn_user
from aoi_env.rollout.models import USE_EVALUATE
from aoi_env.rollout.signatures import signature_of
from aoi_env.rollout.snapshots import Snapshot

_MEMORY = ("state", "episode_start")
_OF_PREDICT = (*_MEMORY, "deterministic")  # The keywords of stable-baselines3.
_KNOWN = (*_OF_PREDICT, "action_masks")
_WATCHED_CALLS = 20  # An agent that keeps a memory in its attributes has changed them by then.


def has_discrete_actions(space: Any) -> bool:
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete)


def _holds_a_state(answer: Any, action_space: Any, copies: int) -> bool:
    """Whether the agent gave an action and a recurrent state. An action alone may be a pair too."""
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


def _in_kind_of(observation: Any, flags: Any) -> Any:
    """Torch mixes with no other arrays, so an agent that observes tensors gets a tensor."""
    if isinstance(observation, dict):
        return _in_kind_of(next(iter(observation.values())), flags)
    is_wanted = hasattr(observation, "new_tensor") and isinstance(flags, np.ndarray)
    return observation.new_tensor(flags).bool() if is_wanted else flags


class AgentCaller:
    """An object with `predict`, or a function of the observation, behind one way of calling it.

    A doubt is a warning and no refusal, since a parameter that is left over may well be meant to keep its default.

    Args:
        action_space: That of one copy.
        has_masks: Whether there are action masks to offer to an agent that takes any keyword.
        has_memory: Whether the calls come with a `state` and an `episode_start`. Those of a policy do not.
    """

    def __init__(self, agent: Any, action_space: Any, deterministic: bool, has_masks: bool, has_memory: bool) -> None:
        self._signature = signature = signature_of(agent)
        if not deterministic and signature.method == "predict" and getattr(signature.owner, "use_sde", False):
            raise InputError(
                "the agent explores with gSDE, whose noise predict never draws afresh, so one draw would decide the "
                "score. Use deterministic=True, or a function that calls model.policy.reset_noise as training does."
            )
        self._callee = "agent.predict" if hasattr(agent, "predict") else "agent"
        self._action_space, self._deterministic, self._has_memory = action_space, deterministic, has_memory
        withheld = signature.fixed.keys() & {"state", "deterministic"} | set(() if has_memory else _MEMORY)
        if not (has_masks or signature.names("action_masks")):
            withheld.add("action_masks")
        self._keywords = {name for name in _KNOWN if signature.takes(name)} - withheld
        self._calls = 0
        # The first call settles these.
        self._rejected: set[str] = set()
        self._returns_state = self._needs_batch = False
        self._attributes: Snapshot | None = None

    def __call__(
        self, observation: Any, copies: int | None, masks: Callable[[], Any], **memory: Any
    ) -> tuple[Any, Any]:
        """The action and the recurrent state. `memory` may hold `state` and `episode_start`.

        `copies` is the size of the batch, or None for one observation.
        """
        if self._calls:
            answer = self._call(observation, masks, memory)
        else:
            answer = self._first_call(observation, copies, masks, memory)
            self._check_first_answer(answer, copies)
        self._calls += 1
        if self._attributes and self._calls == _WATCHED_CALLS:
            self._check_attributes(self._attributes)
        action, state = answer if self._returns_state else (answer, None)
        return (action[0] if self._needs_batch else action), state

    def _call(self, observation: Any, masks: Callable[[], Any], memory: dict[str, Any]) -> Any:
        signature, keywords = self._signature, {}
        for name in self._keywords:
            if name == "action_masks":
                keywords[name] = _in_kind_of(observation, masks()) if signature.method == "forward" else masks()
            elif name == "episode_start":
                keywords[name] = _in_kind_of(observation, memory[name])
            elif name == "deterministic":
                keywords[name] = self._deterministic
            elif memory[name] is not None or signature.requires(name) or not signature.names(name):
                keywords[name] = memory[name]  # Until the agent has returned a state, its own default stands.
        return signature.function(_as_batch_of_one(observation) if self._needs_batch else observation, **keywords)

    def _first_call(
        self, observation: Any, copies: int | None, masks: Callable[[], Any], memory: dict[str, Any]
    ) -> Any:
        """Only a trial tells which keywords pass through **kwargs or a decorator, and whether it takes batches only."""
        failures = []
        while True:
            try:
                return self._call(observation, masks, memory)
            except Exception as error:
                if rejected := self._rejected_by(error):
                    self._keywords -= rejected
                    self._rejected |= rejected
                    continue
                failures.append(error)
            if self._needs_batch or copies is not None or self._signature.method != "predict":
                break
            self._needs_batch = True  # As with d3rlpy.
        missing = [name for name in self._not_given() if self._signature.requires(name)]
        if missing and isinstance(failures[0], TypeError):
            problem = f"the agent needs {' and '.join(missing)}, which it cannot be given"
            raise InputError(f"{problem}. {self._advice()}") from failures[0]
        raise failures[0]

    def _rejected_by(self, error: Exception) -> set[str]:
        signature = self._signature
        if isinstance(error, TypeError):
            named = self._keywords & set(re.findall(r"\w+", str(error)))
            if optional := {name for name in named if not signature.requires(name)}:
                return optional
        return set() if signature.method == "predict" else self._keywords - signature.parameters.keys()

    # What is left over.

    def _not_given(self) -> list[str]:
        return [name for name in self._signature.parameters if name not in {*self._keywords, *self._signature.fixed}]

    def _left_over(self) -> list[str]:
        """A policy has no memory to give, and a memoryless model takes it only for the sake of the form."""
        return [name for name in self._not_given() if self._has_memory or name not in _MEMORY]

    def _check_first_answer(self, answer: Any, copies: int | None) -> None:
        signature = self._signature
        may_return_state = signature.method == "predict" or bool(signature.parameters) or signature.takes_any
        self._returns_state = may_return_state and _holds_a_state(answer, self._action_space, copies or 1)
        has_state = self._returns_state and answer[1] is not None
        if doubts := [*self._doubts_of_parameters(), *self._doubts_of_memory(has_state)]:
            self._warn(doubts)
        elif not signature.names("episode_start") and signature.other_methods():  # One of them may clear a memory.
            self._attributes = Snapshot(signature.owner)

    def _doubts_of_parameters(self) -> Iterator[str]:
        signature = self._signature
        for name in self._left_over():
            if not signature.requires(name):
                yield f"its {name} stays {brief(signature.parameters[name].default)}"
        is_disguised = any(map(signature.requires, self._not_given()))  # Yet the call worked.
        if is_disguised or not signature.is_readable or (signature.takes_any and self._rejected & {*_OF_PREDICT}):
            yield "its real parameters cannot be read"
        # An agent without that parameter is taken to do as it should, unless it was expressly asked to sample.
        if "deterministic" not in self._keywords and signature.fixed.get("deterministic", True) != self._deterministic:
            yield f"deterministic={self._deterministic} does not reach it"

    def _doubts_of_memory(self, has_state: bool) -> Iterator[str]:
        if has_state and not ("state" in self._keywords and self._signature.names("state")):
            yield "it returns a state, or another second value, that it may never get back"
        elif has_state and "episode_start" not in self._keywords:
            yield "its state is never cleared, as it takes no episode_start"
        if callable(getattr(self._signature.owner, "reset", None)):
            yield "its reset is never called"

    def _check_attributes(self, after_first_call: Snapshot) -> None:
        self._attributes = None
        if after_first_call.has_changed():
            self._warn(["it keeps a memory in its attributes, which nothing clears when an episode starts"])

    def _warn(self, doubts: list[str]) -> None:
        warn_user(f"the agent may not be called as it is meant to be: {'; '.join(doubts)}. {self._advice()}")

    def _advice(self) -> str:
        if not self._has_memory:
            return f"A policy gives it only the observation, deterministic and action_masks. {USE_EVALUATE}"
        given = [name for name in _KNOWN if name in self._keywords and self._signature.names(name)]
        arguments = ["observation", *(f"{name}={name}" for name in given), *map("{}=...".format, self._left_over())]
        return (
            "Say how it is called, by scoring a function such as this in its place:\n\n"
            f"    def adapted(observation, {', '.join(dict.fromkeys([*_OF_PREDICT, *given]))}):\n"
            "        # episode_start has a flag for each copy. Where it is set, clear any memory of the agent.\n"
            f"        return {self._callee}({', '.join(arguments)})\n\n"
            "It returns the action; or the action and a state, which comes back as `state` and is None at first."
        )
