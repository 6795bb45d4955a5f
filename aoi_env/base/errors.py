"""The error that every kind of bad input raises, and the checks that many arguments share."""

import difflib
import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np


class InputError(ValueError):
    """A scenario, file, action or setting is invalid. The message says where, what, and how to mend it."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, if there is one, and lists them all."""
    known = list(choices)
    close = difflib.get_close_matches(word, known, n=1)
    listing = f"The choices are {', '.join(known)}."
    return f"Did you mean {close[0]}? {listing}" if close else listing


def brief(value: object, limit: int = 60) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def whole_number(field: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int. A float such as 1e6 will do."""
    is_whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if not (is_whole and least <= value <= most):
        limit = "up" if most == math.inf else f"to {most:,}"
        raise InputError(f"{field} is {brief(value)}; it must be a whole number from {least} {limit}.")
    return int(value)


def choose(field: str, value: object, choices: Collection[str]) -> str:
    """`value`, if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{field} is {brief(value)}. {suggest(str(value), choices)}")
    return value
