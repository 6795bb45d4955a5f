"""Routes with a memory, which are Markov-modulated channels. The *part* in force is the hidden state, so the task is
a POMDP, and these kernels are the exact Bayes filter of the sender's belief.

A belief q drifts to the weights w as w + (q − w)·exp(−t / memory). A packet has the law of the part at its send, so a
busy route keeps the belief at that time. When the packet ends, that belief is updated by Bayes' rule, with the parts'
densities if it arrived and their survival functions if it was dropped, and then drifts over the packet's service age.

Each kernel takes `tables.spells` as an argument, so that without a memory it compiles to nothing.
"""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.sampling import Spells, Tables, draw_delay, quantile, quantile_beyond, uniform
from aoi_env.kernel.state import IDLE, CopyState

# An arrival is as likely as a delay within this share of it. So one formula serves densities and atoms alike.
_ARRIVAL_WINDOW = 1e-7
_LEAST_WINDOW = 1e-10  # In time scales, for a delay of 0.


@hot
def _survival(spells: Spells, route: int, part: int, time: float) -> float:
    low, end = spells.knots[route, part, 0], spells.knots[route, part, 1]
    if time < 0 or low == end:
        return 1.0
    cells = end - low - 1
    while cells > 1:
        half = cells >> 1
        low = low + half if spells.times[low + half] <= time else low
        cells -= half
    fraction = (time - spells.times[low]) / (spells.times[low + 1] - spells.times[low])
    return spells.survival[low] + fraction * (spells.survival[low + 1] - spells.survival[low])


@hot
def _choose(chances: Floats, level: float) -> int:
    """The part in which this `level` from 0 to 1 falls."""
    chosen = 0
    for part in range(len(chances)):
        if chances[part] > 0 and level >= 0:
            chosen = part
        level -= chances[part]
    return chosen


@hot
def _let_part_change(spells: Spells, now: CopyState, route: int, time: float, level: float) -> None:
    """However often the part was drawn afresh in this time, only the last draw counts."""
    redrawn = -np.expm1(-spells.rates[route] * time)
    if level < redrawn:
        now.part[route] = _choose(spells.weights[route], level / redrawn)


@hot
def _drift(spells: Spells, now: CopyState, route: int, time: float) -> None:
    redrawn = -np.expm1(-spells.rates[route] * time)
    for part in spells.parts:
        now.belief[route, part] += redrawn * (spells.weights[route, part] - now.belief[route, part])


@hot
def _likelihood(spells: Spells, route: int, part: int, service_age: float, window: float) -> float:
    """Of an arrival within the `window` around this age; or, if the window is 0, of lasting until this age."""
    if window == 0:
        return _survival(spells, route, part, service_age)
    earlier = _survival(spells, route, part, service_age - window)
    return max(earlier - _survival(spells, route, part, service_age + window), 0.0)


@routine
def _update(spells: Spells, now: CopyState, route: int, window: float) -> None:
    """An outcome that the belief rules out can only come from rounding. Then the weights take the belief's place."""
    total = 0.0
    for part in spells.parts:
        now.belief[route, part] *= _likelihood(spells, route, part, now.service_age[route], window)
        total += now.belief[route, part]
    for part in spells.parts:
        now.belief[route, part] = now.belief[route, part] / total if total > 0 else spells.weights[route, part]
    _drift(spells, now, route, now.service_age[route])


@hot
def start_spells(spells: Spells | None, now: CopyState, streams: Array, copy: Any) -> None:
    """The stationary state, of which the sender knows nothing."""
    if spells is not None:
        for route in range(len(spells.rates)):
            now.part[route] = _choose(spells.weights[route], uniform(streams, copy))
            for part in spells.parts:
                now.belief[route, part] = spells.weights[route, part]


@hot
def pass_time(spells: Spells | None, now: CopyState, streams: Array, copy: Any, duration: float) -> None:
    if spells is not None:
        for route in range(len(spells.rates)):
            if spells.rates[route] > 0:
                _let_part_change(spells, now, route, duration, uniform(streams, copy))
                if spells.tracks_beliefs and now.delay[route] == IDLE:
                    _drift(spells, now, route, duration)


@hot
def end_packet(tables: Tables, spells: Spells | None, now: CopyState, route: int, has_arrived: bool) -> None:
    """Learn from the route's packet, if it has one, just before that is cleared or replaced."""
    if spells is not None and spells.tracks_beliefs and spells.rates[route] > 0 and now.delay[route] < IDLE:
        window = _ARRIVAL_WINDOW * now.service_age[route] + _LEAST_WINDOW * tables.scale
        _update(spells, now, route, window if has_arrived else 0.0)


@hot
def draw_in_force(
    tables: Tables, spells: Spells | None, now: CopyState, route: int, streams: Array, copy: Any
) -> float:
    """The delay of a packet that is sent now."""
    if spells is not None:
        return quantile(tables, spells.rows[route, int(now.part[route])], uniform(streams, copy))
    return draw_delay(tables, tables.own, route, streams, copy, now.clock)


@hot
def _part_at_send(spells: Spells, now: CopyState, route: int, level: float) -> int:
    """A draw, given that the packet has lasted so far; -1 if it cannot have."""
    total, chosen = 0.0, -1
    for part in spells.parts:
        total += now.belief[route, part] * _survival(spells, route, part, now.service_age[route])
    level *= total
    for part in spells.parts:
        chance = now.belief[route, part] * _survival(spells, route, part, now.service_age[route])
        if chance > 0 and level >= 0:
            chosen = part
        level -= chance
    return chosen


@routine
def redraw_spells(tables: Tables, spells: Spells | None, now: CopyState, streams: Array, copy: Any) -> bool:
    """Draw the parts and the delays from the beliefs. Returns whether every packet could still be under way."""
    if spells is not None:
        for route in range(len(spells.rates)):
            service_age = now.service_age[route]
            if service_age == 0:  # The route is idle, or has just been sent on.
                now.part[route] = _choose(now.belief[route], uniform(streams, copy))
                if now.delay[route] < IDLE:
                    now.delay[route] = draw_in_force(tables, spells, now, route, streams, copy)
                continue
            part = _part_at_send(spells, now, route, uniform(streams, copy))
            if part < 0:
                return False
            now.part[route] = part
            now.delay[route] = quantile_beyond(
                tables, spells.rows[route, part], service_age, 0.0, uniform(streams, copy)
            )
            _let_part_change(spells, now, route, service_age, uniform(streams, copy))
            if not now.delay[route] >= service_age:
                return False
    return True
