"""h between the nodes: linear in the age, and linear on simplices in the service ages.

Simplices keep the diagonal, where copies that were sent together lie and h has a kink, on the edges of the cells.
All weights are positive, so the discrete problem is a true decision process, and policy iteration converges on it.
"""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.kernel.compiling import hot
from baselines.solver.acoe.problem import GUIDE_SHIFT, NO_PACKET, GridProblem, Laws


class Stencil(NamedTuple):
    """Scratch space: the cells of a pattern of service ages, and the layouts around it."""

    cell: Ints  # -1 for an idle route.
    fraction: Floats
    pending: Floats
    last: Ints  # The cells that were found last: one for each route, then that of the age.
    layout: Ints
    weight: Floats


def new_stencil(routes: int) -> Stencil:
    cell, layout = np.zeros(routes, dtype=np.int64), np.zeros(routes + 1, dtype=np.int64)
    return Stencil(cell, np.zeros(routes), np.zeros(routes), layout.copy(), layout, np.zeros(routes + 1))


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
def _locate_near(nodes: Floats, value: float, last: Ints, which: int) -> tuple[int, float]:
    """`locate`, by a walk from the cell in `last[which]`. Along a line that is the same cell, or the next."""
    cell, one = np.uint64(last[which]), np.uint64(1)
    while cell > 0 and nodes[cell] > value:
        cell -= one
    while cell < np.uint64(len(nodes) - 2) and nodes[cell + one] <= value:
        cell += one
    last[which] = cell
    return np.int64(cell), min((value - nodes[cell]) / (nodes[cell + one] - nodes[cell]), 1.0)  # type: ignore[return-value]


@hot
def look_up(laws: Laws, route: int, time: float) -> tuple[float, float]:
    """A route's survival function, and its integral from 0."""
    rung = min(max(int(np.float64(time).view(np.int64) >> GUIDE_SHIFT) - laws.guide_start, 0), laws.guide.shape[1] - 2)
    start = laws.guide[route, rung]
    cell, fraction = locate(laws.times[start : laws.guide[route, rung + 1] + 2], time)
    knot = start + cell
    survival = laws.survival[knot] + fraction * (laws.survival[knot + 1] - laws.survival[knot])
    return survival, laws.area[knot] + (time - laws.times[knot]) * (survival + laws.survival[knot]) / 2


@hot
def _cell_of(problem: GridProblem, route: int, service_age: float, last: Ints) -> tuple[int, float]:
    """A packet's cell, and the weight of its upper node.

    Where the hazard falls steeply, weights that are linear in time would move a packet back to before the hazard
    that it has just outlived, and the solver would aim for that second chance. Weights that are linear in
    1 / survival keep its chance of arriving exact.
    """
    cell, fraction = _locate_near(problem.axes.service_ages, service_age, last, route)
    lean = problem.laws.lean[route, cell]
    if lean > 0 and 0 < fraction < 1:
        left, right = problem.laws.at_nodes[route, cell], problem.laws.at_nodes[route, cell + 1]
        here = max(look_up(problem.laws, route, service_age)[0], 1e-100)
        fraction += lean * max(min(right / here * (left - here) / (left - right), 1.0) - fraction, 0.0)
    return cell, fraction


@hot
def place(problem: GridProblem, service_age: Floats, elapsed: float, stale_from: float, stencil: Stencil) -> None:
    """Find the cells of the packets after `elapsed`. Those that started at `stale_from` or older are gone."""
    for route in range(len(service_age)):
        if service_age[route] == NO_PACKET or service_age[route] >= stale_from:
            stencil.cell[route], stencil.fraction[route] = -1, 0.0
        else:
            stencil.cell[route], stencil.fraction[route] = _cell_of(
                problem, route, service_age[route] + elapsed, stencil.last
            )


@hot
def surround(problem: GridProblem, mask: int, stencil: Stencil) -> int:
    """Fill in the layouts and weights around the placed packets, with fresh ones on `mask`. Returns their count."""
    routes, base = len(stencil.cell), len(problem.axes.service_ages) + 1
    code, stride = 0, 1
    for route in range(routes):
        fresh = mask >> route & 1
        code += stride * (1 if fresh else stencil.cell[route] + 1)
        stencil.pending[route] = 0.0 if fresh else stencil.fraction[route]
        stride *= base
    count, above = 0, 1.0
    while True:
        largest, chosen, step, stride = 0.0, 0, 0, 1
        for route in range(routes):
            if stencil.pending[route] > largest:
                largest, chosen, step = stencil.pending[route], route, stride
            stride *= base
        if above > largest:
            stencil.layout[count], stencil.weight[count] = problem.layout_at[code], above - largest
            count += 1
        if largest == 0:
            return count
        stencil.pending[chosen], above, code = 0.0, largest, code + step


@hot
def beyond(problem: GridProblem, age: float) -> float:
    """What h adds past the last age."""
    return problem.far_slope * max(age - problem.axes.ages[-1], 0.0)


@hot
def blend(problem: GridProblem, values: Floats, age: float, corners: int, stencil: Stencil) -> float:
    """h at this age, among the layouts that `surround` has filled in."""
    cell, fraction = _locate_near(problem.axes.ages, age, stencil.last, len(stencil.cell))
    total = beyond(problem, age)
    for corner in range(corners):
        layout = stencil.layout[corner]
        total += stencil.weight[corner] * ((1 - fraction) * values[layout, cell] + fraction * values[layout, cell + 1])
    return total


@hot
def value_at(problem: GridProblem, values: Floats, age: float, mask: int, stencil: Stencil) -> float:
    """h at this age, for the placed packets and fresh ones on `mask`."""
    return blend(problem, values, age, surround(problem, mask, stencil), stencil)
