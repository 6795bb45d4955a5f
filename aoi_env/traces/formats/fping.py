"""The output of fping: a line for each probe (-c, -l), or all of a host's times on one line (-C with -q)."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.formats.probes import Probes, Stamps
from aoi_env.traces.recording import Links, Recording, fill_times

_PROBE = re.compile(
    r"(\S+(?: \(\S+\))?) +: (duplicate for )?\[(\d{1,9})\], (?:\d+ bytes, (\d{1,9}(?:[.,]\d+)?) ms|(timed out))?"
)
_SUMMARY = re.compile(r"(\S+(?: \(\S+\))?) +: xmt/rcv/%\w+ = (\d{1,12})/(\d{1,12})/")
_ALL_TIMES = re.compile(r"(\S*[^\W\d_]\S*|\d+(?:\.\d+){3}|\S*::\S*) +:((?: (?:\d{1,9}(?:\.\d+)?|-)){2,}) *$")


def is_fping(head: list[str]) -> bool:
    lines = list(filter(str.strip, head))
    return any(_PROBE.search(line) or _SUMMARY.search(line) for line in lines if " : " in line) or bool(
        lines and all(map(_ALL_TIMES.match, lines))
    )


def read_fping(lines: Iterable[str]) -> Recording:
    hosts: dict[str, Probes] = {}
    stamps, skipped, listed = Stamps(), Counter[str](), set[str]()
    for whole in lines:
        line, sent = stamps.split(whole)
        if probe := _PROBE.match(line):
            host = hosts.setdefault(probe[1], Probes(first=0, wrap=math.inf))
            if probe[2] or not (probe[4] or probe[5]):
                skipped["duplicate reply" if probe[2] else "reply cut short"] += 1
            else:
                host.add(int(probe[3]), float(probe[4].replace(",", ".")) if probe[4] else math.inf, sent)
                listed.add(probe[1])
        elif (summary := _SUMMARY.match(line)) and summary[1] in hosts:
            hosts[summary[1]].end(int(summary[2]), int(summary[3]))
        elif times := _ALL_TIMES.match(line):
            host, cells = hosts.setdefault(times[1], Probes(first=0, wrap=math.inf)), times[2].split()
            for cell in () if times[1] in listed else cells:
                host.add(None, math.inf if cell == "-" else float(cell), math.nan)
            host.end(len(cells), len(cells) - cells.count("-"))
    if not hosts:
        raise InputError("this fping output has only summaries; run it with -C, or with -c and without -q.")
    delays, seconds = (
        np.concatenate([getattr(each, name) for each in hosts.values()]) for name in ("delays", "seconds")
    )
    links = Links.among("the host", (name for name, each in hosts.items() for _ in each.delays))
    if links and np.isfinite(seconds).any():
        seconds = np.concatenate([each.times() for each in hosts.values()])
        order = np.argsort(seconds, kind="stable")
        delays, seconds, links = delays[order], seconds[order], links._replace(of_probe=links.of_probe[order])
    notes = tuple(f"{name}: {note}" for name, each in hosts.items() for note in each.notes)
    skipped += sum((each.skipped for each in hosts.values()), Counter())
    return Recording(delays, fill_times(seconds), "ms", skipped=dict(skipped), notes=notes, links=links)
