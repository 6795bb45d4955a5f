"""Find a table's header and its columns of numbers, from its first rows."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.recording import UNITS, is_monotone
from aoi_env.traces.tables.cells import is_blank, is_date, is_no_reply, is_value, split_number, to_float

_DELAY = re.compile(
    r"delay|rtt|laten|\bping|\bowd\b|round ?trip|\blag\b|verzog|laufzeit|retard|delai|gecikme|задерж"
    r"|延迟|时延|延时|延遲|遅延|往返|" + unicodedata.normalize("NFKD", "지연")
)
NOT_DELAY = re.compile(r"jitter|\b(id|no|nr|num|number|seq|sequence|index|count|loss|std|var|size|bytes|ttl|port)\b")
STAMP = re.compile(r"stamp|epoch|\bdate|\bts\b|\b(pub|sub|send|sent|recv|tx|rx|start|end|unix) (time|at)\b")
_ONE_NAME = re.compile(r"[^\W\d]\S*( ?[(\[].*[)\]])?")  # Unlike a title, it has no spaces but before a unit.
LEAST_EPOCH = 1e8  # Seconds since 1970 have been above this since 1973,
_LEAST_MS_EPOCH = 1e11  # and no delay in any unit is above this.
_EPOCH_SPREAD = 1.2  # The times of one file lie within this factor.
_RAGGED = 0.2  # A longer row widens the table if this share of the rows are as long.


@dataclass(frozen=True)
class Column:
    index: int
    name: str | None
    cells: list[str]
    values: list[float]

    @property
    def label(self) -> str:
        return self.name or str(self.index + 1)

    @cached_property
    def words(self) -> str:
        return words_of(self.name or "")

    @property
    def unit(self) -> str | None:
        return next((UNITS[word] for word in reversed(self.words.split()) if word in UNITS), None)

    @cached_property
    def holds_dates(self) -> bool:
        return 2 * sum(map(is_date, self.cells)) > len(self.cells)

    @cached_property
    def holds_epochs(self) -> bool:
        low, high = np.quantile(self.values or [0], [0.1, 0.9], method="nearest")
        may_be = low > LEAST_EPOCH and high < _EPOCH_SPREAD * low
        return bool(may_be and (low > _LEAST_MS_EPOCH or self.is_sorted or not self.says_delay))

    @cached_property
    def is_sorted(self) -> bool:
        return is_monotone(self.values, least_steps=2)

    @property
    def says_delay(self) -> bool:
        return bool(_DELAY.search(self.words)) and not (NOT_DELAY.search(self.words) or STAMP.search(self.words))

    @property
    def is_timestamp(self) -> bool:
        return self.holds_dates or self.holds_epochs or (bool(STAMP.search(self.words)) and self.is_sorted)


@dataclass(frozen=True)
class Layout:
    start: int  # The first row of data.
    width: int
    columns: list[Column]
    names: list[str]  # Of all columns, those of text too; empty without a header.
    rows: int  # Of data, among the first rows.


def fold(name: str, keep_spaces: bool = False) -> str:
    letters = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return letters if keep_spaces else re.sub(r"[\s_-]+", "", letters)


def words_of(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", fold(spaced, keep_spaces=True)))


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def to_values(cells: list[str]) -> list[float]:
    values = []
    for number in filter(None, map(split_number, cells)):
        try:
            values.append(to_float(number[0], "," if number[0].rfind(",") > number[0].rfind(".") else "."))
        except ValueError:
            continue
    return values


def _valued(rows: list[list[str]], width: int) -> list[int]:
    """The columns whose cells are mostly numbers or dates."""
    indices = []
    for index in range(width):
        cells = [row[index] for row in rows if index < len(row) and row[index] and not is_no_reply(row[index])]
        if 2 * sum(map(is_value, cells)) > len(cells):
            indices.append(index)
    return indices


def find_layout(head: list[list[str]], is_spaced: bool) -> Layout:
    rows = [_trimmed(row) for row in head]
    filled = [row for row in rows if any(map(is_value, row)) and not row[0].startswith("#")]
    if not filled:
        raise InputError(f"no numbers in the first {len(rows)} line(s); give ping output, or a table of delays.")
    body = filled[len(filled) // 3 :]  # Titles and notes come first.
    sizes = Counter(map(len, body))
    width = max(size for size, count in sizes.items() if count == max(sizes.values()) or count > _RAGGED * len(body))
    valued = _valued(body, width)

    def is_data(row: list[str]) -> bool:
        cells = [row[index] for index in valued if index < len(row) and row[index]] if width > 1 else row
        if not cells or row[0].startswith("#") or not all(is_value(cell) or is_no_reply(cell) for cell in cells):
            return False
        return any(map(is_value, cells)) or (len(row) == width == 1 and not is_rule(row))

    start = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise InputError("no column holds numbers; give ping output, or a table of delays.")
    # A first row of data with one spoilt or missing cell is no header, if a real header stands above it.
    first = start
    while first and not "".join(rows[first - 1]).startswith("#") and _is_spoilt(rows[first - 1], valued):
        first -= 1
    if first and len(head[first - 1]) >= width > 1 and _header(head[first - 1 : first], valued, width, is_spaced):
        start = first
    # A series that ends early is only in the first rows. The header tells that it is a column.
    if len(rows[start]) > width and len(_header(head[:start], valued, len(rows[start]), is_spaced)) >= len(rows[start]):
        width = len(rows[start])
    names = _header(head[:start], valued, width, is_spaced)
    if not names and start + 1 < len(rows) and not is_data(rows[start + 1]) and len(rows[start + 1]) == width > 1:
        names, start = rows[start + 1], start + 2  # The first row was a title that looks like data, such as a date.
    data = [row for row in rows[start:] if row and not row[0].startswith("#")]
    if len(valued) < width:
        valued = sorted({*valued, *_valued(list(filter(is_data, data)), width)})
    if len(names) == width - 1 and [row[0] for row in data[:3]] == ["1", "2", "3"] and _is_named_delay(names[0]):
        names = ["", *names]  # R writes no name for its row numbers.
    columns = []
    # A column named for delays is kept even with none in it, so that the choice is not left to some other column.
    for index, name in enumerate(names + [""] * (width - len(names))):
        if index in valued or _is_named_delay(name):
            cells = [row[index] for row in data if index < len(row) and row[index] and index in valued]
            columns.append(Column(index, name or None, cells, to_values(cells)))
    return Layout(start, max(width, len(names)), columns, names, len(data))


def is_rule(row: list[str]) -> bool:
    """Whether it is a line drawn across the table."""
    return re.fullmatch(r"[-=_+| ]{5,}", "".join(row)) is not None


def _is_named_delay(name: str) -> bool:
    return Column(0, name, [], []).says_delay


def _is_spoilt(row: list[str], valued: list[int]) -> bool:
    """Whether a row may be data with a bad or a missing cell: at most half of its cells for values have words."""
    bad = sum(index < len(row) and not (is_value(row[index]) or is_blank(row[index])) for index in valued)
    return any(map(is_value, row)) and 2 * bad <= len(valued)


def _header(above: list[list[str]], valued: list[int], width: int, is_spaced: bool) -> list[str]:
    """The last row of words that has a name for each column of numbers, or for all columns but one."""
    rows = []
    for cells in above:
        row = _trimmed(cells)
        if row and row[0].startswith("#"):
            row = row[1:] if row[0] == "#" and len(row) > width else [row[0].lstrip("# ") or "number", *row[1:]]
        if width == 1 and row:
            row = [" ".join(row)]
        lacks_one = len(row) == width - 1 and not is_spaced
        is_plainly_names = all(map(_ONE_NAME.fullmatch, row)) or len(cells) > len(row) > 1
        is_wide_enough = len(row) > valued[-1] or (lacks_one and is_plainly_names)
        if is_wide_enough and any(map(str.isalpha, "".join(row))) and not row[0].lower().startswith("sep="):
            rows.append(row)
    if len(rows) < 2:
        return rows[0] if rows else []
    *_, names, last = rows
    if all(cell.strip("()[]").lower() in (*UNITS, "", "-") for cell in last):
        units = zip(names, last + [""] * len(names), strict=False)
        return [name if Column(0, name, [], []).unit else f"{name} {unit}".strip() for name, unit in units]
    return last
