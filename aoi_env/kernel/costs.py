"""What the model charges, for all compiled code that steps the system. `jax_env/dynamics.py` has the same for JAX."""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.compiling import hot
from aoi_env.kernel.sampling import PenaltyTerms, Tables, prices
from aoi_env.kernel.state import IDLE, CopyState

_SERIES_BELOW = 1e-2  # For a smaller x, x − (1 − exp(−x)) would lose its digits, so its series is used.


@hot
def age_area(age: float, duration: float) -> float:
    """The area under the age, as it grows from `age` for this long."""
    return (age + duration / 2) * duration


@hot
def _power_area(exponent: float, age: float, duration: float) -> float:
    """The integral of age^exponent. A difference of two integrals would lose its digits when the step is short."""
    end = age + duration
    return -np.expm1((exponent + 1) * np.log1p(-duration / end)) * end ** (exponent + 1) / (exponent + 1)


@hot
def _saturating_area(rate: float, age: float, duration: float) -> float:
    """The integral of 1 − exp(−rate · age): its value at the start, held for the step, plus its further rise."""
    x, so_far = rate * duration, -np.expm1(-rate * age)
    series = x**2 / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
    return so_far * duration + (1 - so_far) * (series if x < _SERIES_BELOW else x + np.expm1(-x)) / rate


@hot
def _segments_area(segments: Floats, age: float, duration: float) -> float:
    starts, values, slopes = segments[0], segments[1], segments[2]
    index, area = np.searchsorted(starts, age, side="right") - 1, 0.0
    offset = age - starts[index]
    while duration > 0:
        inside = min(duration, starts[index + 1] - starts[index] - offset) if index + 1 < len(starts) else duration
        area += inside * (values[index] + slopes[index] * (offset + inside / 2))
        index, offset, duration = index + 1, 0.0, duration - inside
    return area


@hot
def ageing_cost(penalty: PenaltyTerms | None, age: float, duration: float) -> float:
    """The area under the penalty, as the age grows from `age` for this long. `penalty` is `tables.penalty`."""
    if penalty is None:
        return age_area(age, duration)
    if penalty.exponent > 0:
        return _power_area(penalty.exponent, age, duration) if duration > 0 else 0.0
    if penalty.rate > 0:
        return _saturating_area(penalty.rate, age, duration)
    return _segments_area(penalty.segments, age, duration)


@hot
def send_cost(tables: Tables, now: CopyState, copy: Any, mask: int) -> float:
    """The prices of a fresh sample, of its packet on each route of the `mask`, and of each packet that is replaced."""
    cost, _, _ = prices(tables, tables.own, copy, 0)
    for route in range(len(tables.periods)):
        if mask >> route & 1:
            _, route_cost, preemption_cost = prices(tables, tables.own, copy, route)
            cost += route_cost + (preemption_cost if now.delay[route] < IDLE else 0.0)
    return cost
