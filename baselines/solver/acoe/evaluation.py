"""Policy evaluation: solve h = cost − ρ·duration + (sends + deliveries)·h, with h = 0 at the start state.

Sends only raise the age, so one Gauss-Seidel pass from the highest age down carries h from one delivery to the next.
A Krylov method on top of that pass needs a few dozen products, and no matrix is ever factorised. The same system,
transposed, gives how often each state is visited.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.chain import Chain, Deliveries, Sends
from baselines.solver.acoe.problem import GridProblem


@routine
def _deliver(deliveries: Deliveries, values: Floats, out: Floats, start: int, stop: int, partial: Floats) -> None:
    for layout in range(start, stop):
        first, total = np.uint64(deliveries.starts[layout]), 0.0
        partial[0] = 0.0
        for entry in range(first, np.uint64(deliveries.ends[layout])):
            total += deliveries.weight[entry] * values[deliveries.state[entry]]
            partial[np.uint64(entry - first + 1)] = total
        for index in range(len(out)):
            out[index, layout] += partial[deliveries.used[layout, index]]


@routine
def _deliver_transposed(deliveries: Deliveries, visits: Floats, out: Floats, partial: Floats) -> None:
    for layout in range(visits.shape[1]):
        first, count, total = deliveries.starts[layout], deliveries.ends[layout] - deliveries.starts[layout], 0.0
        partial[: count + 1] = 0.0
        for index in range(len(visits)):
            partial[deliveries.used[layout, index]] += visits[index, layout]
        for entry in range(count - 1, -1, -1):
            total += partial[entry + 1]
            out[deliveries.state[first + entry]] += deliveries.weight[first + entry] * total


@hot
def _staying(sends: Sends, index: int, layout: int, state: Any, layouts: Any) -> float:
    """The probability that a send comes straight back to its state."""
    total, fraction = 0.0, sends.fraction[index, layout]
    for corner in range(sends.state.shape[2]):
        target = np.uint64(sends.state[index, layout, corner])
        share = 1 - fraction if target == state else fraction if target + layouts == state else 0.0
        total += sends.weight[index, layout, corner] * share
    return min(total, 1 - 1e-15)


@routine
def _gauss_seidel(sends: Sends, known: Floats, values: Floats) -> None:
    ages, layouts, corners = sends.state.shape
    older = np.uint64(layouts)
    for index in range(ages - 1, -1, -1):
        for layout in range(layouts):
            state, total, fraction = (
                np.uint64(index * layouts + layout),
                known[index, layout],
                sends.fraction[index, layout],
            )
            values[state] = 0.0
            for corner in range(corners):
                target = np.uint64(sends.state[index, layout, corner])
                after = values[target] * (1 - fraction) + values[target + older] * fraction
                total += sends.weight[index, layout, corner] * after
            staying = _staying(sends, index, layout, state, older)
            values[state] = total / (1 - staying) if staying > 0 else total


@routine
def _gauss_seidel_transposed(sends: Sends, flows: Floats, visits: Floats) -> None:
    """Pass on what flows into each state. `flows` is left with what reached a state after its turn."""
    ages, layouts, corners = sends.state.shape
    older = np.uint64(layouts)
    for index in range(ages):
        for layout in range(layouts - 1, -1, -1):
            state, fraction = np.uint64(index * layouts + layout), sends.fraction[index, layout]
            visits[index, layout] = flow = flows[state] and flows[state] / (
                1 - _staying(sends, index, layout, state, older)
            )
            for corner in range(corners if flow else 0):  # Most states are never visited.
                target = np.uint64(sends.state[index, layout, corner])
                flows[target] += flow * sends.weight[index, layout, corner] * (1 - fraction)
                flows[target + older] += flow * sends.weight[index, layout, corner] * fraction
            flows[state] = 0.0


def _solve(product: Callable[[Floats], Floats], target: Floats, start: Floats, tolerance: float) -> tuple[Floats, bool]:
    from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres  # A cached solution spares this import.

    def residual(unknowns: Floats) -> float:
        return float(np.nan_to_num(np.linalg.norm(product(unknowns) - target), nan=np.inf))

    system = LinearOperator((len(target),) * 2, matvec=product, dtype=float)
    allowed = 10 * tolerance * np.linalg.norm(target)
    with np.errstate(all="ignore"):
        found, _ = bicgstab(system, target, x0=start, rtol=tolerance, maxiter=150)
        left = residual(found)
        if left > allowed:  # BiCGSTAB is light on memory, but can break down on near-periodic chains.
            inner = int(np.clip(6e7 // len(target), 10, 80))
            start = found if left < residual(start) else start
            found, _ = lgmres(system, target, x0=start, rtol=tolerance, inner_m=inner, maxiter=1200 // inner)
            left = residual(found)
    return found, bool(left <= 100 * allowed)


def _scratch(chain: Chain) -> Floats:
    return np.empty((chain.deliveries.ends - chain.deliveries.starts).max() + 1)


def evaluate(
    problem: GridProblem, chain: Chain, guess: tuple[float, Floats] | None, tolerance: float
) -> tuple[float, Floats, bool]:
    """The cost rate, the relative values, and whether the solve reached its tolerance."""
    (layouts, ages), origin = chain.steps.cost.shape, int(problem.layout_at[0])
    duration = np.ascontiguousarray(chain.steps.duration.T) / problem.scale  # So the rate has the unit of the values.
    known, partial = np.empty_like(duration), _scratch(chain)

    # h is 0 at the origin, so that entry of the vector of unknowns holds the rate.
    def product(unknowns: Floats) -> Floats:
        values = unknowns.ravel().copy()
        rate, values[origin] = values[origin], 0.0
        np.multiply(duration, -rate, out=known)
        in_parts(
            lambda start, stop: _deliver(chain.deliveries, values, known, start, stop, partial.copy()), layouts, 4000
        )
        _gauss_seidel(chain.sends, known, values)
        np.subtract(unknowns.ravel(), values, out=values)
        values[origin] -= rate
        return values

    # The solvers' tests for breakdown are absolute, so the system is brought to unit size.
    target, start = np.zeros(known.size), np.zeros(known.size)
    known[:] = chain.steps.cost.T
    _gauss_seidel(chain.sends, known, target)
    unit = float(np.abs(target).mean()) or 1.0
    target /= unit
    if guess is not None:
        start = (guess[1].T.ravel() - guess[1][origin, 0]) / unit
        start[origin] = guess[0] * problem.scale / unit
    found, solved = _solve(product, target, start, tolerance)
    found *= unit
    rate, found[origin] = found[origin] / problem.scale, 0.0
    return float(rate), np.ascontiguousarray(found.reshape(ages, layouts).T), solved


def visit_rates(problem: GridProblem, chain: Chain) -> tuple[Floats, bool]:
    """[layout, age]: the decisions per unit time in each state; and whether the solve reached its tolerance."""
    origin, partial = int(problem.layout_at[0]), _scratch(chain)
    duration = chain.steps.duration.T.ravel() / problem.scale
    visits = np.empty(chain.steps.cost.T.shape)

    def product(unknowns: Floats) -> Floats:
        flows = unknowns.ravel().copy()
        _gauss_seidel_transposed(chain.sends, flows, visits)
        _deliver_transposed(chain.deliveries, visits, flows, partial)
        np.subtract(unknowns.ravel(), flows, out=flows)
        flows[origin] = duration @ visits.ravel()
        return flows

    target = np.zeros(visits.size)
    target[origin] = 1.0
    # From a single state, BiCGSTAB's first residuals would be orthogonal. One step from everywhere has none of that.
    start = np.full(visits.size, 1e-3 / visits.size)
    start -= product(start)
    found, solved = _solve(product, target, np.abs(start) / np.abs(start).sum(), 1e-6)
    product(found)
    return visits.T / problem.scale, solved


def after_deliveries(chain: Chain, by_age: Floats) -> Floats:
    """[layout, age]: the expectation of a function of the new age, over the step's deliveries."""
    out = np.zeros(chain.steps.cost.T.shape)
    _deliver(chain.deliveries, np.repeat(by_age, len(out.T)), out, 0, len(out.T), _scratch(chain))
    return out.T
