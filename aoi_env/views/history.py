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


def _senders_view(moments: Sequence[Moment]) -> SamplePath:
    """In the paper's model, that is the whole truth."""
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
    seen = _senders_view(moments)
    if "charge" in moments[0].state.dtype.names:
        return seen._replace(charges=np.repeat([moment.state.charge for moment in moments], 2)[:-1])
    if not is_real(moments[0].state):
        return seen
    times, ages = _true_age(moments)
    packets = _real_packets(moments, replaced == "dropped", times, ages)
    return SamplePath(seen.routes, times, ages, list(packets), known=(seen.times, seen.ages))
