"""What a measurement adds up for each lane: from the simulator's steps, or from the log of an env's."""

from typing import Any

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.dynamics import AGE, Event, advance, restart
from aoi_env.kernel.sampling import Tables

# SENT is the first of one column for each route. After those comes, for each age limit, the time spent above it.
TIME, AREA, IMPULSE, DELIVERIES, PEAKS, SAMPLES, SENT = range(7)
_SEND = Event.SEND.value
Outcome = tuple[float, float, float, bool]  # What `advance` returns.


@hot
def _add(totals: Floats, limits: Floats, lane: Any, age: float, mask: int, outcome: Outcome) -> None:
    duration, area, impulse, sent = outcome
    totals[lane, TIME] += duration
    totals[lane, AREA] += area
    totals[lane, IMPULSE] += impulse
    totals[lane, DELIVERIES] += not sent
    totals[lane, PEAKS] += (not sent) * (age + duration)
    totals[lane, SAMPLES] += sent
    above = totals.shape[1] - len(limits)
    for route in range(above - SENT):
        totals[lane, SENT + route] += sent & (mask >> route)
    for index in range(len(limits)):
        totals[lane, above + index] += min(max(age + duration - limits[index], 0.0), duration)


@routine
def advance_all(
    fields: Any, state: Floats, streams: Array, waits: Floats, masks: Ints, totals: Floats, limits: Floats
) -> None:
    """`fields` are those of Tables, as a plain tuple."""
    tables = Tables(*fields)
    for lane in range(len(state)):
        age = state[lane, AGE]
        _add(totals, limits, lane, age, masks[lane], advance(tables, state, streams, lane, waits[lane], masks[lane]))


@routine
def add_logged(lanes: Ints, ages: Floats, masks: Ints, outcomes: Floats, totals: Floats, limits: Floats) -> None:
    for row in range(len(lanes)):
        outcome = outcomes[row, 0], outcomes[row, 1], outcomes[row, 2], outcomes[row, 3] == _SEND
        _add(totals, limits, lanes[row], ages[row], masks[row], outcome)


@routine
def restart_chosen(tables: Tables, state: Floats, streams: Array, chosen: Bools) -> None:
    for lane in range(len(state)):
        if chosen[lane]:
            restart(tables, state, streams, lane)
