"""Between the spaces and the kernels: actions into waits and route masks, and states into observations."""

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.layout import AGE, BUSY, SERVICE_AGE, column
from aoi_env.kernel.stepping import encode


@hot
def pack_bits(waits: Floats, bits: Ints, masks: Ints) -> int:
    """Turn activation vectors into `masks`. Returns the first invalid copy, or -1."""
    for copy in range(len(waits)):
        mask = invalid_bits = 0
        for route in range(bits.shape[1]):
            mask |= bits[copy, route] << route
            invalid_bits |= bits[copy, route] >> 1
        if invalid_bits or not mask or not waits[copy] >= 0:
            return copy
        masks[copy] = mask
    return -1


@hot
def look_up(pairs: Ints, buckets: Floats, sets: int, waits: Floats, masks: Ints) -> int:
    """Each pair is a bucket and a route mask less 1. Returns the first invalid copy, or -1."""
    for copy in range(len(pairs)):
        # As an unsigned number a negative one is huge, so one comparison checks both ends.
        bucket, index = np.uint64(pairs[copy, 0]), np.uint64(pairs[copy, 1])
        if bucket >= np.uint64(len(buckets)) or index >= np.uint64(sets):
            return copy
        waits[copy], masks[copy] = buckets[bucket], pairs[copy, 1] + 1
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
    """Each row is a bucket, a lead route, and a bit for each route. Returns the first invalid copy, or -1."""
    for copy in range(len(rows)):
        bucket, lead = np.uint64(rows[copy, 0]), np.uint64(rows[copy, 1])
        mask = invalid_bits = 0
        for route in range(routes):
            mask |= rows[copy, 2 + route] << route
            invalid_bits |= rows[copy, 2 + route] >> 1
        if invalid_bits or bucket >= np.uint64(len(buckets)) or lead >= np.uint64(routes):
            return copy
        waits[copy], masks[copy] = buckets[bucket], mask | 1 << rows[copy, 1]
    return -1
