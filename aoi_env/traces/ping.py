"""The output of `ping` on Linux, macOS, BSD and Windows."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.cells import fill_times
from aoi_env.traces.recording import MAX_SAMPLES, Recording

# Windows translates its words, so a reply is known by its shape. In the summary a space precedes the sign.
_TIME = re.compile(r"[^\W\d] ?(<)\s?(1)\s?(?:ms|мс)|[^\W\d](=)\s?(\d{1,9}(?:[.,]\d+)?)\s?(?:ms|мс)", re.IGNORECASE)
_USUAL_REPLY = re.compile(r"_seq=(\d{1,9}) (?:ttl|hlim)=\d+ time=(\d{1,9}(?:\.\d+)?) ms")
_SEQUENCE = re.compile(r"(?:icmp_[rs]eq[= ]|\bseq=)(\d{1,9})", re.IGNORECASE)
_STAMP = re.compile(r"\s*\[?(\d{9,10}(?:[.,]\d+)?)[\]\s:]")
_START = re.compile(r"\bPING6?[ (]")
_SUMMARY = re.compile(r"(\d{1,12}) packets transmitted(?:.*time (\d{1,15})ms)?")
_NO_REPLY = re.compile(r"timed out|timeout|no answer|unreachable|exceeded|expired|failure|filtered|prohibited", re.I)
_WRAP = 1 << 16


def is_ping(head: list[str]) -> bool:
    def tells(line: str) -> bool:
        reply = _TIME.search(line) and (":" in line or "ttl" in line.lower())
        return bool(reply or re.search(r"icmp_seq[= ]\d|^Pinging |^PING6?[ (].*bytes", line))

    return any(map(tells, head))


class _Probes:
    """Delays by sequence number. A gap is loss, a late reply fills its gap, and a second reply is dropped."""

    def __init__(self) -> None:
        self.delays, self.seconds = array("d"), array("d")
        self.skipped: Counter[str] = Counter()
        self.begin(announced=False)

    def begin(self, announced: bool) -> None:
        self._first, self._announced = len(self.delays), announced
        self._latest: tuple[int, int] | None = None  # The highest sequence number, and its index.

    def _extend(self, size: int) -> None:
        if size > MAX_SAMPLES:
            raise InputError(f"it counts more than {MAX_SAMPLES:,} probes, which is the limit; use a part of it.")
        missing = size - len(self.delays)
        self.delays.extend(array("d", [math.inf]) * missing)
        self.seconds.extend(array("d", [math.nan]) * missing)

    def add(self, sequence: int | None, delay: float, received: float) -> None:
        index = len(self.delays)
        if sequence is not None:
            if self._latest is None:
                # Without its header the log is an excerpt, and what came before it is unknown.
                index += max(sequence - 1, 0) if self._announced else 0
            else:
                index = self._latest[1] + (sequence - self._latest[0] + _WRAP // 2) % _WRAP - _WRAP // 2
            if index < self._first:  # The reply to an earlier probe than any seen so far.
                if self._first - index > 100:
                    self.begin(announced=False)
                    return self.add(sequence, delay, received)
                for _ in range(self._first - index):
                    self.delays.insert(self._first, math.inf)
                    self.seconds.insert(self._first, math.nan)
                self._latest = self._latest and (self._latest[0], self._latest[1] + self._first - index)
                index = self._first
            if self._latest is None or index > self._latest[1]:
                self._latest = sequence, index
        if index == len(self.delays):
            self.delays.append(delay)
            self.seconds.append(received - delay / 1e3 if delay < math.inf else math.nan)
            return None
        self._extend(index + 1)
        if self.delays[index] == math.inf and delay < math.inf:
            self.delays[index], self.seconds[index] = delay, received - delay / 1e3
        elif delay < math.inf:
            self.skipped["duplicate reply"] += 1
        return None

    def end(self, sent: int, milliseconds: str | None) -> None:
        """The summary tells of unanswered probes at the end, and of the time between probes."""
        if self._announced:
            self._extend(self._first + sent)
        if milliseconds and self._first == 0 and len(self.seconds) == sent > 1 and np.isnan(self.seconds).all():
            self.seconds[0], self.seconds[-1] = 0.0, int(milliseconds) / 1e3
        self.begin(announced=False)


def read_ping(lines: Iterable[str]) -> Recording:
    probes, numbered, whole_ms = _Probes(), False, False
    for line in lines:
        stamp = _STAMP.match(line)
        received = float(stamp[1].replace(",", ".")) if stamp else math.nan
        if "DUP!" in line:
            probes.skipped["duplicate reply"] += 1
        elif usual := _USUAL_REPLY.search(line):
            numbered = True
            probes.add(int(usual[1]), float(usual[2]), received)
        elif summary := _SUMMARY.search(line):
            probes.end(int(summary[1]), summary[2])
        elif _START.search(line):
            numbered = True
            probes.begin(announced=True)
        else:
            sequence, times = _SEQUENCE.search(line), _TIME.findall(line)
            number = int(sequence[1]) if sequence else None
            numbered |= sequence is not None
            if len(times) == 1:
                below, _, _, value = times[0]
                whole_ms |= number is None and (bool(below) or value.isdigit())
                probes.add(number, 0.5 if below else float(value.replace(",", ".")), received)
            elif sequence and "bytes from" not in line.lower():
                probes.add(number, math.inf, received)
            elif not numbered and (_NO_REPLY.search(line) or _is_sentence(line)):
                probes.add(None, math.inf, received)
            elif re.search(r"bytes from|reply from", line, re.IGNORECASE) and not _NO_REPLY.search(line):
                probes.skipped["reply cut short"] += 1
    delays = np.frombuffer(probes.delays)
    resolution = 1.0 if whole_ms else None
    return Recording(delays, fill_times(np.frombuffer(probes.seconds)), "ms", resolution, skipped=dict(probes.skipped))


def _is_sentence(line: str) -> bool:
    """In every language, Windows ends a failed probe with a full stop, and no other line of its output."""
    text = line.rstrip()
    return len(text) > 2 and text[-1] in ".。" and not text[-2].isdigit() and not text.startswith("#")
