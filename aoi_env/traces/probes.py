"""Numbered probes: what their numbers tell about loss, order and runs."""

import math
from array import array

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.traces.recording import Links, Recording, fill_times, within_limit

ICMP_WRAP = 1 << 16
_MOST_LATE = 1000  # A reply is never this many probes behind.
_MOST_BEFORE_FIRST = 100  # Nor this many before the first that a run has shown.
_FIRST_FEW = 10  # A run that starts again at one of its first few numbers has lost those before.
_LONG_SILENCE = 60  # In seconds. After it, even the next number may be a whole turn of the counter later.
_CLOCK_ERROR = 0.1  # The share by which the times may misjudge the number of probes in an outage.


class Probes:
    """Delays by sequence number. A gap is loss, a late reply fills its gap, and a repeated number starts a new run.

    `first` is the number of a run's first probe, and the numbers start again at `wrap`.
    """

    def __init__(self, first: int, wrap: float) -> None:
        self.delays, self.seconds = array("d"), array("d")
        self.notes: list[str] = []
        self._first_number, self._wrap = first, wrap
        self._is_loop = False  # Once a number has repeated, a step back is likelier a new run than a late reply.
        self.begin(is_whole=False)

    def begin(self, is_whole: bool) -> None:
        """Start a run. One that is not known to be whole may be an excerpt, with its first probes left out."""
        self._start, self.is_whole = len(self.delays), is_whole
        self._latest: tuple[int, int] | None = None  # The run's highest number, and its place among the delays.
        self._timed: list[tuple[int, float]] = []  # The first and the latest index that have a time, with that time.
        self._given_up: set[int] = set()  # The indices of probes that no late reply can fill.

    def _extend(self, size: int) -> None:
        missing = within_limit(size, "probes") - len(self.delays)
        self.delays.extend(array("d", [math.inf]) * missing)
        self.seconds.extend(array("d", [math.nan]) * missing)

    def _steps_by_clock(self, index: int, seconds: float) -> float:
        """How many probes the times put between `index` and `seconds`; NaN if they do not tell."""
        if len(self._timed) < 2:
            return math.nan
        (first, start), (last, end) = self._timed
        return (seconds - end) / (end - start) * (last - first) + last - index if end > start else math.nan

    def _step(self, highest: int, place: int, sequence: int, seconds: float) -> int | None:
        """How far this probe is past the latest; None if the numbers have started again."""
        step, is_first = sequence - highest, sequence <= self._first_number
        if self._wrap == math.inf:
            return None if step < 0 and is_first else step
        wrap, expected = int(self._wrap), self._steps_by_clock(place, seconds)
        forward = step % wrap
        if expected > wrap / 4:
            turns = max(round((expected - forward) / wrap), 0)
            if abs(forward + turns * wrap - expected) < _CLOCK_ERROR * expected:
                return forward + turns * wrap
        if forward > wrap - _MOST_LATE and not (step < -_FIRST_FEW and is_first):
            return forward - wrap
        if forward > _MOST_LATE and (expected < forward / 2 or (step < 0 and is_first)):
            return None
        if forward > _MOST_LATE and step < 0:
            self.notes.append(f"the sequence falls from {highest} to {sequence}, which counts as {forward - 1:,} lost")
        return forward

    def _index(self, sequence: int, seconds: float, may_repeat: bool) -> int:
        if self._latest is None:
            self.is_whole |= sequence <= self._first_number
            return len(self.delays) + (max(sequence - self._first_number, 0) if self.is_whole else 0)
        highest, place = self._latest
        step = self._step(highest, place, sequence, seconds)
        index = place + (step or 0)
        is_in_run = self._start <= index < len(self.delays)
        is_settled = is_in_run and (self.delays[index] < math.inf or index in self._given_up)
        is_back_at_start = sequence < min(highest, self._first_number + _FIRST_FEW)
        is_repeat = not may_repeat and (is_settled or (self._is_loop and is_back_at_start))
        if step is None or is_repeat or self._start - index > _MOST_BEFORE_FIRST:
            self._is_loop |= is_repeat
            self.begin(is_whole=is_back_at_start)
            return self._index(sequence, seconds, may_repeat)
        if (earlier := self._start - index) > 0:  # The reply to an earlier probe than any seen so far.
            self.delays[self._start : self._start] = array("d", [math.inf]) * earlier
            self.seconds[self._start : self._start] = array("d", [math.nan]) * earlier
            self._latest = highest, place + earlier
        return max(index, self._start)

    def add(self, sequence: int | None, delay: float, sent: float, may_repeat: bool = False) -> int | None:
        """The probe's index; None if it already has a reply.

        `sent` may be NaN. With `may_repeat` the line may be about a known probe, as a duplicate's or a notice is.
        """
        index = len(self.delays)
        if sequence is not None:
            is_next = self._latest == (sequence - 1, index - 1)
            if not is_next or (self._timed and sent - self._timed[-1][1] > _LONG_SILENCE):
                index = self._index(sequence, sent, may_repeat)
            if is_next or self._latest is None or index > self._latest[1]:
                self._latest = sequence, index
        if delay == math.inf:
            if not may_repeat:
                self._given_up.add(index)
        elif index >= len(self.delays) and not math.isnan(sent):
            self._timed[1:] = [(index, sent)]
        if index == len(self.delays):
            self.delays.append(delay)
            self.seconds.append(sent)
            return index
        self._extend(index + 1)
        if self.delays[index] < math.inf:
            return None
        self.delays[index], self.seconds[index] = delay, sent
        return index

    def end(self, sent: int, received: int | None, milliseconds: str | None = None) -> None:
        """The summary tells of unanswered probes at the end, and of the time between probes. It is also a check."""
        logged, replies = len(self.delays) - self._start, int(np.isfinite(self.delays[self._start :]).sum())
        if self.is_whole and received is not None and received > replies:
            self.notes.append(f"its summary counts {received:,} replies, and the log {replies:,}; is a part missing?")
        elif self.is_whole and logged > sent:
            self.notes.append(f"its summary counts {sent:,} probes, and the log has {logged:,}")
        elif self.is_whole:
            self._extend(self._start + sent)
        if milliseconds and self._start == 0 and len(self.seconds) == sent > 1 and np.isnan(self.seconds).all():
            self.seconds[0], self.seconds[-1] = 0.0, int(milliseconds) / 1e3
        self.begin(is_whole=False)

    def times(self) -> Floats:
        """The sending times on the log's own clock, with the unknown ones filled in if that can be done."""
        seconds, filled = np.array(self.seconds), fill_times(np.array(self.seconds))
        return seconds if filled is None else filled + np.nanmax(seconds - filled)


def merged(by_link: dict[str, Probes], told_by: str) -> Recording:
    """The probes of all links, by their times if they have any."""
    delays = np.concatenate([probes.delays for probes in by_link.values()])
    seconds = np.concatenate([probes.times() for probes in by_link.values()])
    links = Links.among(told_by, [name for name, probes in by_link.items() for _ in range(len(probes.delays))])
    notes = tuple(f"{name}: {note}" if name else note for name, probes in by_link.items() for note in probes.notes)
    rounds = np.concatenate([np.arange(len(probes.delays), dtype=float) for probes in by_link.values()])
    return Recording(delays, notes=notes, links=links, ticks=rounds).timed(seconds)
