"""A policy's embedded Markov chain on the grid. A state's number is age index × count of layouts + layout."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.ageing import accrue, ageing_cost
from baselines.solver.acoe.interpolation import Stencil, beyond, new_stencil, older_share, place, surround
from baselines.solver.acoe.line import NEGLIGIBLE, Line, new_line, place_delivery, send_cost, trace_line
from baselines.solver.acoe.problem import LAYOUTS_PER_THREAD, GridPolicy, GridProblem, count_corners
from baselines.solver.acoe.tables import locate

_MOST_STAYING = 1 - 1e-15  # Keeps a division by the chance of leaving finite.


class SendMoves(NamedTuple):
    """[age, layout, corner]: where a send leads. Each corner has two states, at the ends of a cell of ages."""

    state: Array  # The state at the lower age.
    weight: Floats
    fraction: Floats  # [age, layout]: the part of each weight that goes to the state at the higher age.
    repeats: Floats  # [age, layout]: the mean number of steps in a row in this state, as a send may come straight back.


class DeliveryMoves(NamedTuple):
    """A layout's deliveries in order of time. All ages share the list; each uses as much as its wait covers."""

    starts: Ints  # [layout]: the index of its first entry.
    ends: Ints  # [layout]: the index after its last entry.
    state: Array  # [entry]
    weight: Floats  # [entry]
    used: Array  # [layout, age]: how many of the layout's entries.


class Moves(NamedTuple):
    cost: Floats  # [layout, age]: the expected cost of one step,
    duration: Floats  # its expected duration,
    send_chance: Floats  # and the probability that it ends in a send.
    sends: SendMoves
    deliveries: DeliveryMoves


class _SoFar(NamedTuple):
    """Scratch space. [node]: the totals of a line's deliveries up to each node."""

    entries: Ints
    far_cost: Floats  # What h adds for those that leave an age beyond the last.


def build_moves(problem: GridProblem, policy: GridPolicy) -> Moves:
    layouts, ages = policy.wait.shape
    routes, nodes = problem.layouts.shape[1], len(new_line(problem).time)
    corners = count_corners(problem)
    shape = ages, layouts, corners
    room_per_layout = nodes * routes * 2 * corners  # At each node any route may deliver, into two ages at each corner.
    room = layouts * room_per_layout  # The pages that stay unwritten cost nothing.
    cost, duration, send_chance = np.empty((3, layouts, ages))
    moves = Moves(
        cost,
        duration,
        send_chance,
        SendMoves(np.empty(shape, dtype=np.uint32), np.empty(shape), *np.empty((2, ages, layouts))),
        DeliveryMoves(
            np.empty(layouts, dtype=np.int64),
            np.empty(layouts, dtype=np.int64),
            np.empty(room, dtype=np.uint32),
            np.empty(room),
            np.empty((layouts, ages), dtype=np.uint32),
        ),
    )

    def fill(start: int, stop: int) -> None:
        moves.deliveries.starts[start] = start * room_per_layout
        so_far = _SoFar(np.empty(nodes, dtype=np.int64), np.empty(nodes))
        _fill(problem, policy, moves, start, stop, new_line(problem), new_stencil(routes), so_far)

    in_parts(fill, layouts, 4 * LAYOUTS_PER_THREAD)  # A layout takes less work here than in an improvement.
    return moves


@hot
def _list_deliveries(
    problem: GridProblem,
    layout: int,
    nodes: int,
    deliveries: DeliveryMoves,
    line: Line,
    stencil: Stencil,
    so_far: _SoFar,
) -> None:
    origin, entry, far_cost = (problem.layouts[layout], problem.beliefs[layout]), deliveries.starts[layout], 0.0
    for node in range(nodes):
        for route in range(len(stencil.cell)):
            arrival = line.arrival[node, route]
            if arrival <= NEGLIGIBLE:
                continue
            age = place_delivery(problem, origin, line, node, route, stencil)
            cell, fraction = locate(problem.axes.ages, age)
            far_cost += arrival * beyond(problem, age)
            weight_after = 1.0
            for corner in range(surround(problem, 0, stencil)):
                weight_after -= stencil.weight[corner]
                older = older_share(problem.penalty, fraction, stencil.weight[corner], weight_after)
                for side, age_weight in enumerate((1 - older, older)):
                    deliveries.state[entry] = (cell + side) * len(problem.layouts) + stencil.layout[corner]
                    deliveries.weight[entry] = arrival * stencil.weight[corner] * age_weight
                    entry += 1
        so_far.entries[node], so_far.far_cost[node] = entry - deliveries.starts[layout], far_cost
    deliveries.ends[layout] = entry


@hot
def _staying(sends: SendMoves, index: int, layout: int) -> float:
    """The probability that a send comes straight back to its state."""
    _, layouts, corners = sends.state.shape
    total, fraction, state = 0.0, sends.fraction[index, layout], index * layouts + layout
    for corner in range(corners):
        target = np.int64(sends.state[index, layout, corner])
        if target == state:
            total += sends.weight[index, layout, corner] * (1 - fraction)
        elif target + layouts == state:
            total += sends.weight[index, layout, corner] * fraction
    return min(total, _MOST_STAYING)


@routine
def _fill(
    problem: GridProblem,
    policy: GridPolicy,
    moves: Moves,
    start: int,
    stop: int,
    line: Line,
    stencil: Stencil,
    so_far: _SoFar,
) -> None:
    ages = problem.axes.ages
    sends, deliveries = moves.sends, moves.deliveries
    for layout in range(start, stop):
        service_age, longest = problem.layouts[layout], 0.0
        origin = service_age, problem.beliefs[layout]
        for index in range(len(ages)):
            longest = max(longest, policy.wait[layout, index])
        nodes = trace_line(problem, origin, longest, False, line)
        accrue(problem.penalty, line, nodes, ages)
        if layout > start:
            deliveries.starts[layout] = deliveries.ends[layout - 1]
        _list_deliveries(problem, layout, nodes, deliveries, line, stencil, so_far)

        wait, mask, node, corners = -1.0, 0, 0, 0
        for index in range(len(ages)):
            if policy.wait[layout, index] != wait or policy.mask[layout, index] != mask:  # Most ages share theirs.
                wait, mask = policy.wait[layout, index], policy.mask[layout, index]
                if nodes > 1:
                    node, fraction = locate(line.time[:nodes], wait)
                    if fraction > 0:
                        node += 1
                place(problem, origin, line.time[node], np.inf, stencil)
                corners = surround(problem, mask, stencil)
            survival, age = line.survival[node], ages[index] + line.time[node]
            running = ageing_cost(problem.penalty, line, node, ages, index) + so_far.far_cost[node]
            at_send = send_cost(problem, service_age, mask) + beyond(problem, age)
            moves.cost[layout, index] = running + survival * at_send
            moves.duration[layout, index], moves.send_chance[layout, index] = line.duration[node], survival
            deliveries.used[layout, index] = so_far.entries[node]
            cell, sends.fraction[index, layout] = locate(ages, age)
            for corner in range(sends.state.shape[2]):
                # Spare corners repeat the last one, with no weight.
                target = stencil.layout[min(corner, corners - 1)]
                sends.state[index, layout, corner] = cell * len(problem.layouts) + target
                sends.weight[index, layout, corner] = survival * stencil.weight[corner] if corner < corners else 0.0
            sends.repeats[index, layout] = 1 / (1 - _staying(sends, index, layout))
