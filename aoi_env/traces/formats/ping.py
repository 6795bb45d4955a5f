"""The output of `ping` on Linux, macOS, BSD, Windows and routers. It is translated, so lines are known by shape."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from aoi_env.base.errors import brief
from aoi_env.traces.doubts import NOT_UNDERSTOOD
from aoi_env.traces.formats.prefixes import Stamps
from aoi_env.traces.probes import ICMP_WRAP, Probes
from aoi_env.traces.recording import MILLISECONDS_IN, UNITS, Links, Recording, fill_times

_USUAL_REPLY = re.compile(r"_seq=(\d{1,9}) (?:ttl|hlim)=\d+ time=(\d{1,9}(?:\.\d+)?) ms$")
_USUAL_WINDOWS_END = re.compile(r"ms TTL=\d+$")  # These two only spare most lines the slower patterns.
_NUMBER = r"\d{1,9}(?:[.,]\d+)?(?:[eE][-+]?\d\d?)?"
_ANY_MS = r"m(?!b)[a-z]*|[^\s\d=(（.,a-zA-Z%/]+"  # In any language, but no rate such as mbps.
# In any language: a size and a sender, whole numbers of which the first counts the probes, and last the time.
_UNIX_REPLY = re.compile(
    r"(?<!\S)\d+ ?[^\s\d=.:][^=]*[\s:：](?!(?i:ttl|hlim))(?P<key>[^\s=:：]+) ?= ?\d{1,9},?\s"
    rf"(?:[^=]+= ?\d+,?\s)*?[^=\d]+= ?(?P<time>{_NUMBER})\s?(?P<unit>{_ANY_MS})\.?\s*(?:[(（].*)?$"
)
# Elsewhere, a reply is a line with one time, or with one under a known key. A summary has three.
_TIME = re.compile(
    rf"(?i)(?<![\w-])([\w-]*[^\W\d]) ?(?:(<) ?([01]0?)|= ?({_NUMBER})) ?"
    r"(мс|мсек|毫秒|[mnuµμ]?s(?:ec)?|m(?= TTL| *$)|[^\W\d]+(?= TTL))(?:(\d{1,3})us)?(?![a-z])"
)
_ANY_TIME = r"[-+]?\d[\d.,]*(?:e[-+]?\d+)? ?(?:[mnuµμ]?s(?:ec)?|мс|毫秒)(?![^\W\d])"
# Every time on a line, also those that cannot be read; with its key, if that is known to be the delay's.
_FIELDS = re.compile(
    rf"(?<![\w.-])(?:(time|rtt|delay|latency|owd) ?[=:<]? ?(?:{_ANY_TIME}|(?<!time.)(?=[-\d]))|{_ANY_TIME})", re.I
)
_SEQUENCE = r"(?:icmp_[rs]eq[= ]|\bseq(?:uence|_?no)?=)"
_TELLING = re.compile(rf"{_SEQUENCE}\d|^Pinging |^\s*PING6?[ (].*\d+(\(\d+\))? +\w")
_MARK = re.compile(r"[!！][)）]")  # As in (DUP!), whose word is translated.
_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}|[\da-f]{0,4}:[\da-f]{0,4}:[\da-f:]*[\da-f]")
_START = re.compile(r"(?:\bPING6?(?:\(.*--> | )(?!(?i:statistics)\b)|^Ping6? (?=\S+ \())([^\s(]+)")
_SUMMARY = re.compile(r"(\d{1,12}) packet\S* transmitted(?:, ?(\d{1,12}) (?:packet\S* )?received)?(?:.*time (\d+)ms)?")
# In any language: the probes sent, those received, the loss in percent, and maybe the time that it all took.
_TRANSLATED_SUMMARY = re.compile(
    r"[^\d=]*(\d{1,12})[^\d=]*[,，、،][^\d=]*(\d{1,12})[^\d=.][^=%]*%[\d.,]*[^\d=]*(\d{1,15})?[^\d=]*$"
)
_WINDOWS_SUMMARY = re.compile(r"[^=]*= ?(\d{1,9})[^=\d]+= ?\d+[^=\d]+= ?\d+(?! ?[\dmм])[^=]*$")
_HEADING = re.compile(r"\s*(--|#|\^C|\D*$)")
_STATISTICS = re.compile(r"\d/[\d.,]+/\d|%|packet\S* received|(?i:reply from \S+$)")
_NO_REPLY = re.compile(r"timed? ?out|no answer|unreachable|exceeded|expired|failure|filtered|prohibited|frag", re.I)
_LIKE_A_REPLY = re.compile(r"bytes from|reply from \S+ |\bTTL ?= ?\d", re.IGNORECASE)
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_MOST_NOTES, _FIRST_LINES = 5, 100  # So many lines show whether replies have several times.


def _is_sentence(line: str) -> bool:
    """In every language, Windows ends a failed probe with a full stop, and no other line of its output."""
    text = line.rstrip()
    return len(text) > 2 and text[-1] in ".。" and not text[-2].isdigit() and not text.startswith("#")


def _windows_target(line: str) -> str | None:
    """The address in a line that opens a run, or its statistics."""
    address = _ADDRESS.search(line) if line.rstrip().endswith((":", "：")) else None
    return address and address[0]


def is_sure_reply(line: str) -> bool:
    """Whether it has more of a reply than a time, which a setting such as interval=100ms has too."""
    return "=" in line and bool(_UNIX_REPLY.search(line) or (_LIKE_A_REPLY.search(line) and _TIME.search(line)))


@lru_cache(maxsize=256)
def _survey(shape: bytes, needs_key: bool) -> tuple[int | None, bool]:
    """Where a line's delay starts, and whether it is a Unix reply. With `_ZEROED` digits, a log's lines are few."""
    fields, times = _FIELDS.findall(line := shape.decode()), list(_TIME.finditer(line))
    keys, may_lack_key = list(filter(None, fields)), len(fields) < 2 and not needs_key
    times = [time for time in times if [time[1]] == keys or (may_lack_key and not (keys or _NO_REPLY.search(line)))]
    return times[0].start() if len(times) == 1 else None, may_lack_key and bool(_UNIX_REPLY.search(line))


def delay_in(line: str, needs_key: bool = True) -> tuple[str, ...] | None:
    """The parts of the one time that has a known key, as in rtt=21.5 ms; or else of the line's only time."""
    start, _ = _survey(line.encode().translate(_ZEROED), needs_key)
    return time.groups("")[1:] if start is not None and (time := _TIME.match(line, start)) else None


def ping_lines(lines: list[str]) -> int:
    """How many of these lines are ping's. Summaries and timeouts count only beside a line that nothing else prints."""
    are_timed = (":" in line and _TIME.search(line) for line in lines)
    count = sum(map(any, zip(are_timed, map(is_sure_reply, lines), map(_TELLING.search, lines), strict=True)))
    count += sum(bool(_windows_target(line) and _is_sentence(following)) for line, following in pairwise(lines))
    return count + sum(bool(_SUMMARY.search(line) or _is_sentence(line)) for line in lines) if count else 0


class _Log:
    def __init__(self, needs_key: bool) -> None:
        self.needs_key = needs_key  # Where replies have several times, a lone one may be any of them.
        self.probes, self.stamps = Probes(first=1, wrap=ICMP_WRAP), Stamps()
        self.is_numbered = self.has_whole_ms = False
        self.targets: list[tuple[int, str]] = []  # Each run's first probe, and its target.
        self.first_not_understood = ""
        self._openings: set[str] = set()  # What stands before the sequence number, in the replies of this run.
        self._key, self._sequence = "", re.compile(_SEQUENCE + r"(\d{1,9})", re.I)

    def _note_senders(self) -> None:
        """At the end of a run: pings to several hosts may have written into one file."""
        senders = sorted({address[0] for opening in self._openings if (address := _ADDRESS.search(opening))})
        if len(senders) > 1:
            self.probes.notes.append(f"it mixes the replies of {brief(', '.join(senders), 90)}; give each its own file")
        self._openings.clear()

    def read(self, lines: Iterable[str]) -> None:
        """Nearly all lines of a long log are the usual reply, so this loop does as little as it can for those."""
        stamps, add, previous = self.stamps, self.probes.add, -ICMP_WRAP
        for whole in lines:
            line, received = stamps.split(whole)
            if not (usual := _USUAL_REPLY.search(line)):
                self._read_unusual(line, received)
                previous = -ICMP_WRAP
                continue
            number, delay = int(usual[1]), float(usual[2])
            if number != previous + 1:  # A second sender shows as a break in the sequence.
                self.is_numbered = True
                self._openings.add(line[: usual.start()])
            add(number, delay, received - delay / 1e3 if stamps.are_fine else received)
            previous = number
        self._note_senders()

    def _read_unusual(self, line: str, received: float) -> None:
        probes = self.probes
        if _USUAL_WINDOWS_END.search(line) and self._read_reply(line, received):
            return
        if "=" not in line and _HEADING.match(line) and not (_NO_REPLY.search(line) or _is_sentence(line)):
            return
        if "DUP!" in line:
            probes.skipped["duplicate reply"] += 1
        elif summary := _SUMMARY.search(line) or _TRANSLATED_SUMMARY.match(line):
            probes.end(int(summary[1]), int(summary[2]) if summary[2] else None, summary[3])
        elif (start := _START.search(line)) or (not self.is_numbered and _windows_target(line)):
            self.is_numbered |= start is not None
            if start or re.search(r"\b\d+\b|\d+[^\W\d]", _ADDRESS.sub("", line)):  # Only the opening line has a size.
                self._note_senders()
                probes.begin(is_whole=True)
                self.targets.append((len(probes.delays), start[1] if start else _windows_target(line) or ""))
        elif not (line.startswith("#") or self._read_reply(line, received)):
            self._read_other(line)

    def _read_reply(self, line: str, received: float) -> bool:
        """False if it is none."""
        unix = _survey(line.encode().translate(_ZEROED), self.needs_key)[1] and _UNIX_REPLY.search(line)
        found = ("", "", unix["time"], unix["unit"], "") if unix else delay_in(line, self.needs_key)
        if unix and unix["key"] != self._key and not self._sequence.search(line):
            self._key = unix["key"]  # Lines about lost probes use the same word.
            self._sequence = re.compile(rf"(?:{_SEQUENCE}|{re.escape(self._key)} ?= ?)(\d{{1,9}})", re.I)
        sequence = self._sequence.search(line)
        if not (found and (sequence or not self.is_numbered or _LIKE_A_REPLY.search(line))):
            return False
        below, limit, time, word, microseconds = found
        unit = UNITS.get(word.lower(), "ms")  # One that we do not know is a translation of ms.
        delay = int(limit) / 2 if below else float(time.replace(",", ".")) * MILLISECONDS_IN[unit]
        delay += int(microseconds or 0) / 1e3
        self._openings.add(line[: unix.start("key")] if unix else "")
        self.has_whole_ms |= not unix and (bool(below) or (time.isdigit() and not microseconds and unit == "ms"))
        self.is_numbered |= sequence is not None
        # A stamp in whole seconds is nearer to the sending time than any correction of it.
        sent = received - delay / 1e3 if self.stamps.are_fine else received
        self.probes.add(int(sequence[1]) if sequence else None, delay, sent, may_repeat=bool(_MARK.search(line)))
        return True

    def _read_other(self, line: str) -> None:
        probes, sequence, has_time = self.probes, self._sequence.search(line), _FIELDS.search(line)
        self.is_numbered |= sequence is not None
        is_failure = _NO_REPLY.search(line) or (_is_sentence(line) and "=" not in line)
        if not (self.is_numbered or has_time or "TTL" in line) and (summary := _WINDOWS_SUMMARY.match(line)):
            probes.end(int(summary[1]), None)
        elif not is_failure and (_LIKE_A_REPLY.search(line) or (sequence and (has_time or line.count("=") > 1))):
            probes.skipped[NOT_UNDERSTOOD if has_time or not _LIKE_A_REPLY.search(line) else "reply cut short"] += 1
            self.first_not_understood = self.first_not_understood or line
        elif sequence:
            # Only a router's error closes a probe, and where runs have headers, those alone start a new one.
            is_final = _ADDRESS.search(line) and "edirect" not in line and not self.targets
            probes.add(int(sequence[1]), math.inf, math.nan, may_repeat=not is_final)
        elif is_failure and not self.is_numbered:
            probes.add(None, math.inf, math.nan)
        elif not (is_failure or _STATISTICS.search(line) or len(_TIME.findall(line)) > 1):
            probes.skipped[NOT_UNDERSTOOD] += 1


def read_ping(lines: Iterable[str]) -> Recording:
    log = _Log(any(delay_in(line) and len(_FIELDS.findall(line)) > 1 for line in islice(lines, _FIRST_LINES)))
    log.read(lines)
    probes, links, names = log.probes, None, [target for _, target in log.targets]
    if example := log.first_not_understood:
        probes.notes.append(f"lines such as {brief(example, 90)} look like replies, but their delay is not clear")
    if len(set(names)) > 1:
        runs = np.searchsorted([first for first, _ in log.targets[1:]], np.arange(len(probes.delays)), side="right")
        links = Links.among("the target", (names[run] for run in runs.tolist()))
    delays, seconds = np.frombuffer(probes.delays), fill_times(np.frombuffer(probes.seconds))
    resolution, notes = 1.0 if log.has_whole_ms else None, tuple(probes.notes[-_MOST_NOTES:])
    return Recording(delays, seconds, "ms", resolution, skipped=dict(+probes.skipped), notes=notes, links=links)
