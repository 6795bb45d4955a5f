"""From the values on the grid to every state: decisions, h, and the value of any action."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.sampling import LONGEST_WAIT
from baselines.solver.acoe.ageing import accrue, ageing_cost
from baselines.solver.acoe.battery import WAIT_ON, Pass, Scratch, first_stop, new_scratch, units_for, work_back
from baselines.solver.acoe.interpolation import place, surround, value_at
from baselines.solver.acoe.iteration import GridSolution
from baselines.solver.acoe.line import Line, changes_nothing, delivery_value, new_line, send_cost, trace_line
from baselines.solver.acoe.problem import TIE, GridProblem, first_row, locate, value_unit

# These multiply the longest wait at the surrounding nodes, and the open-loop policy's period.
_SLACK_PER_WAIT, _SLACK_PER_PERIOD = 0.1, 0.03  # Waits this close are one decision, and may be interpolated.
_HORIZON_PER_WAIT, _HORIZON_PER_PERIOD = 1.15, 0.02  # Between nodes, the best wait is hardly longer than at them.
_ALL_ROUTES = 0xFF

Charging = Scratch | None  # Scratch space for a battery. Where it is None, a kernel is compiled with no code for one.


class Batch(NamedTuple):
    ages: Floats
    service_ages: Floats  # With NO_PACKET on idle routes.
    beliefs: Floats  # Their terms.
    charges: Ints  # 0 without a battery.


def scratch_for(problem: GridProblem) -> tuple[Line, Charging]:
    """The last two arguments of the kernels."""
    battery = new_scratch(problem) if problem.recharge_rate else None
    return battery.line if battery else new_line(problem), battery


@hot
def _is_stored(service_age: Floats) -> bool:
    """Whether some route is idle or fresh, so that the state lies among the layouts."""
    for route in range(len(service_age)):  # noqa: SIM110 (numba has no generators here)
        if service_age[route] <= 0:
            return True
    return False


@routine
def _search(
    solution: GridSolution, batch: Batch, row: int, horizon: float, line: Line, battery: Charging
) -> tuple[float, float, int]:
    """The least right-hand side of the ACOE among the waits up to `horizon`, with its wait and mask."""
    problem, values, stencil = solution.problem, solution.values, line.stencil
    ages, service_age, charge = batch.ages[row : row + 1], batch.service_ages[row], batch.charges[row]
    start = service_age, batch.beliefs[row]
    age, nodes = ages[0], trace_line(problem, start, horizon, False, line)
    if battery is not None:
        task = Pass(solution.cost_rate, True, charge, charge)
        work_back(problem, values, ages, nodes, task, battery.stops, battery)
        wait, mask = first_stop(line, nodes, battery.stops, charge, 0)
        return battery.totals[charge, 0], wait, mask
    best, best_wait, best_mask, deliveries = np.inf, 0.0, 1, 0.0
    accrue(problem.penalty, line, nodes, ages)
    for node in range(nodes):
        deliveries += delivery_value(problem, values, line, node)
        if not line.may_send[node]:
            continue
        ageing = ageing_cost(problem.penalty, line, node, ages, 0)
        running = ageing - solution.cost_rate * line.duration[node] + deliveries
        place(problem, start, line.time[node], np.inf, stencil)
        for mask in range(1, len(problem.impulse_costs)):
            if node > 0 or not changes_nothing(service_age, mask):
                after = value_at(problem, values, age + line.time[node], mask, stencil)
                value = running + line.survival[node] * (send_cost(problem, service_age, mask) + after)
                if value < best - TIE * value_unit(problem, solution.cost_rate):
                    best, best_wait, best_mask = value, line.time[node], mask
    return best, best_wait, best_mask


@routine
def decide(solution: GridSolution, batch: Batch, waits: Floats, masks: Ints, line: Line, battery: Charging) -> None:
    """Where the surrounding nodes agree, interpolate their decision. Elsewhere solve the ACOE for this very state."""
    problem, policy, stencil = solution.problem, solution.policy, line.stencil
    ages, service_ages, beliefs, charges = batch
    waits_are_continuous = problem.axes.send_at_marks > 0
    for row in range(len(waits)):
        age, service_age, horizon = ages[row], service_ages[row], np.inf
        start = service_age, beliefs[row]
        if _is_stored(service_age):
            place(problem, start, 0.0, np.inf, stencil)
            cell, fraction = locate(problem.axes.ages, age)
            shortest, longest, mean = np.inf, 0.0, 0.0
            anywhere, everywhere = 0, _ALL_ROUTES  # The routes on which some node sends, and on which all do.
            for corner in range(surround(problem, 0, stencil)):
                layout = first_row(problem, charges[row]) + stencil.layout[corner]
                for side, age_weight in enumerate((1 - fraction, fraction)):
                    wait, mask = policy.wait[layout, cell + side], policy.mask[layout, cell + side]
                    shortest, longest = min(shortest, wait), max(longest, wait)
                    anywhere, everywhere = anywhere | mask, everywhere & mask
                    mean += stencil.weight[corner] * age_weight * wait
            slack = _SLACK_PER_WAIT * longest + _SLACK_PER_PERIOD * problem.period if waits_are_continuous else 0.0
            if anywhere == everywhere and longest - shortest <= slack:
                waits[row], masks[row] = min(max(mean, shortest), longest), anywhere
                continue
            horizon = _HORIZON_PER_WAIT * longest + _HORIZON_PER_PERIOD * problem.period
        _, waits[row], masks[row] = _search(solution, batch, row, horizon, line, battery)


@routine
def relative_values(solution: GridSolution, batch: Batch, out: Floats, line: Line, battery: Charging) -> None:
    """h in `out`: interpolated where the state lies among the layouts, and from the ACOE elsewhere."""
    ages, service_ages, beliefs, charges = batch
    for row in range(len(out)):
        if _is_stored(service_ages[row]):
            place(solution.problem, (service_ages[row], beliefs[row]), 0.0, np.inf, line.stencil)
            values = solution.values[first_row(solution.problem, charges[row]) :]
            out[row] = value_at(solution.problem, values, ages[row], 0, line.stencil)
        else:
            out[row], _, _ = _search(solution, batch, row, np.inf, line, battery)


@hot
def _with_battery(
    solution: GridSolution, batch: Batch, row: int, wait: float, mask: int, nodes: int, battery: Scratch
) -> tuple[float, float]:
    """Q* and the step's duration. The action holds until the first recharge, and the best one is taken from then on."""
    problem, line, charge = solution.problem, battery.line, batch.charges[row]
    rate = problem.recharge_rate if charge < problem.charges - 1 else 0.0
    duration = 0.0
    for node in range(nodes):
        battery.stops[node, charge, 0] = WAIT_ON
        if node == nodes - 1 or (charge > 0 and line.time[node] >= wait):
            if charge > 0:
                battery.stops[node, charge, 0] = mask if units_for(mask) <= charge else 1
            break
        in_cell = (line.duration[node + 1] - line.duration[node]) / line.survival[node]
        until_recharge = -np.expm1(-rate * in_cell) / rate if rate > 0 else in_cell
        duration += line.survival[node] * np.exp(-rate * line.time[node]) * until_recharge
    task = Pass(solution.cost_rate, True, charge, charge + 1)
    work_back(problem, solution.values, batch.ages[row : row + 1], nodes, task, battery.stops, battery)
    return battery.totals[charge, 0], duration


@routine
def action_values(
    solution: GridSolution, batch: Batch, waits: Floats, masks: Ints, out: Floats, line: Line, battery: Charging
) -> None:
    """In each row of `out`: Q*, and the step's expected duration."""
    problem, values = solution.problem, solution.values
    for row in range(len(waits)):
        ages, service_age, mask = batch.ages[row : row + 1], batch.service_ages[row], masks[row]
        wait = min(waits[row], LONGEST_WAIT * problem.scale)
        last = trace_line(problem, (service_age, batch.beliefs[row]), wait, True, line) - 1
        if battery is not None:
            out[row, 0], out[row, 1] = _with_battery(solution, batch, row, wait, mask, last + 1, battery)
            continue
        accrue(problem.penalty, line, last + 1, ages)
        total = ageing_cost(problem.penalty, line, last, ages, 0) - solution.cost_rate * line.duration[last]
        for node in range(last + 1):
            total += delivery_value(problem, values, line, node)
        place(problem, line.start, line.time[last], np.inf, line.stencil)
        after = value_at(problem, values, ages[0] + line.time[last], mask, line.stencil)
        out[row, 0] = total + line.survival[last] * (send_cost(problem, service_age, mask) + after)
        out[row, 1] = line.duration[last]
