"""Between the spaces and the kernels: actions into waits and route masks, and states into observations."""

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.stepping import encode


@hot
def pack_bits(waits: Floats, bits: Ints, masks: Ints) -> int:
    """Returns the first invalid lane, or -1."""
    for lane in range(len(waits)):
        mask = stray = 0
        for route in range(bits.shape[1]):
            mask |= bits[lane, route] << route
            stray |= bits[lane, route] >> 1
        if stray or not mask or not waits[lane] >= 0:
            return lane
        masks[lane] = mask
    return -1


@hot
def look_up(pairs: Ints, buckets: Floats, sets: int, waits: Floats, masks: Ints) -> int:
    """Returns the first invalid lane, or -1."""
    for lane in range(len(pairs)):
        bucket, index = np.uint64(pairs[lane, 0]), np.uint64(pairs[lane, 1])
        if bucket >= np.uint64(len(buckets)) or index >= np.uint64(sets):
            return lane
        waits[lane], masks[lane] = buckets[bucket], pairs[lane, 1] + 1
    return -1


@routine
def encode_times(table: Floats, scale: float, scaled: bool, out: Array) -> None:
    routes = table.shape[1] // 2
    for row in range(len(table)):
        for column in range(table.shape[1]):
            value = table[row, column]
            out[row, column] = value if value == 0 or 1 <= column <= routes else encode(value, scale, scaled)


@hot
def look_up_leads(rows: Ints, buckets: Floats, waits: Floats, masks: Ints) -> int:
    """Each row is a bucket, a lead route, and a bit for each route. Returns the first invalid lane, or -1."""
    routes = rows.shape[1] - 2
    for lane in range(len(rows)):
        bucket, lead = np.uint64(rows[lane, 0]), np.uint64(rows[lane, 1])
        mask = stray = 0
        for route in range(routes):
            mask |= rows[lane, 2 + route] << route
            stray |= rows[lane, 2 + route] >> 1
        if stray or bucket >= np.uint64(len(buckets)) or lead >= np.uint64(routes):
            return lane
        waits[lane], masks[lane] = buckets[bucket], mask | 1 << rows[lane, 1]
    return -1
