"""Policy improvement: for each state, the wait and the routes that minimise the right-hand side of the ACOE."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.ageing import accrue, ageing_cost
from baselines.solver.acoe.battery import Pass, sweep_back
from baselines.solver.acoe.evaluation import Evaluation
from baselines.solver.acoe.interpolation import Stencil, beyond, place, surround
from baselines.solver.acoe.line import Line, changes_nothing, delivery_value, new_line, send_cost, trace_line
from baselines.solver.acoe.problem import LAYOUTS_PER_THREAD, TIE, GridPolicy, GridProblem, Span, value_unit


class Greedy(NamedTuple):
    policy: GridPolicy
    values: Floats  # The right-hand side of the ACOE under it.


class _Scratch(NamedTuple):
    line: Line
    after: Floats  # [mask, age]: the cost of the send, and h after it.
    least: Floats  # [age]: the least of these over the masks.
    choice: Floats  # [age]: the mask that attains it. It is a float so that the loop over both is vectorised.
    running: Floats  # [age]: the terms of the ACOE that have accrued up to the node.
    cells: Array  # [age]: the cell of the age axis that each starting age has reached along the line.


def improve(problem: GridProblem, current: Evaluation, horizons: Floats | None = None) -> Greedy:
    """The greedy policy for h. With `horizons` and no battery, each layout tries only the waits up to its own."""
    layouts, (rows, ages) = len(problem.layouts), current.values.shape
    policy = GridPolicy(np.empty((rows, ages)), np.empty((rows, ages), dtype=np.uint8))
    if problem.recharge_rate:
        stops = np.zeros((layouts, len(new_line(problem).time), problem.charges, ages), dtype=np.uint8)
        policy = policy._replace(stops=stops)
        return Greedy(policy, sweep_back(problem, policy, current.values, Pass(current.cost_rate)))
    greedy = Greedy(policy, np.empty((rows, ages)))
    longest_waits = np.full(layouts, np.inf) if horizons is None else horizons

    def sweep(start: int, stop: int) -> None:
        after, (least, choice, running) = np.empty((len(problem.impulse_costs), ages)), np.empty((3, ages))
        scratch = _Scratch(new_line(problem), after, least, choice, running, cells=np.empty(ages, dtype=np.uint64))
        _sweep(problem, current, longest_waits, greedy, (start, stop), scratch)

    in_parts(sweep, layouts, LAYOUTS_PER_THREAD)
    return greedy


@hot
def _corner(values: Floats, stencil: Stencil, corner: int, corners: int) -> tuple[Floats, float]:
    """h by age at a corner of the stencil, and its weight. Past the last of the `corners`, the weight is 0."""
    weight = stencil.weight[corner] if corner < corners else 0.0
    return values[stencil.layout[min(corner, corners - 1)]], weight


@hot
def _weigh_sends(problem: GridProblem, values: Floats, node: int, margin: float, scratch: _Scratch) -> bool:
    """Fill in `after`, `least` and `choice` for a node of the line. Returns whether any send is allowed there."""
    line, least, choice = scratch.line, scratch.least, scratch.choice
    stencil, (service_age, _) = line.stencil, line.start
    place(problem, line.start, line.time[node], np.inf, stencil)
    for index in range(len(least)):
        least[index] = np.inf
    for mask in range(1, len(problem.impulse_costs)):
        after, corners = scratch.after[mask], surround(problem, mask, stencil)
        impulse = np.inf if node == 0 and changes_nothing(service_age, mask) else send_cost(problem, service_age, mask)
        # Without beliefs there are three corners at most. Those are summed in one pass over the ages, which the
        # compiler can vectorise. Each further corner takes a pass of its own.
        values_0, weight_0 = _corner(values, stencil, 0, corners)
        values_1, weight_1 = _corner(values, stencil, 1, corners)
        values_2, weight_2 = _corner(values, stencil, 2, corners)
        for index in range(len(after)):
            after[index] = (
                impulse + weight_0 * values_0[index] + weight_1 * values_1[index] + weight_2 * values_2[index]
            )
        for corner in range(3, corners):
            further_values, further_weight = _corner(values, stencil, corner, corners)
            for index in range(len(after)):
                after[index] += further_weight * further_values[index]
        for index in range(len(after)):
            value, low, chosen = after[index], least[index], choice[index]
            better = value < low - margin  # Ties go to the lower mask.
            least[index] = value if better else low
            choice[index] = float(mask) if better else chosen
    return least[0] < np.inf


@routine
def _sweep(
    problem: GridProblem, current: Evaluation, horizons: Floats, greedy: Greedy, layouts: Span, scratch: _Scratch
) -> None:
    ages, (cost_rate, values) = problem.axes.ages, current
    line, after, least, choice, running, cells = scratch
    margin, last_cell, one = TIE * value_unit(problem, cost_rate), np.uint64(len(ages) - 2), np.uint64(1)
    for layout in range(*layouts):
        origin, lowest = (problem.layouts[layout], problem.beliefs[layout]), greedy.values[layout]
        waits, masks = greedy.policy.wait[layout], greedy.policy.mask[layout]
        for index in range(len(ages)):
            lowest[index], cells[index] = np.inf, min(np.uint64(index), last_cell)
        deliveries, nodes = 0.0, trace_line(problem, origin, horizons[layout], False, line)
        accrue(problem.penalty, line, nodes, ages)
        for node in range(nodes):
            deliveries += delivery_value(problem, values, line, node)
            if not (line.may_send[node] and _weigh_sends(problem, values, node, margin, scratch)):
                continue
            wait, survival = line.time[node], line.survival[node]
            so_far = deliveries - cost_rate * line.duration[node]
            for index in range(len(ages)):  # A loop of its own, which the compiler can vectorise.
                ageing = ageing_cost(problem.penalty, line, node, ages, index)
                running[index] = so_far + ageing + survival * beyond(problem, ages[index] + wait)
            for index in range(len(ages)):
                age, cell = ages[index] + wait, cells[index]
                while cell < last_cell and ages[cell + one] <= age:
                    cell += one
                cells[index] = cell
                left, right, to_beat = least[cell], least[cell + one], lowest[index] - margin
                if running[index] + survival * min(left, right) >= to_beat:
                    continue
                fraction = min((age - ages[cell]) / (ages[cell + one] - ages[cell]), 1.0)
                value, mask = left + fraction * (right - left), int(choice[cell])
                if choice[cell] != choice[cell + one]:  # The best routes change within this cell.
                    value = np.inf
                    for other in range(1, len(after)):
                        blend = after[other, cell] + fraction * (after[other, cell + one] - after[other, cell])
                        if blend < value - margin:
                            value, mask = blend, other
                if running[index] + survival * value < to_beat:  # Ties go to the shorter wait.
                    lowest[index], waits[index], masks[index] = running[index] + survival * value, wait, mask
