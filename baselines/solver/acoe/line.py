"""The terms of the ACOE along one line, on which all ages grow together until something arrives."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.beliefs import drifted, survival_under
from baselines.solver.acoe.grid import INSTANT
from baselines.solver.acoe.interpolation import KEPT, Start, Stencil, new_stencil, place, value_at
from baselines.solver.acoe.problem import BELIEF, NEVER, NO_PACKET, SECOND_FACTOR, BeliefAxes, GridProblem, Laws

NEGLIGIBLE = 1e-14  # A delivery that is less likely than this is left out.
# The process restarts at this rate per time scale. Constant delays allow separate cycles, and the restarts make
# every policy unichain, so that it has one cost rate. They move that rate by about the same fraction.
LEAK = 2e-7


class Line(NamedTuple):
    """Scratch space. Entry k describes the line up to its node k, or the cell that ends there."""

    start: Start  # A copy of the state from which the line was traced, without its age.
    stencil: Stencil  # For the states that follow its sends and deliveries.
    time: Floats
    may_send: Bools
    survival: Floats  # S
    duration: Floats  # A
    area: Floats  # J
    arrival: Floats  # [node, route]: the probability that this route delivers first, within the cell.
    arrival_time: Floats  # [node, route]: the mean time of that delivery.
    arrival_belief: Floats  # [node, route]: the belief about the time of its send, given that delivery.
    next_mark: Ints  # [route]: the first of its `Axes.marks` that is still ahead.
    by_route: Floats  # [quantity, route], at the latest node. One array, since each costs time in every call.
    accrued: Floats  # [age, node]: with a penalty, the cost of ageing so far.
    weights: Floats  # Two rows of scratch space for computing `accrued`.


# The rows of `Line.by_route`: a law's survival function and its integral; the chance that the packet arrives within the
# cell; the mean time of that arrival, as a fraction of the cell; and the second part's term in the survival function.
_SURVIVAL, _INTEGRAL, _HAZARD, _POSITION, _OF_SECOND = range(5)


def new_line(problem: GridProblem) -> Line:
    size, routes = len(problem.axes.waits) + problem.axes.marks.size + 2, len(problem.axes.marks)
    time, survival, duration, area = np.zeros((4, size))
    arrival, arrival_time, arrival_belief = np.zeros((3, size, routes))
    may_send, next_mark = np.zeros(size, dtype=bool), np.zeros(routes, dtype=np.int64)
    by_route = np.zeros((_OF_SECOND + 1, routes))
    for_penalty = np.empty((len(problem.axes.ages) if problem.penalty else 0, size)), np.empty((2, size))
    start, stencil = (np.zeros(routes), np.zeros((routes, SECOND_FACTOR + 1))), new_stencil(problem)
    arrivals = arrival, arrival_time, arrival_belief
    return Line(start, stencil, time, may_send, survival, duration, area, *arrivals, next_mark, by_route, *for_penalty)


@hot
def _learn_from_arrival(
    axes: BeliefAxes | None, line: Line, node: int, route: int, drop: float, of_second: float
) -> None:
    """Bayes' rule for an arrival within the cell, given the `drop` of the survival function across it."""
    if axes is not None:
        before = line.by_route[_OF_SECOND, route]
        share = (before - of_second) / drop if drop > 0 else before / max(line.by_route[_SURVIVAL, route], NEVER)
        line.arrival_belief[node, route], line.by_route[_OF_SECOND, route] = min(max(share, 0.0), 1.0), of_second


@hot
def _cross_cell(problem: GridProblem, line: Line, node: int) -> None:
    """Fill in `node` from the node before it."""
    service_age, beliefs = line.start
    routes, start, width = len(service_age), line.time[node - 1], line.time[node] - line.time[node - 1]
    survival, integral = line.by_route[_SURVIVAL], line.by_route[_INTEGRAL]
    hazard, position = line.by_route[_HAZARD], line.by_route[_POSITION]
    none_arrives, is_instant = 1.0, width < INSTANT * problem.scale
    for route in range(routes):
        hazard[route], position[route] = 0.0, 0.0
        if service_age[route] == NO_PACKET:
            continue
        # Differences of the survival function, never the density, which may be unbounded.
        time = service_age[route] + line.time[node]
        after, area, of_second = survival_under(problem.laws, problem.belief_axes, beliefs, route, time)
        drop = survival[route] - after
        _learn_from_arrival(problem.belief_axes, line, node, route, drop, of_second)
        if survival[route] < NEVER:  # Past the end of its law, a packet is due at once.
            hazard[route] = 1.0
        elif drop > 0:
            hazard[route] = drop / survival[route]
            mean_position = ((area - integral[route]) / width - after) / drop
            position[route] = 1.0 if is_instant else min(max(mean_position, 0.0), 1.0)
        survival[route], integral[route] = after, area
        none_arrives *= 1 - hazard[route]

    total = 0.0
    for route in range(routes):
        first = hazard[route]
        for other in range(routes):
            if other != route:  # If both are due in this cell, their mean positions tell who is likelier to lead.
                lag = position[route] - position[other]
                if is_instant:  # Of two that arrive together, the fresher one counts.
                    lag = np.sign(service_age[route] - service_age[other])
                first *= 1 - hazard[other] * min(max(0.5 + lag, 0.0), 1.0)
        line.arrival[node, route] = first
        total += first

    alive = line.survival[node - 1]
    duration, area = alive * none_arrives * width, alive * none_arrives * width * (start + width / 2)
    for route in range(routes):
        arrival = line.arrival[node, route] * alive * (1 - none_arrives) / total if total > 0 else 0.0
        offset = position[route] * width
        line.arrival_time[node, route] = start + offset
        line.arrival[node, route] = arrival / (1 + LEAK * offset / problem.scale)
        duration += arrival * offset
        area += arrival * offset * (start + offset / 2)
    left = alive * none_arrives / (1 + LEAK * width / problem.scale)
    line.survival[node] = left if left >= NEVER else 0.0  # Otherwise a huge preemption cost would still count.
    line.duration[node], line.area[node] = line.duration[node - 1] + duration, line.area[node - 1] + area


@hot
def _start_route(laws: Laws, axes: BeliefAxes | None, start: Start, route: int, line: Line) -> None:
    """Fill in this route's part of the first node."""
    (service_age, beliefs), (own_service_age, own_beliefs) = start, line.start
    own_service_age[route], line.next_mark[route], line.arrival[0, route] = service_age[route], 0, 0.0
    if service_age[route] != NO_PACKET:
        survival, integral, _ = survival_under(laws, axes, beliefs, route, service_age[route])
        line.by_route[_SURVIVAL, route], line.by_route[_INTEGRAL, route] = survival, integral
    if axes is not None:  # noqa: SIM102 (numba settles this test alone at compile time)
        if axes.rates[route] > 0:
            for term in range(beliefs.shape[1]):
                own_beliefs[route, term] = beliefs[route, term]
            # The survival function starts at 1, also where the factors leave out a part that is due at once.
            line.by_route[_SURVIVAL, route], line.by_route[_OF_SECOND, route] = 1.0, beliefs[route, BELIEF]


@routine
def trace_line(problem: GridProblem, start: Start, until: float, exactly: bool, line: Line) -> int:
    """Follow the line to the first allowed wait from `until` on, or `exactly` to `until`. Returns its node count.

    With a battery, a recharge can lead to a longer wait. So the line goes on to its end after an exact node.
    """
    axes, (service_age, _) = problem.axes, start
    last, exact_node = len(axes.waits) - 1, until if exactly else 0.0
    while not axes.may_send[last]:
        last -= 1
    if not exactly:
        until = min(until, axes.waits[last])
    elif problem.charges > 1:
        until = max(until, axes.waits[last])
    for route in range(len(service_age)):
        _start_route(problem.laws, problem.belief_axes, start, route, line)
    line.time[0], line.may_send[0], line.survival[0] = 0.0, axes.may_send[0], 1.0
    line.duration[0] = line.area[0] = 0.0

    node, upcoming = 0, 1
    while not ((exactly or line.may_send[node]) and (line.time[node] >= until or line.survival[node] < NEVER)):
        time = axes.waits[upcoming] if upcoming < len(axes.waits) else np.inf
        next_wait = time
        for route in range(len(service_age)):
            if service_age[route] != NO_PACKET:
                while axes.marks[route, line.next_mark[route]] - service_age[route] <= line.time[node]:
                    line.next_mark[route] += 1
                time = min(time, axes.marks[route, line.next_mark[route]] - service_age[route])
        if line.time[node] < exact_node:
            time = min(time, exact_node)
        node += 1
        line.time[node], line.may_send[node] = time, time <= axes.send_at_marks
        if time == next_wait:
            line.may_send[node] = axes.may_send[upcoming]
            upcoming += 1
        _cross_cell(problem, line, node)
    return node + 1


@hot
def _take_in_delivery(axes: BeliefAxes | None, route: int, belief: float, delay: float, stencil: Stencil) -> None:
    if axes is not None:
        stencil.belief[KEPT, route] = drifted(axes, route, belief, delay)


@hot
def place_delivery(problem: GridProblem, line: Line, node: int, route: int) -> float:
    """Place the state that follows this route's delivery in the cell that ends at `node`. Returns the new age."""
    service_age, elapsed = line.start[0][route], line.arrival_time[node, route]
    place(problem, line.start, elapsed, service_age, line.stencil)
    age = service_age + elapsed
    _take_in_delivery(problem.belief_axes, route, line.arrival_belief[node, route], age, line.stencil)
    return age


@hot
def delivery_value(problem: GridProblem, values: Floats, line: Line, node: int) -> float:
    """What the cell that ends at `node` adds to C. A delivery resets the age, so the old age does not enter."""
    total = 0.0
    for route in range(line.arrival.shape[1]):
        if line.arrival[node, route] > NEGLIGIBLE:
            age = place_delivery(problem, line, node, route)
            total += line.arrival[node, route] * value_at(problem, values, age, 0, line.stencil)
    return total


@hot
def changes_nothing(service_age: Floats, mask: int) -> bool:
    """Whether a send without a wait would only replace packets that are fresh already."""
    for route in range(len(service_age)):  # noqa: SIM110 (numba has no generators here)
        if mask >> route & 1 and service_age[route] != 0:
            return False
    return True


@hot
def send_cost(problem: GridProblem, service_age: Floats, mask: int) -> float:
    """K(a), with the packets that the send replaces."""
    cost = problem.impulse_costs[mask]
    if problem.preemption_cost == 0:
        return cost
    for route in range(len(service_age)):
        if mask >> route & 1 and service_age[route] != NO_PACKET:
            cost += problem.preemption_cost
    return cost
