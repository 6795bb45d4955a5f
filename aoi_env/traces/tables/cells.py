"""What one cell of a table holds: a number in some notation, a mark for "no reply", or a time."""

import re
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import lru_cache

from aoi_env.base.errors import InputError
from aoi_env.traces.recording import MILLISECONDS_IN, UNITS

_BLANK = r"[-–—]{0,4}|#?n/?a|<na>|nan|null|none|nil"  # No value, which may or may not be a lost probe.
_NO_REPLY = re.compile(
    rf"(?i){_BLANK}|[-–—*?x]+|[-+]?inf(inity)?|(request )?time[d _-]*out\.?|lost|loss|drop(ped)?"
    r"|fail(ed)?|unreachable|no[ _-]?(reply|answer|response)"
)
_OCTET = r"(?:25[0-5]|2[0-4]\d|1?\d?\d)"
_ADDRESS = re.compile(rf"{_OCTET}(\.{_OCTET}){{3}}([:/.]\d+)?|\S*::\S*|([\da-f]{{1,4}}:){{5,7}}[\da-f]{{1,4}}", re.I)
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?)([mnuµμ]?s) ?")  # RouterOS writes 4ms978us.
DURATION = re.compile(rf"(?:{_DURATION_PART.pattern}){{2,4}}")
_NUMBER = re.compile(r"'?([-+−–]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)")
_FULL_WIDTH = {0xFF00 + code: 0x20 + code for code in range(1, 95)}
_GROUP_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}(?:[ T]|$)|\d{1,2}:\d\d")


def is_no_reply(cell: str) -> bool:
    return bool(cell) and _NO_REPLY.fullmatch(cell) is not None


def is_blank(cell: str) -> bool:
    return re.fullmatch(_BLANK, cell, re.IGNORECASE) is not None


def is_date(cell: str) -> bool:
    return bool(_CLOCK.search(cell)) and not (_GROUPED["."].fullmatch(cell) or _ADDRESS.fullmatch(cell))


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
        if digits.count(mark) > 1 and (_ADDRESS.fullmatch(whole) or not _GROUPED[mark].fullmatch(whole)):
            return None
    return (digits, UNITS.get(unit)) if not unit or unit in UNITS else None


def digits_of(cells: list[str]) -> list[str]:
    return [digits for digits, _ in filter(None, map(split_number, cells))]


def decimal_mark(numbers: list[str], delimiter: str, place: str | None) -> str | None:
    """The decimal mark that these numbers show, or None if they show none.

    `1,234` among plain numbers is refused, as in the column or line that `place` names. Without one it is 1234.
    """
    for mark, other in (",.", ".,"):
        last = [number for number in numbers if number.count(mark) == 1 and number.find(mark) > number.rfind(other)]
        if not all(map(_GROUPED[mark].fullmatch, last)):
            return mark
    for mark, other in (",.", ".,"):
        marked = [number for number in numbers if mark in number]
        if any(number.count(mark) > 1 for number in marked):
            return other
        plain = sum(number.isdigit() for number in numbers)
        if marked and plain and (mark == "," or delimiter == ";") and place is None:
            return other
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
        return float(whole.replace(group, "") + (f".{fraction}" if point else ""))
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
