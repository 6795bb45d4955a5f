"""Average-reward policy evaluation: solve h = cost − ρ·duration + (sends + deliveries)·h, with h = 0 at the start.

A Krylov method needs a few dozen products with the chain, and no matrix is ever factorised. The same system,
transposed, gives how often each state is visited.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from baselines.solver.acoe.battery_chain import BatteryChain
from baselines.solver.acoe.chain import Chain
from baselines.solver.acoe.problem import GridPolicy, GridProblem, value_unit

AnyChain = Chain | BatteryChain

# The true residual may exceed the one that a Krylov method tracks. Above the tolerance times the first factor, LGMRES
# takes over from BiCGSTAB. Above the tolerance times both factors, the solve has failed.
_RESIDUAL_DRIFT, _RESIDUAL_SLACK = 10, 100
_BICGSTAB_ROUNDS = 150  # Several times what a healthy solve takes.
_LGMRES_PRODUCTS = 1200
_LGMRES_NUMBERS = 6e7  # The most floats in its Krylov basis, which is then about 500 MB.
_LGMRES_VECTORS = (10, 80)  # The least and the most vectors in that basis.
_VISITS_TOLERANCE = 1e-6  # Shares and rates are reported to fewer digits than this.
_FIRST_DELIVERIES = 6  # The first guess of the visits follows the start state through this many deliveries.
_LAZINESS = 0.1  # It stays put with this chance at each of them, so that it covers all of a periodic chain.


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


def build_chain(problem: GridProblem, policy: GridPolicy) -> AnyChain:
    return BatteryChain(problem, policy) if problem.recharge_rate else Chain(problem, policy)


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


def evaluate(
    problem: GridProblem, chain: AnyChain, guess: Evaluation | None, tolerance: float
) -> tuple[Evaluation, bool]:
    """The policy's cost rate and relative values, and whether the solve reached its tolerance."""
    (layouts, ages), origin = chain.cost.shape, int(problem.layout_at[0])
    duration = np.ascontiguousarray(chain.duration.T) / problem.scale  # So the rate has the unit of the values.
    known = np.empty_like(duration)

    # h is 0 at the origin, so that entry of the vector of unknowns holds the rate.
    def product(scaled: Floats) -> Floats:
        unknowns = scaled.ravel() * units
        values = unknowns.copy()
        rate, values[origin] = values[origin], 0.0
        unknowns -= chain.back_up(np.multiply(duration, -rate, out=known), values)
        unknowns[origin] -= rate
        return np.divide(unknowns, units, out=unknowns)

    known[:] = chain.cost.T
    target, start = chain.back_up(known, np.zeros(known.size)), np.zeros(known.size)
    units = _state_sizes(problem, target, guess)
    # SciPy's tests for breakdown are absolute, so the whole system is also brought to unit size.
    units *= float(np.abs(target / units).mean()) or 1.0
    target /= units
    if guess is not None:
        start = (guess.values.T.ravel() - guess.values[origin, 0]) / units
        start[origin] = guess.cost_rate * problem.scale / units[origin]
    solution, solved = _solve(product, target, start, tolerance)
    solution *= units
    rate = solution[origin] / problem.scale
    solution[origin] = 0.0
    return Evaluation(float(rate), np.ascontiguousarray(solution.reshape(ages, layouts).T)), solved


def visit_rates(problem: GridProblem, chain: AnyChain) -> tuple[Floats, bool]:
    """[layout, age]: the decisions per unit time in each state; and whether the solve reached its tolerance."""
    origin = int(problem.layout_at[0])
    duration = chain.duration.T.ravel() / problem.scale
    visits = np.empty(chain.cost.T.shape)

    def product(unknowns: Floats) -> Floats:
        flows = chain.pass_on(unknowns.ravel(), visits)
        np.subtract(unknowns.ravel(), flows, out=flows)
        flows[origin] = duration @ visits.ravel()
        return flows

    target = np.zeros(visits.size)
    target[origin] = 1.0
    # From a single state, BiCGSTAB's first residuals would be orthogonal. A guess that spread over all states would
    # have every product work on those that the policy never visits.
    start = target
    for _ in range(_FIRST_DELIVERIES):
        start = _LAZINESS * start + (1 - _LAZINESS) * chain.pass_on(start, visits)
    solution, solved = _solve(product, target, start, _VISITS_TOLERANCE)
    product(solution)  # This fills in `visits`.
    return visits.T / problem.scale, solved
