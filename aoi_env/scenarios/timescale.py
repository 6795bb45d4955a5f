"""A scenario's typical time and typical cost rate. Both come from its best open-loop periodic policy.

That policy sends on a fixed set of routes every T, whatever has arrived. With Y the least delay on the set and K the
cost of a send, it pays K/T + T/2 + E[min(Y, T)] / P(Y ≤ T) per unit time, which is finite under loss and heavy tails.
K includes the expected cost of preemption, and T keeps to the budget. With a battery, T is so long that the policy
spends at most half of the recharge rate. It is then taken never to run out, so its cost is a scale and not a bound.

Its cost rate is the *cost scale*, and the age that costs as much is the *time scale*. With the plain age they are one
number. With a penalty, the mean of that penalty takes the place of the mean age.
"""

import math
import sys
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.laws.integrals import FirstDelivery, Quadrature
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.penalty import Penalty
from aoi_env.scenarios.scenario import LEAST_COST, Scenario

_HORIZON = 300  # A family's default, in time scales. The start at age 0 then saves less than 0.2% of the cost.
_LEAST_SUCCESS = 1e-200  # Stands for a chance of 0 in a divisor.

# With a battery. Where delays are short, a period of two units' time costs as much as sending each unit when it comes.
_SPENT_SHARE = 0.5
_EMPTY_PER_UNIT = 0.2  # At that share, each further unit of capacity makes an empty battery about so much rarer.
_FASTEST_UNIT = 1e-3  # In typical delays. Below this, the time between units says nothing of a good period.
_RECHARGE_TIMES = -np.log(np.linspace(0, 1, 4001)[1::2])  # Evenly spread quantiles of the exponential law.

# With a penalty. That policy's cost is then right to about 1%, which is enough for a scale.
_PERIODS = 2.0 ** np.arange(-24, 20, 1 / 8)  # Those that are tried, in the quadrature's unit.
_LONGEST_USEFUL = 2  # A period, in multiples of the age at which p stops rising. Longer ones tend to never sending.
_PHASES = np.linspace(0, 1, 17)  # A period is cut into these cells.
_MISSES = np.unique(np.round(1.25 ** np.arange(100)))  # Runs of failed sends are grouped from each of these lengths on.
_LEAST_RISE = 1e-3  # Of a bounded penalty's whole rise. Where no send has a price, the policy may cost nothing at all.


class OpenLoopPolicy(NamedTuple):
    cost_rate: float
    period: float
    mask: int
    transit: float  # The mean time from a send to the next delivery.
    time_scale: float
    cost_scale: float

    @classmethod
    def of(cls, scenario: Scenario, cost_rate: float, period: float, mask: int, transit: float) -> "OpenLoopPolicy":
        penalty = scenario.penalty
        if penalty is None:
            return cls(cost_rate, period, mask, transit, cost_rate, cost_rate)
        floor, level = float(penalty.at(0.0)), min(cost_rate, penalty.ceiling)
        least = _LEAST_RISE * (penalty.ceiling - floor) if math.isfinite(penalty.ceiling) else 0.0
        if battery := scenario.battery:  # A deadline that the period always meets is still missed when charge runs out.
            while_empty = float(penalty.at(transit + _RECHARGE_TIMES / battery.recharge_rate).mean()) - floor
            least = max(least, _EMPTY_PER_UNIT ** (battery.capacity - 1) * while_empty)
        time = max(penalty.age_at(level), period / 2)  # A budget may keep sends further apart than a deadline.
        return cls(cost_rate, period, mask, transit, time, max(level - floor, least))


def _shortest_period(scenario: Scenario, mask: int = 1) -> float:
    """Of sends on these routes, for the budget or the battery; 0 without either."""
    if scenario.battery:
        return mask.bit_count() / (_SPENT_SHARE * scenario.battery.recharge_rate)
    return 1 / (scenario.max_sampling_rate or math.inf)


def _rough_period(scenario: Scenario) -> float:
    """A unit for when the time scale is not known yet. With the plain age, the cost of a send is a time squared."""
    cost, budget = scenario.impulse_cost(1), scenario.max_sampling_rate
    if budget and cost < LEAST_COST:
        return 1 / budget
    for_the_price = math.sqrt(cost)
    if penalty := scenario.penalty:  # A bounded one has a time of its own: the age at which it stops rising.
        for_the_price = cost ** (1 / (penalty.growth + 1)) if penalty.growth else penalty.age_at(penalty.ceiling)
    if not scenario.battery:
        return for_the_price
    typical_delay = min(float(np.median(route.knots())) for route in scenario.routes)
    return max(for_the_price, _shortest_period(scenario), _FASTEST_UNIT * typical_delay)


@lru_cache(maxsize=16)
def quadrature(scenario: Scenario) -> Quadrature:
    return Quadrature(scenario.routes, _rough_period(scenario))


def _mean_penalties(penalty: Penalty, periods: Floats) -> Callable[[FirstDelivery], Floats]:
    """For each period. At the time u after a send, the age is u if that packet has arrived. If it has not, the age is
    u + jT, where j − 1 earlier sends in a row have failed too."""
    edges = periods[:, None] * _PHASES
    misses = np.concatenate([[0.0], (_MISSES[:-1] + _MISSES[1:] - 1) / 2, _MISSES[-1:]])
    with np.errstate(all="ignore"):
        areas = np.diff(penalty.integral(edges[:, None] + periods[:, None, None] * misses[:, None]))
    areas = np.nan_to_num(areas, nan=sys.float_info.max).clip(0)  # [period, j, phase]

    def for_routes(delay: FirstDelivery) -> Floats:
        pending = np.diff(np.interp(edges, delay.nodes, delay.first_at_nodes)) / np.diff(edges)
        chances = -np.diff(delay.survival(periods)[:, None] ** (_MISSES - 1), append=0.0)
        with np.errstate(over="ignore"):
            if_pending = np.einsum("tj,tju->tu", chances, areas[:, 1:])
            return (areas[:, 0] + pending * (if_pending - areas[:, 0])).sum(axis=1) / periods

    return for_routes


def _cheapest(
    scenario: Scenario, mask: int, periods: Floats, survival: Floats, capped: Floats, penalties: Floats | None = None
) -> OpenLoopPolicy:
    """The best of these periods, given P(Y > T), E[min(Y, T)] and any mean penalty for each."""
    impulse = scenario.impulse_cost(mask) + scenario.resend_cost(mask) * survival
    transit = capped / np.maximum(1 - survival, _LEAST_SUCCESS)
    costs = impulse / periods + periods / 2 + transit if penalties is None else impulse / periods + penalties
    if scenario.battery:
        costs = np.where(periods < _shortest_period(scenario, mask), np.inf, costs)
    best = int(np.argmin(costs))
    return OpenLoopPolicy.of(scenario, float(costs[best]), float(periods[best]), mask, float(transit[best]))


def best_open_loop_among(scenario: Scenario, periods: Floats) -> OpenLoopPolicy:
    """The best open-loop policy that has one of these periods."""
    mean_penalties = _mean_penalties(scenario.penalty, periods) if scenario.penalty else lambda delay: None
    candidates = []
    for delay in quadrature(scenario).route_sets():
        survival, capped = delay.survival(periods), np.interp(periods, delay.nodes, delay.first_at_nodes)
        candidates.append(_cheapest(scenario, delay.mask, periods, survival, capped, mean_penalties(delay)))
    return min(candidates)


@lru_cache(maxsize=64)
def best_open_loop(scenario: Scenario) -> OpenLoopPolicy:
    candidates, shortest = [], _shortest_period(scenario)
    if penalty := scenario.penalty:
        longest = max(_LONGEST_USEFUL * penalty.age_at(penalty.ceiling), shortest)
        return best_open_loop_among(scenario, np.unique(np.clip(_rough_period(scenario) * _PERIODS, shortest, longest)))
    for delay in quadrature(scenario).route_sets():
        shortest = _shortest_period(scenario, delay.mask)
        allowed = delay.nodes > shortest
        tables = np.array([delay.nodes, delay.survival_at_nodes, delay.first_at_nodes])[:, allowed]
        if shortest:  # The period that just meets the budget or the battery is a candidate too.
            capped = delay.capped(shortest)
            tables = np.column_stack([tables, [shortest, capped.survival, capped.mean]])
        candidates.append(_cheapest(scenario, delay.mask, *tables))
    return min(candidates)


@lru_cache(maxsize=16)
def network_scales(scenario: ScenarioOrFamily) -> Floats:
    return np.array([best_open_loop(network).time_scale for network in scenario.networks])


def time_scale(scenario: ScenarioOrFamily) -> float:
    """The age that costs as much per unit time as the best open-loop periodic policy does.

    It is taken with independent delays, and with the plain age and no battery it is then an upper bound on the
    optimum. A family has the geometric mean of those of its `scenarios`.
    """
    scales = network_scales(scenario)
    return float(scales[0] if len(scales) == 1 else np.exp(np.log(scales).mean()))


def cost_scale(scenario: ScenarioOrFamily) -> float:
    """That policy's cost per unit time, less what the age 0 costs."""
    return best_open_loop(scenario.networks[0]).cost_scale if scenario.penalty else time_scale(scenario)


def typical_slope(scenario: ScenarioOrFamily) -> float:
    """Of the penalty; 1 for the plain age. A price over it is a time squared, as with the plain age."""
    return cost_scale(scenario) / time_scale(scenario) if scenario.penalty else 1.0


def scale_range(scenario: ScenarioOrFamily) -> tuple[float, float]:
    """The least and the largest time scale that an episode can meet."""
    scales = network_scales(scenario)
    return float(min(scales)), float(max(scales))


def horizon_of(family: Family) -> float:
    return family.horizon or _HORIZON * time_scale(family)


def start_bias(family: Family) -> float:
    """About the fraction of the cost up to the horizon that a start at age 0 saves."""
    return time_scale(family) / 2 / horizon_of(family)
