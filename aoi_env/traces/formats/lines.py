"""Tell the format of a text by its first lines. Those known not to hold a delay for each probe are refused by name."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from aoi_env.base.errors import InputError
from aoi_env.traces.formats.fping import fping_lines, read_fping
from aoi_env.traces.formats.ping import Stamps, delay_in, is_sure_reply, ping_lines, read_ping
from aoi_env.traces.recording import Options, Recording
from aoi_env.traces.tables.cells import split_number
from aoi_env.traces.tables.columns import HEAD_ROWS
from aoi_env.traces.tables.dialect import split_rows
from aoi_env.traces.tables.table import read_table

_BY_HOP = "it has figures for each hop, and not one delay for each probe. Measure the far end with ping"
_BY_MARKS = "that prints a mark for each probe, and no delay. Measure with a ping that prints each"
_TRACEROUTE = f"traceroute output: {_BY_HOP}"
_BY_A_LINE = {
    f"an mtr report: {_BY_HOP}": re.compile(
        r"\s*\d+\.\s?(\|--|AS\S+ )|.*\bLoss ?%\W+(Drop\W+)?(Rcv\W+)?Snt\b|\W*Mtr_Version|.*WinMTR|h 0 \S+$"
    ),
    _TRACEROUTE: re.compile(r"(?i)\s*(tcp|paris-)?traceroute6? (to|\[)|\s*Tracing route to|\s*1\?: +\[LOCALHOST"),
    "an OMNeT++ result file: its vectors share one column. Export the vector of delays alone, as a table of time and "
    "value": re.compile(r"vector\s+\d+\s+\S+\s+\S|attr (configname|network) \S+$|.*\bvectime\W+vecvalue\b"),
    f"a router's ping {_BY_MARKS}": re.compile(r"Sending \d+, \d+-byte ICMP Echos|Success rate is \d+ percent"),
}
# Traceroute without its first line, or in another language: a hop number, times or stars, and an address.
_HOP = re.compile(
    r"\s*(\d{1,2})[:.]?\s+(\S*[.:]\w+[.:]\S+ +(\(\S+\) +)?)?((<?[\d.]+ ?(ms|мс)|\*) *)+(\S*[.:]\w+[.:]\S+.*)?$"
)
_HOST = re.compile(r"\d+\.\d+\.\d+\.\d+|[\da-f]+:[\da-f:]{3,}|[a-z]\w*\.[a-z]")
_LEAST_HOPS = 3
_OPENING_LINES, _LONGEST_LINE = 60, 300  # These tools name themselves early, in short lines.
_LINE_START = 300  # So many characters tell what a line is.


def _refuse_other_tools(head: list[str]) -> None:
    lines = [line for line in head[:_OPENING_LINES] if len(line) < _LONGEST_LINE and not line.startswith("#")]
    for what, sign in _BY_A_LINE.items():
        if any(map(sign.match, lines)):
            raise InputError(f"this is {what}.")
    if len({host[0] for line in lines if _HOP.match(line) and (host := _HOST.search(line))}) >= _LEAST_HOPS:
        raise InputError(f"this is {_TRACEROUTE}.")


def _is_row(line: str, unstamped: str) -> bool:
    """Whether a line could be a table's: a number between delimiters, or one among a few words."""
    cells = re.split(r"[,;|\t]", line.replace('"', ""))
    if any(split_number(cell.strip()) for cell in cells) and unstamped.strip() + "".join(cells[1:]):
        return not is_sure_reply(line)
    words = unstamped.split()
    return "=" not in line and 3 * sum(bool(split_number(word)) for word in words) >= len(words) > 0


def read_lines(lines: Iterable[str], options: Options) -> Recording:
    """The format is the one that most of the first lines look like. `lines` can be gone through more than once."""
    head = list(islice(lines, HEAD_ROWS))
    _refuse_other_tools(head)
    voters, stamps = [line for line in head if line.strip() and not line.lstrip().startswith("#")], Stamps()
    unstamped = [stamps.split(line)[0] for line in voters]
    fping, rows, others = fping_lines(unstamped), 0, []
    # A time that changes from line to line is a measurement. A setting stays the same.
    times_vary = options.column is None and len({delay_in(line) for line in voters if "=" in line} - {None}) > 2
    for line, rest in zip(voters, unstamped, strict=True):
        is_probe = fping_lines([rest]) or (times_vary and delay_in(line))
        if _is_row(line[:_LINE_START], rest[:_LINE_START]) and not is_probe:
            rows += 1
        else:
            others.append(line[:_LINE_START])
    # A script may print a line of its own for each probe, so a line that only ping prints counts twice.
    ping = ping_lines(others) + sum(map(is_sure_reply, others))
    if max(fping, ping) < max(rows, 1):
        return read_table(*split_rows(head, lines, options.decimal), options, lines)
    recording = read_fping(lines, options) if fping >= ping else read_ping(lines, options)
    recording.account.quote(lines)
    if options.column is None:
        return recording
    return replace(recording, notes=(*recording.notes, "it is a log of ping or fping, so column is not used"))
