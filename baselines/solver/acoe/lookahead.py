"""From the values on the grid to every state: decisions, h, and the value of any action."""

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.sampling import LONGEST_WAIT
from baselines.solver.acoe.interpolation import Stencil, locate, place, surround, value_at
from baselines.solver.acoe.iteration import GridSolution
from baselines.solver.acoe.line import Line, changes_nothing, delivery_value, send_cost, trace_line

Batch = tuple[Floats, Floats]  # Ages, and service ages with NO_PACKET on idle routes.


@hot
def _is_stored(service_age: Floats) -> bool:
    for route in range(len(service_age)):  # noqa: SIM110 (numba has no generators here)
        if service_age[route] <= 0:
            return True
    return False


@routine
def _search(
    solution: GridSolution, age: float, service_age: Floats, horizon: float, line: Line, stencil: Stencil
) -> tuple[float, float, int]:
    """The least right-hand side of the ACOE among the waits up to `horizon`, with its wait and mask."""
    problem, values = solution.problem, solution.values
    best, best_wait, best_mask, deliveries = np.inf, 0.0, 1, 0.0
    for node in range(trace_line(problem, service_age, horizon, False, line)):
        deliveries += delivery_value(problem, values, service_age, line, node, stencil)
        if not line.may_send[node]:
            continue
        running = (age - solution.cost_rate) * line.duration[node] + line.area[node] + deliveries
        place(problem, service_age, line.time[node], np.inf, stencil)
        for mask in range(1, len(problem.impulse_costs)):
            if node > 0 or not changes_nothing(service_age, mask):
                after = send_cost(problem, service_age, mask) + value_at(
                    problem, values, age + line.time[node], mask, stencil
                )
                if running + line.survival[node] * after < best - 1e-11 * problem.scale**2:
                    best, best_wait, best_mask = running + line.survival[node] * after, line.time[node], mask
    return best, best_wait, best_mask


@routine
def decide(solution: GridSolution, batch: Batch, waits: Floats, masks: Ints, line: Line, stencil: Stencil) -> None:
    """Where the surrounding nodes agree, interpolate their decision. Elsewhere solve the ACOE for this very state."""
    problem, policy = solution.problem, solution.policy
    for row in range(len(waits)):
        age, service_age, horizon = batch[0][row], batch[1][row], np.inf
        if _is_stored(service_age):
            place(problem, service_age, 0.0, np.inf, stencil)
            cell, fraction = locate(problem.axes.ages, age)
            shortest, longest, mean, anywhere, everywhere = np.inf, 0.0, 0.0, 0, 255
            for corner in range(surround(problem, 0, stencil)):
                for side in range(2):
                    wait, mask = (
                        policy.wait[stencil.layout[corner], cell + side],
                        policy.mask[stencil.layout[corner], cell + side],
                    )
                    shortest, longest = min(shortest, wait), max(longest, wait)
                    anywhere, everywhere = anywhere | mask, everywhere & mask
                    mean += stencil.weight[corner] * abs(1 - side - fraction) * wait
            slack = 0.1 * longest + 0.03 * problem.period if problem.axes.send_at_marks > 0 else 0.0
            if anywhere == everywhere and longest - shortest <= slack:
                waits[row], masks[row] = min(max(mean, shortest), longest), anywhere
                continue
            horizon = 1.15 * longest + 0.02 * problem.period
        _, waits[row], masks[row] = _search(solution, age, service_age, horizon, line, stencil)


def relative_values(solution: GridSolution, batch: Batch, out: Floats, line: Line, stencil: Stencil) -> None:
    """h in `out`. The states that an env visits are all stored, so few programs ever need the search compiled."""
    if _interpolate_stored(solution, batch, out, stencil) < len(out):
        _search_unstored(solution, batch, out, line, stencil)


@routine
def _interpolate_stored(solution: GridSolution, batch: Batch, out: Floats, stencil: Stencil) -> int:
    """Returns how many of the states are stored."""
    (ages, service_ages), stored = batch, 0
    for row in range(len(out)):
        if _is_stored(service_ages[row]):
            place(solution.problem, service_ages[row], 0.0, np.inf, stencil)
            out[row] = value_at(solution.problem, solution.values, ages[row], 0, stencil)
            stored += 1
    return stored


@routine
def _search_unstored(solution: GridSolution, batch: Batch, out: Floats, line: Line, stencil: Stencil) -> None:
    ages, service_ages = batch
    for row in range(len(out)):
        if not _is_stored(service_ages[row]):
            out[row], _, _ = _search(solution, ages[row], service_ages[row], np.inf, line, stencil)


@routine
def action_values(
    solution: GridSolution,
    batch: Batch,
    waits: Floats,
    masks: Ints,
    out: Floats,
    durations: Floats,
    line: Line,
    stencil: Stencil,
) -> None:
    """Q* in `out`, and the steps' expected durations."""
    problem, values = solution.problem, solution.values
    for row in range(len(waits)):
        age, service_age = batch[0][row], batch[1][row]
        last = trace_line(problem, service_age, min(waits[row], LONGEST_WAIT * problem.scale), True, line) - 1
        total = (age - solution.cost_rate) * line.duration[last] + line.area[last]
        for node in range(last + 1):
            total += delivery_value(problem, values, service_age, line, node, stencil)
        place(problem, service_age, line.time[last], np.inf, stencil)
        after = send_cost(problem, service_age, masks[row]) + value_at(
            problem, values, age + line.time[last], masks[row], stencil
        )
        out[row], durations[row] = total + line.survival[last] * after, line.duration[last]
