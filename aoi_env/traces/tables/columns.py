"""Find a table's header and its columns of numbers, from its first rows."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.tables.cells import UNITS, is_date, is_no_reply, split_number, to_float

_DELAY = re.compile(
    r"delay|rtt|laten|\bping|\bowd\b|round ?trip|\blag\b|verzog|laufzeit|retard|delai|gecikme|задерж"
    r"|延迟|时延|延时|延遲|遅延|往返|" + unicodedata.normalize("NFKD", "지연")
)
NOT_DELAY = re.compile(r"jitter|\b(id|no|nr|num|number|seq|sequence|index|count|loss|std|var|size|bytes|ttl|port)\b")
STAMP = re.compile(r"stamp|epoch|\bdate|\bts\b|\b(pub|sub|send|sent|recv|tx|rx|start|end|unix) (time|at)\b")


@dataclass(frozen=True)
class Column:
    index: int
    name: str | None
    cells: list[str]
    values: list[float]

    @property
    def label(self) -> str:
        return self.name or str(self.index + 1)

    @property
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
        return bool(low > 1e8 and high < 1.2 * low and (low > 1e11 or self.is_sorted or not self.says_delay))

    @property
    def is_sorted(self) -> bool:
        steps = np.diff(np.clip(self.values, -1e300, 1e300))
        rising, falling = (steps > 0).sum(), (steps < 0).sum()
        return bool(max(rising, falling) >= 2 and min(rising, falling) <= max(rising, falling) // 20)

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


def fold(name: str, keep_spaces: bool = False) -> str:
    letters = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return letters if keep_spaces else re.sub(r"[\s_-]+", "", letters)


def words_of(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", fold(spaced, keep_spaces=True)))


def _is_value(cell: str) -> bool:
    return split_number(cell) is not None or is_date(cell)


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


def find_layout(head: list[list[str]]) -> Layout:
    rows = [_trimmed(row) for row in head]
    filled = [row for row in rows if any(map(_is_value, row)) and not row[0].startswith("#")]
    if not filled:
        raise InputError(f"no numbers in the first {len(rows)} line(s); give ping output, or a table of delays.")
    body = filled[len(filled) // 3 :]
    sizes = Counter(map(len, body)).most_common()
    width = max([sizes[0][0], *(size for size, count in sizes if 5 * count > len(body))])
    valued = []
    for index in range(width):
        cells = [row[index] for row in body if index < len(row) and row[index] and not is_no_reply(row[index])]
        if 2 * sum(map(_is_value, cells)) > len(cells):
            valued.append(index)

    def is_data(row: list[str]) -> bool:
        cells = [row[index] for index in valued if index < len(row) and row[index]]
        if not cells or row[0].startswith("#") or not all(_is_value(cell) or is_no_reply(cell) for cell in cells):
            return False
        return len(row) == 1 if width == 1 else any(map(_is_value, cells))

    start = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise InputError("no column holds numbers; give ping output, or a table of delays.")
    # A first row of data with one spoilt cell is no header, if a real header stands above it.
    first = start
    while first and not "".join(rows[first - 1]).startswith("#") and _has_values(rows[first - 1], valued):
        first -= 1
    if first and len(rows[first - 1]) >= width > 1 and _header(rows[first - 1 : first], valued, width):
        start = first
    names = _header(rows[:start], valued, width)
    if not names and start + 1 < len(rows) and not is_data(rows[start + 1]) and len(rows[start + 1]) == width > 1:
        names, start = rows[start + 1], start + 2  # The first row was a title that looks like data, such as a date.
    columns = []
    for index in valued:
        cells = [row[index] for row in rows[start:] if index < len(row) and row[index] and not row[0].startswith("#")]
        columns.append(Column(index, names[index] or None if index < len(names) else None, cells, to_values(cells)))
    # A column named for delays, with none in it, must not leave the choice to some other column.
    blank = [Column(index, name, [], []) for index, name in enumerate(names) if index not in valued]
    columns += [each for each in blank if each.says_delay and not any(other.says_delay for other in columns)]
    return Layout(start, max(width, len(names)), columns, names)


def _has_values(row: list[str], valued: list[int]) -> bool:
    return 2 * sum(_is_value(row[index]) for index in valued if index < len(row)) >= len(valued)


def _header(above: list[list[str]], valued: list[int], width: int) -> list[str]:
    rows = []
    for row in above:
        if row and row[0].startswith("#"):
            row = row[1:] if row[0] == "#" and len(row) > width else [row[0].lstrip("# ") or "number", *row[1:]]
        if width == 1 and row:
            row = [" ".join(row)]
        if len(row) > valued[-1] and any(map(str.isalpha, "".join(row))) and not row[0].lower().startswith("sep="):
            rows.append(row)
    if len(rows) > 1 and all(cell.strip("()[]").lower() in (*UNITS, "", "-") for cell in rows[-1]):
        return [f"{name} {unit}".strip() for name, unit in zip(rows[-2], rows[-1] + [""] * len(rows[-2]), strict=False)]
    return rows[-1] if rows else []
