"""The compiled steps of an MLP's forward pass, around its matrix products."""

import numpy as np

from aoi_env.base.arrays import Array
from aoi_env.kernel.compiling import hot, routine


@routine
def add_bias(signal: Array, bias: Array, floor: float) -> None:
    """In place. A `floor` of 0 applies a ReLU in the same pass."""
    for unit in range(len(signal)):
        row, shift, least = signal[unit], np.float32(bias[unit]), np.float32(floor)
        for index in range(len(row)):
            value = row[index] + shift
            row[index] = value if value > least else least


@routine
def choose_spacings(outputs: Array, by_sets: bool, actions: Array) -> None:
    """A row of `outputs` holds each option's spacing logits, the options' logits, and for leads the odds of joining."""
    routes = actions.shape[1] - 2
    options = (1 << routes) - 1 if by_sets else routes
    buckets = outputs.shape[1] // options - (1 if by_sets else 2)
    for row in range(len(outputs)):
        option = _largest(outputs[row, buckets * options : (buckets + 1) * options])
        actions[row, 0], actions[row, 1] = _largest(outputs[row, option * buckets : (option + 1) * buckets]), option
        for route in range(routes):
            if not by_sets:
                actions[row, 2 + route] = outputs[row, route - routes] > 0
            else:
                actions[row, 2 + route] = (option + 1) >> route & 1
                actions[row, 1] = route if actions[row, 2 + route] else actions[row, 1]


@hot
def _largest(values: Array) -> int:
    best, largest = 0, values[0]
    for index in range(1, len(values)):
        best, largest = index if values[index] > largest else best, max(values[index], largest)
    return best
