"""Between the spaces and the kernels: actions into waits and route masks, and states into observations."""

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.layout import AGE, BUSY, SERVICE_AGE, column
from aoi_env.kernel.stepping import encode


@hot
def pack_bits(waits: Floats, bits: Ints, masks: Ints) -> int:
    """Turn activation vectors into `masks`. Returns the first invalid lane, or -1."""
    for lane in range(len(waits)):
        mask = invalid_bits = 0
        for route in range(bits.shape[1]):
            mask |= bits[lane, route] << route
            invalid_bits |= bits[lane, route] >> 1
        if invalid_bits or not mask or not waits[lane] >= 0:
            return lane
        masks[lane] = mask
    return -1


@hot
def look_up(pairs: Ints, buckets: Floats, sets: int, waits: Floats, masks: Ints) -> int:
    """Each pair is a bucket and a route mask less 1. Returns the first invalid lane, or -1."""
    for lane in range(len(pairs)):
        # As an unsigned number a negative one is huge, so one comparison checks both ends.
        bucket, index = np.uint64(pairs[lane, 0]), np.uint64(pairs[lane, 1])
        if bucket >= np.uint64(len(buckets)) or index >= np.uint64(sets):
            return lane
        waits[lane], masks[lane] = buckets[bucket], pairs[lane, 1] + 1
    return -1


@routine
def encode_states(age: Floats, busy: Bools, service_age: Floats, scale: float, scaled: bool, out: Array) -> None:
    """Fill the first columns of `out` with the observations of these states."""
    routes = busy.shape[1]
    for row in range(len(age)):
        out[row, AGE] = encode(age[row], scale, scaled)
        for route in range(routes):
            time = service_age[row, route]
            out[row, column(BUSY, route, routes)] = busy[row, route]
            shown = encode(time, scale, scaled) if time != 0 else 0.0  # It spares a logarithm.
            out[row, column(SERVICE_AGE, route, routes)] = shown


@hot
def look_up_leads(rows: Ints, buckets: Floats, routes: int, waits: Floats, masks: Ints) -> int:
    """Each row is a bucket, a lead route, and a bit for each route. Returns the first invalid lane, or -1."""
    for lane in range(len(rows)):
        bucket, lead = np.uint64(rows[lane, 0]), np.uint64(rows[lane, 1])
        mask = invalid_bits = 0
        for route in range(routes):
            mask |= rows[lane, 2 + route] << route
            invalid_bits |= rows[lane, 2 + route] >> 1
        if invalid_bits or bucket >= np.uint64(len(buckets)) or lead >= np.uint64(routes):
            return lane
        waits[lane], masks[lane] = buckets[bucket], mask | 1 << rows[lane, 1]
    return -1
