"""Average-reward policy evaluation: solve h = cost − ρ·duration + (sends + deliveries)·h, with h = 0 at the start.

Sends only raise the age, so one Gauss-Seidel pass from the highest age down carries h from one delivery to the next.
A Krylov method on top of that pass needs a few dozen products, and no matrix is ever factorised. The same system,
transposed, gives how often each state is visited.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import routine
from baselines.solver.acoe.chain import Chain, DeliveryMoves, SendMoves
from baselines.solver.acoe.problem import GridProblem, value_unit

_LAYOUTS_PER_THREAD = 4000  # A product takes little time for each, so fewer are not worth handing over.

# The true residual may exceed the one that a Krylov method tracks. Above the tolerance times the first factor, LGMRES
# takes over from BiCGSTAB. Above the tolerance times both factors, the solve has failed.
_RESIDUAL_DRIFT, _RESIDUAL_SLACK = 10, 100
_BICGSTAB_ROUNDS = 150  # Several times what a healthy solve takes.
_LGMRES_PRODUCTS = 1200
_LGMRES_NUMBERS = 6e7  # The most floats in its Krylov basis, which is then about 500 MB.
_LGMRES_VECTORS = (10, 80)  # The least and the most vectors in that basis.
_VISITS_TOLERANCE = 1e-6  # Shares and rates are reported to fewer digits than this.
_NO_FLOW = 1e-16  # In decisions per time scale. Over millions of states, it is still far below that tolerance.
_FIRST_DELIVERIES = 6  # The first guess of the visits follows the start state through this many deliveries.
_LAZINESS = 0.1  # It stays put with this chance at each of them, so that it covers all of a periodic chain.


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


def _solve(product: Callable[[Floats], Floats], target: Floats, start: Floats, tolerance: float) -> tuple[Floats, bool]:
    """The x with product(x) = target, and whether it was found to the relative tolerance."""
    from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres  # A cached solution spares this import.

    def residual(unknowns: Floats) -> float:
        return float(np.nan_to_num(np.linalg.norm(product(unknowns) - target), nan=np.inf))

    system = LinearOperator((len(target), len(target)), matvec=product, dtype=float)
    allowed = _RESIDUAL_DRIFT * tolerance * np.linalg.norm(target)
    with np.errstate(all="ignore"):
        solution, _ = bicgstab(system, target, x0=start, rtol=tolerance, maxiter=_BICGSTAB_ROUNDS)
        error = residual(solution)
        if error > allowed:  # BiCGSTAB is light on memory, but can break down on near-periodic chains.
            vectors = int(np.clip(_LGMRES_NUMBERS // len(target), *_LGMRES_VECTORS))
            start = solution if error < residual(start) else start
            solution, _ = lgmres(
                system, target, x0=start, rtol=tolerance, inner_m=vectors, maxiter=_LGMRES_PRODUCTS // vectors
            )
            error = residual(solution)
    return solution, bool(error <= _RESIDUAL_SLACK * allowed)


class Evaluation(NamedTuple):
    cost_rate: float
    values: Floats  # [layout, age]: h.


def _scratch(chain: Chain) -> Floats:
    return np.empty((chain.deliveries.ends - chain.deliveries.starts).max() + 1)


def _state_sizes(problem: GridProblem, until_delivery: Floats, guess: Evaluation | None) -> Floats:
    """[state]: 1 where h is of the usual size, and elsewhere about the factor by which it is larger.

    Under a high power or a rarely missed deadline, h spans ten decades or more. The norm of the plain residual would
    see only the largest values, which the policy hardly ever meets, and would leave the cost rate to chance.
    """
    if problem.penalty is None:
        return np.ones_like(until_delivery)
    sizes, cost_rate = np.abs(until_delivery), np.inf
    if guess is not None:
        sizes, cost_rate = np.maximum(sizes, np.abs(guess.values.T).ravel()), guess.cost_rate
    return np.maximum(sizes / value_unit(problem, cost_rate), 1.0)


def evaluate(problem: GridProblem, chain: Chain, guess: Evaluation | None, tolerance: float) -> tuple[Evaluation, bool]:
    """The policy's cost rate and relative values, and whether the solve reached its tolerance."""
    (layouts, ages), origin = chain.steps.cost.shape, int(problem.layout_at[0])
    duration = np.ascontiguousarray(chain.steps.duration.T) / problem.scale  # So the rate has the unit of the values.
    known, partial = np.empty_like(duration), _scratch(chain)

    # h is 0 at the origin, so that entry of the vector of unknowns holds the rate.
    def product(unknowns: Floats) -> Floats:
        values = unknowns.ravel().copy()
        rate, values[origin] = values[origin], 0.0

        def deliver(start: int, stop: int) -> None:
            np.multiply(duration[:, start:stop], -rate, out=known[:, start:stop])
            _deliver(chain.deliveries, values, known, start, stop, partial.copy())

        in_parts(deliver, layouts, _LAYOUTS_PER_THREAD)
        _gauss_seidel(chain.sends, known, values)
        np.subtract(unknowns.ravel(), values, out=values)
        values[origin] -= rate
        return values

    def scaled_product(unknowns: Floats) -> Floats:
        result = product(unknowns.ravel() * units)
        result /= units
        return result

    target, start = np.zeros(known.size), np.zeros(known.size)
    known[:] = chain.steps.cost.T
    _gauss_seidel(chain.sends, known, target)
    units = _state_sizes(problem, target, guess)
    # SciPy's tests for breakdown are absolute, so the whole system is also brought to unit size.
    units *= float(np.abs(target / units).mean()) or 1.0
    target /= units
    if guess is not None:
        start = (guess.values.T.ravel() - guess.values[origin, 0]) / units
        start[origin] = guess.cost_rate * problem.scale / units[origin]
    solution, solved = _solve(scaled_product, target, start, tolerance)
    solution *= units
    rate = solution[origin] / problem.scale
    solution[origin] = 0.0
    return Evaluation(float(rate), np.ascontiguousarray(solution.reshape(ages, layouts).T)), solved


def visit_rates(problem: GridProblem, chain: Chain) -> tuple[Floats, bool]:
    """[layout, age]: the decisions per unit time in each state; and whether the solve reached its tolerance."""
    origin, partial = int(problem.layout_at[0]), _scratch(chain)
    duration = chain.steps.duration.T.ravel() / problem.scale
    visits = np.empty(chain.steps.cost.T.shape)

    def passed_on(arrivals: Floats) -> Floats:
        flows = arrivals.ravel().copy()
        _gauss_seidel_transposed(chain.sends, flows, visits)
        _deliver_transposed(chain.deliveries, visits, flows, partial)
        return flows

    def product(unknowns: Floats) -> Floats:
        flows = passed_on(unknowns)
        np.subtract(unknowns.ravel(), flows, out=flows)
        flows[origin] = duration @ visits.ravel()
        return flows

    target = np.zeros(visits.size)
    target[origin] = 1.0
    # From a single state, BiCGSTAB's first residuals would be orthogonal. A guess that spread over all states would
    # have every product work on those that the policy never visits.
    start = target
    for _ in range(_FIRST_DELIVERIES):
        start = _LAZINESS * start + (1 - _LAZINESS) * passed_on(start)
    solution, solved = _solve(product, target, start, _VISITS_TOLERANCE)
    product(solution)  # This fills in `visits`.
    return visits.T / problem.scale, solved


def delivery_rates(chain: Chain, visits: Floats) -> Floats:
    """[age]: the deliveries per unit time that leave this age, given the `visits` by [layout, age]."""
    arrivals = np.zeros(visits.size)
    _deliver_transposed(chain.deliveries, np.ascontiguousarray(visits.T), arrivals, _scratch(chain))
    return arrivals.reshape(visits.T.shape).sum(axis=1)
