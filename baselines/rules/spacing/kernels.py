"""The rule's decision, and a compiled trial of it. `settings` has a row of gaps and a row of timeouts."""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.dynamics import AGE, IDLE, SERVICE, advance, restart
from aoi_env.kernel.sampling import Tables


@hot
def _decide(settings: Floats, routes: int, state: Floats, lane: Any) -> tuple[float, int]:
    newest = state[lane, AGE]
    for route in range(routes):
        newest = min(newest, state[lane, SERVICE + route] if state[lane, SERVICE + routes + route] < IDLE else np.inf)
    soonest, least_gap, chosen = np.inf, np.inf, 0
    for route in range(routes):
        gap, is_busy = settings[0, route], state[lane, SERVICE + routes + route] < IDLE
        due = max(gap - newest, settings[1, route] - state[lane, SERVICE + route] if is_busy else 0.0, 0.0)
        if due < soonest or (due == soonest and gap < least_gap):
            soonest, least_gap, chosen = due, gap, route
    return soonest, 1 << chosen


@routine
def decide_all(settings: Floats, state: Floats, waits: Floats, masks: Ints) -> None:
    for lane in range(len(state)):
        waits[lane], masks[lane] = _decide(settings, settings.shape[1], state, lane)


@routine
def trial(tables: Tables, settings: Floats, state: Floats, streams: Array, steps: int) -> tuple[float, float]:
    """The cost and the samples per unit time, over these steps in each lane, but for the first tenth."""
    cost = samples = time = 0.0
    for lane in range(len(state)):
        restart(tables, state, streams, lane)
    for step in range(steps):
        counts = 10 * step >= steps
        for lane in range(len(state)):
            wait, mask = _decide(settings, len(tables.periods), state, lane)
            duration, area, impulse, sent = advance(tables, state, streams, lane, wait, mask)
            cost, samples, time = cost + counts * (area + impulse), samples + counts * sent, time + counts * duration
    return cost / time, samples / time
