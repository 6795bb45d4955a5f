"""The simulator's step: advance every lane, and add to its totals."""

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot
from aoi_env.kernel.dynamics import advance, restart
from aoi_env.kernel.sampling import Tables

TIME, AREA, IMPULSE, DELIVERIES, SENT = range(5)


@hot
def advance_all(tables: Tables, state: Floats, streams: Array, waits: Floats, masks: Ints, totals: Floats) -> None:
    for lane in range(len(state)):
        duration, area, impulse, sent = advance(tables, state, streams, lane, waits[lane], masks[lane])
        totals[lane, TIME] += duration
        totals[lane, AREA] += area
        totals[lane, IMPULSE] += impulse
        totals[lane, DELIVERIES] += not sent
        for route in range(len(tables.periods)):
            totals[lane, SENT + route] += sent & (masks[lane] >> route)


@hot
def restart_all(tables: Tables, state: Floats, streams: Array) -> None:
    for lane in range(len(state)):
        restart(tables, state, streams, lane)
