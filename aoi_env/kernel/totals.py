"""What a measurement adds up for each lane: from the simulator's steps, or from the log of an env's.

The kernels take `Tables` and `Totals` as plain tuples, which cross into compiled code much faster.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.costs import age_area, ageing_cost
from aoi_env.kernel.dynamics import advance, restart
from aoi_env.kernel.sampling import PenaltyTerms, Tables
from aoi_env.kernel.state import State

# For each logged step: its lane, the age before it, its mask, duration, ageing cost and impulse, and whether it sent.
Steps = tuple[Ints, Floats, Ints, Floats, Floats, Floats, Bools]


class Totals(NamedTuple):
    """Sums over steps. All fields share their leading axes, such as [lane] or [period, lane]."""

    time: Floats
    area: Floats  # Under the age.
    ageing: Floats  # Under the penalty; or, without one, under the age.
    impulse: Floats
    deliveries: Floats
    peaks: Floats  # The ages just before the deliveries.
    samples: Floats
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

    @property
    def steps(self) -> Floats:
        return self.deliveries + self.samples

    def map(self, function: Callable[[Floats], Any]) -> "Totals":
        return Totals._make(function(field) for field in self)

    def at(self, index: Any) -> "Totals":
        return self.map(lambda field: field[index])

    def add(self, other: "Totals") -> None:
        for ours, theirs in zip(self, other, strict=True):
            ours += theirs


@hot
def _add_time(totals: Totals, age_limits: Floats, lane: int, age: float, duration: float, ageing: float) -> None:
    totals.time[lane] += duration
    totals.area[lane] += age_area(age, duration)
    totals.ageing[lane] += ageing
    for index in range(len(age_limits)):
        totals.time_above[lane, index] += min(max(age + duration - age_limits[index], 0.0), duration)


@hot
def _add_event(totals: Totals, lane: int, final_age: float, mask: int, impulse: float, sent: bool) -> None:
    totals.impulse[lane] += impulse
    totals.deliveries[lane] += not sent
    totals.peaks[lane] += 0.0 if sent else final_age
    totals.samples[lane] += sent
    for route in range(totals.transmissions.shape[1]):
        totals.transmissions[lane, route] += sent & (mask >> route)


@routine
def advance_all(
    table_fields: Any, state: State, streams: Array, waits: Floats, masks: Ints, total_fields: Any, age_limits: Floats
) -> None:
    """Take one step in every lane, and add it to the totals."""
    tables, totals = Tables(*table_fields), Totals(*total_fields)
    for lane in range(len(state)):
        age = state[lane].age
        duration, area, impulse, sent = advance(tables, state, streams, lane, waits[lane], masks[lane])
        _add_time(totals, age_limits, lane, age, duration, area)
        _add_event(totals, lane, age + duration, masks[lane], impulse, sent)


@routine
def restart_chosen(tables: Tables, state: State, streams: Array, chosen: Bools) -> None:
    for lane in range(len(state)):
        if chosen[lane]:
            restart(tables, state, streams, lane)


@routine
def add_logged(steps: Steps, total_fields: Any, age_limits: Floats, horizon: float, times: Floats) -> None:
    """Add logged steps to the totals, until a lane's time reaches the `horizon`, which may be infinite.

    `times` gets the time at which each step began. A step that crosses the horizon is cut there, in the log too.
    """
    lanes, ages, masks, durations, areas, impulses, sent = steps
    totals = Totals(*total_fields)
    for row in range(len(lanes)):
        lane = lanes[row]
        times[row] = totals.time[lane]
        if times[row] + durations[row] < horizon:
            _add_time(totals, age_limits, lane, ages[row], durations[row], areas[row])
            _add_event(totals, lane, ages[row] + durations[row], masks[row], impulses[row], sent[row])
        elif times[row] < horizon:  # Its event comes too late to count.
            durations[row], impulses[row] = horizon - times[row], 0.0
            areas[row] = age_area(ages[row], durations[row])  # Only a family has a horizon, and it has no penalty.
            _add_time(totals, age_limits, lane, ages[row], durations[row], areas[row])
            totals.time[lane] = horizon


@routine
def add_within_spans(
    steps: Steps,
    total_fields: Any,
    age_limits: Floats,
    penalty: PenaltyTerms | None,
    spans: tuple[Floats, Floats, Floats],
    early_deliveries: Floats,
) -> None:
    """Add to the totals what lies within each lane's span of the clock, and count the deliveries before it.

    `spans` holds each lane's clock, which is moved on, and the start and the end of its span.
    """
    lanes, ages, masks, durations, _, impulses, sent = steps
    totals, (clocks, starts, ends) = Totals(*total_fields), spans
    for row in range(len(lanes)):
        lane = lanes[row]
        before, after = clocks[lane], clocks[lane] + durations[row]
        clocks[lane] = after
        inside = min(after, ends[lane]) - max(before, starts[lane])
        if inside > 0:
            age = ages[row] + max(starts[lane] - before, 0.0)
            _add_time(totals, age_limits, lane, age, inside, ageing_cost(penalty, age, inside))
        if after < starts[lane]:
            early_deliveries[lane] += not sent[row]
        elif after < ends[lane]:
            _add_event(totals, lane, ages[row] + durations[row], masks[row], impulses[row], sent[row])
