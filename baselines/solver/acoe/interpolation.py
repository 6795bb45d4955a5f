"""h between the nodes: linear in the age, and linear on simplices in the service ages and the beliefs.

Simplices keep the diagonal, where copies that were sent together lie and h has a kink, on the edges of the cells.
All weights are positive, so the discrete problem is a true decision process, and policy iteration converges on it.

Indices in hot loops are unsigned, which spares numba's test for a negative index. It takes an unsigned integer plus a
signed one for a signed one or a float, so the 1 that is added must be unsigned too.
"""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.kernel.compiling import hot
from aoi_env.scenarios.penalty import Segments
from baselines.solver.acoe.beliefs import beliefs_after
from baselines.solver.acoe.problem import LEAST_SURVIVAL, NO_PACKET, BeliefAxes, GridProblem, Laws, locate, look_up

Start = tuple[Floats, Floats]  # Where a line starts, by route: the service ages, and the terms of the beliefs.


class Stencil(NamedTuple):
    """Scratch space: the cells of a pattern of service ages, and the layouts around it."""

    cell: Ints  # [route]: the cell of the service age; -1 for an idle route.
    fraction: Floats  # [route]: the weight of that cell's upper node.
    pending: Floats  # [axis]: the fractions that `surround` has not used yet, of the service ages and then any beliefs.
    strides: Ints  # [axis]: what the next node of a service age adds to a layout's code, or of a belief to its index.
    belief: Floats  # [kept or sent, route]: the belief if nothing is sent on the route, and if something is.
    hint: Ints  # The cells that were found last: one for each route, then that of the age.
    layout: Ints  # [corner]: the corners of the simplex,
    weight: Floats  # and their weights.


KEPT, SENT = range(2)


def new_stencil(problem: GridProblem) -> Stencil:
    routes, base = problem.layouts.shape[1], len(problem.axes.service_ages) + 1
    strides = [base**route for route in range(routes)]
    if problem.belief_axes:
        strides.extend(problem.belief_axes.strides)
    return Stencil(
        cell=np.zeros(routes, dtype=np.int64),
        fraction=np.zeros(routes),
        pending=np.zeros(len(strides)),
        strides=np.array(strides, dtype=np.int64),
        belief=np.zeros((2, routes)),
        hint=np.zeros(routes + 1, dtype=np.int64),
        layout=np.zeros(2 * routes + 1, dtype=np.int64),
        weight=np.zeros(2 * routes + 1),
    )


@hot
def locate_near(nodes: Floats, value: float, hint: Ints, axis: int) -> tuple[int, float]:
    """`locate`, by a walk from the cell in `hint[axis]`. Along a line that is the same cell, or the next."""
    cell, one = np.uint64(hint[axis]), np.uint64(1)
    while cell > 0 and nodes[cell] > value:
        cell -= one
    while cell < np.uint64(len(nodes) - 2) and nodes[cell + one] <= value:
        cell += one
    hint[axis] = cell
    return np.int64(cell), min((value - nodes[cell]) / (nodes[cell + one] - nodes[cell]), 1.0)  # type: ignore[return-value]


@hot
def _cell_of(problem: GridProblem, route: int, service_age: float, hint: Ints) -> tuple[int, float]:
    """A packet's cell, and the weight of its upper node.

    Where the hazard falls steeply, weights that are linear in time would move a packet back to before the hazard
    that it has just outlived, and the solver would aim for that second chance. Weights that are linear in
    1 / survival keep its chance of arriving exact.
    """
    cell, fraction = locate_near(problem.axes.service_ages, service_age, hint, route)
    lean = problem.laws.lean[route, cell]
    if lean > 0 and 0 < fraction < 1:
        left, right = problem.laws.at_nodes[route, cell], problem.laws.at_nodes[route, cell + 1]
        survival, _ = look_up(problem.laws, route, service_age)
        here = max(survival, LEAST_SURVIVAL)
        by_survival = min(right / here * (left - here) / (left - right), 1.0)
        fraction += lean * max(by_survival - fraction, 0.0)
    return cell, fraction


@hot
def _place_beliefs(laws: Laws, axes: BeliefAxes | None, start: Start, elapsed: float, stencil: Stencil) -> None:
    if axes is not None:
        service_age, beliefs = start
        for route in range(len(service_age)):
            if axes.rates[route] > 0:
                if_busy, if_free = beliefs_after(laws, axes, beliefs, route, service_age[route], elapsed)
                stencil.belief[SENT, route] = if_free
                stencil.belief[KEPT, route] = if_free if stencil.cell[route] < 0 else if_busy


@hot
def place(problem: GridProblem, start: Start, elapsed: float, stale_from: float, stencil: Stencil) -> None:
    """Find the cells of the packets after `elapsed`. Those that started at `stale_from` or older are gone."""
    service_age, _ = start
    for route in range(len(service_age)):
        if service_age[route] == NO_PACKET or service_age[route] >= stale_from:
            stencil.cell[route], stencil.fraction[route] = -1, 0.0
        else:
            stencil.cell[route], stencil.fraction[route] = _cell_of(
                problem, route, service_age[route] + elapsed, stencil.hint
            )
    _place_beliefs(problem.laws, problem.belief_axes, start, elapsed, stencil)


@hot
def _lowest_beliefs(axes: BeliefAxes | None, mask: int, stencil: Stencil) -> int:
    """Fill in the beliefs' fractions. Returns the offset of the layout at the lower ends of their cells."""
    offset = 0
    if axes is not None:
        routes = len(stencil.cell)
        for route in range(routes):
            if axes.rates[route] > 0:
                belief = max(stencil.belief[SENT if mask >> route & 1 else KEPT, route], 0.0)
                cell, stencil.pending[routes + route] = locate(axes.nodes[route, : axes.counts[route]], belief)
                offset += (cell - axes.at_weight[route]) * axes.strides[route]
    return offset


@hot
def surround(problem: GridProblem, mask: int, stencil: Stencil) -> int:
    """Fill in the layouts and weights around the placed packets, with fresh ones on `mask`. Returns their count."""
    routes, code = len(stencil.cell), 0
    for route in range(routes):
        fresh = mask >> route & 1
        code += stencil.strides[route] * (1 if fresh else stencil.cell[route] + 1)
        stencil.pending[route] = 0.0 if fresh else stencil.fraction[route]
    # Kuhn's triangulation: from the lowest corner, step up one axis at a time, in order of falling fraction. Each
    # corner weighs the difference between the fractions before and after it.
    count, previous, offset = 0, 1.0, _lowest_beliefs(problem.belief_axes, mask, stencil)
    while True:
        largest, chosen = 0.0, 0
        for axis in range(len(stencil.pending)):
            if stencil.pending[axis] > largest:
                largest, chosen = stencil.pending[axis], axis
        if previous > largest:
            stencil.layout[count], stencil.weight[count] = problem.layout_at[code] + offset, previous - largest
            count += 1
        if largest == 0:
            return count
        stencil.pending[chosen] = 0.0
        previous = largest
        if chosen < routes:
            code += stencil.strides[chosen]
        else:
            offset += stencil.strides[chosen]


@hot
def _penalty_at(penalty: Segments, age: float) -> float:
    piece, _ = locate(penalty.starts, age)
    return penalty.values[piece] + penalty.slopes[piece] * (age - penalty.starts[piece])


@hot
def _rise(penalty: Segments | None, lower_age: float, age: float) -> float:
    if penalty is None:
        return max(age - lower_age, 0.0)
    return _penalty_at(penalty, age) - _penalty_at(penalty, lower_age) if age > lower_age else 0.0


@hot
def beyond(problem: GridProblem, age: float) -> float:
    """What h adds past the last age: the further penalty, until the next delivery."""
    return problem.far_slope * _rise(problem.penalty, problem.axes.ages[-1], age)


@hot
def older_share(penalty: Segments | None, fraction: float, weight: float, weight_after: float) -> float:
    """The share of a corner's `weight` that goes to the upper node of the age, given the weight of the later corners.

    With a penalty, the age is one more axis of the simplex, so that it keeps its distance from the service ages. That
    distance tells whether a packet can still arrive before a deadline.
    """
    if penalty is None:
        return fraction
    return min(max((fraction - weight_after) / weight, 0.0), 1.0)


@hot
def blend(problem: GridProblem, values: Floats, age: float, corners: int, stencil: Stencil) -> float:
    """h at this age, among the layouts that `surround` has filled in."""
    cell, fraction = locate_near(problem.axes.ages, age, stencil.hint, len(stencil.cell))
    total, weight_after = beyond(problem, age), 1.0
    for corner in range(corners):
        layout, weight = stencil.layout[corner], stencil.weight[corner]
        weight_after -= weight
        older = older_share(problem.penalty, fraction, weight, weight_after)
        total += weight * ((1 - older) * values[layout, cell] + older * values[layout, cell + 1])
    return total


@hot
def value_at(problem: GridProblem, values: Floats, age: float, mask: int, stencil: Stencil) -> float:
    """h at this age, for the placed packets and fresh ones on `mask`."""
    return blend(problem, values, age, surround(problem, mask, stencil), stencil)
