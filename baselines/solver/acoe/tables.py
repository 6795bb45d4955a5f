"""Searching among nodes, and reading the laws between their knots."""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.compiling import hot
from baselines.solver.acoe.problem import GUIDE_SHIFT, Laws


@hot
def locate(nodes: Floats, value: float) -> tuple[int, float]:
    """The cell of `value` and the fraction of the way through it, clamped to the last node."""
    low, size = 0, len(nodes) - 1
    while size > 1:
        half = size >> 1
        low = low + half if nodes[low + half] <= value else low
        size -= half
    return low, min((value - nodes[low]) / (nodes[low + 1] - nodes[low]), 1.0)


@hot
def look_up(laws: Laws, law: int, time: float) -> tuple[float, float]:
    """A law's survival function, and its integral from 0."""
    leading_bits = int(np.float64(time).view(np.int64) >> GUIDE_SHIFT)
    guide_bin = min(max(leading_bits - laws.guide_start, 0), laws.guide.shape[1] - 2)
    start = laws.guide[law, guide_bin]
    cell, fraction = locate(laws.times[start : laws.guide[law, guide_bin + 1] + 2], time)
    knot = start + cell
    survival = laws.survival[knot] + fraction * (laws.survival[knot + 1] - laws.survival[knot])
    return survival, laws.area[knot] + (time - laws.times[knot]) * (survival + laws.survival[knot]) / 2
