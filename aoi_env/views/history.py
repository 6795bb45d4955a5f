"""A sample path, rebuilt from the state after each step."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.real_network import is_real
from aoi_env.kernel.sampling import LOST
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
    fate: str  # "delivered", "preempted", "discarded", "in flight" or, on a real network, "lost"


class SamplePath(NamedTuple):
    routes: int
    times: Floats  # The corners of the age curve.
    ages: Floats
    packets: list[Packet]
    known: tuple[Floats, Floats] | None = None  # On a real network: the corners of the age that the sender knows of.
    charges: Floats | None = None  # With a battery: its charge at each of the `times`.


def _packets(moments: Sequence[Moment], route: int) -> Iterator[Packet]:
    """A route's packets in the paper's model, where each ends with a step."""
    for before, after in pairwise(moments):
        delay, service_age = before.state.delay[route], before.state.service_age[route]
        start, lasted = before.time - service_age, service_age + (after.time - before.time)
        if delay < IDLE and after.state.delay[route] == IDLE:
            has_arrived = lasted >= delay - _ROUNDING * (delay + after.time)
            yield Packet(route, start, after.time, "delivered" if has_arrived else "discarded")
        elif delay < IDLE and after.event == Event.SEND and after.state.service_age[route] == 0 and lasted > 0:
            yield Packet(route, start, after.time, "preempted")
    last = moments[-1]
    if last.state.delay[route] < IDLE:
        yield Packet(route, last.time - last.state.service_age[route], last.time, "in flight")


def _true_age(moments: Sequence[Moment]) -> tuple[Floats, Floats]:
    times, ages = [moments[0].time], [moments[0].state.true_age]
    for before, after in pairwise(moments):
        for time, age in after.state.arrivals[: int(after.state.arrival_count)][::-1]:
            ages += [ages[-1] + before.time + time - times[-1], age]
            times += [before.time + time] * 2
        times.append(after.time)
        ages.append(after.state.true_age)
    return np.array(times), np.array(ages)


def _real_packets(moments: Sequence[Moment], are_dropped: bool, times: Floats, ages: Floats) -> Iterator[Packet]:
    """Those that were sent within these moments. `times` and `ages` are the corners of the true age."""
    now = moments[-1].time
    for route in range(len(moments[0].state.delay)):
        sends = [each for each in moments if each.event == Event.SEND and each.state.service_age[route] == 0]
        delays = {send.time: send.state.delay[route] for send in sends if send.state.delay[route] < IDLE}
        for start, next_start in pairwise([*delays, np.inf]):
            delay, rounding = delays[start], _ROUNDING * now
            if delay >= LOST:
                yield Packet(route, start, start, "lost")
            elif are_dropped and start + delay > next_start + rounding:
                yield Packet(route, start, next_start, "preempted")
            elif start + delay > now + rounding:
                yield Packet(route, start, now, "in flight")
            else:
                has_set_the_age = (np.abs(times - start - delay) + np.abs(ages - delay) <= rounding).any()
                yield Packet(route, start, start + delay, "delivered" if has_set_the_age else "discarded")


def sample_path(moments: Sequence[Moment], replaced: str = "dropped") -> SamplePath:
    first = moments[0].state
    # A step has two corners: one at its start, and one just before its end, when the age has grown by its duration.
    times = np.repeat([moment.time for moment in moments], 2)[1:]
    ages = np.repeat([moment.state.age for moment in moments], 2)[:-1]
    ages[1::2] += np.diff(times)[::2]
    if is_real(first):
        true_age = _true_age(moments)
        packets = list(_real_packets(moments, replaced == "dropped", *true_age))
        return SamplePath(len(first.delay), *true_age, packets, known=(times, ages))
    packets = [packet for route in range(len(first.delay)) for packet in _packets(moments, route)]
    charges = np.repeat([moment.state.charge for moment in moments], 2)[:-1] if "charge" in first.dtype.names else None
    return SamplePath(len(first.delay), times, ages, packets, charges=charges)
