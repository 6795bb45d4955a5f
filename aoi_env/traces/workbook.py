"""Delays from an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

from aoi_env.base.errors import InputError
from aoi_env.traces.recording import Recording
from aoi_env.traces.table import read_table

MAX_UNPACKED_BYTES = 1 << 30
_MAX_LOADED_BYTES = 64 << 20  # Sheets are streamed, but every other part is read into memory whole.
_EXCEL_ROWS, _MAX_COLUMNS = 1 << 20, 1024


def read_workbook(path: Path, column: str | int | None, decimal: str | None) -> Recording:
    """The one sheet that has delays. Where several do, `column` names it, as in "Sheet2!rtt"."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
        loaded = sum(
            part.file_size for part in parts if not ("worksheets/" in part.filename or "media/" in part.filename)
        )
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES or loaded > _MAX_LOADED_BYTES:
            raise InputError("the workbook unpacks past the limit (1 GiB, and 64 MiB of text); save the sheet as CSV.")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and the like, not values.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return _choose_sheet(book.worksheets, column, decimal)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise.
        raise InputError(f"this is not a readable xlsx workbook ({error}); save it again as xlsx or CSV.") from None


def _choose_sheet(sheets: list[Any], column: str | int | None, decimal: str | None) -> Recording:
    title, _, name = str(column or "").partition("!")
    if chosen := [sheet for sheet in sheets if "!" in str(column) and sheet.title.casefold() == title.casefold()]:
        sheets, column = chosen, name or None
    found, errors = {}, []
    for sheet in sheets:
        try:
            found[sheet.title] = read_table(_rows(sheet), column, decimal, ",")
        except InputError as error:
            errors.append(f"sheet {sheet.title}: {error}")
    if not found:
        raise InputError(" ".join(errors[:3]) or "the workbook has no sheets; save it again.")
    # A note such as "Version 2" on another sheet is no rival to a table.
    found = {title: each for title, each in found.items() if len(each.delays) > 2} or found
    if len(found) > 1:
        choices = ", ".join(f"{title}!{each.column}" for title, each in found.items())
        raise InputError(f"several sheets hold numbers. The choices are {choices}; name one as the column.")
    return next(iter(found.values()))


def _rows(sheet: Any) -> Iterator[list[str]]:
    width = min(sheet.max_column or 0, _MAX_COLUMNS)
    sheet.reset_dimensions()  # Some programs record a wrong size.
    for row in islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS):
        cells = [_text(value) for value in row[:_MAX_COLUMNS]]
        yield cells + [""] * (width - len(cells))


def _text(value: object) -> str:
    if isinstance(value, date):
        return value.isoformat()
    # With an exponent, the point cannot be taken for a mark of thousands.
    return f"{value:.15e}" if isinstance(value, float) else "" if value is None else str(value)
