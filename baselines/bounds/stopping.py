"""The best gain of one send by itself: it earns at its first delivery, and pays rent for each copy that it keeps.

Time is cut into cells, and every rounding favours the sender: a delivery within a cell earns as if it came at the
cell's start, and only the copies that are kept beyond a cell's end pay for that cell.
"""

from typing import NamedTuple

from aoi_env.base.arrays import Array, Floats
from aoi_env.kernel.compiling import routine


class Cells(NamedTuple):
    starts: Floats
    widths: Floats
    passes: Floats  # [cell, route]: the probability that a copy which enters the cell does not arrive in it.


@routine
def best_gains(cells: Cells, earnings: Floats, rents: Floats, gains: Floats, kept: Array, passing: Floats) -> None:
    """Fill in `gains` by route mask, and `kept[cell, mask]`: the copies to keep. `rents` are by mask too.

    It is backward induction over the cells. `passing` is scratch space: by mask, the chance that no copy arrives.
    """
    sets, routes = len(gains), cells.passes.shape[1]
    gains[:] = 0.0
    passing[0] = 1.0
    for cell in range(len(earnings) - 1, -1, -1):
        for mask in range(sets):
            gains[mask] -= rents[mask] * cells.widths[cell]
            kept[cell, mask] = mask
        for route in range(routes):
            bit = 1 << route
            for mask in range(bit):
                passing[mask | bit] = passing[mask] * cells.passes[cell, route]
            for mask in range(sets):
                if mask & bit and gains[mask ^ bit] >= gains[mask]:  # It is better to drop this route's copy.
                    gains[mask], kept[cell, mask] = gains[mask ^ bit], kept[cell, mask ^ bit]
        for mask in range(sets):
            gains[mask] = (1 - passing[mask]) * earnings[cell] + passing[mask] * gains[mask]


@routine
def follow(cells: Cells, kept: Array, mask: int, arrivals: Floats, holding: Floats) -> None:
    """Under those choices, add each cell's probability of the delivery, and each route's expected rented time."""
    alive = 1.0
    for cell in range(len(kept)):
        passing = 1.0
        for route in range(len(holding)):
            if mask >> route & 1:
                passing *= cells.passes[cell, route]
        arrivals[cell] = alive * (1 - passing)
        alive *= passing
        mask = kept[cell, mask]
        for route in range(len(holding)):
            if mask >> route & 1:
                holding[route] += alive * cells.widths[cell]
