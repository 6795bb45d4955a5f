"""The numbers of a scenario by their keys, such as routes.1.mean, and the scenario with other values for them.

`units.py` tells which keys hold numbers, so a new key of a scenario or of a law needs no mention here.
"""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from aoi_env.base.errors import InputError, suggest
from aoi_env.laws.parametric import ScipyLaw
from aoi_env.scenarios.loading import build_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.units import FOR_READING, KEYS
from aoi_env.traces.law import Trace


def _content(value: Any) -> Any:
    """As tables and lists that `build_scenario` takes. Traces keep their recordings as they are."""
    if isinstance(value, ScipyLaw):
        with suppress(ValueError):  # Only a law that has a name shows its parameters.
            return {"transmission_cost": None} | _content(value.model_dump())
    if isinstance(value, Trace) and value.data.source:
        value = value.model_copy(update={"schedule": None})  # It follows from the intervals, and is made anew.
    if isinstance(value, BaseModel):
        numeric = set().union(*KEYS.values())  # Those that are left out stay as None, so that they can be set.
        return {key: _content(each) for key, each in value if each is not None or key in numeric}
    if isinstance(value, dict):
        return {key: _content(each) for key, each in value.items()}
    return [_content(each) for each in value] if type(value) in (tuple, list) else value


def _places(content: Any, prefix: str = "") -> Iterator[tuple[str, tuple[Any, Any]]]:
    """Each number's key, with the table or list that holds it and its place there."""
    for place, value in content.items() if isinstance(content, dict) else enumerate(content):
        key = prefix + (place if isinstance(place, str) else str(place + 1))
        if place in FOR_READING:  # The file is not read again.
            continue
        if type(value) in (dict, list):
            yield from _places(value, f"{key}.")
        elif value is None or type(value) in (int, float):
            yield key, (content, place)


def numbers_of(scenario: Scenario) -> dict[str, float | None]:
    """By key. A number that the scenario leaves out is None."""
    return {key: holder[place] for key, (holder, place) in _places(_content(scenario))}


def _can_be_added(scenario: Scenario, key: str) -> bool:
    with suppress(InputError):
        return bool(with_numbers(scenario, {key: 1.0}))
    return False


def find_key(scenario: Scenario, written: str) -> str:
    """The key as `numbers_of` has it. It may also be written as errors name it: routes[1].mean."""
    key, numbers = re.sub(r"\[(\d+)\]", r".\1", written.strip().lower()), numbers_of(scenario)
    if key not in numbers:
        choices = [each for each, value in numbers.items() if value is not None or _can_be_added(scenario, each)]
        if of_ack := re.match(r"(routes\.\d+\.)?ack", key):  # The packet's own numbers would be a false hint.
            choices = [each for each in choices if each.startswith(of_ack[1] or "") and ".ack." in each]
            if not choices:
                raise InputError(
                    f"{scenario.name} has no number {written}. First give the route an ack in the scenario's file, "
                    'such as ack = { law = "same" }; then vary a key such as routes.1.ack.loss.'
                )
        if key.startswith("battery") and not scenario.battery:
            raise InputError(f"{scenario.name} has no battery. First give it one in its file; then vary {written}.")
        raise InputError(f"{scenario.name} has no number {written}; lists count from 1. {suggest(key, choices)}")
    return key


def _other_weights(scenario: Scenario, values: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    """A mixture's weights must sum to 1, so its other parts share what is left, in the proportions that they had."""
    numbers = numbers_of(scenario)
    weights = {key: number for key, number in numbers.items() if key.endswith(".weight") and number is not None}
    mixture_of = {key: key.rsplit(".", 2)[0] for key in weights}  # Such as routes.1.parts.
    for key in weights.keys() - values.keys():
        parts = [each for each in weights if mixture_of[each] == mixture_of[key]]
        if given := [values[each] for each in parts if each in values]:
            others = [weights[each] for each in parts if each not in values]
            share = weights[key] / math.fsum(others) if any(others) else float(len(others) == 1)
            yield key, share * min(max(1 - math.fsum(given), 0.0), 1.0)


def describe(values: Mapping[str, float]) -> str:
    return ", ".join(f"{key} = {value:.6g}" for key, value in values.items())


def with_numbers(scenario: Scenario, values: Mapping[str, float]) -> Scenario:
    """The scenario with these values, checked as a file would be."""
    content = _content(scenario)
    places = dict(_places(content))
    for key, value in (*values.items(), *_other_weights(scenario, values)):
        holder, place = places[key]
        holder[place] = value
    return build_scenario(content, f"{scenario.name} with {describe(values)}")
