"""What each number of a scenario measures. Rescaling, scans and the frontier follow from this table."""

from collections.abc import Callable
from typing import Any, Literal

from aoi_env.laws.parametric import Table

Quantity = Literal["time", "rate", "price", "plain"]

# By key, in a scenario, a law, a penalty or a battery. In a unit of time that is c times smaller, a time is c times
# larger, a rate c times smaller, and a plain number the same.
# A price is in the penalty's unit times the time's.
# A scipy law's own parameters have no marks, so they are never converted.
KEYS: dict[Quantity, set[str]] = {
    "time": {"shift", "mean", "std", "scale", "low", "high", "value", "memory", "interval", "clock_scale"}
    | {"limit", "ages"},
    "rate": {"max_sampling_rate", "rate", "recharge_rate"},
    "price": {"sampling_cost", "transmission_cost", "preemption_cost"},
    "plain": {"loss", "weight", "shape", "exponent", "values", "resolution", "capacity"},
}
FOR_READING = {"column", "lost", "part"}  # These numbers only tell how to read a trace's file.


def converted(content: Any, quantity: Quantity, convert: Callable[[float], float], key: str = "") -> Any:
    """A scenario, or its part under `key`, with `convert` applied to each number of this quantity, unchecked."""
    if isinstance(content, Table):
        return content.model_copy(update={name: converted(each, quantity, convert, name) for name, each in content})
    if type(content) is tuple:
        return tuple(converted(each, quantity, convert, key) for each in content)
    return convert(content) if key in KEYS[quantity] and content is not None else content
