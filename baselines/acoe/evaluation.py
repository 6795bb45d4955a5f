"""Policy evaluation: solve h = cost − ρ·duration + (sends + deliveries)·h, with h = 0 at the start state.

Sends only raise the age, so one Gauss-Seidel pass from the highest age down carries h from one delivery to the next.
A Krylov method on top of that pass needs a few dozen products, and no matrix is ever factorised.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import routine
from baselines.acoe.interpolation import Stencil, beyond, locate, new_stencil, place, surround
from baselines.acoe.line import NEGLIGIBLE, Line, new_line, trace_line
from baselines.acoe.problem import GridPolicy, GridProblem


class Steps(NamedTuple):
    """[layout, age]: the expectations of one step."""

    cost: Floats
    duration: Floats
    sends: Floats  # The probability that it ends in a send.


class Sends(NamedTuple):
    """[age, layout, k]: the states that a send leads to, with their probabilities."""

    state: Array
    weight: Floats
    gain: Floats  # [age, layout]: 1 / (1 − the probability of coming straight back).


class Deliveries(NamedTuple):
    """A layout's deliveries in order of time. All ages share the list; each uses as much as its wait covers."""

    starts: Ints
    state: Array
    weight: Floats
    used: Array  # [layout, age]


class Chain(NamedTuple):
    steps: Steps
    sends: Sends
    deliveries: Deliveries


def build_chain(problem: GridProblem, policy: GridPolicy) -> Chain:
    (layouts, ages), routes, line = policy.wait.shape, problem.layouts.shape[1], new_line(problem)
    shape = (ages, layouts, 2 * routes)
    room = layouts * len(line.time) * 2 * routes**2  # An upper bound; the pages that stay unwritten cost nothing.
    chain = Chain(
        Steps(*np.empty((3, layouts, ages))),
        Sends(np.zeros(shape, dtype=np.uint32), np.zeros(shape), np.empty(shape[:2])),
        Deliveries(
            np.zeros(layouts + 1, dtype=np.int64),
            np.empty(room, dtype=np.uint32),
            np.empty(room),
            np.empty((layouts, ages), dtype=np.uint32),
        ),
    )
    _fill(problem, policy, chain, line, new_stencil(routes), np.empty((2, len(line.time))))
    return chain


@routine
def _fill(problem: GridProblem, policy: GridPolicy, chain: Chain, line: Line, stencil: Stencil, so_far: Floats) -> None:
    ages, (steps, sends, deliveries) = problem.axes.ages, chain
    entry = 0
    for layout in range(len(problem.layouts)):
        service_age, longest = problem.layouts[layout], 0.0
        for index in range(len(ages)):
            longest = max(longest, policy.wait[layout, index])
        nodes = trace_line(problem, service_age, longest, False, line)
        far_cost = 0.0
        for node in range(nodes):
            for route in range(len(service_age)):
                arrival, elapsed = line.arrival[node, route], line.arrival_time[node, route]
                if arrival <= NEGLIGIBLE:
                    continue
                place(problem, service_age, elapsed, service_age[route], stencil)
                cell, fraction = locate(ages, service_age[route] + elapsed)
                far_cost += arrival * beyond(problem, service_age[route] + elapsed)
                for corner in range(surround(problem, 0, stencil)):
                    for side in range(2):
                        deliveries.state[entry] = stencil.layout[corner] * len(ages) + cell + side
                        deliveries.weight[entry] = arrival * stencil.weight[corner] * abs(1 - side - fraction)
                        entry += 1
            so_far[0, node], so_far[1, node] = entry - deliveries.starts[layout], far_cost
        deliveries.starts[layout + 1] = entry

        for index in range(len(ages)):
            node = 0
            if nodes > 1:
                node, fraction = locate(line.time[:nodes], policy.wait[layout, index])
                node += fraction > 0
            mask, survival, age = policy.mask[layout, index], line.survival[node], ages[index] + line.time[node]
            running = ages[index] * line.duration[node] + line.area[node] + so_far[1, node]
            steps.cost[layout, index] = running + survival * (problem.impulse_costs[mask] + beyond(problem, age))
            steps.duration[layout, index], steps.sends[layout, index] = line.duration[node], survival
            deliveries.used[layout, index] = so_far[0, node]
            place(problem, service_age, line.time[node], np.inf, stencil)
            cell, fraction = locate(ages, age)
            leaves = 1.0
            for corner in range(surround(problem, mask, stencil)):
                for side in range(2):
                    weight = survival * stencil.weight[corner] * abs(1 - side - fraction)
                    if stencil.layout[corner] == layout and cell + side == index:
                        leaves -= weight
                    else:
                        sends.state[index, layout, 2 * corner + side] = stencil.layout[corner] * len(ages) + cell + side
                        sends.weight[index, layout, 2 * corner + side] = weight
            sends.gain[index, layout] = 1 / max(leaves, 1e-15)


@routine
def _add_deliveries(deliveries: Deliveries, values: Floats, out: Floats, partial: Floats) -> None:
    for layout in range(len(out)):
        start, total = deliveries.starts[layout], 0.0
        partial[0] = 0.0
        for entry in range(deliveries.starts[layout + 1] - start):
            total += deliveries.weight[start + entry] * values[deliveries.state[start + entry]]
            partial[entry + 1] = total
        for index in range(out.shape[1]):
            out[layout, index] += partial[deliveries.used[layout, index]]


@routine
def _gauss_seidel(sends: Sends, known: Floats, values: Floats) -> None:
    ages, layouts, targets = sends.state.shape
    for index in range(ages - 1, -1, -1):
        for layout in range(layouts):
            total = known[layout, index]
            for target in range(targets):
                total += sends.weight[index, layout, target] * values[sends.state[index, layout, target]]
            values[layout * ages + index] = total * sends.gain[index, layout]


def evaluate(
    problem: GridProblem,
    chain: Chain,
    costs: Floats,
    guess: tuple[float, Floats] | None = None,
    tolerance: float = 1e-9,
) -> tuple[float, Floats, bool]:
    """The long-run rate of `costs`, their relative values, and whether the solve reached its tolerance."""
    size, origin = costs.size, int(problem.layout_at[0]) * costs.shape[1]
    partial = np.empty(np.diff(chain.deliveries.starts).max() + 1)
    duration = chain.steps.duration / problem.scale  # So the unknown rate has the same unit as the values.

    # h is 0 at the origin, so that entry of the vector of unknowns holds the rate.
    def product(unknowns: Floats) -> Floats:
        values = unknowns.ravel().copy()
        known = duration * -values[origin]
        values[origin] = 0.0
        _add_deliveries(chain.deliveries, values, known, partial)
        swept = values.copy()
        _gauss_seidel(chain.sends, known, swept)
        values -= swept
        return values

    # The solvers' tests for breakdown are absolute, so the system is brought to unit size.
    target = np.zeros(size)
    _gauss_seidel(chain.sends, costs, target)
    unit = float(np.abs(target).mean()) or 1.0
    target /= unit
    start = np.zeros(size)
    if guess is not None:
        start = (guess[1].ravel() - guess[1].flat[origin]) / unit
        start[origin] = guess[0] * problem.scale / unit
    system = LinearOperator((size, size), matvec=product, dtype=float)

    def residual(unknowns: Floats) -> float:
        return float(np.nan_to_num(np.linalg.norm(product(unknowns) - target), nan=np.inf))

    allowed = 10 * tolerance * np.linalg.norm(target)
    with np.errstate(all="ignore"):
        found, _ = bicgstab(system, target, start, rtol=tolerance, maxiter=150)
        if residual(found) > allowed:  # BiCGSTAB is light on memory, but can break down on near-periodic chains.
            start = min(found, start, key=residual)
            inner = int(np.clip(6e7 // size, 10, 80))
            found, _ = lgmres(system, target, start, rtol=tolerance, inner_m=inner, maxiter=1200 // inner)
    solved = residual(found) <= 100 * allowed
    found *= unit
    rate, found[origin] = found[origin] / problem.scale, 0.0
    return float(rate), found.reshape(costs.shape), bool(solved)
