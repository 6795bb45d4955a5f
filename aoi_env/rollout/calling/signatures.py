"""How an agent is meant to be called, as far as its code shows that."""

import inspect
from collections.abc import Callable
from functools import partial
from inspect import Parameter
from typing import Any, NamedTuple

from aoi_env.base.errors import InputError
from aoi_env.base.signatures import signature_of

_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


class Signature(NamedTuple):
    function: Callable[..., Any]  # What is called.
    at_work: Callable[..., Any]  # The function that does the work, such as a torch module's `forward`.
    owner: Any  # The object whose attributes may hold a memory.
    method: str | None  # The owner's method that does the work.
    observation: str | None  # The name of the first parameter.
    parameters: dict[str, Parameter]  # The others, but for *args and **kwargs.
    fixed: dict[str, Any]  # The keywords that a `partial` has set.
    takes_any: bool  # Whether it has **kwargs.
    is_readable: bool

    def names(self, keyword: str) -> bool:
        return keyword in self.parameters and self.parameters[keyword].kind is not Parameter.POSITIONAL_ONLY

    def takes(self, keyword: str) -> bool:
        return self.names(keyword) or (self.takes_any and keyword != self.observation)

    def requires(self, name: str) -> bool:
        return name in self.parameters and self.parameters[name].default is Parameter.empty

    def other_methods(self) -> list[str]:
        """The owner's public ones."""
        public = (name for name in dir(type(self.owner)) if not name.startswith("_") and name != self.method)
        return [name for name in public if inspect.isfunction(inspect.getattr_static(self.owner, name, None))]


def _read(function: Callable[..., Any]) -> list[Parameter] | None:
    try:
        return list(signature_of(function).parameters.values())
    except (TypeError, ValueError):  # Compiled code need not have a signature.
        return None


def _at_work(function: Callable[..., Any]) -> tuple[Callable[..., Any], Any, str | None]:
    """The function that has the real signature, its owner and its name there. A torch module's call only passes on."""
    if isinstance(function, partial):
        inner, owner, method = _at_work(function.func)
        return partial(inner, *function.args, **function.keywords), owner, method
    if inspect.ismethod(function):
        return function, function.__self__, function.__name__
    if hasattr(function, "forward") and all(parameter.kind in _VARIADIC for parameter in _read(function) or ()):
        return function.forward, function, "forward"
    return function, function, None


def signature_of_agent(agent: Any) -> Signature:
    """Of an object's `predict`, or else of the agent itself."""
    function = getattr(agent, "predict", agent)
    if not callable(function):
        raise InputError(
            f"agent is a {type(agent).__name__}; it must have predict, or be a function of the observation."
        )
    at_work, owner, method = _at_work(function)
    if function is not agent:
        owner, method = agent, "predict"
    parameters = _read(at_work)
    first, others = (parameters[0].name, parameters[1:]) if parameters else (None, [])
    return Signature(
        function,
        at_work,
        owner,
        method,
        observation=first,
        parameters={each.name: each for each in others if each.kind not in _VARIADIC},
        fixed=at_work.keywords if isinstance(at_work, partial) else {},
        takes_any=any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters or ()),
        is_readable=parameters is not None,
    )
