"""A table's delimiter, which splits its lines into cells, and how its numbers are read.

The `csv` module does the splitting. Its sniffer does not choose the delimiter: it takes a decimal comma for one, and
a title above the header misleads it.
"""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise

from aoi_env.base.errors import InputError
from aoi_env.traces.recording import UNITS
from aoi_env.traces.tables.cells import GROUPED, is_failure, split_number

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
THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?[^\W\d]*")
Rows = Callable[[], Iterator[list[str]]]  # Each call starts from the first row.


def split_rows(head: list[str], lines: Iterable[str], decimal: str | None) -> tuple[Rows, str]:
    """One list of cells for each line, and the delimiter."""
    sample = [line for line in head if re.search(r"\d", line) and not line.lstrip().startswith("#")]
    sample = [line for line in sample if not is_failure(line)] or sample
    sample = sample[len(sample) // 3 :]  # Titles and notes come first.
    delimiter = _delimiter(head, sample, decimal)
    if delimiter != SPACES:
        return lambda: _delimited(lines, delimiter), delimiter
    plain_from = len(head) if all(_cells(line) == line.split() for line in sample) else 0
    width = max(map(len, map(_cells, sample[-_LAST_ROWS:])), default=0)
    return lambda: _spaced(lines, plain_from, width), SPACES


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
    mark, source = re.escape(delimiter), iter(lines)
    opens, closes = re.compile(rf'(^|{mark}) *"([^"]|"")*$'), re.compile(rf'([^"]|"")*" *({mark}|$)')
    ahead: list[str] = []
    while (line := ahead.pop(0) if ahead else next(source, None)) is not None:
        if '"' in line and line.count('"') % 2:
            ahead += islice(source, _CELL_LINES - len(ahead))
            end = next((number for number, later in enumerate(ahead, 1) if later.count('"') % 2), 0)
            if end and opens.search(line) and closes.match(ahead[end - 1]):
                line, ahead[:end] = " ".join([line, *ahead[:end]]), [""] * end  # Empty rows keep the lines' numbers.
            else:
                line = line.replace('"', "")
        yield line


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
        # Of two series side by side, one may soon end. Then only the header and the first rows have the delimiter.
        has_names = head[1:] and head[0][:1].isalpha() and head[0].count(delimiter) == head[1].count(delimiter) > 0
        is_short = has_names and all(split_number(cell.strip()) for cell in [*head[1].split(delimiter), *sample[-1:]])
        if is_short or 2 * sum(delimiter in line for line in unquoted) > len(sample):
            rows = head[1:2] if is_short else unquoted
            return SPACES if delimiter == "," and _commas_are_in_numbers(head, rows, decimal) else delimiter
    return SPACES


def _commas_are_in_numbers(head: list[str], sample: list[str], decimal: str | None) -> bool:
    """Whether lines like `12,5` or `1,234.5` hold one number rather than two."""
    tokens = [token for line in sample for token in line.split() if "," in token]
    are_decimal = decimal != "." and all(_COMMA_NUMBER.fullmatch(token) and split_number(token) for token in tokens)
    if decimal == "," or not (are_decimal or all(map(THOUSANDS.fullmatch, tokens))):
        return are_decimal
    first = next(index for index, line in enumerate(head) if _COMMA_NUMBER.search(line))
    above = [line.strip() for line in head[:first] if line.strip() and not split_number(line.split()[0])]
    if above:
        return re.fullmatch(r".*,[^,]+", above[-1]) is None or above[-1].partition(",")[2].strip() in UNITS
    if not (are_decimal or len(tokens) < len(sample)):
        return False
    # Without a header, a first column that only counts upwards is a column of its own.
    firsts = [float(token.partition(",")[0].replace(".", "")) for token in tokens]
    return len(tokens) != len(sample) or len(firsts) < 3 or any(one >= later for one, later in pairwise(firsts))


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if one of these numbers can be read in one way only, as 12,5 and 1,234,567 can."""
    numbers = [digits for digits, _ in filter(None, map(split_number, cells))]
    for mark, other in (",.", ".,"):
        last = [number for number in numbers if number.count(mark) == 1 and number.find(mark) > number.rfind(other)]
        if not all(map(GROUPED[mark].fullmatch, last)):
            return mark
    return next((other for mark, other in (",.", ".,") if any(number.count(mark) > 1 for number in numbers)), None)


def plain_number(number: str, decimal: str | None) -> str:
    """`split_number`'s digits as Python writes them, if they fit the decimal mark."""
    mark, group = (",", ".") if decimal == "," else (".", ",")
    is_grouped = GROUPED[group].fullmatch(number.partition(mark)[0])
    return (number.replace(group, "") if is_grouped else number).replace(",", ".")


def to_value(cell: str, decimal: str | None = None) -> float:
    """NaN if it is no number. Unless `decimal` is given, the last mark is the decimal one."""
    digits, _ = split_number(cell) or ("nan", None)
    try:
        return float(plain_number(digits, decimal or ("," if digits.rfind(",") > digits.rfind(".") else ".")))
    except ValueError:
        return math.nan
