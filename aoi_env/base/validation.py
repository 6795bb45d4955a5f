"""Pydantic's validation errors, reworded to say where, what, and how to mend it."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from aoi_env.base.errors import InputError, brief, suggest

_MOST_PROBLEMS = 3  # In one message. Later ones often follow from the first.
_MISSPELT = 0.85  # A key that is so like a known one, by difflib's measure, is taken for a slip of the pen.
# What a value must be, by pydantic's type of error.
_RULES = {
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "below {lt:g}",
    "less_than_equal": "at most {le:g}",
    "finite_number": "a finite number",
    "float_parsing": "a number, with a point for decimals",
    "float_type": "a number",
    "int_from_float": "a whole number",
    "int_parsing": "a whole number",
    "int_type": "a whole number",
    "model_type": "a table of keys",
    "tuple_type": "a list",
    "model_attributes_type": "a table of keys",
    "literal_error": "{expected}",
}

_Model = TypeVar("_Model", bound=BaseModel)
Unions = Mapping[str, Mapping[str, type[BaseModel]]]  # By the key that holds a union's tag: the schema for each tag.


def validated(
    schema: type[_Model],
    content: Any,
    where: object,
    unions: Unions | None = None,
    hints: Mapping[str, str] | None = None,
    context: Any = None,
) -> _Model:
    """`content` as a `schema`. If it is invalid, an `InputError` starts with `where` and tells the first problems.

    `hints` has advice for unknown keys, by a word's pattern. `context` goes to the schema's validators.
    """
    try:
        return schema.model_validate(content, context=context)
    except ValidationError as error:
        # An unknown key comes first: it is often the misspelling of one that is reported as missing.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    # A list whose only entry is invalid is also reported as too short, which would mislead.
    telling = [problem for problem in problems if not (problem["type"] == "too_short" and problem["input"])]
    sentences = [
        _sentence(problem, schema, unions or {}, hints or {}) for problem in (telling or problems)[:_MOST_PROBLEMS]
    ]
    raise InputError(f"{where}: {' '.join(sentences)}")


def _locate(steps: Sequence[int | str], schema: type[BaseModel], unions: Unions) -> tuple[str, type[BaseModel]]:
    """The place as a user would write it, such as routes[2].std, and the schema that holds there."""
    tagged = {tag: member for members in unions.values() for tag, member in members.items()}
    place, may_be_tag = "", False
    for step in steps:
        if isinstance(step, int):
            place += f"[{step + 1}]"  # Lists count from 1.
        elif may_be_tag and step in tagged:  # Pydantic puts a union's tag in the path, though it is no key.
            schema = tagged[step]
        else:
            place += f".{step}"
            kinds = get_args(schema.model_fields[step].annotation) if step in schema.model_fields else ()
            schema = next((kind for kind in kinds if isinstance(kind, type(BaseModel))), schema)  # A table within.
        may_be_tag = step not in tagged
    return place.lstrip("."), schema


def _sentence(problem: Any, schema: type[BaseModel], unions: Unions, hints: Mapping[str, str]) -> str:
    place, schema = _locate(problem["loc"], schema, unions)
    kind, context = problem["type"], problem.get("ctx", {})
    if kind == "extra_forbidden":
        key = str(problem["loc"][-1])
        words = re.findall(r"[a-z]+", key)
        hinted = (hint for pattern, hint in hints.items() if any(re.fullmatch(pattern, word) for word in words))
        is_misspelt = bool(get_close_matches(key, schema.model_fields, cutoff=_MISSPELT))
        advice = suggest(key, schema.model_fields)
        return f"{place} is not a known key. {advice if is_misspelt else next(hinted, advice)}"
    if kind == "missing":
        return f"{place} is missing; add it."
    if kind in ("union_tag_not_found", "union_tag_invalid"):
        key, tag = context["discriminator"].strip("'"), context.get("tag")
        choices = re.findall(r"\w+", context.get("expected_tags", "")) or list(unions.get(key, ()))
        return f"{place}.{key} is {'missing' if tag is None else brief(tag)}. {suggest(tag or '', choices)}"
    if kind == "too_long":
        return f"{place} has too many entries; the limit is {context['max_length']}."
    if kind == "too_short":
        return f"{place} is empty; it needs at least one entry."
    if kind == "value_error":
        return f"{place} {context['error']}".strip().rstrip(".") + "."
    rule = f"it must be {_RULES[kind].format(**context)}" if kind in _RULES else problem["msg"].lower()
    return f"{place or 'the content'} is {brief(problem['input'])}; {rule}."


class Record(BaseModel):
    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the fields that came later."""
        stored = state["__dict__"]
        complete = {key: stored.get(key, field.default) for key, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": complete})
