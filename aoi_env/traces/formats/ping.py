"""The output of `ping` on Linux, macOS, BSD and Windows. Windows translates its words, so lines are known by shape."""

import math
import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from aoi_env.base.errors import brief
from aoi_env.traces.formats.probes import Probes, Stamps
from aoi_env.traces.recording import Links, Recording, fill_times

# A reply has one time. A summary has three.
_TIME = re.compile(
    r"[^\W\d] ?(?:(<) ?(1|10)|= ?(\d{1,9}(?:[.,]\d+)?)) ?"
    r"(?:ms|мс|мсек|毫秒|msec|m(?= TTL| *$)|[^\W\d]+(?= TTL))(?![a-z])",
    re.I,
)
_USUAL_REPLY = re.compile(r"_seq=(\d{1,9}) (?:ttl|hlim)=\d+ time=(\d{1,9}(?:\.\d+)?) ms")
_SEQUENCE = re.compile(r"(?:icmp_[rs]eq[= ]|\bseq=)(\d{1,9})", re.IGNORECASE)
_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}|[\da-f]{0,4}:[\da-f]{0,4}:[\da-f:]*[\da-f]")
_START = re.compile(r"\bPING6?(?:\(.*--> | )([^\s(]+)")
_SUMMARY = re.compile(r"(\d{1,12}) packets transmitted(?:, (\d{1,12}) (?:packets )?received)?(?:.*time (\d{1,15})ms)?")
_WINDOWS_SUMMARY = re.compile(r"[^=]*= ?(\d{1,9})[^=\d]+= ?\d+[^=\d]+= ?\d+(?! ?[\dmм])[^=]*$")
_NO_REPLY = re.compile(r"timed out|timeout|no answer|unreachable|exceeded|expired|failure|filtered|prohibited", re.I)
_LIKE_A_REPLY = re.compile(r"bytes from|reply from|\bTTL ?= ?\d", re.IGNORECASE)


def _is_sentence(line: str) -> bool:
    """In every language, Windows ends a failed probe with a full stop, and no other line of its output."""
    text = line.rstrip()
    return len(text) > 2 and text[-1] in ".。" and not text[-2].isdigit() and not text.startswith("#")


def _windows_target(line: str) -> str | None:
    """The address in a line that opens a run, or its statistics."""
    address = _ADDRESS.search(line) if line.rstrip().endswith((":", "：")) else None
    return address and address[0]


def is_ping(head: list[str]) -> bool:
    def tells(line: str) -> bool:
        reply = _TIME.search(line) and (":" in line or "ttl" in line.lower())
        return bool(reply or re.search(r"icmp_seq[= ]\d|^Pinging |^PING6?[ (].*bytes", line))

    lines = [line for line in head if "=" in line or not line[-1:].isdigit()]
    return any(map(tells, lines)) or any(_windows_target(a) and _is_sentence(b) for a, b in pairwise(lines))


class _Log:
    def __init__(self) -> None:
        self.probes, self.stamps = Probes(first=1, wrap=1 << 16), Stamps()
        self.numbered = self.whole_ms = False
        self.targets: list[tuple[int, str]] = []  # Each run's first probe, and its target.
        self.not_understood = ""

    def _reply(self, number: int | None, delay: float, received: float) -> None:
        # A stamp in whole seconds is nearer to the sending time than any correction of it.
        self.probes.add(number, delay, received - self.stamps.are_fine * delay / 1e3)

    def read(self, whole: str) -> None:
        probes, (line, received) = self.probes, self.stamps.split(whole)
        if "DUP!" in line:
            probes.skipped["duplicate reply"] += 1
        elif usual := _USUAL_REPLY.search(line):
            self.numbered = True
            self._reply(int(usual[1]), float(usual[2]), received)
        elif summary := _SUMMARY.search(line):
            probes.end(int(summary[1]), int(summary[2]) if summary[2] else None, summary[3])
        elif (start := _START.search(line)) or (not self.numbered and _windows_target(line)):
            self.numbered |= start is not None
            if start or re.search(r"\b\d+\b|\d+[^\W\d]", _ADDRESS.sub("", line)):  # Only the opening line has a size.
                probes.begin(announced=True)
                self.targets.append((len(probes.delays), start[1] if start else _windows_target(line) or ""))
        elif (
            not self.numbered
            and (summary := _WINDOWS_SUMMARY.match(line))
            and not _TIME.search(line)
            and "TTL" not in line
        ):
            probes.end(int(summary[1]), None)
        else:
            self._read_unusual(line, received)

    def _read_unusual(self, line: str, received: float) -> None:
        sequence, times = _SEQUENCE.search(line), _TIME.findall(line)
        number = int(sequence[1]) if sequence else None
        self.numbered |= sequence is not None
        if len(times) == 1:
            below, limit, value = times[0]
            self.whole_ms |= number is None and (bool(below) or value.isdigit())
            self._reply(number, int(limit) / 2 if below else float(value.replace(",", ".")), received)
        elif _LIKE_A_REPLY.search(line) and not (_NO_REPLY.search(line) or (_is_sentence(line) and "=" not in line)):
            self.probes.skipped["reply cut short"] += 1
            self.not_understood = self.not_understood or line
        elif sequence or (not self.numbered and (_NO_REPLY.search(line) or _is_sentence(line))):
            self.probes.add(number, math.inf, received)


def read_ping(lines: Iterable[str]) -> Recording:
    log = _Log()
    for line in lines:
        log.read(line)
    probes, links = log.probes, None
    if count := probes.skipped["reply cut short"]:
        probes.notes.append(
            f"{count} line(s) look like replies, but were not understood, such as {brief(log.not_understood, 90)}"
        )
    if len({target for _, target in log.targets}) > 1:
        runs = np.searchsorted([first for first, _ in log.targets[1:]], np.arange(len(probes.delays)), side="right")
        links = Links.among("the target", (log.targets[run][1] for run in runs.tolist()))
    delays, seconds = np.frombuffer(probes.delays), fill_times(np.frombuffer(probes.seconds))
    resolution, notes = 1.0 if log.whole_ms else None, tuple(probes.notes[-5:])
    return Recording(delays, seconds, "ms", resolution, skipped=dict(+probes.skipped), notes=notes, links=links)
