"""Read the delays of a table, row by row."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from sys import intern

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.traces.doubts import not_understood
from aoi_env.traces.recording import MILLISECONDS_IN
from aoi_env.traces.tables.absent import Blank
from aoi_env.traces.tables.cells import DURATION, decimal_mark, is_blank, is_no_reply, is_value, split_number, to_float
from aoi_env.traces.tables.choice import Choice, candidates
from aoi_env.traces.tables.columns import RULE, Layout
from aoi_env.traces.tables.dialect import SPACES
from aoi_env.traces.tables.labels import Cells, own_flags, says_lost
from aoi_env.traces.tables.names import LOSS
from aoi_env.traces.tables.stamps import exact_time, time_reader, unit_of

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|min|max|std|count|summe|mittelwert)\b", re.I)
_MINUS = set("-−–(")  # At either end of a number.
MAX_MARKERS = 20  # So many kinds are counted by name.
_MOST_KEPT = 100_000  # Rows that are left out, kept for their sequence numbers.
_MISSING = "missing cell"
_STAMP_LENGTH = 10  # Characters in a date, or in a time since 1970.


class Delays:
    """The careful way to read a row, for all that the fast way does not take."""

    def __init__(self, layout: Layout, choice: Choice, decimal: str | None, delimiter: str) -> None:
        self.layout, self.choice, self.delimiter, column = layout, choice, delimiter, choice.delay
        numbers = list(filter(None, map(split_number, column.cells)))
        self.decimal = decimal or decimal_mark([digits for digits, _ in numbers], delimiter, f"column {column.label}")
        in_cells = "ms" if any(map(DURATION.fullmatch, column.cells)) else next((u for _, u in numbers if u), None)
        self.unit = column.unit or in_cells
        self._units = [unit_of(stamps) for stamps in (column, choice.sent or column)]
        if choice.sent:
            self._units = [unit or next(filter(None, self._units), None) for unit in self._units]
            self.unit = self._units[0] and "ms"
        # A column that is negative beside real delays, such as a signal's strength, marks nothing.
        zeros, numeric = column.values.count(0), [other for other in layout.columns if other.values]
        self._signs = [c.index for c in numeric if 2 * sum(value < 0 for value in c.values) <= len(c.values) + zeros]
        self.siblings = [other for other in candidates(layout.columns) if other is not column and not choice.sent]
        self.flags = own_flags(layout, column)
        # A count of losses that every probe has. Where it is blank too, there was no probe.
        self._counts = [c for c in layout.columns if c.says(LOSS) and len(c.values) >= len(column.values)]
        self.blanks: list[Blank] = []
        self.left_out: list[list[str]] = []
        self.markers: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.first_unreadable = ""

    def read(self, row: list[str], line: int, is_last: bool) -> float | None:
        """The delay, infinity for no reply, NaN for a blank cell, or None for a row to leave out."""
        index, cells = self.choice.delay.index, [cell.strip() for cell in row]
        first = next(filter(None, cells), "")
        if not first:
            return self._skip("empty row")
        is_comment = first.startswith(("#", "//")) and not is_no_reply(first)
        is_header_again = self.layout.names and cells[: len(self.layout.names)] == self.layout.names
        if is_comment or is_header_again or _SUMMARY.match(first) or RULE.fullmatch("".join(cells)):
            return self._skip("comment or summary")
        if self.choice.sent and len(cells) == index > self.choice.sent.index and not is_last:
            cells.append("")  # Between spaces, a missing receive time leaves no empty cell.
        if len(cells) <= index:
            return self._read_short(cells)
        if len(cells) < len(self.layout.fields) and self._is_broken(cells, is_last):
            return self._skip("row cut short")
        cell, cells = cells[index], cells + [""] * (len(self.layout.fields) - len(cells))
        if not (cell or first[0].isdigit() or is_value(first) or sum(map(bool, cells)) > 1):
            return self._skip("comment or summary")
        if is_blank(cell):
            return self._blank(cell or "empty cell", cells)
        if is_no_reply(cell) or is_no_reply(" ".join(cells[index:]).rstrip()):
            return self._lost(cell)
        if self.choice.sent:
            return self._difference(cell, cells[self.choice.sent.index], line)
        if number := split_number(cell):
            digits, unit = number
            if self.decimal is None and "," in digits:
                self.decimal = decimal_mark([digits, "1", "1"], self.delimiter, f"line {line}")
            with suppress(ValueError):
                value = to_float(digits, self.decimal)
                if unit and self.unit and unit != self.unit:
                    value *= MILLISECONDS_IN[unit] / MILLISECONDS_IN[self.unit]
                signs = (cells[index] for index in self._signs)
                if value == 0 and any(is_no_reply(cell) or {*cell[:1], *cell[-1:]} & _MINUS for cell in signs):
                    return self._lost("0, with a mark in another column")
                return value if 0 <= value < math.inf else self._lost(f"{value:g}")
        if ("=" in first or first.startswith("```")) and not any(map(is_value, cells)):
            return self._skip("comment or summary")
        self.first_unreadable = self.first_unreadable or f"line {line} has {brief(cell)}"
        return self._skip("not a number")

    def _read_short(self, cells: list[str]) -> float | None:
        """A row that ends before the column of delays."""
        if not any(map(is_value, cells)):
            return self._skip("comment or summary")
        if self.delimiter == SPACES and is_no_reply(cells[-1]):  # Between spaces, empty cells leave no trace.
            return self._lost(cells[-1])
        return self._blank(_MISSING, cells + [""] * len(self.layout.fields))

    def _blank(self, marker: str, cells: list[str]) -> float | None:
        has_sibling = not all(is_blank(cells[other.index]) for other in self.siblings)
        if marker == _MISSING and not has_sibling:
            return self._skip("row cut short")
        if any(says_lost(flag, cells[flag.index]) for flag in self.flags):
            return self._lost(marker)
        is_uncounted = any(is_blank(cells[other.index]) for other in self._counts)
        self.blanks.append(Blank(intern(marker), has_sibling, is_uncounted))
        return math.nan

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
        ended = [other for other in self.siblings if len(other.cells) < self.layout.rows - 1]
        later = [column for column in self.layout.columns if column.index > index and column not in ended]
        if is_last and len(cells) == index + 1 and later:
            return True
        earlier = [column for column in self.layout.columns if column.index < index and column.cells]
        texts = set(range(index)) - {column.index for column in earlier}
        if any(split_number(cells[text]) and not cells[text].isdigit() for text in texts):
            return True
        stamps = [column for column in earlier if len(column.cells[0]) >= _STAMP_LENGTH]
        return self.delimiter == SPACES and any(2 * len(cells[stamp.index]) < len(stamp.cells[0]) for stamp in stamps)

    def _skip(self, reason: str) -> float | None:
        self.skipped[reason] += 1
        return None

    def _lost(self, marker: str) -> float:
        self.markers[marker if marker in self.markers or len(self.markers) < MAX_MARKERS else "others"] += 1
        return math.inf


def read_rows(rows: Iterator[list[str]], careful: Delays, cells: Cells) -> tuple[Floats, Floats]:
    """The delays, and the times if there are any. Each list in `cells` gets its column's cell for each probe."""
    layout, choice = careful.layout, careful.choice
    read_time = time_reader(choice) if careful.unit or not choice.sent else None
    index, width = choice.delay.index, len(layout.fields)
    delays, seconds, comma = array("d"), array("d"), careful.decimal == ","
    # Between spaces, the last column may be a status of several words.
    ends_in_text = careful.delimiter == SPACES and all(column.index < width - 1 for column in layout.columns)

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
                if len(careful.left_out) < _MOST_KEPT:
                    careful.left_out.append(row)
                continue
        if len(row) > width and ends_in_text:
            row = [*row[: width - 1], " ".join(row[width - 1 :])]
        delays.append(value)
        for other, column in cells.items():
            column.append(intern(row[other].strip()) if other < len(row) else "")
        if read_time:
            try:
                seconds.append(read_time(row))
            except (IndexError, ValueError, OverflowError):
                seconds.append(math.nan)

    if careful.skipped["not a number"] > len(delays):
        raise not_understood(f"most of column {choice.label} is not numbers ({careful.first_unreadable})")
    return np.frombuffer(delays), np.frombuffer(seconds)
