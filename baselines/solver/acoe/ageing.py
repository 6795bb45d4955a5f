"""The cost of ageing along a line. With a penalty, the solver sees p as linear pieces that have p's own areas."""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.compiling import hot, routine
from aoi_env.scenarios.penalty import Segments
from baselines.solver.acoe.line import Line
from baselines.solver.acoe.problem import locate


@routine
def accrue(penalty: Segments | None, line: Line, nodes: int, ages: Floats) -> None:
    """Get a line that has just been traced ready for `ageing_cost` from these ages. `penalty` is the problem's."""
    if penalty is None:
        return
    # Within a cell, S counts by its mean and by its first moment. That is exact wherever p is linear across it.
    starts, values, slopes, areas = penalty
    mean_survival, moment = line.weights[0], line.weights[1]
    for node in range(1, nodes):
        start, width = line.time[node - 1], line.time[node] - line.time[node - 1]
        mean_survival[node], moment[node] = (line.duration[node] - line.duration[node - 1]) / width, 0.0
        for route in range(line.arrival.shape[1]):
            offset = line.arrival_time[node, route] - start
            moment[node] += line.arrival[node, route] * offset * (offset / width - 1) / 2
    one = np.uint64(1)
    for index in range(len(ages)):
        piece, total, area_before, value_before = np.uint64(locate(starts, ages[index])[0]), 0.0, 0.0, 0.0
        for node in range(nodes):
            age = ages[index] + line.time[node]
            while starts[piece + one] <= age:  # The last start is infinite.
                piece += one
            offset = age - starts[piece]
            value = values[piece] + slopes[piece] * offset
            area = areas[piece] + offset * (values[piece] + value) / 2
            if node > 0:
                total += mean_survival[node] * (area - area_before) + moment[node] * (value - value_before)
            line.accrued[index, node], area_before, value_before = total, area, value


@hot
def ageing_cost(penalty: Segments | None, line: Line, node: int, ages: Floats, index: int) -> float:
    """The expected cost of ageing, from `ages[index]` at the line's start until `node` or a delivery."""
    if penalty is None:
        return ages[index] * line.duration[node] + line.area[node]
    return line.accrued[index, node]
