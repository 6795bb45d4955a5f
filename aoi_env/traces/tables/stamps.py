"""The times in a table. A float cannot hold a nanosecond stamp, so those that are subtracted are decimals."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal

from aoi_env.traces.recording import MILLISECONDS_IN, SINCE_2001
from aoi_env.traces.tables.cells import iso_seconds, split_number
from aoi_env.traces.tables.choice import Choice
from aoi_env.traces.tables.columns import Column

_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")


def unit_of(column: Column) -> str | None:
    """Dates are in seconds, and the size of a time since 1970 tells its unit."""
    if column.holds_dates:
        return "s"
    if column.holds_epochs and not (column.unit and max(column.values) < SINCE_2001):
        power = round(math.log10(sorted(column.values)[len(column.values) // 2] / SINCE_2001) / 3)
        return dict(enumerate(MILLISECONDS_IN)).get(power, column.unit)
    return column.unit


def clock_terms(choice: Choice) -> list[tuple[int, float]]:
    """The columns that add up to a probe's time, each with its unit in seconds."""
    units = [(c, MILLISECONDS_IN[unit_of(c) or "s"] / 1e3) for c in (choice.time, choice.fraction) if c]
    # Stored runs know a trace by its digest, which a nanosecond that is off in its last bit would change.
    return [(c.index, 1000.0 ** round(math.log(unit, 1000)) if c.holds_epochs else unit) for c, unit in units]


def time_reader(choice: Choice) -> Callable[[list[str]], float] | None:
    """For a row. 09/10/2016 may be either of two days, so of dates, only ISO ones give times."""
    if choice.time is None:
        return None
    (index, unit), *fraction = terms = clock_terms(choice)
    if fraction:
        return lambda row: sum(float(row[index]) * unit for index, unit in terms)
    if not choice.time.holds_dates:
        return lambda row: float(row[index].replace(",", ".")) * unit
    with suppress(ValueError, OverflowError):
        iso_seconds(choice.time.cells[len(choice.time.cells) // 2])
        return lambda row: iso_seconds(row[index])
    return None


def exact_time(cell: str, unit: str | None) -> Decimal:
    """In milliseconds, if the unit is known. Raises ValueError or an ArithmeticError for any other cell."""
    if number := split_number(cell):
        value = Decimal(number[0].replace(",", "."))
    else:
        fraction = _FRACTION.search(cell)
        value = round(iso_seconds(_FRACTION.sub("", cell))) + Decimal(f"0.{fraction[1] if fraction else 0}")
    return value * Decimal(str(MILLISECONDS_IN[unit])) if unit else value
