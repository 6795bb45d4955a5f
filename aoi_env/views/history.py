"""A sample path, rebuilt from what the sender saw after each step."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.state import IDLE, CopyState, Event

_ROUNDING = 1e-9  # Relative. Durations are differences of clock times here, so they carry the clock's rounding.


class Moment(NamedTuple):
    """The state just after an event."""

    time: float
    event: int
    state: CopyState


class Packet(NamedTuple):
    route: int
    start: float
    end: float
    fate: str  # "delivered", "preempted", "discarded" or "in flight"


class SamplePath(NamedTuple):
    routes: int
    times: Floats  # The corners of the age curve.
    ages: Floats
    packets: list[Packet]


def _fate(before: Moment, after: Moment, route: int) -> str | None:
    """What became of the packet on a route in one step. None if there was none, or it is still under way."""
    delay, lasted = before.state.delay[route], before.state.service_age[route] + (after.time - before.time)
    if delay == IDLE:
        return None
    if after.state.delay[route] == IDLE:
        return "delivered" if lasted >= delay - _ROUNDING * (delay + after.time) else "discarded"
    if after.event == Event.SEND and after.state.service_age[route] == 0 and lasted > 0:
        return "preempted"
    return None


def sample_path(moments: Sequence[Moment]) -> SamplePath:
    first, last = moments[0], moments[-1]
    routes = len(first.state.delay)
    times, ages, packets = [first.time], [first.state.age], []
    for before, after in pairwise(moments):
        times += [after.time, after.time]
        ages += [before.state.age + (after.time - before.time), after.state.age]
        for route in range(routes):
            if fate := _fate(before, after, route):
                packets.append(Packet(route, before.time - before.state.service_age[route], after.time, fate))
    for route in range(routes):
        if last.state.delay[route] < IDLE:
            packets.append(Packet(route, last.time - last.state.service_age[route], last.time, "in flight"))
    return SamplePath(routes, np.array(times), np.array(ages), packets)
