"""Pydantic's validation errors, reworded to say where, what, and how to mend it."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from aoi_env.base.errors import InputError, brief, suggest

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
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    # A list whose only entry is invalid is also reported as too short, which would mislead.
    problems = [p for p in problems if p["type"] != "too_short" or not p["input"]] or problems
    return InputError(f"{where}: " + " ".join(_sentence(p, schema, tagged or {}) for p in problems[:3]))


def _sentence(problem: Any, schema: type[BaseModel], tagged: Mapping[str, type[BaseModel]]) -> str:
    place, after_index = "", False
    for step in problem["loc"]:
        if after_index and step in tagged:
            schema = tagged[step]
        else:
            place += f"[{step + 1}]" if isinstance(step, int) else f".{step}"
        after_index = isinstance(step, int)
    place, kind, context = place.lstrip("."), problem["type"], problem.get("ctx", {})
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
