"""Read the delays of a table, row by row."""

import math
import re
from array import array
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from itertools import chain, islice, pairwise
from sys import intern

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.traces.account import COMMENT, DELAY, LOST, NOT_A_NUMBER, SKIPPED, Account, Reason
from aoi_env.traces.probes import SEQUENCE
from aoi_env.traces.recording import MILLISECONDS_IN
from aoi_env.traces.tables.cells import DURATION, is_blank, is_failure, is_no_reply, is_value, iso_seconds, split_number
from aoi_env.traces.tables.choice import Choice, candidates
from aoi_env.traces.tables.columns import RULE, Layout
from aoi_env.traces.tables.dialect import SPACES, THOUSANDS, plain_number, shown_mark
from aoi_env.traces.tables.labels import Cells, own_flags, says_lost
from aoi_env.traces.tables.names import LOSS

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|min|max|std|count|summe|mittelwert)\b", re.I)
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")  # Of a second.
_MINUS = set("-−–(")  # At either end of a number.
_NEIGHBOURS = 0.1  # Between random losses, more than this share of the delays are in neighbouring rows.
_WELL_FILLED = 0.75  # With a delay in this share of its first rows, a table is not searched for sparse delays.
_UNMEASURED, _OUTSIDE = Reason(SKIPPED, "nothing measured", SKIPPED), Reason(SKIPPED, "outside this series", SKIPPED)
_CUT_SHORT, _OTHER_TEXT = Reason(SKIPPED, "row cut short", SKIPPED), Reason(SKIPPED, "other text", SKIPPED)


class Delays:
    """The careful way to read a row, for all that the fast way does not take."""

    def __init__(self, layout: Layout, choice: Choice, decimal: str | None) -> None:
        self.layout, self.choice, column = layout, choice, choice.delay
        self.decimal = decimal or shown_mark(column.cells)  # If it is None, the first number with a mark settles it.
        units = [unit for _, unit in filter(None, map(split_number, column.cells)) if unit]
        self.unit = column.unit or ("ms" if any(map(DURATION.fullmatch, column.cells)) else next(iter(units), None))
        self._units = [stamps.clock_unit for stamps in (column, choice.sent or column)]
        if choice.sent:
            self._units = [unit or next(filter(None, self._units), None) for unit in self._units]
            self.unit = self._units[0] and "ms"
        # A column that is negative beside real delays, such as a signal's strength, marks nothing.
        zeros, numeric = (column.values == 0).sum(), [other for other in layout.columns if len(other.values)]
        self._signs = [c.index for c in numeric if 2 * (c.values < 0).sum() <= len(c.values) + zeros]
        self.siblings = [other for other in candidates(layout.columns) if other is not column and not choice.sent]
        self.flags = own_flags(layout, column)
        # A count of losses that every probe has. Where it is blank too, there was no probe.
        self._counts = [c for c in layout.columns if c.says(LOSS) and len(c.values) >= len(column.values)]
        self._sequences = [c for c in layout.columns if c.says(SEQUENCE) and c.is_whole]
        self.idle: list[int] = []  # The lines that had no probe of this series. They take their time in a replay.

    def is_message(self, cells: list[str]) -> bool:
        """Whether a row is free text, whose words are not in the table's columns."""
        if (column := self.layout.fields[0]) in self.layout.columns:
            return not (is_value(cells[0].strip()) or is_blank(cells[0].strip()) or is_no_reply(cells[0].strip()))
        return not "".join(cells[1:]).strip() and column.cells.count(cells[0].strip()) < 2

    def read(self, row: list[str], line: int, is_last: bool) -> float | Reason:
        """The row's number, which may be negative; or else why it has none."""
        index, width, cells = self.choice.delay.index, len(self.layout.fields), [cell.strip() for cell in row]
        if not (first := next(filter(None, cells), "")):
            return Reason(SKIPPED, "empty row")
        is_comment = first.startswith(("#", "//", "```")) and not is_no_reply(first)
        is_header_again = self.layout.names and cells[: len(self.layout.names)] == self.layout.names
        is_summary = _SUMMARY.match(first) and self.layout.fields[0].cells.count(first) < 2  # Or it is a link's name.
        if is_comment or is_header_again or is_summary or RULE.fullmatch("".join(cells)):
            return COMMENT
        if self.is_message(cells) and (is_failure(" ".join(cells)) or not any(map(is_value, cells))):
            return _without_delay(cells, _OTHER_TEXT if width > 1 else NOT_A_NUMBER)
        if self.choice.sent and len(cells) == index > self.choice.sent.index and not is_last:
            cells.append("")  # Between spaces, a missing receive time leaves no empty cell.
        if len(cells) <= index and self.layout.delimiter == SPACES and is_no_reply(cells[-1]):
            return Reason(LOST, cells[-1])  # Between spaces, empty cells leave no trace.
        if len(cells) < width and self._is_broken(cells, is_last):
            return _without_delay(cells, _CUT_SHORT)
        cells += [""] * (width - len(cells))
        if is_blank(cells[index]):
            return self._blank(cells, line)
        if is_no_reply(cells[index]) or is_no_reply(" ".join(cells[index:]).rstrip()):
            return Reason(LOST, cells[index])
        if self.decimal is None and {*",."} & {*cells[index]}:
            self.decimal = self.layout.decimal_of(self.choice.delay, self.layout.whole(self.choice.delay))
        if self.choice.sent:
            return self._difference(cells[index], cells[self.choice.sent.index], line)
        if not (number := split_number(cells[index])):
            return _without_delay(cells, NOT_A_NUMBER)
        digits, unit = number
        with suppress(ValueError):
            value = float(plain_number(digits, self.decimal))
            if unit and self.unit and unit != self.unit:
                value *= MILLISECONDS_IN[unit] / MILLISECONDS_IN[self.unit]
            signs = (cells[index] for index in self._signs)
            marks = (is_no_reply(cell) or is_failure(cell) or {*cell[:1], *cell[-1:]} & _MINUS for cell in signs)
            return Reason(LOST, "0, with a mark in another column") if value == 0 and any(marks) else value
        return NOT_A_NUMBER

    @cached_property
    def _filled(self) -> tuple[range, bool]:
        """The lines over which this series was measured, and whether it was in only every few of them."""
        cells = self.layout.whole(self.choice.delay)
        lines = np.flatnonzero([c[:1].isdigit() or not is_blank(c) for c in cells]) + self.layout.start + 1
        # One series among several may start late or end early, by more rows than it ever loses at a stretch.
        distances, end = np.diff(lines), self.layout.start + len(cells)
        first = lines[0] if len(lines) and lines[0] - self.layout.start > distances.max(initial=1) else 0
        last = lines[-1] if len(lines) and end - lines[-1] >= distances.max(initial=1) else end
        return range(first, last + 1), len(distances) > 1 and (distances == 1).mean() < _NEIGHBOURS

    def _blank(self, cells: list[str], line: int) -> Reason:
        """A row without a delay had a lost probe, or none at all."""
        marker, series = cells[self.choice.delay.index] or "empty cell", [self.choice.delay, *self.siblings]
        if self.choice.sent or any(says_lost(flag, cells[flag.index]) for flag in self.flags):
            return Reason(LOST, marker)
        take_turns = sum(len(column.values) for column in series) <= self.layout.rows
        has_sibling = not all(is_blank(cells[other.index]) for other in self.siblings)
        if has_sibling and (take_turns or line not in self._filled[0]):
            # Where the rows have no time and no number, the series only stand side by side.
            return _OUTSIDE._replace(if_not_lost=None) if take_turns or len(series) == len(cells) else _OUTSIDE
        if any(cells[column.index].isdigit() for column in self._sequences):
            return Reason(LOST, marker)
        is_uncounted = any(is_blank(cells[other.index]) for other in self._counts)
        is_sparse = len(self.choice.delay.values) < _WELL_FILLED * self.layout.rows and self._filled[1]
        return _UNMEASURED if is_sparse or is_uncounted else Reason(LOST, marker, SKIPPED)

    def _exact_time(self, cell: str, unit: str | None) -> Decimal:
        """In milliseconds, if the unit is known. Raises ValueError or an ArithmeticError for any other cell."""
        if number := split_number(cell):
            value = Decimal(plain_number(number[0], self.decimal))
        else:
            fraction = _FRACTION.search(cell)
            value = round(iso_seconds(_FRACTION.sub("", cell))) + Decimal(f"0.{fraction[1] if fraction else 0}")
        return value * Decimal(str(MILLISECONDS_IN[unit])) if unit else value

    def _difference(self, received: str, sent: str, line: int) -> float | Reason:
        try:
            end, start = map(self._exact_time, (received, sent), self._units)
        except (ValueError, ArithmeticError):
            return _without_delay([received], NOT_A_NUMBER)
        if end <= 0 < start or end < 0:
            return Reason(LOST, received)
        if end < start:
            raise InputError(f"line {line} is received before it is sent; the two clocks must be in step.")
        return float(end - start)

    def _is_broken(self, cells: list[str], is_last: bool) -> bool:
        """Whether a short row may have been cut within its delay, or has lost a cell before it."""
        if len(cells) <= (index := self.choice.delay.index):
            return all(is_blank(cells[other.index]) for other in self.siblings if other.index < len(cells))
        ended = [other for other in self.siblings if len(other.cells) < self.layout.rows - 1]
        later = [column for column in self.layout.columns if column.index > index and column not in ended]
        texts = set(range(index)) - {column.index for column in self.layout.columns if column.cells}
        has_moved = any(split_number(cells[text]) and not cells[text].isdigit() for text in texts)
        stamps = [column for column in self.layout.columns if column.index < index and column.is_timestamp]
        lacks_stamp = any(2 * len(cells[stamp.index]) < len(stamp.cells[0]) for stamp in stamps)
        return has_moved or lacks_stamp or bool(is_last and len(cells) == index + 1 and later)


def _without_delay(cells: list[str], otherwise: Reason) -> Reason:
    """Among measurements, an error message is a sign of a lost probe. Keys with values are settings, or a summary."""
    if is_failure(" ".join(cells)):
        return Reason(LOST, "error message", SKIPPED)
    return COMMENT if "=" in cells[0] and not any(map(is_value, cells)) else otherwise


def read_rows(careful: Delays, cells: Cells, account: Account) -> tuple[Floats, Ints, Floats]:
    """For each probe: its number, or NaN if it is lost; its line; and its time. `cells` get their columns' cells."""
    layout, choice = careful.layout, careful.choice
    read_time = choice.time_reader() if careful.unit or not choice.sent else None
    index, width = choice.delay.index, len(layout.fields)
    delays, seconds, lines = array("d"), array("d"), array("q")
    # Between spaces, the last column may be a status of several words.
    ends_in_text = layout.delimiter == SPACES and all(column.index < width - 1 for column in layout.columns)

    end: list[str] = []  # Stands after the last row.
    rows = chain(islice(layout.all_rows(), layout.start, None), [end])
    for line, (row, upcoming) in enumerate(pairwise(rows), layout.start + 1):
        if len(row) > width and ends_in_text:
            row = [*row[: width - 1], " ".join(row[width - 1 :])]
        value: float | Reason
        try:
            cell, mark = row[index], careful.decimal
            value = -1.0 if mark != "." and "." in cell else float(cell.replace(",", ".") if mark == "," else cell)
        except (IndexError, ValueError):
            value = -1.0
        if choice.sent or not (0 < value < math.inf and len(row) >= width and row[0][:1].isdigit()):
            value = careful.read(row, line, is_last=upcoming is end)
        if len(row) > width and layout.delimiter == "," and THOUSANDS.fullmatch(",".join(row[index : index + 2])):
            value = NOT_A_NUMBER  # Without quotes, 1,234 has fallen into two cells.
        if isinstance(value, Reason):
            if not account.add(value, [line]):
                careful.idle += [line] * (value.text in (_UNMEASURED.text, _OUTSIDE.text))
                continue
            value, row = math.nan, [] if careful.is_message(row) else row
        elif len(row) > width and is_failure(" ".join(row[width:])):
            value = math.nan if account.add(Reason(LOST, "a word of failure at the end", DELAY), [line]) else value
        delays.append(value)
        lines.append(line)
        for other, column in cells.items():
            column.append(intern(row[other].strip()) if other < len(row) else "")
        if read_time:
            try:
                seconds.append(read_time(row))
            except (IndexError, ValueError, OverflowError):
                seconds.append(math.nan)
    return np.frombuffer(delays), np.frombuffer(lines, np.int64), np.frombuffer(seconds)
