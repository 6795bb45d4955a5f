"""A scenario's time scale: the cost of its best blind periodic sender.

That sender uses a fixed set of routes every T, whatever has arrived. With Y the least delay on the set and K the
cost of a send, it pays K/T + T/2 + E[min(Y, T)] / P(Y ≤ T) per unit time, which is finite under loss and heavy tails.
K includes the expected cost of preemption, and T keeps to the budget.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.laws.integrals import Quadrature
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.scenario import LEAST_COST, Scenario

_HORIZON = 300  # A family's default, in time scales. The start at age 0 then saves less than 0.2% of the cost.
_LEAST_SUCCESS = 1e-200  # Stands for a chance of 0 in a divisor.


class BlindSender(NamedTuple):
    cost_rate: float
    period: float
    mask: int
    transit: float  # The mean time from a send to the next delivery.


@lru_cache(maxsize=16)
def quadrature(scenario: Scenario) -> Quadrature:
    """Its unit is a rough period, since the time scale is not known yet. The cost of a send is a time squared."""
    cost, budget = scenario.impulse_cost(1), scenario.max_sampling_rate
    unit = 1 / budget if budget and cost < LEAST_COST else math.sqrt(cost)
    return Quadrature(scenario.routes, unit)


def best_period(scenario: Scenario, mask: int, periods: Floats, survival: Floats, capped: Floats) -> BlindSender:
    """The best of these periods, given P(Y > T) and E[min(Y, T)] for each."""
    impulse = scenario.impulse_cost(mask) + scenario.resend_cost(mask) * survival
    transit = capped / np.maximum(1 - survival, _LEAST_SUCCESS)
    costs = impulse / periods + periods / 2 + transit
    best = int(np.argmin(costs))
    return BlindSender(float(costs[best]), float(periods[best]), mask, float(transit[best]))


@lru_cache(maxsize=64)
def blind_sender(scenario: Scenario) -> BlindSender:
    candidates, shortest = [], 1 / (scenario.max_sampling_rate or math.inf)
    for delay in quadrature(scenario).route_sets():
        allowed = delay.nodes > shortest
        tables = np.array([delay.nodes, delay.survival_at_nodes, delay.first_at_nodes])[:, allowed]
        if shortest:  # The period that just meets the budget is a candidate too.
            capped = delay.capped(shortest)
            tables = np.column_stack([tables, [shortest, capped.survival, capped.mean]])
        candidates.append(best_period(scenario, delay.mask, *tables))
    return min(candidates)


@lru_cache(maxsize=16)
def network_scales(scenario: ScenarioOrFamily) -> Floats:
    return np.array([blind_sender(network).cost_rate for network in scenario.networks])


def time_scale(scenario: ScenarioOrFamily) -> float:
    """The cost per unit time of the best blind periodic sender. It is a time.

    It is taken with independent delays, and is then an upper bound on the optimum. A family has the geometric mean of
    those of its `scenarios`.
    """
    scales = network_scales(scenario)
    return float(scales[0] if len(scales) == 1 else np.exp(np.log(scales).mean()))


def scale_range(scenario: ScenarioOrFamily) -> tuple[float, float]:
    """The least and the largest time scale that an episode can meet."""
    scales = network_scales(scenario)
    return float(min(scales)), float(max(scales))


def horizon_of(family: Family) -> float:
    return family.horizon or _HORIZON * time_scale(family)


def start_bias(family: Family) -> float:
    """About the fraction of the cost up to the horizon that a start at age 0 saves."""
    return time_scale(family) / 2 / horizon_of(family)
