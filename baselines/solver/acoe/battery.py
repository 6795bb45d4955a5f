"""The ACOE with a battery, solved along each line for all charges at once.

A recharge leaves the state on its line, with one more unit. So the sender faces an optimal stopping problem: at each
point of the line and each charge, it sends or waits on. Backward induction from the end of the line solves that, and
the states between two sends or deliveries need not be stored. The charge is the only new axis of those that are.

With U(k, c) as the expected total of the ACOE's terms, for a sender who reaches node k with the charge c,

    U(k, c) = min( send at k,   q·U(k, c + 1) + (1 − q)·[deliveries(k, c) + (1 − r)·U(k + 1, c) + r·U(k + 1, c + 1)] )

The recharges within a cell are moved to its two ends, as in the Crank-Nicolson scheme: any number of units at its
start, each with the chance q, and one at its end with the chance r. That keeps the mean of the Poisson process under
every stopping rule, and its variance to second order. A full battery takes no unit.
"""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.ageing import accrue, ageing_cost
from baselines.solver.acoe.interpolation import beyond, blend, locate_near, place, surround
from baselines.solver.acoe.line import (
    NEGLIGIBLE,
    Line,
    changes_nothing,
    new_line,
    place_delivery,
    send_cost,
    trace_line,
)
from baselines.solver.acoe.problem import LAYOUTS_PER_THREAD, TIE, GridPolicy, GridProblem, Span, first_row, value_unit

WAIT_ON = 0  # In a table of `stops`, where the other entries are the masks on which to send.


class Pass(NamedTuple):
    """What a backward pass computes."""

    cost_rate: float = 0.0
    counts_ageing: bool = True
    lowest_charge: int = 0  # Lower ones are left out.
    chooses_from: int = 0  # From this charge up, the best decisions are written to `stops`. Lower ones follow them.


class Scratch(NamedTuple):
    line: Line
    totals: Floats  # [charge, age]: U at the latest node.
    after: Floats  # [charge, mask, node of the ages]: the cost of a send there, and h after it.
    cells: Ints  # [age]: the cell that each starting age has reached at that node,
    fractions: Floats  # how far it is through that cell,
    running: Floats  # and the terms of the ACOE that have accrued so far.
    stops: Array  # [node, charge, 1]: the decisions along the line of a single state.


def new_scratch(problem: GridProblem) -> Scratch:
    line, charges, ages = new_line(problem), problem.charges, len(problem.axes.ages)
    return Scratch(
        line,
        totals=np.zeros((charges, ages)),
        after=np.zeros((charges, len(problem.impulse_costs), ages)),
        cells=np.zeros(ages, dtype=np.uint64),
        fractions=np.zeros(ages),
        running=np.zeros(ages),
        stops=np.zeros((len(line.time), charges, 1), dtype=np.uint8),
    )


@hot
def units_for(mask: int) -> int:
    """The charge that a send takes, on at most two routes."""
    return (mask & 1) + (mask >> 1)


@hot
def recharge_chances(problem: GridProblem, line: Line, node: int) -> tuple[float, float]:
    """q and r for the cell that starts at `node`. Together they give as many units as the time spent in it does."""
    alive = line.survival[node]
    at_end = min(problem.recharge_rate * (line.time[node + 1] - line.time[node]) / 2, 1.0)
    units = problem.recharge_rate * (line.duration[node + 1] - line.duration[node])
    at_start = max(units - at_end * line.survival[node + 1], 0.0) / alive if alive > 0 else 0.0
    return at_start / (1 + at_start), at_end


@hot
def locate_ages(nodes: Floats, ages: Floats, elapsed: float, scratch: Scratch) -> None:
    """Fill in `cells` and `fractions`, by a walk from the cells of the neighbouring node of the line."""
    for index in range(len(ages)):
        _, scratch.fractions[index] = locate_near(nodes, ages[index] + elapsed, scratch.cells, index)


@hot
def _back_across_cell(
    problem: GridProblem, values: Floats, node: int, ages: int, lowest_charge: int, scratch: Scratch
) -> float:
    """Turn `totals` from U(node + 1) into the square bracket of the equation. Returns q."""
    line, stencil, totals = scratch.line, scratch.line.stencil, scratch.totals
    at_start, at_end = recharge_chances(problem, line, node)
    for charge in range(lowest_charge, problem.charges - 1):
        for index in range(ages):
            totals[charge, index] += at_end * (totals[charge + 1, index] - totals[charge, index])
    for route in range(len(stencil.cell)):
        arrival = line.arrival[node + 1, route]
        if arrival > NEGLIGIBLE:
            age = place_delivery(problem, line, node + 1, route)
            corners = surround(problem, 0, stencil)
            for charge in range(lowest_charge, problem.charges):
                value = arrival * blend(problem, values[first_row(problem, charge) :], age, corners, stencil)
                for index in range(ages):
                    totals[charge, index] += value
    return at_start


@hot
def _weigh_sends(
    problem: GridProblem, values: Floats, node: int, ages: int, lowest_charge: int, scratch: Scratch
) -> None:
    """Fill in `after` at the nodes around the `cells`, for the masks that each charge allows."""
    line, stencil, (service_age, _) = scratch.line, scratch.line.stencil, scratch.line.start
    low, high = scratch.cells[0], scratch.cells[ages - 1] + np.uint64(2)
    place(problem, line.start, line.time[node], np.inf, stencil)
    for mask in range(1, len(problem.impulse_costs)):
        # One route is fresh, so there are two corners at most.
        other, impulse = surround(problem, mask, stencil) - 1, send_cost(problem, service_age, mask)
        weight = stencil.weight[0]
        for charge in range(max(units_for(mask), lowest_charge), problem.charges):
            after, row = scratch.after[charge, mask], first_row(problem, charge - units_for(mask))
            first, second = values[row + stencil.layout[0]], values[row + stencil.layout[other]]
            for index in range(low, high):
                after[index] = impulse + weight * first[index] + (1 - weight) * second[index]


@hot
def _sending(scratch: Scratch, node: int, charge: int, mask: int, index: int) -> float:
    """The first term of the minimum, for this starting age."""
    cell = scratch.cells[index]
    left, right = scratch.after[charge, mask, cell], scratch.after[charge, mask, cell + np.uint64(1)]
    return scratch.running[index] + scratch.line.survival[node] * (left + scratch.fractions[index] * (right - left))


@hot
def _choose(problem: GridProblem, node: int, charge: int, margin: float, stops: Array, scratch: Scratch) -> None:
    """Take the minimum for each age, where `totals` holds its second term. Ties go to a send, on the lower mask."""
    totals, (service_age, _) = scratch.totals[charge], scratch.line.start
    for index in range(len(stops)):
        stops[index] = WAIT_ON
    for mask in range(1, len(problem.impulse_costs)):
        if units_for(mask) > charge or (node == 0 and changes_nothing(service_age, mask)):
            continue
        for index in range(len(stops)):
            value = _sending(scratch, node, charge, mask, index)
            if value < totals[index] + (margin if stops[index] == WAIT_ON else -margin):
                totals[index], stops[index] = value, mask


@routine
def work_back(
    problem: GridProblem, values: Floats, ages: Floats, nodes: int, task: Pass, stops: Array, scratch: Scratch
) -> None:
    """Leave U(0) in `scratch.totals`, for the line that has just been traced. `stops` is [node, charge, age]."""
    line, totals, count = scratch.line, scratch.totals, len(ages)
    margin, capacity = TIE * value_unit(problem, task.cost_rate), problem.charges - 1
    if task.counts_ageing:
        accrue(problem.penalty, line, nodes, ages)
    for node in range(nodes - 1, -1, -1):
        locate_ages(problem.axes.ages, ages, line.time[node], scratch)
        for index in range(count):
            scratch.running[index] = -task.cost_rate * line.duration[node]
            if task.counts_ageing:
                far_cost = line.survival[node] * beyond(problem, ages[index] + line.time[node])
                scratch.running[index] += ageing_cost(problem.penalty, line, node, ages, index) + far_cost
        is_last, at_start = node == nodes - 1, 0.0
        if not is_last:
            at_start = _back_across_cell(problem, values, node, count, task.lowest_charge, scratch)
        _weigh_sends(problem, values, node, count, task.lowest_charge, scratch)

        for charge in range(capacity, task.lowest_charge - 1, -1):
            if is_last:  # Here the sender must send. The line is so long that it is never left without charge.
                for index in range(count):
                    totals[charge, index] = np.inf if charge > 0 else scratch.running[index]
            elif charge < capacity:
                for index in range(count):
                    totals[charge, index] += at_start * (totals[charge + 1, index] - totals[charge, index])
            if charge >= task.chooses_from:
                _choose(problem, node, charge, margin, stops[node, charge], scratch)
                continue
            for index in range(count):
                mask = stops[node, charge, index]
                if mask != WAIT_ON:
                    totals[charge, index] = _sending(scratch, node, charge, mask, index)


@hot
def first_stop(line: Line, nodes: int, stops: Array, charge: int, index: int) -> tuple[float, int]:
    """The wait and the mask of a sender who gets no further unit. With no charge, they are of no effect."""
    for node in range(nodes):
        if stops[node, charge, index] != WAIT_ON:
            return line.time[node], stops[node, charge, index]
    return line.time[nodes - 1], 1


@routine
def _sweep(
    problem: GridProblem, policy: GridPolicy, values: Floats, task: Pass, out: Floats, layouts: Span, scratch: Scratch
) -> None:
    ages = problem.axes.ages
    for layout in range(*layouts):
        origin, stops = (problem.layouts[layout], problem.beliefs[layout]), policy.stops[layout]
        nodes = trace_line(problem, origin, np.inf, False, scratch.line)
        work_back(problem, values, ages, nodes, task, stops, scratch)
        for charge in range(problem.charges):
            row = first_row(problem, charge) + layout
            for index in range(len(ages)):
                out[row, index] = scratch.totals[charge, index]
                if charge >= task.chooses_from:
                    decision = first_stop(scratch.line, nodes, stops, charge, index)
                    policy.wait[row, index], policy.mask[row, index] = decision


def sweep_back(problem: GridProblem, policy: GridPolicy, values: Floats, task: Pass) -> Floats:
    """The right-hand side of the ACOE in all stored states. Where the `task` chooses, it fills in the `policy`."""
    out = np.empty(values.shape)

    def sweep(start: int, stop: int) -> None:
        _sweep(problem, policy, values, task, out, (start, stop), new_scratch(problem))

    in_parts(sweep, len(problem.layouts), LAYOUTS_PER_THREAD)
    return out
