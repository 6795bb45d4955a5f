"""Policy improvement: along each line, the best place to stop and send."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.interpolation import Stencil, beyond, new_stencil, place, surround
from baselines.solver.acoe.line import Line, changes_nothing, delivery_value, new_line, send_cost, trace_line
from baselines.solver.acoe.problem import LAYOUTS_PER_THREAD, GridPolicy, GridProblem


class Greedy(NamedTuple):
    policy: GridPolicy
    values: Floats  # The right-hand side of the ACOE under it.


class _Scratch(NamedTuple):
    line: Line
    stencil: Stencil
    after: Floats  # [mask, age]: the cost of the send, and h after it.
    least: Floats  # [age]: the least of these,
    choice: Floats  # and its mask; as a float, so that one vector instruction serves both.
    cells: Array  # [age]: the cell that the age has reached.


def improve(problem: GridProblem, cost_rate: float, values: Floats, horizons: Floats | None = None) -> Greedy:
    """The greedy policy for h. With `horizons`, each layout tries only the waits up to its own."""
    found = Greedy(GridPolicy(np.empty(values.shape), np.empty(values.shape, dtype=np.uint8)), np.empty(values.shape))
    reach, ages = np.full(len(values), np.inf) if horizons is None else horizons, values.shape[1]

    def sweep(start: int, stop: int) -> None:
        tables = np.empty((len(problem.impulse_costs), ages)), np.empty(ages), np.empty(ages), np.empty(ages, np.uint64)
        scratch = _Scratch(new_line(problem), new_stencil(problem.layouts.shape[1]), *tables)
        _sweep(problem, cost_rate, values, reach, found, start, stop, scratch)

    in_parts(sweep, len(values), LAYOUTS_PER_THREAD)
    return found


@hot
def _weigh_sends(problem: GridProblem, values: Floats, service_age: Floats, node: int, scratch: _Scratch) -> bool:
    """Fill in `after`, `least` and `choice` for a node of the line. Returns whether any send is allowed there."""
    stencil, least, choice, margin = scratch.stencil, scratch.least, scratch.choice, 1e-11 * problem.scale**2
    place(problem, service_age, scratch.line.time[node], np.inf, stencil)
    for index in range(len(least)):
        least[index] = np.inf
    for mask in range(1, len(problem.impulse_costs)):
        after = scratch.after[mask]
        if node == 0 and changes_nothing(service_age, mask):
            after[:] = np.inf
            continue
        corners, impulse = surround(problem, mask, stencil), send_cost(problem, service_age, mask)
        # A fresh packet lies on a node, so three routes have three corners at most.
        second, third = min(1, corners - 1), min(2, corners - 1)
        a, b, c = values[stencil.layout[0]], values[stencil.layout[second]], values[stencil.layout[third]]
        x, y, z = stencil.weight[0], stencil.weight[second] * (corners > 1), stencil.weight[third] * (corners > 2)
        for index in range(len(after)):
            after[index] = impulse + x * a[index] + y * b[index] + z * c[index]
        for index in range(len(after)):
            value, low, chosen = after[index], least[index], choice[index]
            better = value < low - margin  # Ties go to the lower mask.
            least[index], choice[index] = value if better else low, float(mask) if better else chosen
    return least[0] < np.inf


@routine
def _sweep(
    problem: GridProblem,
    cost_rate: float,
    values: Floats,
    horizons: Floats,
    found: Greedy,
    start: int,
    stop: int,
    scratch: _Scratch,
) -> None:
    ages, (line, stencil, after, least, choice, cells) = problem.axes.ages, scratch
    margin, last, one = 1e-11 * problem.scale**2, np.uint64(len(ages) - 2), np.uint64(1)
    for layout in range(start, stop):
        service_age, lowest = problem.layouts[layout], found.values[layout]
        waits, masks = found.policy.wait[layout], found.policy.mask[layout]
        for index in range(len(ages)):
            lowest[index], cells[index] = np.inf, min(np.uint64(index), last)
        deliveries = 0.0
        for node in range(trace_line(problem, service_age, horizons[layout], False, line)):
            deliveries += delivery_value(problem, values, service_age, line, node, stencil)
            if not (line.may_send[node] and _weigh_sends(problem, values, service_age, node, scratch)):
                continue
            wait, survival, duration = line.time[node], line.survival[node], line.duration[node]
            so_far = line.area[node] + deliveries - cost_rate * duration
            for index in range(len(ages)):
                age, cell = ages[index] + wait, cells[index]
                while cell < last and ages[cell + one] <= age:
                    cell += one
                cells[index] = cell
                running = so_far + ages[index] * duration + survival * beyond(problem, age)
                left, right, to_beat = least[cell], least[cell + one], lowest[index] - margin
                if running + survival * min(left, right) >= to_beat:
                    continue
                fraction = min((age - ages[cell]) / (ages[cell + one] - ages[cell]), 1.0)
                value, mask = left + fraction * (right - left), int(choice[cell])
                if choice[cell] != choice[cell + one]:  # The best routes change within this cell.
                    value = np.inf
                    for other in range(1, len(after)):
                        blend = after[other, cell] + fraction * (after[other, cell + one] - after[other, cell])
                        if blend < value - margin:
                            value, mask = blend, other
                if running + survival * value < to_beat:  # Ties go to the shorter wait.
                    lowest[index], waits[index], masks[index] = running + survival * value, wait, mask
