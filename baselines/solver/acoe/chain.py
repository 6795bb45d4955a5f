"""The Markov chain of a policy on the grid. A state's number is its age's index times the layouts, plus its layout."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.interpolation import Stencil, beyond, locate, new_stencil, place, surround
from baselines.solver.acoe.line import NEGLIGIBLE, Line, new_line, send_cost, trace_line
from baselines.solver.acoe.problem import LAYOUTS_PER_THREAD, GridPolicy, GridProblem


class Steps(NamedTuple):
    """[layout, age]: the expectations of one step."""

    cost: Floats
    duration: Floats
    sends: Floats  # The probability that it ends in a send.


class Sends(NamedTuple):
    """[age, layout, corner]: where a send leads. Each corner has two states, at the ends of a cell of ages."""

    state: Array  # The younger one.
    weight: Floats
    fraction: Floats  # [age, layout]: the part of each weight that goes to the older one.


class Deliveries(NamedTuple):
    """A layout's deliveries in order of time. All ages share the list; each uses as much as its wait covers."""

    starts: Ints
    ends: Ints
    state: Array
    weight: Floats
    used: Array  # [layout, age]


class Chain(NamedTuple):
    steps: Steps
    sends: Sends
    deliveries: Deliveries


def build_chain(problem: GridProblem, policy: GridPolicy) -> Chain:
    (layouts, ages), routes, nodes = policy.wait.shape, problem.layouts.shape[1], len(new_line(problem).time)
    shape, each = (ages, layouts, routes), nodes * 2 * routes**2
    room = layouts * each  # An upper bound; the pages that stay unwritten cost nothing.
    chain = Chain(
        Steps(*np.empty((3, layouts, ages))),
        Sends(np.empty(shape, dtype=np.uint32), np.empty(shape), np.empty(shape[:2])),
        Deliveries(
            np.empty(layouts, dtype=np.int64),
            np.empty(layouts, dtype=np.int64),
            np.empty(room, dtype=np.uint32),
            np.empty(room),
            np.empty((layouts, ages), dtype=np.uint32),
        ),
    )

    def fill(start: int, stop: int) -> None:
        chain.deliveries.starts[start] = start * each
        _fill(problem, policy, chain, start, stop, new_line(problem), new_stencil(routes), np.empty((2, nodes)))

    in_parts(fill, layouts, 4 * LAYOUTS_PER_THREAD)
    return chain


@hot
def _list_deliveries(
    problem: GridProblem, layout: int, nodes: int, deliveries: Deliveries, line: Line, stencil: Stencil, so_far: Floats
) -> None:
    """`so_far` gets, for each node, the count of entries and the cost beyond the last age."""
    service_age, entry, far_cost = problem.layouts[layout], deliveries.starts[layout], 0.0
    for node in range(nodes):
        for route in range(len(service_age)):
            arrival, elapsed = line.arrival[node, route], line.arrival_time[node, route]
            if arrival <= NEGLIGIBLE:
                continue
            place(problem, service_age, elapsed, service_age[route], stencil)
            cell, fraction = locate(problem.axes.ages, service_age[route] + elapsed)
            far_cost += arrival * beyond(problem, service_age[route] + elapsed)
            for corner in range(surround(problem, 0, stencil)):
                for side in range(2):
                    deliveries.state[entry] = (cell + side) * len(problem.layouts) + stencil.layout[corner]
                    deliveries.weight[entry] = arrival * stencil.weight[corner] * abs(1 - side - fraction)
                    entry += 1
        so_far[0, node], so_far[1, node] = entry - deliveries.starts[layout], far_cost
    deliveries.ends[layout] = entry


@routine
def _fill(
    problem: GridProblem,
    policy: GridPolicy,
    chain: Chain,
    start: int,
    stop: int,
    line: Line,
    stencil: Stencil,
    so_far: Floats,
) -> None:
    ages, (steps, sends, deliveries) = problem.axes.ages, chain
    for layout in range(start, stop):
        service_age, longest = problem.layouts[layout], 0.0
        for index in range(len(ages)):
            longest = max(longest, policy.wait[layout, index])
        nodes = trace_line(problem, service_age, longest, False, line)
        if layout > start:
            deliveries.starts[layout] = deliveries.ends[layout - 1]
        _list_deliveries(problem, layout, nodes, deliveries, line, stencil, so_far)

        wait, mask, node, corners = -1.0, 0, 0, 0
        for index in range(len(ages)):
            if policy.wait[layout, index] != wait or policy.mask[layout, index] != mask:  # Most ages share theirs.
                wait, mask = policy.wait[layout, index], policy.mask[layout, index]
                if nodes > 1:
                    node, fraction = locate(line.time[:nodes], wait)
                    node += fraction > 0
                place(problem, service_age, line.time[node], np.inf, stencil)
                corners = surround(problem, mask, stencil)
            survival, age = line.survival[node], ages[index] + line.time[node]
            running = ages[index] * line.duration[node] + line.area[node] + so_far[1, node]
            steps.cost[layout, index] = running + survival * (
                send_cost(problem, service_age, mask) + beyond(problem, age)
            )
            steps.duration[layout, index], steps.sends[layout, index] = line.duration[node], survival
            deliveries.used[layout, index] = so_far[0, node]
            cell, sends.fraction[index, layout] = locate(ages, age)
            for corner in range(len(service_age)):
                sends.state[index, layout, corner] = (
                    cell * len(problem.layouts) + stencil.layout[min(corner, corners - 1)]
                )
                sends.weight[index, layout, corner] = survival * stencil.weight[corner] if corner < corners else 0.0
