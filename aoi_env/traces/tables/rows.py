"""Read the delays of a table, row by row."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from sys import intern

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.traces.recording import MILLISECONDS_IN
from aoi_env.traces.tables.cells import decimal_mark, is_no_reply, iso_seconds, split_number, to_float
from aoi_env.traces.tables.choice import Choice
from aoi_env.traces.tables.columns import Column, Layout
from aoi_env.traces.tables.dialect import SPACES
from aoi_env.traces.tables.labels import Cells
from aoi_env.traces.tables.stamps import exact_time, unit_of

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|min|max|std|count|summe|mittelwert)\b", re.I)
_NEGATIVE = re.compile(r"[-−–(]|[\d.,]+-$")
_MAX_MARKERS = 20


class Delays:
    """The careful way to read a row, for all that the fast way does not take."""

    def __init__(self, layout: Layout, choice: Choice, decimal: str | None, delimiter: str) -> None:
        self.layout, self.choice, self.delimiter, column = layout, choice, delimiter, choice.delay
        numbers = list(filter(None, map(split_number, column.cells)))
        self.decimal = decimal or decimal_mark([digits for digits, _ in numbers], delimiter, f"column {column.label}")
        self.unit = column.unit or next((unit for _, unit in numbers if unit), None)
        self._units = [unit_of(each) for each in (column, choice.sent or column)]
        if choice.sent:
            self._units = [unit or next(filter(None, self._units), None) for unit in self._units]
            self.unit = self._units[0] and "ms"
        # A column that is negative beside real delays, such as a signal's strength, marks nothing.
        self._signs = [
            c.index
            for c in layout.columns
            if c.values and 2 * sum(v < 0 for v in c.values) <= len(c.values) + column.values.count(0)
        ]
        self.markers: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.first_unreadable = ""

    def read(self, row: list[str], line: int, is_last: bool) -> float | None:
        """The delay, infinity for no reply, or None for a row to leave out."""
        index, cells = self.choice.delay.index, [cell.strip() for cell in row]
        first = next(filter(None, cells), "")
        if not first:
            return self._skip("empty row")
        if (first.startswith("#") and not is_no_reply(first)) or _SUMMARY.match(first):
            return self._skip("comment or summary")
        if self.choice.sent and len(cells) == index > self.choice.sent.index and not is_last:
            cells.append("")  # Between spaces, a missing receive time leaves no empty cell.
        if len(cells) <= index or (len(cells) < self.layout.width and self._is_broken(cells, is_last)):
            return self._skip("row cut short")
        cell = cells[index]
        if not cell:
            is_probe = first[0].isdigit() or sum(map(bool, cells)) > 1
            return self._lost("empty cell") if is_probe else self._skip("comment or summary")
        if is_no_reply(cell) or is_no_reply(" ".join(cells[index:])):
            return self._lost(cell)
        if self.choice.sent:
            return self._difference(
                cell, cells[self.choice.sent.index] if self.choice.sent.index < len(cells) else "", line
            )
        if number := split_number(cell):
            digits, unit = number
            if self.decimal is None and "," in digits:
                self.decimal = decimal_mark([digits, "1", "1"], self.delimiter, f"line {line}")
            try:
                value = to_float(digits, self.decimal)
            except ValueError:
                pass
            else:
                if unit and self.unit and unit != self.unit:
                    value *= MILLISECONDS_IN[unit] / MILLISECONDS_IN[self.unit]
                if value == 0 and any(
                    is_no_reply(cells[each]) or _NEGATIVE.match(cells[each])
                    for each in self._signs
                    if each < len(cells)
                ):
                    return self._lost("0, with a mark in another column")
                return value if 0 <= value < math.inf else self._lost(f"{value:g}")
        self.first_unreadable = self.first_unreadable or f"line {line} has {brief(cell)}"
        return self._skip("not a number")

    def _difference(self, received: str, sent: str, line: int) -> float | None:
        try:
            end, start = exact_time(received, self._units[0]), exact_time(sent, self._units[1])
        except (ValueError, ArithmeticError):
            self.first_unreadable = self.first_unreadable or f"line {line} has {brief(received)} and {brief(sent)}"
            return self._skip("not a number")
        if end <= 0 < start or end < 0:
            return self._lost(received)
        if end < start:
            raise InputError(f"line {line} is received before it is sent; the two clocks must be in step.")
        return float(end - start)

    def _is_broken(self, cells: list[str], is_last: bool) -> bool:
        """Whether a short row may have been cut within its delay, or has lost a cell before it."""
        index = self.choice.delay.index
        if is_last and len(cells) == index + 1 and any(column.index > index for column in self.layout.columns):
            return True
        earlier = [column for column in self.layout.columns if column.index < index and column.cells]
        texts = set(range(index)) - {column.index for column in earlier}
        if any(split_number(cells[each]) and not cells[each].isdigit() for each in texts):
            return True
        stamps = [column for column in earlier if len(column.cells[0]) >= 10]
        return self.delimiter == SPACES and any(2 * len(cells[c.index]) < len(c.cells[0]) for c in stamps)

    def _skip(self, reason: str) -> float | None:
        self.skipped[reason] += 1
        return None

    def _lost(self, marker: str) -> float:
        self.markers[marker if marker in self.markers or len(self.markers) < _MAX_MARKERS else "others"] += 1
        return math.inf


def seconds_in(column: Column) -> float:
    """What one unit of a column of times is."""
    if column.holds_epochs:
        return 1000.0 ** -round(math.log10(min(float(np.median(column.values)), 1e30) / 1e9) / 3)
    return MILLISECONDS_IN[column.unit or "s"] / 1e3


def _time_reader(column: Column | None) -> Callable[[str], float] | None:
    if column is None:
        return None
    if column.holds_dates:
        try:
            iso_seconds(column.cells[len(column.cells) // 2])
        except (ValueError, OverflowError):  # 09/10/2016 may be either of two days, so only ISO dates give times.
            return None
        return iso_seconds
    factor = seconds_in(column)
    return lambda cell: float(cell.replace(",", ".")) * factor


def read_rows(rows: Iterator[list[str]], careful: Delays, cells: Cells) -> tuple[Floats, Floats]:
    """The delays, and the times if there are any. Each list in `cells` gets its column's cell for each probe."""
    layout, choice = careful.layout, careful.choice
    read_time = _time_reader(choice.time) if careful.unit or not choice.sent else None
    index, width, time_index = choice.delay.index, layout.width, choice.time.index if choice.time else 0
    delays, seconds, comma = array("d"), array("d"), careful.decimal == ","

    numbered = enumerate(rows, layout.start + 1)
    upcoming = next(numbered, None)
    while upcoming:
        (line, row), upcoming = upcoming, next(numbered, None)
        value: float | None
        try:
            cell = row[index]
            value = -1.0 if comma and "." in cell else float(cell.replace(",", ".") if comma else cell)
        except (IndexError, ValueError):
            value = -1.0
        if choice.sent or not (0 < value < math.inf and len(row) >= width and row[0][:1].isdigit()):
            value = careful.read(row, line, is_last=upcoming is None)
            if value is None:
                continue
        delays.append(value)
        for other, column in cells.items():
            column.append(intern(row[other].strip()) if other < len(row) else "")
        if read_time:
            try:
                seconds.append(read_time(row[time_index]))
            except (IndexError, ValueError, OverflowError):
                seconds.append(math.nan)

    if careful.skipped["not a number"] > len(delays):
        raise InputError(f"most of column {choice.label} is not numbers ({careful.first_unreadable}); choose another.")
    return np.frombuffer(delays), np.frombuffer(seconds)
