"""Calls a user's agent. It gets the arguments that we know by name, and the user is warned of any others."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import cached_property, partial
from itertools import combinations
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from aoi_env.base.errors import InputError, brief
from aoi_env.rollout.calling.models import USE_EVALUATE
from aoi_env.rollout.calling.signatures import Signature, signature_of_agent
from aoi_env.rollout.calling.snapshots import Snapshot
from aoi_env.rollout.calling.torch_modules import (
    eval_mode,
    is_tensor,
    is_written_for_arrays,
    layers_in_training,
    map_parts,
    module_behind,
    tensor_maker,
    to_array,
    without_gradients,
)
from aoi_env.rollout.calling.user_warnings import warn_user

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


def _as_batch_of_one(array: Any) -> Any:
    return array[None] if is_tensor(array) else np.asarray(array)[None]


def _first_array(observation: Any) -> Any:
    return _first_array(next(iter(observation.values()))) if isinstance(observation, dict) else observation


def _in_kind_of(observation: Any, flags: Any) -> Any:
    """Torch mixes with no other arrays, so an agent that observes tensors gets its flags as a tensor."""
    array = _first_array(observation)
    return array.new_tensor(flags).bool() if is_tensor(array) and isinstance(flags, np.ndarray) else flags


class _Form(NamedTuple):
    """One way to hand an observation to the agent."""

    as_tensors: bool = False
    flags_as_tensors: bool = False  # The action masks and `episode_start`.
    without_gradients: bool = False
    as_batch: bool = False  # Whether one observation goes as a batch of one, as d3rlpy or a BatchNorm needs it.


def _forms(signature: Signature, is_module: bool, copies: int | None) -> list[_Form]:
    """Those that the agent may need, the likeliest first."""
    forms = [_Form()]
    if is_module:
        with_tensors = [_Form(as_tensors=True, flags_as_tensors=True)]
        if copies in (None, 1):  # NumPy would take a tensor of one flag for the index 0 or 1, without any error.
            with_tensors.insert(0, _Form(as_tensors=True))
        forms = [*forms, *with_tensors] if is_written_for_arrays(signature.at_work) else [*with_tensors, *forms]
        # The last resort is with gradients, for a module that learns as it acts.
        forms = [*(form._replace(without_gradients=True) for form in forms), *forms]
    if copies is None and (is_module or signature.method == "predict"):
        forms = [each for form in forms for each in (form, form._replace(as_batch=True))]
    return forms


class AgentCaller:
    """Gives one way to call any agent: an object with `predict`, a torch module, or a function of the observation.

    If we cannot tell that it is called as it is meant to be, we warn and go on. A parameter that we do not know may
    well be meant to keep its default.

    Args:
        action_space: That of one copy.
        has_masks: Whether there are action masks to offer to an agent that takes any keyword.
        has_memory: Whether the calls come with a `state` and an `episode_start`. Those of a policy do not.
    """

    def __init__(self, agent: Any, action_space: Any, deterministic: bool, has_masks: bool, has_memory: bool) -> None:
        self._signature = signature = signature_of_agent(agent)
        if not deterministic and signature.method == "predict" and getattr(signature.owner, "use_sde", False):
            raise InputError(
                "the agent explores with gSDE, whose noise predict never draws afresh, so one draw would decide the "
                "score. Use deterministic=True, or a function that calls model.policy.reset_noise as training does."
            )
        self._callee = "agent.predict" if hasattr(agent, "predict") else "agent"
        self._action_space, self._deterministic, self._has_memory = action_space, deterministic, has_memory
        self._module = module_behind(agent)
        withheld = signature.fixed.keys() & {"state", "deterministic"} | set(() if has_memory else _MEMORY)
        if not (has_masks or signature.names("action_masks")):
            withheld.add("action_masks")
        self._offered = [name for name in _KNOWN if signature.takes(name) and name not in withheld]
        self._calls = 0
        # The first call settles these.
        self._keywords = set(self._offered)
        self._form = _Form()
        self._returns_state = False
        self._attributes: Snapshot | None = None

    def __call__(
        self, observation: Any, copies: int | None, masks: Callable[[], Any], **memory: Any
    ) -> tuple[Any, Any]:
        """The action and the recurrent state. `memory` may hold `state` and `episode_start`.

        `copies` is the size of the batch, or None for one observation.
        """
        call = partial(self._call, observation, masks, memory)
        if self._calls:
            answer = self._later_call(call, copies)
        else:
            with layers_in_training() if self._module is None else nullcontext(set[str]()) as layers:
                answer = self._first_call(call, copies)
            if layers and self._deterministic:
                warn_user(
                    f"the agent calls {' and '.join(sorted(layers))} in training mode, so its score is not that of the "
                    "network in eval mode, and scoring may change it. Call eval() on the network, or score the module "
                    "itself or a method of it, which we call in eval mode."
                )
            self._check_first_answer(answer, copies)
        self._calls += 1
        if self._attributes and self._calls == _WATCHED_CALLS:
            self._check_attributes(self._attributes)
        action, state = answer if self._returns_state else (answer, None)
        if self._module is not None and not is_tensor(_first_array(observation)):
            action = map_parts(to_array, action)
        return (map_parts(itemgetter(0), action) if self._form.as_batch else action), state

    def _call(self, observation: Any, masks: Callable[[], Any], memory: dict[str, Any]) -> Any:
        signature, form, keywords = self._signature, self._form, {}
        given = map_parts(self._to_tensor, observation) if form.as_tensors else observation
        model_for_flags = given if form.flags_as_tensors else observation
        for name in self._keywords:
            if name == "action_masks":
                is_torch = form.flags_as_tensors or signature.method == "forward"
                keywords[name] = _in_kind_of(model_for_flags, masks()) if is_torch else masks()
            elif name == "episode_start":
                keywords[name] = _in_kind_of(model_for_flags, memory[name])
            elif name == "deterministic":
                keywords[name] = self._deterministic
            elif memory[name] is not None or signature.requires(name) or not signature.names(name):
                keywords[name] = memory[name]  # Until the agent has returned a state, its own default stands.
        if form.as_batch:
            given = map_parts(_as_batch_of_one, given)
        if self._module is None:
            return signature.function(given, **keywords)
        with eval_mode(self._module), without_gradients() if form.without_gradients else nullcontext():
            return signature.function(given, **keywords)

    @cached_property
    def _to_tensor(self) -> Callable[[Any], Any]:
        return tensor_maker(self._module)

    def _later_call(self, call: Callable[[], Any], copies: int | None) -> Any:
        """A module may have accepted the wrong kind of array until it reached another branch of its code."""
        try:
            return call()
        except Exception:
            failed = self._form
            for form in _forms(self._signature, self._module is not None, copies):
                if form != failed and form.as_batch == failed.as_batch:
                    self._form = form
                    with suppress(Exception):
                        return call()
            self._form = failed
            raise

    def _first_call(self, call: Callable[[], Any], copies: int | None) -> Any:
        """Find a call that works, with as many keywords as can be.

        No signature tells whether the agent takes tensors or batches, or which keywords pass through its **kwargs or a
        decorator. So we try, and the doubts below tell the user of any keyword that had to be left out.
        """
        failures: list[Exception] = []
        for keywords in self._keywords_to_try(failures):
            for form in _forms(self._signature, self._module is not None, copies):
                self._keywords, self._form = keywords, form
                try:
                    return call()
                except Exception as error:
                    failures.append(error)
        self._keywords = set(self._offered)
        missing = [name for name in self._not_given() if self._signature.requires(name)]
        if missing and isinstance(failures[0], TypeError):
            problem = f"the agent needs {' and '.join(missing)}, which it cannot be given"
            raise InputError(f"{problem}. {self._advice()}") from failures[0]
        # A TypeError may only mean that it was given a keyword too many, so another error says more.
        raise next((error for error in failures if not isinstance(error, TypeError)), failures[0])

    def _keywords_to_try(self, failures: list[Exception]) -> Iterator[set[str]]:
        """All that are offered. If that fails, the subsets of them, the largest first."""
        signature = self._signature
        yield set(self._offered)
        if any(isinstance(error, TypeError) for error in failures):
            optional = [name for name in self._offered if not signature.requires(name)]
        else:  # A function may refuse what it finds in its **kwargs with any error.
            optional = [name for name in self._offered if not signature.names(name) and signature.method != "predict"]
        for count in range(1, len(optional) + 1):
            for left_out in combinations(optional, count):
                yield set(self._offered) - set(left_out)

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
        self._check_it_has_chosen(answer[0] if self._returns_state else answer, copies or 1)
        has_state = self._returns_state and answer[1] is not None
        if doubts := [*self._doubts_of_parameters(), *self._doubts_of_memory(has_state)]:
            self._warn(doubts)
        elif not signature.names("episode_start") and signature.other_methods():  # One of them may clear a memory.
            self._attributes = Snapshot(signature.owner)

    def _check_it_has_chosen(self, action: Any, copies: int) -> None:
        """A Q-network gives a value for each action. Whether the best one is meant, or a draw, only the user knows."""
        space = self._action_space
        if has_discrete_actions(space) and hasattr(action, "shape"):
            choices = int(space.n if isinstance(space, spaces.Discrete) else space.nvec.sum())
            if choices > 1 and math.prod(action.shape) == copies * choices:
                raise InputError(
                    f"the agent gives {choices} numbers for each copy, which look like Q-values or logits, and no "
                    "action. Score a method that chooses, such as `def act(self, x): return self(x).argmax(-1)`."
                )

    def _doubts_of_parameters(self) -> Iterator[str]:
        signature = self._signature
        for name in self._left_over():
            if not signature.requires(name):
                yield f"its {name} stays {brief(signature.parameters[name].default)}"
        is_disguised = any(map(signature.requires, self._not_given()))  # Yet the call worked.
        has_refused = signature.takes_any and any(name in _OF_PREDICT for name in {*self._offered} - self._keywords)
        if is_disguised or has_refused or not signature.is_readable:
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
