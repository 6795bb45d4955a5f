"""Energy harvesting: units of charge come as a Poisson process, and each packet takes one.

A copy's `until_unit` is the hidden time to its next unit. It stands still while the battery is full. The process has no
memory, so that is the same as losing the units that come meanwhile.

Each kernel takes `tables.battery` as an argument, so that without a battery it compiles to nothing.
"""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Array
from aoi_env.kernel.compiling import hot
from aoi_env.kernel.sampling import BatteryTerms, uniform
from aoi_env.kernel.state import CopyState


def lowest_routes(mask: Any, count: Any, routes: int) -> Any:
    """The `count` lowest routes of a bit mask, or all if it has fewer. It takes numbers or arrays."""
    kept = mask & 0
    for route in range(routes):
        is_kept = (mask >> route & 1) * (count > 0)
        kept, count = kept | is_kept << route, count - is_kept
    return kept


_lowest_routes = hot(lowest_routes)


@hot
def draw_next_unit(battery: BatteryTerms | None, now: CopyState, streams: Array, copy: Any) -> None:
    if battery is not None:
        now.until_unit = -np.log1p(-uniform(streams, copy)) / battery.recharge_rate


@hot
def fill(battery: BatteryTerms | None, now: CopyState, streams: Array, copy: Any) -> None:
    if battery is not None:
        now.charge = battery.capacity
        draw_next_unit(battery, now, streams, copy)


@hot
def until_send_or_unit(battery: BatteryTerms | None, now: CopyState, wait: float) -> float:
    """How long a step lasts if nothing is delivered. An empty battery cannot send, so there the wait does not count."""
    if battery is None or now.charge == battery.capacity:
        return wait
    return min(wait, now.until_unit) if now.charge > 0 else now.until_unit


@hot
def recharge(battery: BatteryTerms | None, now: CopyState, streams: Array, copy: Any, duration: float) -> bool:
    """Let the time pass. Returns whether a unit was stored at its end."""
    if battery is None or now.charge == battery.capacity:
        return False
    now.until_unit -= duration
    if now.until_unit > 0:
        return False
    now.charge += 1
    draw_next_unit(battery, now, streams, copy)
    return True


@hot
def affordable(battery: BatteryTerms | None, now: CopyState, mask: int) -> int:
    """The routes of the `mask` that there is charge for."""
    if battery is None:
        return mask
    return _lowest_routes(mask, now.charge, len(now.delay))


@hot
def spend_unit(battery: BatteryTerms | None, now: CopyState) -> None:
    if battery is not None:
        now.charge -= 1
