"""Products with the matrix of a policy's chain, and with its transpose, for a scenario without a battery.

Sends only raise the age, so one Gauss-Seidel pass from the highest age down carries h from one delivery to the next.
"""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import routine
from baselines.solver.acoe.chain import DeliveryMoves, SendMoves, build_moves
from baselines.solver.acoe.problem import GridPolicy, GridProblem

_LAYOUTS_PER_THREAD = 4000  # A product takes little time for each, so fewer are not worth handing over.
_NO_FLOW = 1e-16  # In decisions per time scale. Over millions of states, it is still far below any tolerance.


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
        self.cost, self.duration, self._send_chances, self._sends, self._deliveries = build_moves(problem, policy)
        self._masks, self._mask_count = policy.mask, len(problem.impulse_costs)
        self._partial = np.empty((self._deliveries.ends - self._deliveries.starts).max() + 1)

    def back_up(self, known: Floats, values: Floats) -> Floats:
        """[state]: the steps' `known` terms by [age, layout], plus the `values` that follow. It may overwrite both."""

        def deliver(start: int, stop: int) -> None:
            _deliver(self._deliveries, values, known, start, stop, self._partial.copy())

        in_parts(deliver, known.shape[1], _LAYOUTS_PER_THREAD)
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
