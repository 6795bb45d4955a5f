"""What the logs of ping and fping share: numbered probes, and a time in front of each line."""

import math
import re
from array import array
from collections import Counter
from datetime import date

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.traces.recording import MAX_SAMPLES, fill_times

_EPOCH = re.compile(r"\s*\[?(\d{9,10}(?:[.,]\d+)?|\d{13})\]?[\s:|,;-]+")
_CLOCK = re.compile(
    r"\W{0,3}(?:(\d{4})[-/.](\d\d?)[-/.](\d\d?)[ T_]+|(?:(?!from)[\w./,-]+ +){0,4}?)"
    r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?![\da-f]|:[\da-f:])(?: ?([AP]M))?"
    r"(?:Z| ?([-+]\d\d):?(\d\d))?(?: [A-Z]{3,4}\b(?<!PING))?(?: \d{4}\b)?[\s\]):|,;>-]*"
)
_DAY = 86_400
_LATE = 1000  # A reply is never this many probes behind.


class Stamps:
    """Of a date that does not start with the year only the time of day is used, since 03/04 may be either of two."""

    def __init__(self) -> None:
        self.are_fine = False  # Whether any had a fraction of a second.
        self._latest = 0.0

    def split(self, line: str) -> tuple[str, float]:
        """The line without its stamp, and the stamp in seconds; NaN if it has none."""
        line = line if line.isascii() else line.replace("\u00a0", " ")
        if line.startswith("64 bytes"):
            return line, math.nan
        if epoch := _EPOCH.match(line):
            seconds = float(epoch[1].replace(",", "."))
            self.are_fine |= len(epoch[1]) > 11
            return line[epoch.end() :], seconds / 1e3 if seconds > 1e11 else seconds
        if not (clock := _CLOCK.match(line)):
            return line, math.nan
        year, month, day, hour, minute, second, half, zone, zone_minutes = clock.groups()
        self.are_fine |= len(second) > 2
        hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float(second.replace(",", "."))
        seconds -= 3600 * int(zone) + 60 * int(zone[0] + zone_minutes) if zone else 0
        try:
            seconds += _DAY * date(int(year), int(month), int(day)).toordinal()
        except (TypeError, ValueError):
            seconds += _DAY * math.ceil((self._latest - seconds - 7200) / _DAY)  # The clock may be put back an hour.
        self._latest = seconds
        return line[clock.end() :], seconds


class Probes:
    """Delays by sequence number. A gap is loss, a late reply fills its gap, and a second reply is dropped.

    `first` is the number of a run's first probe, and the numbers start again at `wrap`.
    """

    def __init__(self, first: int, wrap: float) -> None:
        self.delays, self.seconds = array("d"), array("d")
        self.skipped: Counter[str] = Counter()
        self.notes: list[str] = []
        self._first_number, self._wrap = first, wrap
        self.begin(announced=False)

    def begin(self, announced: bool) -> None:
        """Start a run. One that no header has announced may be an excerpt, and what came before it is unknown."""
        self._first, self._announced = len(self.delays), announced
        self._latest: tuple[int, int] | None = None  # The highest sequence number, and its index.
        self._timed: list[tuple[int, float]] = []  # The first and the latest index that have a time, with that time.

    def _extend(self, size: int) -> None:
        if size > MAX_SAMPLES:
            raise InputError(f"it counts more than {MAX_SAMPLES:,} probes, which is the limit; use a part of it.")
        missing = size - len(self.delays)
        self.delays.extend(array("d", [math.inf]) * missing)
        self.seconds.extend(array("d", [math.nan]) * missing)

    def _steps_by_clock(self, index: int, seconds: float) -> float:
        """How many probes the times put between `index` and `seconds`; NaN if they do not tell."""
        if len(self._timed) < 2 or self._timed[1][1] <= self._timed[0][1]:
            return math.nan
        (first, start), (last, end) = self._timed
        return (seconds - end) / (end - start) * (last - first) + last - index

    def _step(self, sequence: int, seconds: float) -> int | None:
        """How far this probe is past the latest; None if the numbers have started again."""
        number, index = self._latest or (0, 0)
        step, expected = sequence - number, self._steps_by_clock(index, seconds)
        if self._wrap == math.inf:
            return None if step < 0 and sequence == self._first_number else step
        forward = step % int(self._wrap)
        if expected > self._wrap / 4:
            turns = max(round((expected - forward) / self._wrap), 0)
            if abs(forward + turns * self._wrap - expected) < 0.1 * expected:
                return forward + turns * int(self._wrap)
        if forward > self._wrap - _LATE and not (step < -10 and sequence <= self._first_number):
            return forward - int(self._wrap)
        if forward > _LATE and (expected < forward / 2 or (step < 0 and sequence <= self._first_number)):
            return None
        if forward > _LATE and step < 0:
            self.notes.append(
                f"the sequence falls from {number} to {sequence}, which is taken for {forward - 1:,} lost probes"
            )
        return forward

    def _index(self, sequence: int, seconds: float) -> int:
        if self._latest is None:
            self._announced |= sequence <= self._first_number
            return len(self.delays) + (max(sequence - self._first_number, 0) if self._announced else 0)
        step = self._step(sequence, seconds)
        if step is None or self._first - self._latest[1] - step > 100:
            self.begin(announced=False)
            return self._index(sequence, seconds)
        for _ in range(self._first - self._latest[1] - step):  # The reply to an earlier probe than any seen so far.
            self.delays.insert(self._first, math.inf)
            self.seconds.insert(self._first, math.nan)
            self._latest = self._latest[0], self._latest[1] + 1
        return self._latest[1] + step

    def add(self, sequence: int | None, delay: float, sent: float) -> None:
        """`sent` may be NaN. That of a lost probe tells when the loss was noticed, and is not kept."""
        index = len(self.delays)
        if sequence is not None:
            is_next = self._latest == (sequence - 1, index - 1) and not (self._timed and sent - self._timed[-1][1] > 60)
            index = index if is_next else self._index(sequence, sent)
            if self._latest is None or index > self._latest[1]:
                self._latest = sequence, index
        if sent == sent and delay < math.inf and index >= len(self.delays):
            self._timed[1:] = [(index, sent)]
        if index == len(self.delays):
            self.delays.append(delay)
            self.seconds.append(sent if delay < math.inf else math.nan)
            return
        self._extend(index + 1)
        if self.delays[index] == math.inf and delay < math.inf:
            self.delays[index], self.seconds[index] = delay, sent
        elif delay < math.inf:
            self.skipped["duplicate reply"] += 1

    def end(self, sent: int, received: int | None, milliseconds: str | None = None) -> None:
        """The summary tells of unanswered probes at the end, and of the time between probes. It is also a check."""
        replies = int(np.isfinite(self.delays[self._first :]).sum())
        if self._announced and received is not None and received > replies:
            self.notes.append(
                f"its summary counts {received:,} replies, and the log has {replies:,}; is a part missing?"
            )
        elif self._announced and len(self.delays) - self._first > sent:
            self.notes.append(f"its summary counts {sent:,} probes, and the log has {len(self.delays) - self._first:,}")
        elif self._announced:
            self._extend(self._first + sent)
        if milliseconds and self._first == 0 and len(self.seconds) == sent > 1 and np.isnan(self.seconds).all():
            self.seconds[0], self.seconds[-1] = 0.0, int(milliseconds) / 1e3
        self.begin(announced=False)

    def times(self) -> Floats:
        """The sending times on the log's own clock, with the unknown ones filled in if that can be done."""
        seconds, filled = np.array(self.seconds), fill_times(np.array(self.seconds))
        return seconds if filled is None else filled + np.nanmax(seconds - filled)
