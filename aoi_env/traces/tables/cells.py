"""What one cell of a table holds: a number in some notation, a mark for "no reply", or a time."""

import re
from datetime import UTC, date, datetime

from aoi_env.base.errors import InputError

UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], "s"),
    **dict.fromkeys(["ms", "msec", "msecs", "millis", "millisecond", "milliseconds", "мс"], "ms"),
    **dict.fromkeys(["us", "µs", "μs", "usec", "usecs", "micros", "microsecond", "microseconds"], "us"),
    **dict.fromkeys(["ns", "nsec", "nanos", "nanosecond", "nanoseconds"], "ns"),
}
_NO_REPLY = re.compile(
    r"[-–—*?x]+|#?n/?a|<na>|nan|null|none|nil|[-+]?inf(inity)?|(request )?time[d _-]*out\.?|lost|loss|drop(ped)?"
    r"|fail(ed)?|unreachable|no[ _-]?(reply|answer|response)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"'?([-+−–]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)")
_FULL_WIDTH = {0xFF00 + code: 0x20 + code for code in range(1, 95)}
_GROUP_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}(?:[ T]|$)|\d{1,2}:\d\d")


def is_no_reply(cell: str) -> bool:
    return _NO_REPLY.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _CLOCK.search(cell) is not None and _GROUPED["."].fullmatch(cell) is None


def split_number(cell: str) -> tuple[str, str | None] | None:
    """The digits of a numeric cell and the unit after them, or None for any other cell."""
    match = _NUMBER.fullmatch(_GROUP_SPACE.sub("", cell if cell.isascii() else cell.translate(_FULL_WIDTH)))
    if match is None or (match[2] and match[2].lower() not in UNITS):
        return None
    return match[1].replace("−", "-").replace("–", "-"), UNITS.get(match[2].lower())


def decimal_mark(numbers: list[str], delimiter: str, place: str) -> str | None:
    """The decimal mark that these numbers show, or None if they show none. `1,234` among plain numbers is refused."""
    for mark, other in (",.", ".,"):
        last = [number for number in numbers if number.count(mark) == 1 and number.find(mark) > number.rfind(other)]
        if not all(map(_GROUPED[mark].fullmatch, last)):
            return mark
    for mark, other in (",.", ".,"):
        marked = [number for number in numbers if mark in number]
        if any(number.count(mark) > 1 for number in marked):
            return other
        plain = sum(number.isdigit() for number in numbers)
        if marked and plain > len(marked) and (mark == "," or delimiter == ";"):
            raise InputError(
                f"{place}: {marked[0]} may be {marked[0].replace(mark, '')} or about {marked[0].split(mark)[0]}; "
                'say which mark is the decimal one, with decimal = "." or "," (--decimal on the command line).'
            )
        if marked:
            return mark
    return None


def to_float(number: str, decimal: str | None) -> float:
    """The value of `split_number`'s digits. Raises ValueError where they do not fit the decimal mark."""
    mark, group = (",", ".") if decimal == "," else (".", ",")
    whole, point, fraction = number.partition(mark)
    if group in whole and _GROUPED[group].fullmatch(whole):
        return float(whole.replace(group, "") + "." * len(point) + fraction)
    return float(number.replace(",", "."))


def iso_seconds(cell: str) -> float:
    moment = datetime.fromisoformat(cell.strip())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def cell_text(value: object) -> str:
    """A value from a workbook or an array, as a text file would have it."""
    if isinstance(value, date):
        return value.isoformat()
    # With an exponent, the point cannot be taken for a mark of thousands.
    return f"{value:.15e}" if isinstance(value, float) else "" if value is None else str(value)
