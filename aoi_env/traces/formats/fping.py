"""The output of fping: a line for each probe (-c, -l), or all of a host's times on one line (-C)."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from aoi_env.base.errors import InputError
from aoi_env.traces.account import COMMENT, DUPLICATE, HEADING, NO_REPLY, NOT_UNDERSTOOD, Account
from aoi_env.traces.formats.ping import Stamps
from aoi_env.traces.probes import Probes, merged
from aoi_env.traces.recording import MAX_SAMPLES, NO_LINK, Options, Recording, within_limit

_HOST = r"(\S+(?: \(\S+\))?) +: "  # With -A and -n, the address follows the name.
_PROBE = re.compile(_HOST + r"(duplicate for )?\[(\d{1,9})\], (?:\d+ bytes, (\d{1,9}(?:[.,]\d+)?) ms|(timed out))")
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


def read_fping(lines: Iterable[str], options: Options) -> Recording:
    hosts: dict[str, Probes] = defaultdict(lambda: Probes(first=0, wrap=math.inf))
    account, stamps, seen_singly = Account(options.unclear), Stamps(), set[str]()
    for place, (line, sent) in enumerate(map(stamps.split, lines), 1):
        if (probe := _PROBE.match(line)) and not probe[2]:
            host, _, number, time, timeout = probe.groups()
            # The stamp of a timeout tells when the loss was noticed, and not when the probe was sent.
            hosts[host].add(int(number), *((float(time.replace(",", ".")), sent) if time else (math.inf, math.nan)))
            account.add(NO_REPLY, [place] if timeout else [])
            seen_singly.add(host)
        elif summary := _SUMMARY.match(line):
            account.add(HEADING, [place])
            if summary[1] in hosts:
                hosts[summary[1]].end(int(summary[2]), int(summary[3]))
        elif times := _ALL_TIMES.match(line):
            host, cells = times[1], times[2].split(maxsplit=MAX_SAMPLES)
            within_limit(len(cells), "probes")
            account.add(*((HEADING, [place]) if host in seen_singly else (NO_REPLY, [place] * cells.count("-"))))
            for cell in () if host in seen_singly else cells:
                hosts[host].add(None, math.inf if cell == "-" else float(cell), sent)
            hosts[host].end(len(cells), len(cells) - cells.count("-"))
        elif not line.strip() or _STATISTICS.match(line) or line.startswith(("#", "ICMP ")):
            account.add(COMMENT if line.startswith(("#", "ICMP ")) else HEADING, [place])
        elif account.add(DUPLICATE if probe else NOT_UNDERSTOOD, [place]):
            hosts[next(iter(hosts)) if len(hosts) == 1 else NO_LINK].add(None, math.inf, math.nan)
    if not hosts:
        raise InputError("this fping output has only summaries; run it with -C, or with -c and without -q.")
    return replace(merged(hosts, "the host"), unit="ms", account=account)
