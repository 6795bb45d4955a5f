"""Find a table's header and its columns of numbers, from its first rows."""

import math
import re
from collections import Counter
from itertools import islice

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.traces.recording import MILLISECONDS_IN, SINCE_2001, UNITS, is_monotone, not_understood
from aoi_env.traces.tables.cells import is_blank, is_date, is_failure, is_no_reply, is_value, split_number
from aoi_env.traces.tables.dialect import SPACES, Rows, shown_mark, to_value
from aoi_env.traces.tables.names import STAMP, says_delay, unit_in, words_of

HEAD_ROWS = 1000  # So many tell the format and the layout.
_ONE_NAME = re.compile(r"[^\W\d]\S*( ?[(\[].*[)\]])?")  # Unlike a title, it has no spaces but before a unit.
RULE = re.compile(r"[-=_+| ]{5,}")  # A line drawn across the table.
LEAST_EPOCH = 1e8  # Seconds since 1970 have been above this since 1973,
_LEAST_MS_EPOCH = 1e11  # and no delay in any unit is above this.
_EPOCH_SPREAD = 1.2  # The times of one file lie within this factor.
_COUNTING = 0.7  # A counter, even one that starts again or that rows share, rises by 1 in this share of its moves.
_FEW = 3  # So many values, or rises, may be alike by chance.
_LONGEST_NAME = 4  # In words.
_RAGGED = 0.2  # A longer row widens the table if this share of the rows are as long.
_SETTLE = 'decimal = "." or "," (--decimal on the command line)'


class Column:
    """A column's name, its filled cells and the numbers among them; and what those suggest that it holds."""

    def __init__(self, index: int, name: str, cells: list[str], values: Floats) -> None:
        self.index, self.name, self.cells, self.values = index, name, cells, values
        self.label = name or str(index + 1)
        self.words = words_of(name)
        self.unit = unit_in(self.words)
        self.says_delay = says_delay(self.words)

        self.is_whole = len(values) > 0 and bool((np.isfinite(values) & (values == np.floor(values))).all())
        self.is_sorted = is_monotone(values, least_steps=2)
        self.holds_dates = 2 * sum(map(is_date, cells)) > len(cells)
        low, high = np.quantile(values if len(values) else [0], [0.1, 0.9], method="nearest").tolist()
        may_be_epochs = low > LEAST_EPOCH and high < _EPOCH_SPREAD * low  # Times since 1970.
        self.holds_epochs = may_be_epochs and (low > _LEAST_MS_EPOCH or self.is_sorted or not self.says_delay)
        self.is_timestamp = self.holds_dates or self.holds_epochs or (self.says(STAMP) and self.is_sorted)

    def says(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.search(self.words) for pattern in patterns)

    @property
    def clock_unit(self) -> str | None:
        """Dates are in seconds, and the size of a time since 1970 tells its unit."""
        if self.holds_epochs and not (self.unit and max(self.values) < SINCE_2001):
            power = round(math.log10(sorted(self.values)[len(self.values) // 2] / SINCE_2001) / 3)
            return dict(enumerate(MILLISECONDS_IN)).get(power, self.unit)
        return "s" if self.holds_dates else self.unit

    @property
    def may_be_measured(self) -> bool:
        """Not if it never varies, as a setting; or, without a unit, counts, or has but two values, as a size may."""
        distinct, steps = len(set(self.values)), np.diff(self.values)
        if distinct == 1 and len(self.values) >= _FEW and self.values[0] >= 0:
            return False
        is_counter = (steps == 1).sum() > max(_COUNTING * np.count_nonzero(steps), _FEW)
        has_two_values = distinct == 2 and len(self.values) > 2 * _FEW and not self.says_delay
        return bool(self.unit or not self.is_whole or self.cells[0][-1].isalpha()) or not (is_counter or has_two_values)


class Layout:
    """Where a table's data start, and its columns."""

    def __init__(self, all_rows: Rows, delimiter: str) -> None:
        self.all_rows, self.delimiter = all_rows, delimiter
        head, is_spaced = list(islice(all_rows(), HEAD_ROWS)), delimiter == SPACES
        rows = [_trimmed(row) for row in head]
        filled = [row for row in rows if any(map(is_value, row)) and not row[0].startswith("#")]
        if not filled:
            raise not_understood(f"it has no numbers that fill a cell by themselves, in its first {len(rows)} line(s)")
        # Between spaces, the words of an error message are no cells.
        filled = [row for row in filled if not (is_spaced and is_failure(" ".join(row)))] or filled
        body = filled[len(filled) // 3 :]  # Titles and notes come first.
        sizes = Counter(map(len, body))
        width = max(size for size, n in sizes.items() if n == max(sizes.values()) or n > _RAGGED * len(body))
        valued = _valued(body, width)

        self.start = _first_row(head, rows, valued, width, is_spaced)  # The first row of data.
        self.above = head[: self.start]
        self.names = names = _header(self.above, valued, width, is_spaced)  # Empty without a header.
        data = [row for row in rows[self.start :] if row and not row[0].startswith("#")]
        self.rows = len(data)  # Among the first rows only.

        # The last columns may be filled in a few rows only. The header tells that they are columns.
        width = max([width, *(len(r) for r in data if width < len(r) <= len(names) and any(map(is_value, r[width:])))])
        numeric = (row for row in data if all(is_value(row[i]) or is_blank(row[i]) for i in valued if i < len(row)))
        valued = sorted({*valued, *_valued(list(numeric), width)}) if len(valued) < width else valued
        if len(names) == width - 1 and [r[0] for r in data[:3]] == ["1", "2", "3"] and says_delay(words_of(names[0])):
            self.names = ["", *names]  # R writes no name for its row numbers.
        self.fields: list[Column] = []  # All columns. Those of text have no values.
        for index, name in enumerate(self.names + [""] * (width - len(self.names))):
            cells = [row[index] for row in data if index < len(row) and row[index]]
            values = [value for value in map(to_value, cells) if not math.isnan(value)] if index in valued else []
            self.fields.append(Column(index, name, cells, np.array(values)))
        # Those of numbers or dates. One named for delays counts even if empty, so that no other is chosen in its place.
        self.columns = [each for each in self.fields if each.index in valued or each.says_delay]

    def whole(self, column: Column, end: int | None = None) -> list[str]:
        """Its cell in each row from the start of the data. This reads the file once more."""
        rows = islice(self.all_rows(), self.start, end)
        return [row[column.index].strip() if column.index < len(row) else "" for row in rows]

    def decimal_of(self, column: Column, cells: list[str], may_ask: bool = True) -> str:
        """The only decimal mark that fits all `cells`, with numbers such as 1,234. Where both fit, it asks the user;
        but without `may_ask`, as for a column of counts, the numbers are taken to be whole."""
        numbers = [digits for digits, _ in filter(None, map(split_number, dict.fromkeys(cells)))]
        mark, other = ",." if any("," in number for number in numbers) else ".,"
        marked = [number for number in numbers if mark in number]
        if (shown := shown_mark(numbers)) or not marked or (mark, self.delimiter) == (".", ","):
            return shown or "."
        plain = {int(number) for number in numbers if number.isdigit()} - {0}
        elsewhere = shown_mark(cell for each in self.columns if not each.is_timestamp for cell in each.cells)
        # A spreadsheet uses semicolons where the comma is its decimal mark.
        is_usual = (mark == "." or self.delimiter == ";") and min(plain, default=0) < 2 * max(map(to_value, marked))
        if max(plain, default=0) >= 1000 or elsewhere == mark or (is_usual and not elsewhere):
            return mark
        # A format that keeps the last 0 of 1,050 as a decimal would not write 987 without any.
        has_last_zero = len(plain) > 1 and any(number.endswith("0") for number in marked)
        if not may_ask or (not is_usual and (elsewhere or has_last_zero)):
            return other
        either = f"{marked[0]} may be {marked[0].replace(mark, '')} or about {marked[0].split(mark)[0]}"
        raise InputError(f"column {column.label}: {either}; say which mark is the decimal one, with {_SETTLE}.")

    def header_doubt(self) -> str:
        """What to say if the header lacks names; or if it has too many, as where names with spaces are split."""
        last, width, is_spaced = self.above[-1] if self.above else [], len(self.fields), self.delimiter == SPACES
        are_names = (not is_spaced and " " not in "".join(last)) or says_delay(words_of(" ".join(last)))
        is_header = len(last) > 1 and not any(map(is_value, last)) and are_names
        names, cells = max(len(self.names), len(last) * is_header), sum(bool(field.cells) for field in self.fields)
        has_units = any(c.cells[0][-1].isalpha() for c in self.columns if len(c.values))  # They show which is which.
        is_long = is_spaced and names > cells and names >= width and not has_units
        how = f"{'more' if is_long else 'fewer'} names than it has columns ({names} for {cells if is_long else width})"
        text = f"its header has {how}, so a name may be over the wrong one. Give each column one name, without spaces"
        return text if is_long or 0 < names < width else ""


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _valued(rows: list[list[str]], width: int) -> list[int]:
    """The columns whose cells are mostly numbers or dates."""
    filled = ([row[i] for row in rows if i < len(row) and row[i]] for i in range(width))
    columns = ([cell for cell in cells if not (is_no_reply(cell) or is_failure(cell))] for cells in filled)
    return [index for index, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) > len(cells)]


def _first_row(head: list[list[str]], rows: list[list[str]], valued: list[int], width: int, is_spaced: bool) -> int:
    """Titles, settings and lists may stand above a table, and some of their lines look like data."""
    last = [row for row in rows if len(row) >= width][-_FEW:]
    dated = [index for index in valued if all(is_date(row[index]) for row in last)]

    def is_data(row: list[str]) -> bool:
        cells = [row[index] for index in valued if index < len(row) and row[index]] if width > 1 else row
        if not cells or row[0].startswith("#") or any(split_number(row[index]) for index in dated if index < len(row)):
            return False
        has_value = any(map(is_value, cells)) or (len(row) == width == 1 and not RULE.fullmatch(row[0]))
        return has_value and all(is_value(cell) or is_no_reply(cell) for cell in cells)

    def names_delays(cells: list[str]) -> bool:
        return any(says_delay(words) or unit_in(words) for words in map(words_of, cells))

    def is_error(row: list[str]) -> bool:
        """A header may have a word of failure too, but it has about one short name for each column."""
        are_short = all(len(cell.split()) <= _LONGEST_NAME for cell in row) and not any(map(is_value, row))
        may_be_header = are_short and (len(row) == width or 1 < len(row) <= (2 * width if is_spaced else math.inf))
        return bool(is_failure(" ".join(row))) and not (may_be_header or row[0].startswith("#"))

    start = next((index for index, row in enumerate(rows) if is_data(row) and len(head[index]) >= width), None)
    if start is None:
        raise not_understood("no column of numbers is found that runs through its rows")
    while start and (is_data(rows[start - 1]) or is_error(rows[start - 1])):
        start -= 1
    # A first row of data with a spoilt or missing cell is no header, if a real header stands above it.
    first = start
    while first and any(map(is_value, rows[first - 1])) and not rows[first - 1][0].startswith("#"):
        first -= 1
    if first and len(head[first - 1]) >= width > 1 and _header(head[first - 1 : first], valued, width, is_spaced):
        start = first
    header = _header(head[:start], valued, width, is_spaced)
    for index, row in enumerate(rows[start + 1 : len(rows) // 2 + 1], start + 1):
        is_header = len(row) == width > 1 and not (any(map(is_value, row)) or row == header or row[0].startswith("#"))
        if is_header and not names_delays(header) and (names_delays(row) or (index == start + 1 and not header)):
            return index + 1
    return start


def _header(above: list[list[str]], valued: list[int], width: int, is_spaced: bool) -> list[str]:
    """The last row of words that has a name for each column of numbers, or for all columns but one."""
    rows: list[list[str]] = [[], []]
    for cells in above:
        row = _trimmed(cells)
        if row and row[0].startswith("#"):
            row = row[1:] if row[0] == "#" and len(row) > width else [row[0].lstrip("# ") or "number", *row[1:]]
        row = [" ".join(row)] if width == 1 and is_spaced and row else row
        lacks_one = len(row) == width - 1 and not is_spaced
        is_plainly_names = all(map(_ONE_NAME.fullmatch, row)) or len(cells) > len(row) > 1
        is_wide_enough = len(row) > valued[-1] or (lacks_one and is_plainly_names)
        if is_wide_enough and any(map(str.isalpha, "".join(row))) and not row[0].lower().startswith("sep="):
            rows.append(row)
    *_, names, last = rows
    units = [cell if cell.strip("()[]").lower() in UNITS else "" for cell in last]
    if names and (last.count("-") > 1 or set(last) <= {*units, "", "-"}):
        pairs = zip(names, units + [""] * len(names), strict=False)
        return [name if unit_in(words_of(name)) else f"{name} {unit}".strip() for name, unit in pairs]
    return last
