"""What a measurement adds up for each copy: from the simulator's steps, or from the log of an env's.

The kernels take `Tables` and `Totals` as plain tuples, which cross into compiled code much faster. They pass a copy's
index on as unsigned, as the envs do, so that the transition is compiled once for both.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.battery import affordable
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.costs import age_area, ageing_cost
from aoi_env.kernel.dynamics import advance
from aoi_env.kernel.real_network import AGE_AFTER, TIME, true_age
from aoi_env.kernel.sampling import PenaltyTerms, RealNetwork, Tables
from aoi_env.kernel.state import DELIVERY, SEND, State

# For each logged step: its copy, the true age before it, the routes that a send would use, its duration, its impulse
# cost, its event, and its arrivals as `last_arrivals` gives them.
Steps = tuple[Ints, Floats, Ints, Floats, Floats, Ints, Floats]


class Totals(NamedTuple):
    """Sums over steps. All fields share their leading axes, such as [copy] or [period, copy]."""

    time: Floats
    area: Floats  # Under the age.
    ageing: Floats  # Under the penalty; or, without one, under the age.
    impulse: Floats
    deliveries: Floats
    peaks: Floats  # The ages just before the deliveries.
    samples: Floats
    steps: Floats
    transmissions: Floats  # [..., route]
    time_above: Floats  # [..., age limit]

    @classmethod
    def zeros(cls, shape: tuple[int, ...], routes: int, age_limits: int) -> "Totals":
        scalars = [np.zeros(shape) for _ in cls._fields[:-2]]
        return cls._make([*scalars, np.zeros((*shape, routes)), np.zeros((*shape, age_limits))])

    @classmethod
    def stack(cls, several: Sequence["Totals"]) -> "Totals":
        return cls._make(map(np.stack, zip(*several, strict=True)))

    @property
    def cost(self) -> Floats:
        return self.ageing + self.impulse

    def map(self, function: Callable[[Floats], Any]) -> "Totals":
        return Totals._make(function(field) for field in self)

    def at(self, index: Any) -> "Totals":
        return self.map(lambda field: field[index])

    def add(self, other: "Totals") -> None:
        for ours, theirs in zip(self, other, strict=True):
            ours += theirs


@hot
def _add_time(totals: Totals, age_limits: Floats, copy: int, age: float, duration: float, ageing: float) -> None:
    totals.time[copy] += duration
    totals.area[copy] += age_area(age, duration)
    totals.ageing[copy] += ageing
    for index in range(len(age_limits)):
        totals.time_above[copy, index] += min(max(age + duration - age_limits[index], 0.0), duration)


@hot
def _add_event(totals: Totals, copy: int, peak: float, mask: int, impulse: float, sent: bool, delivered: bool) -> None:
    """The end of a step. On a real network that is never a delivery, since the sender does not see those."""
    totals.impulse[copy] += impulse
    totals.deliveries[copy] += delivered
    totals.peaks[copy] += peak if delivered else 0.0
    totals.samples[copy] += sent
    totals.steps[copy] += 1
    for route in range(totals.transmissions.shape[1]):
        totals.transmissions[copy, route] += sent & (mask >> route)


@hot
def _add_sawtooth(
    totals: Totals, age_limits: Floats, penalty: PenaltyTerms | None, copy: int, step: Any, first: float, last: float
) -> int:
    """Add the true age and the arrivals of a `step`, between these two times within it.

    The step is its true age at the start, its duration and its arrivals. Returns how many of those came before `first`.
    """
    (age, duration, arrivals), start, early = step, 0.0, 0
    for index in range(len(arrivals) - 1, -2, -1):  # The latest is listed first. The index -1 stands for the end.
        end = arrivals[index, TIME] if index >= 0 else duration
        if end == np.inf:
            continue
        inside, age_inside = min(end, last) - max(start, first), age + max(first - start, 0.0)
        if inside > 0:
            _add_time(totals, age_limits, copy, age_inside, inside, ageing_cost(penalty, age_inside, inside))
        if index >= 0:
            early += end < first
            if first <= end < last:
                totals.deliveries[copy] += 1
                totals.peaks[copy] += age + (end - start)
            start, age = end, arrivals[index, AGE_AFTER]
    return early


@routine
def advance_all(
    table_fields: Any,
    network: RealNetwork | None,
    state: State,
    streams: Array,
    decisions: tuple[Floats, Ints],
    total_fields: Any,
    age_limits: Floats,
) -> None:
    """Take one step in every copy, and add it to the totals. `network` is that of the tables."""
    tables, totals, (waits, masks) = Tables(*table_fields), Totals(*total_fields), decisions
    for copy in range(len(state)):
        now = state[copy]
        age, mask = true_age(network, now), affordable(tables.battery, now, masks[copy])
        duration, _, area, impulse, event = advance(tables, network, state, streams, np.uint64(copy), waits[copy], mask)
        if network is None:
            _add_time(totals, age_limits, copy, age, duration, area)
        else:
            step = age, duration, now.arrivals[: int(now.arrival_count)]
            _add_sawtooth(totals, age_limits, tables.penalty, copy, step, 0.0, np.inf)
        _add_event(totals, copy, age + duration, mask, impulse, event == SEND, network is None and event == DELIVERY)


@routine
def add_logged(
    steps: Steps, total_fields: Any, age_limits: Floats, penalty: PenaltyTerms | None, spans: Any, times: Floats
) -> None:
    """Add to the totals what lies within each copy's span of the clock. `times` gets the time at which each step began.

    `spans` holds each copy's clock, which is moved on, the start and the end of its span, and its count of the
    deliveries before that start.
    """
    copies, ages, masks, durations, impulses, events, arrivals = steps
    totals, (clocks, starts, ends, early_deliveries) = Totals(*total_fields), spans
    is_real_network = arrivals.shape[1] > 0
    for row in range(len(copies)):
        copy = copies[row]
        times[row] = clocks[copy]
        clocks[copy] += durations[row]
        step = ages[row], durations[row], arrivals[row]
        first, last = starts[copy] - times[row], ends[copy] - times[row]
        early_deliveries[copy] += _add_sawtooth(totals, age_limits, penalty, copy, step, first, last)
        sent, is_delivery = events[row] == SEND, events[row] == DELIVERY and not is_real_network
        if clocks[copy] < starts[copy]:
            early_deliveries[copy] += is_delivery
        elif clocks[copy] < ends[copy]:
            _add_event(totals, copy, ages[row] + durations[row], masks[row], impulses[row], sent, is_delivery)
