"""The rule's decision, and a compiled trial of it."""

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.dynamics import advance, newest_sample_age, restart
from aoi_env.kernel.sampling import Tables
from aoi_env.kernel.state import IDLE, LaneState, State

Settings = tuple[tuple[float, ...], tuple[float, ...]]  # Each route's spacing, and each route's timeout.
_WARM_UP_PART = 10  # One step in so many, at the start of a trial, is not counted.


@hot
def _decide(settings: Settings, now: LaneState) -> tuple[float, int]:
    """The route that is due first; of several, the one with the least spacing."""
    spacings, timeouts = settings
    newest = newest_sample_age(now)
    soonest, least_spacing, chosen = np.inf, np.inf, 0
    for route in range(len(spacings)):
        until_free = timeouts[route] - now.service_age[route] if now.delay[route] < IDLE else 0.0
        due = max(spacings[route] - newest, until_free, 0.0)
        if due < soonest or (due == soonest and spacings[route] < least_spacing):
            soonest, least_spacing, chosen = due, spacings[route], route
    return soonest, 1 << chosen


@routine
def decide_all(settings: Settings, state: State, waits: Floats, masks: Ints) -> None:
    for lane in range(len(state)):
        waits[lane], masks[lane] = _decide(settings, state[lane])


@routine
def trial(tables: Tables, settings: Settings, state: State, streams: Array, steps: int) -> tuple[float, float]:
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
