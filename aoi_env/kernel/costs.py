"""What the model charges, for all compiled code that moves a lane. `jax_env/dynamics.py` has the same for JAX."""

from typing import Any

from aoi_env.kernel.compiling import hot
from aoi_env.kernel.sampling import Tables, prices
from aoi_env.kernel.state import IDLE, LaneState


@hot
def ageing_cost(age: float, duration: float) -> float:
    """The area under the age, as it grows from `age` for this long."""
    return (age + duration / 2) * duration


@hot
def send_cost(tables: Tables, now: LaneState, lane: Any, mask: int) -> float:
    """A fresh sample, a copy of it on each route of the `mask`, and each packet that a copy replaces."""
    cost, _, _ = prices(tables, tables.own, lane, 0)
    for route in range(len(tables.periods)):
        if mask >> route & 1:
            _, route_cost, preemption_cost = prices(tables, tables.own, lane, route)
            cost += route_cost + (preemption_cost if now.delay[route] < IDLE else 0.0)
    return cost
