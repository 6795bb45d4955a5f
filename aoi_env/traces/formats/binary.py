"""Tables that are not text: xlsx workbooks, and NumPy's .npy arrays. Nothing is ever unpickled."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.account import LOST, Account, Reason
from aoi_env.traces.formats.lines import read_lines
from aoi_env.traces.recording import MAX_SAMPLES, Options, Recording, Several
from aoi_env.traces.tables.cells import split_number
from aoi_env.traces.tables.columns import HEAD_ROWS, LEAST_EPOCH
from aoi_env.traces.tables.table import read_table, with_marked_loss

MAX_UNPACKED_BYTES = 1 << 30
_MAX_LOADED_BYTES = 64 << 20  # Sheets are streamed, but every other part is read into memory whole.
_STREAMED = ("worksheets/", "media/")
_EXCEL_ROWS, _MAX_COLUMNS = 1 << 20, 1024
_MAX_ARRAY_COLUMNS = 64  # A wider array has its probes along the rows, or is no table.
_NUMBERS = re.compile(r"\d[ ,;\t|]+[\d.]+($|[ ,;\t|])")


def read_workbook(path: Path, options: Options) -> Recording:
    """The one sheet that has delays. Where several do, `column` names it, as in "Sheet2!rtt"."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
        if all(part.filename.endswith(".npy") for part in parts):
            raise InputError("this is an .npz archive; save the one array of delays with numpy.save.")
        loaded = sum(part.file_size for part in parts if not any(name in part.filename for name in _STREAMED))
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES or loaded > _MAX_LOADED_BYTES:
            raise InputError("the workbook unpacks past the limit (1 GiB, and 64 MiB of text); save the sheet as CSV.")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and the like, not values.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return _choose_sheet(book.worksheets, options)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise.
        raise InputError(f"this is no xlsx workbook, or is cut off ({error}); save it again as xlsx or CSV.") from None


def _choose_sheet(sheets: list[Any], options: Options) -> Recording:
    title, mark, name = str(options.column or "").partition("!")
    if chosen := [sheet for sheet in sheets if mark and sheet.title.casefold() == title.casefold()]:
        sheets, options = chosen, options.model_copy(update={"column": name or None})
    recordings, errors = {}, {}
    for sheet in sheets:
        try:
            recordings[sheet.title] = _read_sheet(sheet, options)
        except InputError as error:
            errors[sheet.title] = error
    # A note such as "Version 2" on another sheet is no rival to a table.
    tables = {title: recording for title, recording in recordings.items() if len(recording.delays) > 2}
    if not tables and len(wide := [error for error in errors.values() if isinstance(error, Several)]) == 1:
        raise wide[0]
    if not recordings:
        reasons = [f"sheet {title}: {error}" for title, error in errors.items()]
        raise InputError(" ".join(reasons[:3]) or "the workbook has no sheets; save it again.")
    if len(rivals := tables or recordings) > 1:
        raise Several("several sheets hold numbers.", "column", [f"{title}!{rivals[title].column}" for title in rivals])
    return next(iter(rivals.values()))


def _is_whole_line(cells: list[str]) -> bool:
    """Whether a row's filled cells are one line of text. A workbook's own numbers never have a comma."""
    if any(split_number(cell.strip()) and "," not in cell for cell in cells):
        return False
    return len(cells) == 1 or bool(_NUMBERS.search(cells[0]) and not split_number(cells[0]))


def _read_sheet(sheet: Any, options: Options) -> Recording:
    """Text that was pasted into one column is read as text."""
    width = min(sheet.max_column or 0, _MAX_COLUMNS)
    sheet.reset_dimensions()  # Some programs record a wrong size.
    filled = [cells for row in islice(_rows(sheet, width), HEAD_ROWS) if (cells := list(filter(None, row)))]
    is_split = sum(len(cells) > 1 and all(map(split_number, cells)) for cells in filled) > 1
    if 2 * sum(map(_is_whole_line, filled)) > len(filled) and not is_split:
        return read_lines([next(filter(None, row), "") for row in _rows(sheet, width)], options)
    return read_table(lambda: _rows(sheet, width), ",", options)


def _rows(sheet: Any, width: int) -> Iterator[list[str]]:
    for row in islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS):
        cells = [_as_text(value) for value in row[:_MAX_COLUMNS]]
        yield cells + [""] * (width - len(cells))


def read_array(path: Path, options: Options) -> Recording:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # Damage shows as any of several errors, from numpy, ast and tokenize.
        raise InputError(f"this .npy file is damaged, or holds Python objects ({error}); save plain numbers.") from None
    array = np.atleast_1d(array.squeeze())
    if array.dtype.kind not in "iuf" and not array.dtype.names:
        raise InputError(f"this .npy file holds {array.dtype}; it must hold numbers.")
    most_axes = 1 if array.dtype.names else 2
    if array.ndim > most_axes or array.size > MAX_SAMPLES or min(array.shape[1:] or [0]) > _MAX_ARRAY_COLUMNS:
        raise InputError(f"this .npy file has shape {array.shape}; save a row for each probe, {MAX_SAMPLES:,} at most.")
    # A float32 holds 3.3 as 3.2999999523, which would hide the step to which it was rounded.
    values = array.astype(str).astype(float) if array.dtype.kind == "f" and array.itemsize < 8 else array
    header = [list(array.dtype.names)] if array.dtype.names else []
    if header or array.ndim > 1 or (len(array) and values.min() > LEAST_EPOCH and (np.diff(values) >= 0).all()):
        rows = (values if header else values.reshape(len(array), -1)).tolist()
        return read_table(lambda: chain(header, ([*map(_as_text, row)] for row in rows)), ",", options)
    account, places = Account(options.unclear), np.arange(len(values)) + 1
    account.add(Reason(LOST, "nan"), places[np.isnan(values)])
    delays = with_marked_loss(np.array(values, dtype=float), places, account, options.lost)
    account.quote(map(str, values))
    return Recording(delays, account=account)


def _as_text(value: object) -> str:
    """A value from a workbook or an array, as a text file would have it."""
    # With an exponent, the point cannot be taken for a mark of thousands.
    return f"{value:.15e}" if isinstance(value, float) else "" if value is None else str(value)
