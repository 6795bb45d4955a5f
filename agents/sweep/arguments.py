"""Which parameter of a user's learner gets the scenario, the budget of steps, the seed and the folder."""

from collections.abc import Callable
from functools import partial
from inspect import Parameter
from pathlib import Path
from typing import Any

from aoi_env.base.signatures import signature_of

_BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def bound_call(
    function: Callable[..., Any], values: dict[str, Any], folder: Path, options: dict[str, Any]
) -> Callable[[], Any]:
    """The call of a learner. `values` holds its scenario, steps and seed, in that order.

    Each value goes to the parameter of its name. The others go, in order, to the first parameters that are left.

    Raises:
        TypeError: If the function cannot take them, or if a value would go to a parameter that is not meant for it.
    """
    signature = signature_of(function)
    parameters = signature.parameters
    keywords = ({"folder": folder} if "folder" in parameters else {}) | options
    if repeated := sorted(values.keys() & options.keys()):
        raise TypeError(f"--set cannot give {repeated[0]}")
    positional = [name for name, parameter in parameters.items() if parameter.kind in _BY_POSITION]
    free = [name for name in positional if name not in values and name not in keywords]
    unnamed = [role for role in values if role not in parameters]
    receivers = {role: role for role in values} | dict(zip(unnamed, free, strict=False))

    takes_more = any(parameter.kind is Parameter.VAR_POSITIONAL for parameter in parameters.values())
    first_three = (positional + unnamed[len(free) :] * takes_more)[: len(values)]
    is_usual_order = first_three == list(receivers.values())
    for role in unnamed[: len(free)]:
        if not _may_receive(parameters[receivers[role]], role, is_usual_order):
            raise TypeError(f"its parameter {receivers[role]} would get the {role}; name one of them `{role}`")

    keywords |= {receivers[role]: value for role, value in values.items()}
    position_only = [name for name in positional if parameters[name].kind is Parameter.POSITIONAL_ONLY]
    # In the usual order we pass them by position, since a decorator's wrapper may take them in no other way.
    arguments = [keywords.pop(name) for name in (first_three if is_usual_order else position_only) if name in keywords]
    signature.bind(*arguments, **keywords)
    return partial(function, *arguments, **keywords)


def _may_receive(parameter: Parameter, role: str, is_usual_order: bool) -> bool:
    """Whether a parameter of another name can be taken to mean the scenario, the steps or the seed."""
    suggested = [each for each, word in (("steps", "step"), ("seed", "seed")) if word in parameter.name.lower()]
    if suggested and role not in suggested:
        return False
    if parameter.default is Parameter.empty:
        return True
    # One with a default may be a hyperparameter, as in `learn(scenario, seed, width=64)` or `lr=0.001`.
    is_fraction = isinstance(parameter.default, float) and not parameter.default.is_integer()
    return is_usual_order and not is_fraction
