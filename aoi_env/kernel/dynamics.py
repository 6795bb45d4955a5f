"""The transition, written once. The single env, the vector env and the simulator all call `advance`.

A lane is one copy of the system: a row of `state`, and an entry of `streams`. The row holds the columns below,
then each route's service age, then each route's drawn delay, which is IDLE where there is no packet.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.sampling import LONGEST_WAIT, Tables, draw_delay, draw_delay_beyond, prices, uniform

AGE, CLOCK, RECENT_COST, RECENT_TIME, STEPS, SERVICE = range(6)
IDLE = np.inf
# Instants that differ by rounding alone are the same instant.
SAME = 1 - 1e-14


class Event(IntEnum):
    """What ended a step, as in `info["event"]`: RESET (0), SEND (1) or DELIVERY (2)."""

    RESET = 0
    SEND = 1
    DELIVERY = 2


def new_state(lanes: int, routes: int) -> Floats:
    state = np.zeros((lanes, SERVICE + 2 * routes))
    state[:, SERVICE + routes :] = IDLE
    return state


@hot
def restart(tables: Tables, state: Floats, streams: Array, lane: Any) -> None:
    """Age 0 and all routes idle. A replay starts at a random time of its longest trace."""
    routes = len(tables.periods)
    longest = 0.0
    for route in range(routes):
        state[lane, SERVICE + route] = 0.0
        state[lane, SERVICE + routes + route] = IDLE
        longest = max(longest, tables.periods[route])
    state[lane, AGE] = state[lane, STEPS] = 0.0
    state[lane, CLOCK] = longest * uniform(streams, lane) if longest > 0 else 0.0


@hot
def advance(
    tables: Tables, state: Floats, streams: Array, lane: Any, wait: float, mask: int
) -> tuple[float, float, float, bool]:
    """One decision epoch. Returns its duration, its area under the age, its impulse cost, and whether it sent."""
    routes = len(tables.periods)
    delays = SERVICE + routes
    duration = min(wait, LONGEST_WAIT * tables.scale)
    for route in range(routes):
        duration = min(duration, state[lane, delays + route] - state[lane, SERVICE + route])
    duration = max(duration, 0.0)

    area = (state[lane, AGE] + duration / 2) * duration
    state[lane, CLOCK] += duration
    freshest = np.inf
    for route in range(routes):
        delay = state[lane, delays + route]
        service_age = state[lane, SERVICE + route] + duration
        state[lane, SERVICE + route] = service_age if delay < IDLE else 0.0
        freshest = min(freshest, service_age if service_age >= delay * SAME else np.inf)
    state[lane, AGE] = min(state[lane, AGE] + duration, freshest)

    if freshest < np.inf:
        for route in range(routes):
            # This clears the delivered packets and, by Lemma 1 of the paper, those that are now stale.
            stale = state[lane, SERVICE + route] >= state[lane, AGE]
            state[lane, SERVICE + route] = 0.0 if stale else state[lane, SERVICE + route]
            state[lane, delays + route] = IDLE if stale else state[lane, delays + route]
        return duration, area, 0.0, False

    impulse = prices(tables, tables.own, lane, 0)[0]
    for route in range(routes):
        if mask >> route & 1:
            _, route_cost, preemption_cost = prices(tables, tables.own, lane, route)
            impulse += route_cost + preemption_cost * (state[lane, delays + route] < IDLE)
            state[lane, SERVICE + route] = 0.0
            state[lane, delays + route] = draw_delay(tables, tables.own, route, streams, lane, state[lane, CLOCK])
    return duration, area, impulse, True


@routine
def _redraw_lane(tables: Tables, state: Floats, streams: Array, lane: int) -> bool:
    routes, longest = len(tables.periods), max(tables.periods)
    for _ in range(1_000_000 if longest > 0 else 1):  # In a replay, try times of the trace until one fits.
        fits = True
        state[lane, CLOCK] = longest * uniform(streams, lane) if longest > 0 else 0.0
        for route in range(routes):
            service_age, period = state[lane, SERVICE + route], tables.periods[route]
            if state[lane, SERVICE + routes + route] == IDLE:
                continue
            if period > 0:
                delay = draw_delay(tables, None, route, streams, lane, (state[lane, CLOCK] - service_age) % period)
            else:
                delay = draw_delay_beyond(tables, tables.own, route, streams, lane, service_age)
            state[lane, SERVICE + routes + route] = delay
            fits &= delay >= service_age if period == 0 else delay > service_age or service_age == 0
        if fits:
            return True
    return False


@routine
def redraw(tables: Tables, state: Floats, streams: Array) -> int:
    """Draw afresh all that the sender cannot see. Returns the first lane whose packets cannot be so old, or -1."""
    for lane in range(len(state)):
        if not _redraw_lane(tables, state, streams, lane):
            return lane
    return -1
