"""One entry for every kind of trace file: ping output, a text table, or a workbook."""

import re
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from aoi_env.base.errors import InputError
from aoi_env.base.files import check_file, detect_encoding
from aoi_env.traces.dialect import split_rows
from aoi_env.traces.ping import is_ping, read_ping
from aoi_env.traces.recording import MAX_SAMPLES, Recording
from aoi_env.traces.table import HEAD_ROWS, read_table
from aoi_env.traces.workbook import read_workbook

MAX_BYTES = 2 << 30
MAX_LINE = 1 << 16
_CHUNK = 1 << 20
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")  # Left by a terminal that coloured the output.


def read_trace(path: Path, column: str | int | None = None, decimal: str | None = None) -> Recording:
    """The probes in a file. `column` is a name in any letter case, or a number from 1; `decimal` is "." or ","."""
    check_file(path, MAX_BYTES)
    try:
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal is {decimal!r}; it must be "." or ",".')
        with path.open("rb") as file:
            is_zip = file.read(4) == b"PK\x03\x04"
        if is_zip and not zipfile.is_zipfile(path):
            raise InputError("the workbook is cut off; copy it again.")
        recording = read_workbook(path, column, decimal) if is_zip else _read_text(path, column, decimal)
        if not len(recording.delivered):
            raise InputError(f"none of its {len(recording.delays)} probes has a delay; check the file and the column.")
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    return recording


def _read_text(path: Path, column: str | int | None, decimal: str | None) -> Recording:
    encoding = detect_encoding(path)
    _check_length(path)
    lines = chain.from_iterable(_batches(path, encoding))
    head = list(islice(lines, HEAD_ROWS))
    if is_ping(head):
        return read_ping(chain(head, lines))
    rows, delimiter = split_rows(head, chain(head, lines), decimal)
    return read_table(rows, column, decimal, delimiter)


def _check_length(path: Path) -> None:
    """Counting lines is a hundred times faster than parsing them, so a file past the limit is refused first."""
    count = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            count += max(chunk.count(b"\n"), chunk.count(b"\r"))
            if count > MAX_SAMPLES:
                raise InputError(f"it has more than {MAX_SAMPLES:,} lines, which is the limit; use a part of it.")


def _batches(path: Path, encoding: str) -> Iterator[list[str]]:
    rest, count = "", 0
    with path.open(encoding=encoding, errors="replace") as file:
        while chunk := file.read(_CHUNK):
            text = rest + chunk
            text = _COLOUR.sub("", text) if "\x1b" in text else text
            lines = text.replace("\0", "").replace("\ufeff", "").replace("\x1a", "").split("\n")
            if max(map(len, lines)) > MAX_LINE:
                number = count + 1 + next(index for index, line in enumerate(lines) if len(line) > MAX_LINE)
                raise InputError(f"line {number} is longer than {MAX_LINE} characters; put one probe on each line.")
            rest = lines.pop()
            count += len(lines)
            yield lines
    yield [rest] if rest else []
