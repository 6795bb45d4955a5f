"""Pydantic's validation errors, reworded to say where, what, and how to mend it."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from aoi_env.base.errors import InputError, brief, suggest

_MOST_PROBLEMS = 3  # In one message. Later ones often follow from the first.
# What a value must be, by pydantic's type of error.
_RULES = {
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "below {lt:g}",
    "less_than_equal": "at most {le:g}",
    "finite_number": "a finite number",
    "float_parsing": "a number, with a point for decimals",
    "float_type": "a number",
    "tuple_type": "a list",
    "model_attributes_type": "a table of keys",
    "literal_error": "{expected}",
}


def explain(
    error: ValidationError, where: object, schema: type[BaseModel], tagged: Mapping[str, type[BaseModel]] | None = None
) -> InputError:
    """The first problems of `error`. `tagged` maps the tags of a union to their schemas. Lists count from 1."""
    # An unknown key comes first: it is often the misspelling of one that is reported as missing.
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    # A list whose only entry is invalid is also reported as too short, which would mislead.
    telling = [problem for problem in problems if not (problem["type"] == "too_short" and problem["input"])]
    sentences = [_sentence(problem, schema, tagged or {}) for problem in (telling or problems)[:_MOST_PROBLEMS]]
    return InputError(f"{where}: {' '.join(sentences)}")


def _locate(
    steps: Sequence[int | str], schema: type[BaseModel], tagged: Mapping[str, type[BaseModel]]
) -> tuple[str, type[BaseModel]]:
    """The place as a user would write it, such as routes[2].std, and the schema that holds there."""
    place, after_index = "", False
    for step in steps:
        if isinstance(step, int):
            place += f"[{step + 1}]"
        elif after_index and step in tagged:  # Pydantic puts a union's tag in the path, though it is no key.
            schema = tagged[step]
        else:
            place += f".{step}"
        after_index = isinstance(step, int)
    return place.lstrip("."), schema


def _sentence(problem: Any, schema: type[BaseModel], tagged: Mapping[str, type[BaseModel]]) -> str:
    place, schema = _locate(problem["loc"], schema, tagged)
    kind, context = problem["type"], problem.get("ctx", {})
    if kind == "extra_forbidden":
        return f"{place} is not a known key. {suggest(str(problem['loc'][-1]), schema.model_fields)}"
    if kind == "missing":
        return f"{place} is missing; add it."
    if kind == "union_tag_not_found":
        return f"{place}.law is missing. {suggest('', tagged)}"
    if kind == "union_tag_invalid":
        return f"{place}.law is {brief(context['tag'])}. {suggest(context['tag'], tagged)}"
    if kind == "too_long":
        return f"{place} has too many entries; the limit is {context['max_length']}."
    if kind == "too_short":
        return f"{place} is empty; it needs at least one entry."
    if kind == "value_error":
        return f"{place} {context['error']}".strip().rstrip(".") + "."
    rule = f"it must be {_RULES[kind].format(**context)}" if kind in _RULES else problem["msg"].lower()
    return f"{place or 'the content'} is {brief(problem['input'])}; {rule}."
