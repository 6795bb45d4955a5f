"""The output of `ping` on Linux, macOS, BSD, Windows and routers. It is translated, so lines are known by shape."""

import math
import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from aoi_env.base.errors import brief
from aoi_env.traces.account import DUPLICATE, HEADING, NO_REPLY, NOT_UNDERSTOOD, SKIPPED, Account, Reason
from aoi_env.traces.probes import ICMP_WRAP, Probes
from aoi_env.traces.recording import MILLISECONDS_IN, UNITS, Links, Options, Recording, fill_times
from aoi_env.traces.tables.cells import is_failure

_USUAL_REPLY = re.compile(r"_seq=(\d{1,9}) (?:ttl|hlim)=\d+ time=(\d{1,9}(?:\.\d+)?) ms$")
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
_SENDER = re.compile(rf"\b(?:host|target|dst|dest|server)=[^\s,]+|{_ADDRESS.pattern}")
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
_CUT_SHORT, _NOTICE = Reason(SKIPPED, "reply cut short", SKIPPED), Reason(SKIPPED, "notice of a counted probe")
_MOST_NOTES, _FIRST_LINES = 5, 100  # So many lines show whether replies have several times.
_EPOCH = re.compile(r"\s*\[?(\d{9,10}(?:[.,]\d+)?|\d{13})\]?(?:[\s:|,;-]+|$)")
_CLOCK = re.compile(
    r"\W{0,3}(?:(\d{4})[-/.](\d\d?)[-/.](\d\d?)[ T_]+|(?:(?!from)[\w./,-]+ +){0,4}?)"
    r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?![\da-f]|:[\da-f:])(?: ?([AP]M))?"
    r"(?:Z| ?([-+]\d\d):?(\d\d))?(?: [A-Z]{3,4}\b(?<!PING))?(?: \d{4}\b)?[\s\]):|,;>-]*"
)
_HOUR, _DAY = 3600, 86_400
_PUT_BACK = 2 * _HOUR  # A time of day that falls by less is the end of summer time, and not the next day.
_WHOLE_SECONDS = 11  # A time since 1970 with more characters has a fraction, or is in milliseconds.
_LATEST_EPOCH = 1e11  # In seconds. A larger time since 1970 is in milliseconds.


class Stamps:
    """The times before a log's lines. Unless a date starts with its year, only its time of day is used."""

    def __init__(self) -> None:
        self.are_fine = False  # Whether any had a fraction of a second.
        self._latest = 0.0

    def split(self, line: str) -> tuple[str, float]:
        """The line without its stamp, and the stamp in seconds; NaN if it has none."""
        line = line if line.isascii() else line.replace("\u00a0", " ")
        if line.startswith("64 bytes"):
            return line, math.nan
        if epoch := _EPOCH.match(line):
            digits = epoch[1]
            seconds = float(digits.replace(",", "."))
            self.are_fine = self.are_fine or len(digits) > _WHOLE_SECONDS
            return line[epoch.end() :], seconds / 1e3 if seconds > _LATEST_EPOCH else seconds
        if not (clock := _CLOCK.match(line)):
            return line, math.nan
        year, month, day, hour, minute, second, half, zone, zone_minutes = clock.groups()
        self.are_fine |= len(second) > 2
        hours = int(hour) % 12 + (12 if half == "PM" else 0) if half else int(hour)
        seconds = _HOUR * hours + 60 * int(minute) + float(second.replace(",", "."))
        seconds -= _HOUR * int(zone) + 60 * int(zone[0] + zone_minutes) if zone else 0
        try:
            seconds += _DAY * date(int(year), int(month), int(day)).toordinal()
        except (TypeError, ValueError):
            seconds += _DAY * math.ceil((self._latest - seconds - _PUT_BACK) / _DAY)
        self._latest = seconds
        return line[clock.end() :], seconds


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
    def __init__(self, needs_key: bool, account: Account) -> None:
        self.account = account
        self.needs_key = needs_key  # Where replies have several times, a lone one may be any of them.
        self.probes, self.stamps = Probes(first=1, wrap=ICMP_WRAP), Stamps()
        self.is_numbered = self.has_whole_ms = False
        self.targets: list[tuple[int, str]] = []  # Each run's first probe, and its target.
        self._failures: list[tuple[int | None, list[int]]] = []  # A probe's index, and the line that gives it up.
        self._openings: set[str] = set()  # What stands before the sequence number, in the replies of this run.
        self._key, self._sequence = "", re.compile(_SEQUENCE + r"(\d{1,9})", re.I)

    def _note_senders(self) -> None:
        """At the end of a run: pings to several hosts may have written into one file."""
        senders = sorted({address[0] for opening in self._openings if (address := _SENDER.search(opening))})
        if len(senders) > 1:
            self.probes.notes.append(f"it mixes the replies of {brief(', '.join(senders), 90)}; give each its own file")
        self._openings.clear()

    def read(self, lines: Iterable[str]) -> None:
        """Nearly all lines of a long log are the usual reply, so this loop does as little as it can for those."""
        stamps, add, previous = self.stamps, self.probes.add, -ICMP_WRAP
        for place, whole in enumerate(lines, 1):
            line, received = stamps.split(whole)
            if not (usual := _USUAL_REPLY.search(line)):
                self._read_unusual(line, received, place)
                previous = -ICMP_WRAP
                continue
            number, delay = int(usual[1]), float(usual[2])
            if number != previous + 1:  # A second sender shows as a break in the sequence.
                self.is_numbered = True
                self._openings.add(line[: usual.start()])
            add(number, delay, received - delay / 1e3 if stamps.are_fine else received)
            previous = number
        self._note_senders()
        unanswered = set(np.flatnonzero(np.isinf(self.probes.delays)).tolist())
        for index, places in self._failures:  # A late reply may have come, and a lost probe may have several lines.
            self.account.add(NO_REPLY if index in unanswered else _NOTICE, places)
            unanswered.discard(index)

    def _read_unusual(self, line: str, received: float, place: int) -> None:
        """`place` is the number of the line."""
        probes = self.probes
        if "ms TTL=" in line and self._read_reply(line, received, place):  # This spares Windows the slower patterns.
            return
        reason: Reason | None = HEADING
        if "=" not in line and _HEADING.match(line) and not (_NO_REPLY.search(line) or _is_sentence(line)):
            reason = self._read_other(line, place) if is_failure(line) and line.lstrip()[0].isalpha() else HEADING
        elif "DUP!" in line:
            reason = DUPLICATE
        elif summary := _SUMMARY.search(line) or _TRANSLATED_SUMMARY.match(line):
            probes.end(int(summary[1]), int(summary[2]) if summary[2] else None, summary[3])
        elif (start := _START.search(line)) or (not self.is_numbered and _windows_target(line)):
            self.is_numbered |= start is not None
            if start or re.search(r"\b\d+\b|\d+[^\W\d]", _ADDRESS.sub("", line)):  # Only the opening line has a size.
                self._note_senders()
                probes.begin(is_whole=True)
                self.targets.append((len(probes.delays), start[1] if start else _windows_target(line) or ""))
        elif not line.startswith("#"):
            reason = None if self._read_reply(line, received, place) else self._read_other(line, place)
        if reason and self.account.add(reason, [place]):
            self._failures.append((probes.add(None, math.inf, math.nan), []))

    def _read_reply(self, line: str, received: float, place: int) -> bool:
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
        self._openings.add(line[: unix.start("key")] if unix else (_SENDER.search(line) or [""])[0])
        self.has_whole_ms |= not unix and (bool(below) or (time.isdigit() and not microseconds and unit == "ms"))
        self.is_numbered |= sequence is not None
        # A stamp in whole seconds is nearer to the sending time than any correction of it.
        sent = received - delay / 1e3 if self.stamps.are_fine else received
        delay = math.inf if delay == 0 and is_failure(line) else delay
        index = self.probes.add(int(sequence[1]) if sequence else None, delay, sent, bool(_MARK.search(line)))
        if index is None or delay == math.inf:
            self.account.add(DUPLICATE if index is None else NO_REPLY, [place])
        return True

    def _read_other(self, line: str, place: int) -> Reason | None:
        probes, sequence, has_time = self.probes, self._sequence.search(line), _FIELDS.search(line)
        self.is_numbered |= sequence is not None
        has_failed = _NO_REPLY.search(line) or (_is_sentence(line) and "=" not in line)
        if not (self.is_numbered or has_time or "TTL" in line) and (summary := _WINDOWS_SUMMARY.match(line)):
            probes.end(int(summary[1]), None)
            return HEADING
        if not has_failed and (_LIKE_A_REPLY.search(line) or (sequence and (has_time or line.count("=") > 1))):
            return NOT_UNDERSTOOD if has_time or not _LIKE_A_REPLY.search(line) else _CUT_SHORT
        if sequence:
            # Only a router's error closes a probe, and where runs have headers, those alone start a new one.
            is_final = _ADDRESS.search(line) and "edirect" not in line and not self.targets
            self._failures.append((probes.add(int(sequence[1]), math.inf, math.nan, may_repeat=not is_final), [place]))
            return None
        if has_failed and not self.is_numbered:
            return NO_REPLY
        if _STATISTICS.search(line) or len(_TIME.findall(line)) > 1 or not (probes.delays or has_failed):
            return HEADING
        # Within a run, the numbers show each loss. An error between two runs may be a round that failed.
        is_harmless = self.is_numbered and ((self.targets and probes.is_whole) or not (has_failed or is_failure(line)))
        return NOT_UNDERSTOOD._replace(if_not_lost=None) if is_harmless else NOT_UNDERSTOOD


def read_ping(lines: Iterable[str], options: Options) -> Recording:
    needs_key = any(delay_in(line) and len(_FIELDS.findall(line)) > 1 for line in islice(lines, _FIRST_LINES))
    log = _Log(needs_key, account := Account(options.unclear))
    log.read(lines)
    probes, links, names = log.probes, None, [target for _, target in log.targets]
    if len(set(names)) > 1:
        runs = np.searchsorted([first for first, _ in log.targets[1:]], np.arange(len(probes.delays)), side="right")
        links = Links.among("the target", [names[run] for run in runs.tolist()])
    delays, seconds = np.frombuffer(probes.delays), fill_times(np.frombuffer(probes.seconds))
    resolution, notes = 1.0 if log.has_whole_ms else None, tuple(probes.notes[-_MOST_NOTES:])
    return Recording(delays, seconds, "ms", resolution, account=account, notes=notes, links=links)
