"""From the words of --vary to the axes of a scan."""

import math
from collections.abc import Sequence

import numpy as np

from aoi_env import InputError, Scenario
from aoi_env.base.errors import brief
from aoi_env.scenarios.varying import find_key
from baselines.scoring.scan import Axis

MOST_POINTS = 10_000
_DIGITS = 12  # So that a step lands on 0.3, where routes may be the same, and not on 0.30000000000000004.
_WIDE = 30  # A list whose ends are further apart than this factor may be drawn on a logarithmic axis.
_FORMS = "Write KEY=FROM:TO:COUNT for even steps, KEY=FROM:TO:COUNT:log for logarithmic ones, or a list: KEY=1,2,5."


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{brief(text)} is not a finite number. {_FORMS}")
    return number


def _steps(text: str) -> tuple[list[float], bool]:
    words = [word.strip() for word in text.lower().split(":")]
    if len(words) < 3 or words[3:] not in ([], ["log"]):
        raise InputError(f"the values cannot be read. {_FORMS}")
    start, stop, is_log = _number(words[0]), _number(words[1]), len(words) == 4
    count = _number(words[2])
    if not (count.is_integer() and 2 <= count <= MOST_POINTS):
        raise InputError(f"COUNT is {words[2]}; it is the number of values, a whole number from 2 to {MOST_POINTS:,}.")
    if is_log and min(start, stop) <= 0:
        raise InputError("logarithmic steps need FROM and TO above 0.")
    values = np.geomspace(start, stop, int(count)) if is_log else np.linspace(start, stop, int(count))
    return [float(f"{value:.{_DIGITS}g}") for value in values], is_log


def _listed(text: str) -> tuple[list[float], bool]:
    """It counts as logarithmic if its steps are more even that way."""
    values = sorted(map(_number, text.split(",")))
    if not 0 < _WIDE * values[0] < values[-1]:
        return values, False
    plain, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (np.array(values), np.log(values)))
    return values, bool(logarithmic < plain)


def _axis(scenario: Scenario, words: str) -> Axis:
    written, equals, text = words.partition("=")
    key = find_key(scenario, written)
    if not equals:
        raise InputError(f"it has no values. {_FORMS}")
    values, is_log = _steps(text) if ":" in text else _listed(text)
    if len(set(values)) < len(values):
        raise InputError("it gives a value twice; make them differ.")
    return Axis(key, tuple(sorted(values)), is_log)


def read_axes(scenario: Scenario, varied: Sequence[str]) -> list[Axis]:
    if len(varied) not in (1, 2):
        raise InputError(f"give --vary once for curves, or twice for a map. {_FORMS}")
    axes = []
    for words in varied:
        try:
            axes.append(_axis(scenario, words))
        except InputError as error:
            raise InputError(f"--vary {words}: {error}") from None
    if len({axis.key for axis in axes}) < len(axes):
        raise InputError(f"--vary names {axes[0].key} twice; a map needs two different keys.")
    if len(axes) == 2 and any(len(axis.values) < 2 for axis in axes):
        raise InputError("a map needs two values or more for each --vary.")
    if (count := math.prod(len(axis.values) for axis in axes)) > MOST_POINTS:
        raise InputError(f"--vary gives {count:,} points; the limit is {MOST_POINTS:,}.")
    return axes
