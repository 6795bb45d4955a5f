"""Delays as differences of send and receive times. A float cannot hold a nanosecond stamp, so they are decimals."""

import math
import re
from decimal import Decimal

from aoi_env.traces.recording import MILLISECONDS_IN
from aoi_env.traces.tables.cells import iso_seconds, split_number
from aoi_env.traces.tables.columns import Column

_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")


def unit_of(column: Column) -> str | None:
    """Dates are in seconds, and the size of a time since 1970 tells its unit."""
    if column.holds_dates:
        return "s"
    if column.holds_epochs:
        power = round(math.log10(sorted(column.values)[len(column.values) // 2] / 1e9) / 3)
        return (
            column.unit
            if column.unit and max(column.values) < 1e9
            else dict(enumerate(MILLISECONDS_IN)).get(power, column.unit)
        )
    return column.unit


def exact_time(cell: str, unit: str | None) -> Decimal:
    """In milliseconds, if the unit is known. Raises ValueError or an ArithmeticError for any other cell."""
    if number := split_number(cell):
        value = Decimal(number[0].replace(",", "."))
    else:
        fraction = _FRACTION.search(cell)
        value = round(iso_seconds(_FRACTION.sub("", cell))) + Decimal(f"0.{fraction[1] if fraction else 0}")
    return value * Decimal(str(MILLISECONDS_IN[unit])) if unit else value
