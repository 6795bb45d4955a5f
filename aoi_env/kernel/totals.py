"""What a measurement adds up for each lane: from the simulator's steps, or from the log of an env's."""

from typing import Any

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.dynamics import Event, advance, restart
from aoi_env.kernel.sampling import Tables

TIME, AREA, IMPULSE, DELIVERIES, SENT = range(5)  # SENT is the first of one column for each route.
_SEND = Event.SEND.value
Outcome = tuple[float, float, float, bool]  # What `advance` returns.


@hot
def _add(totals: Floats, lane: Any, mask: int, outcome: Outcome) -> None:
    duration, area, impulse, sent = outcome
    totals[lane, TIME] += duration
    totals[lane, AREA] += area
    totals[lane, IMPULSE] += impulse
    totals[lane, DELIVERIES] += not sent
    for route in range(totals.shape[1] - SENT):
        totals[lane, SENT + route] += sent & (mask >> route)


@routine
def advance_all(fields: Any, state: Floats, streams: Array, waits: Floats, masks: Ints, totals: Floats) -> None:
    """`fields` are those of Tables, as a plain tuple."""
    tables = Tables(*fields)
    for lane in range(len(state)):
        _add(totals, lane, masks[lane], advance(tables, state, streams, lane, waits[lane], masks[lane]))


@routine
def add_logged(lanes: Ints, masks: Ints, outcomes: Floats, totals: Floats) -> None:
    for row in range(len(lanes)):
        outcome = outcomes[row, 0], outcomes[row, 1], outcomes[row, 2], outcomes[row, 3] == _SEND
        _add(totals, lanes[row], masks[row], outcome)


@routine
def restart_chosen(tables: Tables, state: Floats, streams: Array, chosen: Bools) -> None:
    for lane in range(len(state)):
        if chosen[lane]:
            restart(tables, state, streams, lane)
