"""Split lines into cells.

The `csv` module does the splitting. Its sniffer does not choose the delimiter: it takes a decimal comma for one, and
a title above the header misleads it.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from aoi_env.base.errors import InputError
from aoi_env.traces.recording import UNITS
from aoi_env.traces.tables.cells import split_number

SPACES = " "
_CELL_LINES = 20  # A quote that is open for longer is a stray one.
_LAST_ROWS = 50  # So many tell the width of a table between spaces.
_UNIT = "|".join(sorted(UNITS, key=len, reverse=True))
# Between spaces, these are one cell: quoted text, a date with its time, a number or a name with its unit.
_CELL = re.compile(
    rf'"([^"]*)"|(\d\S*[-/.]\d+ \d\d?:\S+(?: [AP]M\b)?|\S*\d (?:{_UNIT})(?!\S)|[^\d\s]\S* [(\[]\w+[)\]]|[^ \t]+)'
)
_WORD_GAP = re.compile(r"(?<!\d)\u00a0|\u00a0(?!\d)")  # Between digits, a no-break space parts thousands.
_BETWEEN_NAMES = re.compile(r"\s{2,}|(?<=[)\]])\s+")  # Where the names in a header have spaces of their own.
_COMMA_NUMBER = re.compile(r"[-+]?\d+(?:\.\d{3})*,\d+(?:[eE][-+]?\d+)?[^\W\d]*")


def split_rows(head: list[str], lines: Iterable[str], decimal: str | None) -> tuple[Iterator[list[str]], str]:
    """One list of cells for each row, and the delimiter."""
    sample = [line for line in head if re.search(r"\d", line) and not line.lstrip().startswith("#")]
    sample = sample[len(sample) // 3 :]  # Titles and notes come first.
    delimiter = _delimiter(head, sample, decimal)
    if delimiter != SPACES:
        return _delimited(lines, delimiter), delimiter
    plain_from = len(head) if all(_cells(line) == line.split() for line in sample) else 0
    return _spaced(lines, plain_from, max(map(len, map(_cells, sample[-_LAST_ROWS:])), default=0)), SPACES


def _cells(line: str) -> list[str]:
    return [quoted or plain for quoted, plain in _CELL.findall(line if line.isascii() else _WORD_GAP.sub(" ", line))]


def _spaced(lines: Iterable[str], plain_from: int, width: int) -> Iterator[list[str]]:
    """Where the first rows need no joining of cells, the rest take the fast way."""
    for number, line in enumerate(lines):
        cells = line.split() if 0 < plain_from <= number else _cells(line)
        if len(cells) > width > 1 and not any(map(split_number, cells)):
            names = _BETWEEN_NAMES.split(line.strip())
            cells = names if len(names) == width else cells
        yield cells


def _with_closed_quotes(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Join the lines of a quoted cell. A stray quote would swallow the lines after it, so it is dropped."""
    mark = re.escape(delimiter)
    opens, closes = re.compile(rf'(^|{mark}) *"([^"]|"")*$'), re.compile(rf'([^"]|"")*" *({mark}|$)')
    held: list[str] = []
    for line in lines:
        is_odd = '"' in line and line.count('"') % 2 == 1
        if not (is_odd or held):
            yield line
        elif held and is_odd and closes.match(line):
            yield " ".join([*held, line])
            held = []
        elif not is_odd and len(held) < _CELL_LINES:
            held.append(line)
        else:
            yield from _unquoted(held)
            held = [line] if is_odd and opens.search(line) else []
            if not held:
                yield from _unquoted([line]) if is_odd else [line]
    yield from _unquoted(held)


def _unquoted(lines: list[str]) -> list[str]:
    return [line.replace('"', "") for line in lines[:1]] + lines[1:]


def _delimited(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(_with_closed_quotes(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; mend the quotes on or before it.") from None


def _delimiter(head: list[str], sample: list[str], decimal: str | None) -> str:
    if head and (declared := re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', head[0], re.IGNORECASE)):
        return declared[1]
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in sample]
    # Tabs at the ends of a line are layout, unless it has nothing else that parts its cells.
    unquoted = [line.strip() if " " in line.strip() else line.lstrip() for line in unquoted]
    for delimiter in ";|\t,":
        is_usual = 2 * sum(delimiter in line for line in unquoted) > len(sample)
        if rows := unquoted if is_usual else _rows_of_a_short_series(head, unquoted, delimiter):
            return SPACES if delimiter == "," and _commas_are_decimal(head, rows, decimal) else delimiter
    return SPACES


def _rows_of_a_short_series(head: list[str], sample: list[str], delimiter: str) -> list[str]:
    """Where most lines are one number: the first rows, if they have several, and stand under as many names."""
    if 2 * sum(bool(split_number(line.strip())) for line in sample) <= len(sample):
        return []
    rows = [row for row in head if delimiter in row and all(map(split_number, map(str.strip, row.split(delimiter))))]
    first = head.index(rows[0]) if rows else 0
    return rows if first and head[first - 1].count(delimiter) == rows[0].count(delimiter) else []


def _commas_are_decimal(head: list[str], sample: list[str], decimal: str | None) -> bool:
    """Whether lines like `12,5` hold one number rather than two."""
    tokens = [token for line in sample for token in line.split() if "," in token]
    if decimal == "." or not all(_COMMA_NUMBER.fullmatch(token) and split_number(token) for token in tokens):
        return False
    if decimal == ",":
        return True
    first = next(index for index, line in enumerate(head) if _COMMA_NUMBER.search(line))
    above = [line.strip() for line in head[:first] if line.strip() and not split_number(line.split()[0])]
    if above:
        return re.fullmatch(r"[^,]*,[^,]+", above[-1]) is None or above[-1].partition(",")[2].strip() in UNITS
    # Without a header, a first column that only counts upwards is a column of its own.
    firsts = [float(token.partition(",")[0].replace(".", "")) for token in tokens]
    return len(tokens) != len(sample) or len(firsts) < 3 or any(one >= later for one, later in pairwise(firsts))
