"""Where along a scan a policy's most used route changes.

Places are counted in steps of the scan: 2.5 is midway between its third value and its fourth. So bisection is as fine
among the small values of a logarithmic scan as among the large ones.
"""

import math
from collections.abc import Callable, Mapping
from itertools import groupby, pairwise
from typing import NamedTuple

from baselines.scoring.preference import Preference

Course = Mapping[float, Preference]  # Of one policy, by place.

_COARSEST = 1 / 32  # Of a step.
# These are shares of the whole scan.
_FINE, _FINE_IF_EXACT = 5e-4, 1e-5  # Each halving takes a solve or a search, unless the policy has a formula.
_NARROW = 0.05  # Routes tie right beside any crossing. If they do over more than this, it is a stretch of its own.


class Stretch(NamedTuple):
    """From `low` to `high`, each value that was tried has this preference."""

    policy: str
    routes: tuple[int, ...]
    equally_good: bool
    low: float
    high: float


class Crossing(NamedTuple):
    """The most used routes are `before` at `low`, and `after` at `high`. The `value` is midway, and rounded up for
    a key that takes only whole numbers; or NaN, if points between them have no figures."""

    policy: str
    value: float
    low: float
    high: float
    before: tuple[int, ...]
    after: tuple[int, ...]


def _runs(policy: str, course: Course) -> list[Stretch]:
    """Stretches whose ends are still places."""
    runs = []
    for routes, group in groupby(sorted(course), key=lambda place: course[place].routes):
        places = list(group)
        runs.append(Stretch(policy, routes, all(course[place].equally_good for place in places), places[0], places[-1]))
    return runs


def _are_apart(before: Stretch, after: Stretch) -> bool:
    return bool(before.routes and after.routes) and not set(before.routes) & set(after.routes)


def _brief_ties(runs: list[Stretch]) -> list[Stretch]:
    """The ties that are only the way from one route to another."""
    return [
        tie
        for before, tie, after in zip(runs, runs[1:], runs[2:], strict=False)
        if _are_apart(before, after)
        and set(tie.routes) >= {*before.routes, *after.routes}
        and tie.high - tie.low <= _NARROW * runs[-1].high
    ]


def places_to_try(course: Course, is_exact: bool) -> list[float]:
    """The next round of bisection. The ends of a tie are looked for only if that is free, or may show a crossing."""
    runs, fine = _runs("", course), min(_COARSEST, max(course) * (_FINE_IF_EXACT if is_exact else _FINE))
    brief = _brief_ties(runs)
    return [
        (before.high + after.low) / 2
        for before, after in pairwise(runs)
        if before.routes and after.routes and after.low - before.high > fine
        if is_exact or _are_apart(before, after) or before in brief or after in brief
    ]


def read_course(
    policy: str, course: Course, value_at: Callable[[float], float]
) -> tuple[list[Stretch], list[Crossing]]:
    """Of a course in which there are no more places to try."""
    runs = _runs(policy, course)
    brief, crossings = _brief_ties(runs), []
    known = [run for run in runs if run.routes and run not in brief]
    for before, after in pairwise(known):
        if _are_apart(before, after):
            low, high = before.high, after.low
            is_located = all(found.routes for place, found in course.items() if low < place < high)
            value = value_at((low + high) / 2) if is_located else math.nan
            crossings.append(Crossing(policy, value, value_at(low), value_at(high), before.routes, after.routes))
    return [run._replace(low=value_at(run.low), high=value_at(run.high)) for run in known], crossings
