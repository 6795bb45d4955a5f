"""Which route a policy uses most, and whether that tells anything.

Between routes that are equally good a solver or a search must still choose, and its shares then look like a finding.
So the most used route stands alone only if no other has its delays and its price, and the policy needs it.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aoi_env import InputError, Performance, Scenario
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.loading import build_scenario
from aoi_env.traces.law import Trace
from baselines.errors import NotConverged
from baselines.rules.named import BASELINES, RULES, rule
from baselines.scoring.reference import true_optimum

_SAME_SHARE = 0.01  # The solver's and the simulations' shares are no sharper than this.
_ROUNDING = 1e-7  # Relative, of the formulas and of the laws' survival functions.


class Preference(NamedTuple):
    routes: tuple[int, ...] = ()  # From 1. Several if they tie; none if the policy has no finite cost to trust.
    equally_good: bool = False  # Whether they tie because any of them would do, and not just in their shares.


def _have_one_law(one: Law, other: Law) -> bool:
    times = np.union1d(one.knots(), other.knots())
    times = np.concatenate([times, (times[:-1] + times[1:]) / 2])
    return np.allclose(one.survival(times), other.survival(times), rtol=_ROUNDING, atol=_ROUNDING**2)


def _are_alike(scenario: Scenario, first: int, second: int) -> bool:
    one, other = scenario.routes[first], scenario.routes[second]
    if scenario.route_costs[first] != scenario.route_costs[second] or one.switching_rate != other.switching_rate:
        return False
    if one.ack != other.ack:
        return False
    if scenario.replay and (isinstance(one, Trace) or isinstance(other, Trace)):
        return one == other
    return len(one.spells()) == len(other.spells()) and all(
        math.isclose(weight, its_weight) and _have_one_law(part, its_part)
        for (weight, part), (its_weight, its_part) in zip(one.spells(), other.spells(), strict=True)
    )


def alike_routes(scenario: Scenario) -> list[tuple[int, ...]]:
    """The groups of routes, from 1, that have the same delays and the same price, however those were written."""
    groups: dict[int, list[int]] = {}  # By their first route.
    for route in range(scenario.route_count):
        first = next((first for first in groups if _are_alike(scenario, first, route)), route)
        groups.setdefault(first, []).append(route + 1)
    return [tuple(group) for group in groups.values() if len(group) > 1]


def baseline_figures(scenario: Scenario, name: str) -> Performance | None:
    """Those of the true optimum or of a rule; None for any other policy."""
    if name in RULES:
        return rule(scenario, name).performance
    optimum = true_optimum(scenario) if name == "optimum" else None
    return optimum.performance if optimum else None


def _most_used(figures: Performance, routes: list[int]) -> set[int]:
    if not (math.isfinite(figures.cost) and figures.sampling_rate > 0) or figures.warning:
        return set()
    least = max(figures.route_shares) - _SAME_SHARE
    return {route for route, share in zip(routes, figures.route_shares, strict=True) if share >= least}


def _stand_ins(scenario: Scenario, name: str, figures: Performance, route: int) -> set[int]:
    """The routes that a baseline uses most if it cannot have this one, provided that it does as well on them."""
    others = [number for number in range(1, scenario.route_count + 1) if number != route]
    with suppress(InputError, NotConverged):  # The others alone may be no network at all.
        content = dict(scenario) | {"routes": [scenario.routes[number - 1] for number in others]}
        if without := baseline_figures(build_scenario(content, scenario.name), name):
            # A rule is judged by what it minimises, which for some is the penalty alone.
            counts_costs = name not in BASELINES or BASELINES[name].counts_costs
            before, after = (each.cost if counts_costs else each.penalty for each in (figures, without))
            if abs(after - before) <= without.ci95 + figures.ci95 + _ROUNDING * before:
                return _most_used(without, others)
    return set()


def preference(scenario: Scenario, name: str, figures: Performance) -> Preference:
    """Of the policy with this name and these figures."""
    most = _most_used(figures, list(range(1, scenario.route_count + 1)))
    as_good = {route for group in alike_routes(scenario) if most & set(group) for route in group}
    if len(most) == 1 and not as_good and (stand_ins := _stand_ins(scenario, name, figures, *most)):
        as_good = most | stand_ins
    return Preference(tuple(sorted(most | as_good)), equally_good=bool(as_good) and most <= as_good)
