"""A scenario's time scale: the cost of its best blind periodic sender.

That sender uses a fixed set of routes every T, whatever has arrived. With Y the least delay on the set and K the
cost of a send, it pays K/T + T/2 + E[min(Y, T)] / P(Y ≤ T) per unit time, which is finite under loss and heavy tails.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.laws.integrals import Quadrature
from aoi_env.scenarios.scenario import Scenario


class BlindSender(NamedTuple):
    cost_rate: float
    period: float
    mask: int


@lru_cache(maxsize=16)
def quadrature(scenario: Scenario) -> Quadrature:
    return Quadrature(scenario.routes, unit=math.sqrt(scenario.impulse_cost(1)))


@lru_cache(maxsize=64)
def blind_sender(scenario: Scenario) -> BlindSender:
    candidates = []
    for delay in quadrature(scenario).route_sets():
        period, delivered = delay.nodes[1:], np.maximum(1 - delay.survival_at_nodes[1:], 1e-200)
        cost = scenario.impulse_cost(delay.mask) / period + period / 2 + delay.first_at_nodes[1:] / delivered
        best = int(np.argmin(cost))
        candidates.append(BlindSender(float(cost[best]), float(period[best]), delay.mask))
    return min(candidates)


def time_scale(scenario: Scenario) -> float:
    """The cost per unit time of the best blind periodic sender. It is a time, and an upper bound on the optimum."""
    return blind_sender(scenario).cost_rate
