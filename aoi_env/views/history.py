"""A sample path, rebuilt from what the sender saw after each step."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.dynamics import AGE, IDLE, SERVICE, Event


class Moment(NamedTuple):
    """The state just after an event."""

    time: float
    event: int
    row: Floats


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


def sample_path(moments: Sequence[Moment]) -> SamplePath:
    first = moments[0]
    routes = (len(first.row) - SERVICE) // 2
    times, ages, packets = [first.time], [first.row[AGE]], []
    for before, after in pairwise(moments):
        duration = after.time - before.time
        times += [after.time, after.time]
        ages += [before.row[AGE] + duration, after.row[AGE]]
        for route in range(routes):
            service_age, delay = before.row[SERVICE + route], before.row[SERVICE + routes + route]
            if delay == IDLE:
                continue
            if after.row[SERVICE + routes + route] == IDLE:
                fate = "delivered" if service_age + duration >= delay - 1e-9 * (delay + after.time) else "discarded"
            elif after.event == Event.SEND and after.row[SERVICE + route] == 0 and service_age + duration > 0:
                fate = "preempted"
            else:
                continue
            packets.append(Packet(route, before.time - service_age, after.time, fate))
    last = moments[-1]
    for route in range(routes):
        if last.row[SERVICE + routes + route] < IDLE:
            packets.append(Packet(route, last.time - last.row[SERVICE + route], last.time, "in flight"))
    return SamplePath(routes, np.array(times), np.array(ages), packets)
