"""What one cell of a table holds: a number in some notation, a mark for "no reply", or a time."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache

from aoi_env.traces.recording import MILLISECONDS_IN, UNITS

_BLANK = r"[-–—]{0,4}|#?n/?a|<na>|nan|null|none|nil"  # No value, which may or may not be a lost probe.
is_blank = re.compile(_BLANK, re.IGNORECASE).fullmatch
is_no_reply = re.compile(
    rf"(?i)(?=.)(?:{_BLANK})|[-–—*?x]+|[-+]?inf(inity)?|(request )?time[d _-]*out\.?|lost|loss|drop(ped)?"
    r"|fail(ed)?|unreachable|no[ _-]?(reply|answer|response)"
).fullmatch
# Not after a denial, as in "no error", and not as a part of a host's name or of a setting, as in timeout=100.
is_failure = re.compile(
    r"(?i)(?<!\bno)(?<!\bno[ _-])(?<!\b0 )(time[d _-]*out|fail(ed|ure|s)?|errors?|exception|unreach\w*|unavailable|lost"
    r"|dropped|refused|offline|disconnected|cannot|can't|could ?n[o']t|unable|not (known|found|reachable|connected)"
    r"|no[ _-]?(reply|answer|response|route|connection|internet))(?![a-z=]|[.-]\w)"
).search
_OCTET = r"(?:25[0-5]|2[0-4]\d|1?\d?\d)"
_ADDRESS = re.compile(rf"{_OCTET}(\.{_OCTET}){{3}}([:/.]\d+)?|\S*::\S*|([\da-f]{{1,4}}:){{5,7}}[\da-f]{{1,4}}", re.I)
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?)([mnuµμ]?s) ?")  # As in 4ms978us.
DURATION = re.compile(rf"(?:{_DURATION_PART.pattern}){{2,4}}")
_NUMBER = re.compile(r"'?([-+−–]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)")
_FULL_WIDTH = {0xFF00 + code: 0x20 + code for code in range(1, 95)}
_GROUP_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}(?:[ T]|$)|\d{1,2}:\d\d")


def is_date(cell: str) -> bool:
    return bool(_CLOCK.search(cell)) and not (GROUPED["."].fullmatch(cell) or _ADDRESS.fullmatch(cell))


def is_value(cell: str) -> bool:
    return split_number(cell) is not None or is_date(cell)


@lru_cache(maxsize=1 << 14)  # Finding the layout asks about each of the first cells several times.
def split_number(cell: str) -> tuple[str, str | None] | None:
    """The digits of a numeric cell and the unit after them, or None for any other cell."""
    match = _NUMBER.fullmatch(_GROUP_SPACE.sub("", cell if cell.isascii() else cell.translate(_FULL_WIDTH)))
    if match is None:
        if not DURATION.fullmatch(cell):
            return None
        parts = _DURATION_PART.findall(cell)
        return f"{sum(Decimal(size) * Decimal(str(MILLISECONDS_IN[UNITS[unit]])) for size, unit in parts):e}", "ms"
    digits, unit = match[1].replace("−", "-").replace("–", "-"), match[2].lower()
    for mark, other in (".,", ",."):
        # A mark comes twice only between thousands, so an address, a version or a list is no number.
        whole = digits.split(other)[0]
        if digits.count(mark) > 1 and (_ADDRESS.fullmatch(whole) or not GROUPED[mark].fullmatch(whole)):
            return None
    return (digits, UNITS.get(unit)) if not unit or unit in UNITS else None


def iso_seconds(cell: str) -> float:
    moment = datetime.fromisoformat(cell.strip())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
