"""Where preempting is dear, the far tails of the laws matter, and the grid cuts those off at a survival of `NEVER`."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import quadrature
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States
from baselines.rules.ageing import Ageing
from baselines.solver.acoe.problem import NEVER

_NEARLY_NEVER = 1e3 * NEVER  # A wait to the end of a law may be interpolated to a little before that.


class _Tail(NamedTuple):
    cost: float  # What the cut leaves out for each packet: the area beyond it, or a preemption there if that is less.
    wait_out_from: float  # From this service age on it is better to wait than to preempt; infinite if it never is.


@lru_cache(maxsize=64)
def _tail(scenario: Scenario, route: int) -> _Tail:
    delay, preempting = FirstDelivery(quadrature(scenario), 1 << route), NEVER * scenario.preemption_cost
    if delay.survival_at_nodes[-1] >= NEVER:  # The route loses packets, so nothing is cut.
        return _Tail(0.0, math.inf)
    near, cut = (int(np.argmax(delay.survival_at_nodes < level)) for level in (_NEARLY_NEVER, NEVER))
    area = Ageing(scenario, 1 << route).beyond(delay.nodes[cut])
    return _Tail(area, delay.nodes[near - 1]) if area < preempting else _Tail(preempting, math.inf)


def cost_beyond_cut(scenario: Scenario, transmissions: Floats) -> float:
    """The most that the cut takes off the cost of a policy that sends so many packets per unit time on each route."""
    if not scenario.preemption_cost:
        return 0.0
    return float(transmissions @ [_tail(scenario, route).cost for route in range(scenario.route_count)])


def wait_out_tails(scenario: Scenario, states: States, waits: Floats, masks: Ints) -> None:
    """On the grid, a wait to the end of a law never ends in a send. Make that true in the env, by making it endless."""
    limits = [_tail(scenario, route).wait_out_from for route in range(scenario.route_count)]
    is_at_the_end = np.logical_and(states.busy, states.service_age + waits[:, None] >= limits)
    preempts = np.logical_and(states.busy, to_activation(masks, scenario.route_count))
    waits[is_at_the_end.any(axis=1) & preempts.any(axis=1)] = np.inf
