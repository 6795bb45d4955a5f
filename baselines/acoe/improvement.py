"""Policy improvement: along each line, the best place to stop and send."""

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.kernel.compiling import routine
from baselines.acoe.interpolation import Stencil, beyond, new_stencil, place, surround
from baselines.acoe.line import Line, changes_nothing, delivery_value, new_line, trace_line
from baselines.acoe.problem import GridPolicy, GridProblem


def improve(problem: GridProblem, cost_rate: float, values: Floats) -> tuple[GridPolicy, Floats]:
    """The greedy policy for h, and the right-hand side of the ACOE under it."""
    policy = GridPolicy(np.empty(values.shape), np.empty(values.shape, dtype=np.uint8))
    best = np.full(values.shape, np.inf)
    scratch = np.empty((4, values.shape[1])), np.empty(values.shape[1], dtype=np.uint32)
    _sweep(problem, cost_rate, values, policy, best, new_line(problem), new_stencil(problem.layouts.shape[1]), scratch)
    return policy, best


@routine
def _sweep(
    problem: GridProblem,
    cost_rate: float,
    values: Floats,
    policy: GridPolicy,
    best: Floats,
    line: Line,
    stencil: Stencil,
    scratch: tuple[Floats, Array],
) -> None:
    ages, cells = problem.axes.ages, scratch[1]
    fractions, running, blend, candidate = scratch[0][0], scratch[0][1], scratch[0][2], scratch[0][3]
    margin = 1e-11 * problem.scale**2  # Ties go to the shorter wait, then to the lower mask.
    for layout in range(len(problem.layouts)):
        service_age, lowest = problem.layouts[layout], best[layout]
        waits, masks = policy.wait[layout], policy.mask[layout]
        deliveries = 0.0
        for node in range(trace_line(problem, service_age, np.inf, False, line)):
            deliveries += delivery_value(problem, values, service_age, line, node, stencil)
            if not line.may_send[node]:
                continue
            wait, survival = line.time[node], line.survival[node]
            cell = 0
            for index in range(len(ages)):
                age = ages[index] + wait
                while cell < len(ages) - 2 and ages[cell + 1] <= age:
                    cell += 1
                cells[index], fractions[index] = cell, min((age - ages[cell]) / (ages[cell + 1] - ages[cell]), 1.0)
                running[index] = (ages[index] - cost_rate) * line.duration[node] + survival * beyond(problem, age)

            place(problem, service_age, wait, np.inf, stencil)
            for mask in range(1, len(problem.impulse_costs)):
                if node == 0 and changes_nothing(service_age, mask):
                    continue
                blend[:] = line.area[node] + deliveries + survival * problem.impulse_costs[mask]
                for corner in range(surround(problem, mask, stencil)):
                    weight, row = survival * stencil.weight[corner], values[stencil.layout[corner]]
                    for index in range(len(ages)):
                        blend[index] += weight * row[index]
                for index in range(len(ages)):
                    left, right = blend[cells[index]], blend[cells[index] + np.uint32(1)]
                    candidate[index] = running[index] + left + fractions[index] * (right - left)
                for index in range(len(ages)):
                    if candidate[index] < lowest[index] - margin:
                        lowest[index], waits[index], masks[index] = candidate[index], wait, mask
