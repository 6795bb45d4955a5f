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


@routine
def add_until(
    horizon: float, steps: tuple[Ints, Floats, Ints, Floats], totals: Floats, limits: Floats, spent: Floats, at: Floats
) -> None:
    """`add_logged`, but each lane's TIME stops at the horizon. `at` gets the time at which each step began.

    `spent[lane, span]` gets the time and the cost of the steps that begin in each of equal spans up to the horizon.
    """
    lanes, ages, masks, outcomes = steps
    for row in range(len(lanes)):
        lane, duration, area, impulse = lanes[row], outcomes[row, 0], outcomes[row, 1], outcomes[row, 2]
        at[row] = start = totals[lane, TIME]
        if start >= horizon:
            continue
        if start + duration < horizon:
            _add(totals, limits, lane, ages[row], masks[row], (duration, area, impulse, outcomes[row, 3] == _SEND))
        else:  # Its event comes too late to count.
            duration, impulse = horizon - start, 0.0
            area = (ages[row] + duration / 2) * duration
            _add(totals, limits, lane, ages[row], 0, (duration, area, impulse, True))
            totals[lane, TIME], totals[lane, SAMPLES] = horizon, totals[lane, SAMPLES] - 1
        span = min(int(start / horizon * spent.shape[1]), spent.shape[1] - 1)
        spent[lane, span, 0] += duration
        spent[lane, span, 1] += area + impulse
