"""A policy's embedded Markov chain without a battery, and the products with its matrix and with the transpose.

A state's number is age index × count of layouts + layout. Sends only raise the age, so one Gauss-Seidel pass from the
highest age down carries h from one delivery to the next.
"""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.ageing import accrue, ageing_cost
from baselines.solver.acoe.interpolation import beyond, older_share, place, surround
from baselines.solver.acoe.line import NEGLIGIBLE, Line, new_line, place_delivery, send_cost, trace_line
from baselines.solver.acoe.problem import LAYOUTS_PER_THREAD, GridPolicy, GridProblem, Span, count_corners, locate

_MOST_STAYING = 1 - 1e-15  # Keeps a division by the chance of leaving finite.
_PER_THREAD_IN_A_PRODUCT = 4000  # Layouts. Each takes little time there, so fewer are not worth handing over.
_NO_FLOW = 1e-16  # In decisions per time scale. Over millions of states, it is still far below any tolerance.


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


def _build_moves(problem: GridProblem, policy: GridPolicy) -> Moves:
    layouts, ages = policy.wait.shape
    routes, nodes = problem.layouts.shape[1], len(new_line(problem).time)
    corners = count_corners(problem)
    shape = ages, layouts, corners
    room_per_layout = nodes * routes * 2 * corners  # At each node any route may deliver, into two ages at each corner.
    room = layouts * room_per_layout  # The pages that stay unwritten cost nothing.
    cost, duration, send_chance = np.empty((3, layouts, ages))
    starts, ends = np.empty((2, layouts), dtype=np.int64)
    used = np.empty((layouts, ages), dtype=np.uint32)
    deliveries = DeliveryMoves(starts, ends, np.empty(room, dtype=np.uint32), np.empty(room), used)
    sends = SendMoves(np.empty(shape, dtype=np.uint32), np.empty(shape), *np.empty((2, ages, layouts)))
    moves = Moves(cost, duration, send_chance, sends, deliveries)

    def fill(start: int, stop: int) -> None:
        starts[start] = start * room_per_layout
        so_far = _SoFar(np.empty(nodes, dtype=np.int64), np.empty(nodes))
        _fill(problem, policy, moves, (start, stop), new_line(problem), so_far)

    in_parts(fill, layouts, 4 * LAYOUTS_PER_THREAD)  # A layout takes less work here than in an improvement.
    return moves


@hot
def _list_deliveries(
    problem: GridProblem, layout: int, nodes: int, deliveries: DeliveryMoves, line: Line, so_far: _SoFar
) -> None:
    stencil, entry, far_cost = line.stencil, deliveries.starts[layout], 0.0
    for node in range(nodes):
        for route in range(len(stencil.cell)):
            arrival = line.arrival[node, route]
            if arrival <= NEGLIGIBLE:
                continue
            age = place_delivery(problem, line, node, route)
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


@routine
def _fill(problem: GridProblem, policy: GridPolicy, moves: Moves, layouts: Span, line: Line, so_far: _SoFar) -> None:
    ages, stencil = problem.axes.ages, line.stencil
    sends, deliveries = moves.sends, moves.deliveries
    for layout in range(*layouts):
        service_age, longest = problem.layouts[layout], 0.0
        origin = service_age, problem.beliefs[layout]
        for index in range(len(ages)):
            longest = max(longest, policy.wait[layout, index])
        nodes = trace_line(problem, origin, longest, False, line)
        accrue(problem.penalty, line, nodes, ages)
        if layout > layouts[0]:
            deliveries.starts[layout] = deliveries.ends[layout - 1]
        _list_deliveries(problem, layout, nodes, deliveries, line, so_far)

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
            cell, fraction = locate(ages, age)
            # The send comes straight back to its state if it keeps both the node of the age and the layout.
            keeps_age, staying = max(1 - abs(cell - index + fraction), 0.0), 0.0
            for corner in range(sends.state.shape[2]):
                # Spare corners repeat the last one, with no weight.
                target = stencil.layout[min(corner, corners - 1)]
                weight = survival * stencil.weight[corner] if corner < corners else 0.0
                sends.state[index, layout, corner] = cell * len(problem.layouts) + target
                sends.weight[index, layout, corner] = weight
                staying += weight * keeps_age if target == layout else 0.0
            sends.fraction[index, layout] = fraction
            sends.repeats[index, layout] = 1 / (1 - min(staying, _MOST_STAYING))


@routine
def _deliver(deliveries: DeliveryMoves, values: Floats, out: Floats, start: int, stop: int, partial: Floats) -> None:
    """Add to `out[age, layout]` the expectation of `values` over the step's deliveries. `partial` is scratch space."""
    for layout in range(start, stop):
        first, total = np.uint64(deliveries.starts[layout]), 0.0
        partial[0] = 0.0
        for entry in range(first, np.uint64(deliveries.ends[layout])):
            total += deliveries.weight[entry] * values[deliveries.state[entry]]
            partial[np.uint64(entry - first + 1)] = total
        for index in range(len(out)):
            out[index, layout] += partial[deliveries.used[layout, index]]


@routine
def _deliver_transposed(deliveries: DeliveryMoves, visits: Floats, out: Floats, partial: Floats) -> None:
    for layout in range(visits.shape[1]):
        first, count, total = np.uint64(deliveries.starts[layout]), 0, 0.0
        for index in range(len(visits)):
            if visits[index, layout] != 0:
                count = max(count, deliveries.used[layout, index])
        if count == 0:
            continue
        for entry in range(count + 1):
            partial[entry] = 0.0
        for index in range(len(visits)):
            partial[min(deliveries.used[layout, index], count)] += visits[index, layout]
        for entry in range(count - 1, -1, -1):
            total += partial[entry + 1]
            place = first + np.uint64(entry)
            out[deliveries.state[place]] += deliveries.weight[place] * total


@routine
def _gauss_seidel(sends: SendMoves, known: Floats, values: Floats) -> None:
    """Solve values = known + sends·values in one pass, from the highest age down."""
    ages, layouts, corners = sends.state.shape
    older = np.uint64(layouts)  # From a state to the one of the next age.
    for index in range(ages - 1, -1, -1):
        for layout in range(layouts):
            state, younger_sum, older_sum = np.uint64(index * layouts + layout), 0.0, 0.0
            values[state] = 0.0
            for corner in range(corners):
                target, weight = np.uint64(sends.state[index, layout, corner]), sends.weight[index, layout, corner]
                younger_sum += weight * values[target]
                older_sum += weight * values[target + older]
            after = younger_sum + sends.fraction[index, layout] * (older_sum - younger_sum)
            values[state] = (known[index, layout] + after) * sends.repeats[index, layout]


@routine
def _gauss_seidel_transposed(sends: SendMoves, flows: Floats, visits: Floats) -> None:
    """Pass on what flows into each state. `flows` is left with what reached a state after its turn."""
    ages, layouts, corners = sends.state.shape
    older = np.uint64(layouts)
    for index in range(ages):
        for layout in range(layouts - 1, -1, -1):
            state = np.uint64(index * layouts + layout)
            visits[index, layout] = 0.0
            if abs(flows[state]) > _NO_FLOW:  # Most states are never visited.
                flow, fraction = flows[state] * sends.repeats[index, layout], sends.fraction[index, layout]
                visits[index, layout] = flow
                for corner in range(corners):
                    target = np.uint64(sends.state[index, layout, corner])
                    flows[target] += flow * sends.weight[index, layout, corner] * (1 - fraction)
                    flows[target + older] += flow * sends.weight[index, layout, corner] * fraction
            flows[state] = 0.0


class Chain:
    """What policy evaluation needs of a chain. `cost` and `duration` are those of one step, by [layout, age]."""

    def __init__(self, problem: GridProblem, policy: GridPolicy) -> None:
        self.cost, self.duration, self._send_chances, self._sends, self._deliveries = _build_moves(problem, policy)
        self._masks, self._mask_count = policy.mask, len(problem.impulse_costs)
        self._partial = np.empty((self._deliveries.ends - self._deliveries.starts).max() + 1)

    def back_up(self, known: Floats, values: Floats) -> Floats:
        """[state]: the steps' `known` terms by [age, layout], plus the `values` that follow. It may overwrite both."""

        def deliver(start: int, stop: int) -> None:
            _deliver(self._deliveries, values, known, start, stop, self._partial.copy())

        in_parts(deliver, known.shape[1], _PER_THREAD_IN_A_PRODUCT)
        _gauss_seidel(self._sends, known, values)
        return values

    def pass_on(self, arrivals: Floats, visits: Floats) -> Floats:
        """The transpose of `back_up`: where these `arrivals` go next. It fills in their `visits` by [age, layout]."""
        flows = arrivals.copy()
        _gauss_seidel_transposed(self._sends, flows, visits)
        _deliver_transposed(self._deliveries, visits, flows, self._partial)
        return flows

    def events(self, visits: Floats) -> tuple[Floats, Floats]:
        """From `visits` by [layout, age]: the sends by [layout, mask], and the deliveries by the age that follows."""
        sends, arrivals = visits * self._send_chances, np.zeros(visits.size)
        by_mask = [sends.sum(axis=1, where=self._masks == mask) for mask in range(self._mask_count)]
        _deliver_transposed(self._deliveries, np.ascontiguousarray(visits.T), arrivals, self._partial)
        return np.column_stack(by_mask), arrivals.reshape(visits.T.shape).sum(axis=1)
