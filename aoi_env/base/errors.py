"""The error that every kind of bad input raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A scenario, file, action or setting is invalid. The message says where, what, and how to mend it."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, if there is one, and lists them all."""
    known = list(choices)
    close = difflib.get_close_matches(word, known, n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"The choices are {', '.join(known)}."


def brief(value: object, limit: int = 60) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."
