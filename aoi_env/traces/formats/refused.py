"""Files that are known not to hold one delay for each probe. Each is refused by its name, with what to do instead."""

import re

from aoi_env.base.errors import InputError

_BY_FIRST_BYTES = {
    "a packet capture; export its delays as a table": (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"),
    "packed with something other than gzip, or twice; unpack it": (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"\x1f\x8b"),
    "a Parquet file; export it as CSV": (b"PAR1",),
    "an old Excel workbook; save it as xlsx or CSV": (b"\xd0\xcf\x11\xe0",),
}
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


def refuse_by_bytes(head: bytes) -> None:
    for what, marks in _BY_FIRST_BYTES.items():
        if head.startswith(marks):
            raise InputError(f"this is {what}.")


def refuse_by_lines(head: list[str]) -> None:
    lines = [line for line in head[:_OPENING_LINES] if len(line) < _LONGEST_LINE and not line.startswith("#")]
    for what, sign in _BY_A_LINE.items():
        if any(map(sign.match, lines)):
            raise InputError(f"this is {what}.")
    if len({host[0] for line in lines if _HOP.match(line) and (host := _HOST.search(line))}) >= _LEAST_HOPS:
        raise InputError(f"this is {_TRACEROUTE}.")
