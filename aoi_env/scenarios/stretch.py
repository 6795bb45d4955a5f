"""The stretch of a replay that scores, tuning and the lower bound all cover: whole passes of the longest trace."""

import math
import warnings
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import best_open_loop, time_scale
from aoi_env.traces.law import Trace

_LEAST_LENGTH = 2000  # In time scales. The two ends of a stretch then hold about a thousandth of its cost.
# A sender plays at most so many time scales of a log, or so many times its longest stall, which it must warm up for.
_SPAN_LENGTH, _SPAN_STALLS = 500, 4
_FEW_DELIVERIES = 500  # In one pass. With fewer, fitting their timing can gain a rule a few tenths of a percent.
_SAME_PERIOD = 1e-9  # Relative. Traces on one clock differ in length by rounding alone.
_POINTS_PER_PART, _LEAST_POINTS = 64, 100_000  # The times that are looked at, to find where the delays are low.


class Timeline:
    """The delay that a packet meets on one replayed route, by the time of its send. Loss is an infinite delay."""

    def __init__(self, trace: Trace) -> None:
        holds, delays = trace.timeline()
        self.period = float(holds.sum())
        self.longest_delay = float(delays[np.isfinite(delays)].max(initial=0.0))
        # Two passes are kept, so that looking ahead from the first never runs off the end.
        starts = np.cumsum(holds) - holds
        self._starts, self._delays = np.append(starts, starts + self.period), np.tile(delays, 2)
        self._earliest_from = np.minimum.accumulate((self._starts + self._delays)[::-1])[::-1]

    def _probes_at(self, times: Floats) -> Ints:
        return np.searchsorted(self._starts, times, side="right") - 1

    def least_delays(self, times: Floats, span: float) -> Floats:
        """The least delay of a send from each of the `times` until `span` later."""
        times = times % self.period
        first, last = self._probes_at(times), self._probes_at(times + span)
        least, longer = self._delays[first], np.flatnonzero(last > first)
        while len(longer):
            first[longer] += 1
            least[longer] = np.minimum(least[longer], self._delays[first[longer]])
            longer = longer[last[longer] > first[longer]]
        return least

    def least_waits(self, times: Floats) -> Floats:
        """From each of the `times`, how long until a later sample can have arrived."""
        times = times % self.period
        probes = self._probes_at(times)
        return np.minimum(self._delays[probes], self._earliest_from[probes + 1] - times)


class Parts(NamedTuple):
    """A stretch, cut where the delays are low, so that no cut runs through a stall."""

    edges: Floats
    mean_waits: Floats  # For each part, the mean of `least_waits` on the best route. No sender's mean age is lower.


class Stretch:
    """The clock times from 0 to `length`. A shorter trace wraps round within them."""

    def __init__(self, scenario: Scenario) -> None:
        self.timelines = [Timeline(route) for route in scenario.routes if isinstance(route, Trace)]
        periods = [timeline.period for timeline in self.timelines]
        self.period, self._scale = max(periods), time_scale(scenario)
        self._passes = math.ceil(_LEAST_LENGTH * self._scale / self.period)
        self.length = self.period * self._passes
        self._repeats = math.isclose(min(periods), max(periods), rel_tol=_SAME_PERIOD)

    def _look(self, parts: int) -> tuple[Floats, Floats]:
        """Even times and their least waits, by [part, point]. A wait of a whole stretch stands for one without end."""
        points = max(_POINTS_PER_PART, _LEAST_POINTS // parts)
        times = ((np.arange(parts * points) + 0.5) * self.length / (parts * points)).reshape(parts, points)
        return times, np.min([timeline.least_waits(times) for timeline in self.timelines], axis=0, initial=self.length)

    @cached_property
    def longest_stall(self) -> float:
        """About how long a slow packet, and then an outage, can keep a sender from a fresh delivery."""
        _, waits = self._look(1)
        return max(timeline.longest_delay for timeline in self.timelines) + float(waits.max())

    @property
    def spans(self) -> int:
        """Into how many equal spans it is cut, each for a sender of its own. None is longer than one pass, since a
        real sender meets a log once. A rule that met it again and again would lock on to its timing."""
        longest = max(_SPAN_LENGTH * self._scale, _SPAN_STALLS * self.longest_stall)
        return self._passes * math.ceil(self.period / longest)

    def parts(self, typical_length: float) -> Parts:
        """If all traces have one length, any start gives the same passes, so the first edge is at a low delay too."""
        count = math.ceil(self.length / typical_length)
        times, waits = self._look(count)
        calmest = waits.argmin(axis=1) + times.shape[1] * np.arange(count)
        if not self._repeats:
            calmest[0] = 0
        points = np.append(calmest, calmest[0] + times.size)
        mean_waits = np.add.reduceat(np.roll(waits, -calmest[0]).ravel(), calmest - calmest[0]) / np.diff(points)
        first_edge = times.flat[0] if self._repeats else 0.0
        return Parts(first_edge + points * self.length / times.size, mean_waits)


stretch_of = lru_cache(maxsize=16)(Stretch)


def warn_if_short(scenario: Scenario) -> None:
    if not scenario.replay:
        return
    sender = best_open_loop(scenario)
    deliveries = stretch_of(scenario).period / max(sender.period, sender.transit)
    if deliveries < _FEW_DELIVERIES:
        warnings.warn(
            f"{scenario.name}: a pass of its log holds only about {deliveries:.0f} deliveries, so a rule can fit their "
            "timing, and then looks better than it is. Use a longer log, or score on another part than you tune on.",
            stacklevel=1,  # From one line, so it is shown once.
        )
