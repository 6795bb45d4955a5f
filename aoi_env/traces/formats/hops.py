"""Reports of mtr, traceroute and their kin. They look like tables, but their rows are hops."""

import re

from aoi_env.base.errors import InputError

_SIGNS = {
    "an mtr report": re.compile(
        r"\s*\d+\.\s?(\|--|AS\S+ )|.*\bLoss ?%\W+(Drop\W+)?(Rcv\W+)?Snt\b|\W*Mtr_Version|.*WinMTR|h 0 \S+$"
    ),
    "traceroute output": re.compile(
        r"(?i)\s*(tcp|paris-)?traceroute6? (to|\[)|\s*Tracing route to|\s*1\?: +\[LOCALHOST"
    ),
}
# Without its first line, or in another language: a hop number, then times or stars, and an address before or after.
_HOP = re.compile(
    r"\s*(\d{1,2})[:.]?\s+(\S*[.:]\w+[.:]\S+ +(\(\S+\) +)?)?((<?[\d.]+ ?(ms|мс)|\*) *)+(\S*[.:]\w+[.:]\S+.*)?$"
)
_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+|[\da-f]+:[\da-f:]{3,}|[a-z]\w*\.[a-z]")


def refuse_hops(head: list[str]) -> None:
    lines = [line for line in head[:60] if len(line) < 300]
    found = next((name for name, sign in _SIGNS.items() if any(map(sign.match, lines))), None)
    hosts = {host[0] for line in lines if _HOP.match(line) and (host := _ADDRESS.search(line))}
    if found or len(hosts) >= 3:
        raise InputError(
            f"this is {found or 'traceroute output'}: it has figures for each hop, and not one delay for each probe. "
            "Measure the far end with ping."
        )
