"""The output of fping: a line for each probe (-c, -l), or all of a host's times on one line (-C)."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

from aoi_env.base.errors import InputError
from aoi_env.traces.doubts import NOT_UNDERSTOOD
from aoi_env.traces.formats.prefixes import Stamps
from aoi_env.traces.probes import Probes, merged
from aoi_env.traces.recording import MAX_SAMPLES, Recording, within_limit

_HOST = r"(\S+(?: \(\S+\))?) +: "  # With -A and -n, the address follows the name.
_PROBE = re.compile(_HOST + r"(duplicate for )?\[(\d{1,9})\], (?:\d+ bytes, (\d{1,9}(?:[.,]\d+)?) ms|(timed out))?")
_SUMMARY = re.compile(_HOST + r"xmt/rcv/%\w+ = (\d{1,12})/(\d{1,12})/")
# A number or a time of day is no host. One lone time needs a name with a point, or an address.
_ALL_TIMES = re.compile(
    r"(?=\S*[^\W\d_]|\d+(?:\.\d+){3}|\S*::|(?:\d+:){7})(?=\S*[.:]|.* : \S+ \S)"
    rf"{_HOST}((?:(?:\d{{1,9}}(?:\.\d+)?|-)(?: +|$))++)$"
)
_STATISTICS = re.compile(r"\s*[\d.]+ (targets|alive|unreachable|unknown addr|timeouts \(|(other )?ICMP |(ms|sec) \()")


def fping_lines(lines: list[str]) -> int:
    """How many of these lines, without their stamps, are fping's."""
    count = sum(any(shape.match(line) for shape in (_PROBE, _SUMMARY, _ALL_TIMES)) for line in lines)
    return count + sum(bool(_STATISTICS.match(line)) for line in lines) if count else 0


def read_fping(lines: Iterable[str]) -> Recording:
    hosts: dict[str, Probes] = defaultdict(lambda: Probes(first=0, wrap=math.inf))
    stamps, skipped, seen_singly = Stamps(), Counter[str](), set[str]()
    for whole in lines:
        line, sent = stamps.split(whole)
        if probe := _PROBE.match(line):
            host, duplicate, number, time, timeout = probe.groups()
            if duplicate or not (time or timeout):
                skipped["duplicate reply" if duplicate else "reply cut short"] += 1
                continue
            # The stamp of a timeout tells when the loss was noticed, and not when the probe was sent.
            hosts[host].add(int(number), *((float(time.replace(",", ".")), sent) if time else (math.inf, math.nan)))
            seen_singly.add(host)
        elif summary := _SUMMARY.match(line):
            if summary[1] in hosts:
                hosts[summary[1]].end(int(summary[2]), int(summary[3]))
        elif times := _ALL_TIMES.match(line):
            host, cells = times[1], times[2].split(maxsplit=MAX_SAMPLES)
            within_limit(len(cells), "probes")
            for cell in () if host in seen_singly else cells:
                hosts[host].add(None, math.inf if cell == "-" else float(cell), sent)
            hosts[host].end(len(cells), len(cells) - cells.count("-"))
        elif line.strip() and not _STATISTICS.match(line):
            skipped["comment or summary" if line.startswith(("#", "ICMP ")) else NOT_UNDERSTOOD] += 1
    if not hosts:
        raise InputError("this fping output has only summaries; run it with -C, or with -c and without -q.")
    recording = merged(hosts, "the host")
    return replace(recording, unit="ms", skipped=dict(skipped + Counter(recording.skipped)))
