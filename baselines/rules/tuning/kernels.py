"""The two rules' decisions, and compiled trials of them."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.dynamics import advance, newest_sample_age, restart
from aoi_env.kernel.sampling import Tables, uniform
from aoi_env.kernel.state import IDLE, LaneState, State

ONE_AT_A_TIME = 0  # As `together`: the spacing rule.
_WARM_UP_PART = 10  # One step in so many, at the start of a trial, is not counted.
_LATEST_START = 4  # In time scales. A part starts at a random time up to this, so that no rule is tuned to one timing.
_MOST_STEPS = 1000  # For each time scale. A candidate that takes more is hopeless, and its trial might never end.


class Settings(NamedTuple):
    """Each tuple has an entry for each route. The timeout rule reads the first, with the spacing as its threshold."""

    spacings: tuple[float, ...]
    timeouts: tuple[float, ...]
    backoffs: tuple[float, ...]
    together: int  # The mask of the timeout rule's routes, or ONE_AT_A_TIME.


@hot
def _until_free(settings: Settings, now: LaneState, route: int) -> float:
    service_age = now.service_age[route]
    return settings.timeouts[route] + settings.backoffs[route] * (now.age - service_age) - service_age


@hot
def _decide_by_spacing(settings: Settings, now: LaneState) -> tuple[float, int]:
    """The route that is due first; of several, the one with the least spacing."""
    spacings, newest = settings.spacings, newest_sample_age(now)
    soonest, least_spacing, chosen = np.inf, np.inf, 0
    for route in range(len(spacings)):
        until_free = _until_free(settings, now, route) if now.delay[route] < IDLE else 0.0
        due = max(spacings[route] - newest, until_free, 0.0)
        if due < soonest or (due == soonest and spacings[route] < least_spacing):
            soonest, least_spacing, chosen = due, spacings[route], route
    return soonest, 1 << chosen


@hot
def _decide(settings: Settings, now: LaneState) -> tuple[float, int]:
    if settings.together == ONE_AT_A_TIME:
        return _decide_by_spacing(settings, now)
    wait = settings.spacings[0] - now.age
    for route in range(len(settings.spacings)):
        if now.delay[route] < IDLE:  # All packets under way were sent together.
            wait = _until_free(settings, now, route)
    return max(wait, 0.0), settings.together


@routine
def decide_all(settings: Settings, state: State, waits: Floats, masks: Ints) -> None:
    for lane in range(len(state)):
        waits[lane], masks[lane] = _decide(settings, state[lane])


@routine
def trial_of_steps(tables: Tables, settings: Settings, state: State, streams: Array, steps: int) -> tuple[float, float]:
    """The cost and the samples per unit time, over these steps in each lane."""
    cost = samples = time = 0.0
    for lane in range(len(state)):
        restart(tables, state, streams, lane)
    for step in range(steps):
        is_counted = _WARM_UP_PART * step >= steps
        for lane in range(len(state)):
            wait, mask = _decide(settings, state[lane])
            duration, area, impulse, sent = advance(tables, state, streams, lane, wait, mask)
            if is_counted:
                cost, samples, time = cost + (area + impulse), samples + sent, time + duration
    return cost / time, samples / time


@routine
def trial_of_parts(
    tables: Tables, settings: Settings, state: State, streams: Array, parts: tuple[Floats, Floats, Floats]
) -> tuple[float, float]:
    """The same over parts of a replay, each with a start, an end and a weight. Parts that touch are run as one."""
    starts, ends, weights = parts
    cost = samples = time = 0.0
    now = state[0]
    for part in range(len(starts)):
        if part == 0 or starts[part] != ends[part - 1]:
            restart(tables, state, streams, 0)
            now.clock = starts[part] + _LATEST_START * tables.scale * uniform(streams, 0)
        steps_left, weight = _MOST_STEPS * (1 + (ends[part] - starts[part]) / tables.scale), weights[part]
        while now.clock < ends[part]:
            wait, mask = _decide(settings, now)
            duration, area, impulse, sent = advance(tables, state, streams, 0, wait, mask)
            cost, samples, time = cost + weight * (area + impulse), samples + weight * sent, time + weight * duration
            steps_left -= 1
            if steps_left < 0:
                return np.inf, 0.0
    return cost / time, samples / time
