"""From a table's rows to a recording."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.traces.account import HEADING, LOST, SKIPPED, Account, Reason
from aoi_env.traces.probes import counter_column, with_gaps
from aoi_env.traces.recording import Options, Recording
from aoi_env.traces.tables.cells import is_value
from aoi_env.traces.tables.choice import choose_columns
from aoi_env.traces.tables.columns import Layout
from aoi_env.traces.tables.dialect import SPACES, Rows, shown_mark, to_value
from aoi_env.traces.tables.labels import Cells, find_links, mark_flagged, telling_columns
from aoi_env.traces.tables.laws import read_law
from aoi_env.traces.tables.rows import Delays, read_rows
from aoi_env.traces.text import Text

_MOST_CODES = 3  # A program may have so many negative codes for its errors.
_POINTS = 'its points are taken as decimal marks; if they part thousands, set decimal = "," (--decimal ,)'


def _plain(text: Text, layout: Layout) -> Floats | None:
    """All the rows at once, if they hold nothing but numbers. numpy's parser is many times faster than ours."""
    mark, code = None if layout.delimiter == SPACES else layout.delimiter, text.encoding
    with suppress(ValueError), warnings.catch_warnings(action="ignore"), text.path.open(encoding=code) as file:
        # Given a name, numpy reads in large blocks, but also unpacks by the name's ending.
        source = file if text.path.suffix in (".gz", ".bz2", ".xz", ".lzma") else text.path.resolve()
        table = np.loadtxt(source, comments=None, delimiter=mark, skiprows=layout.start, encoding=code, ndmin=2)
        return table if table.shape == (text.count - layout.start, len(layout.fields)) else None
    return None


def read_table(rows: Rows, delimiter: str, options: Options, lines: Iterable[str] = ()) -> Recording:
    """`lines` are the rows as the file has them, if it is text."""
    layout = Layout(rows, delimiter)
    table = _plain(lines, layout) if isinstance(lines, Text) and options.decimal != "," else None
    misfit = layout.header_doubt()
    try:
        recording = read_law(layout, table, options) or _samples(layout, table, options)
    except InputError as error:
        error.args = (f"{misfit}. As it is, {error}",) if misfit else error.args
        raise
    for line, row in enumerate(layout.above, 1):
        recording.account.add(Reason(SKIPPED, "above the table") if any(map(is_value, row)) else HEADING, [line])
    recording.account.quote(lines or map(",".join, rows()))
    return replace(recording, notes=(*[misfit] * bool(misfit), *recording.notes))


def _samples(layout: Layout, table: Floats | None, options: Options) -> Recording:
    choice, account = choose_columns(layout, options.column), Account(options.unclear)
    careful = Delays(layout, choice, options.decimal)
    used = {column.index for column in (choice.delay, choice.sent, *choice.clock) if column}
    counter = counter_column([column for column in layout.columns if column.index not in used])
    telling = telling_columns(layout, used | {counter.index} if counter else used)
    cells: Cells = {}
    if table is not None and _is_plain(table, careful, telling):
        values, lines = table[:, choice.delay.index], np.arange(len(table)) + layout.start + 1
        times = reduce(np.add, [table[:, index] * unit for index, unit in choice.clock_terms()] or [np.empty(0)])
        numbers = table[:, counter.index] if counter else np.empty(0)
    else:
        cells = {index: [] for index in (*telling, *([counter.index] if counter else []))}
        values, lines, times = read_rows(careful, cells, account)
        numbers = _counted(cells.pop(counter.index)) if counter else np.empty(0)
        if counter and (np.diff(numbers) > 1).any() and (np.diff(lines) > 1).any():
            # A row that was skipped was not lost, so its number leaves no gap.
            numbers -= np.searchsorted(np.setdiff1d(_counted(layout.whole(counter)), numbers), numbers)
    delays = with_marked_loss(values, lines, account, options.lost)
    for index, texts in cells.items():
        mark_flagged(layout.fields[index], texts, delays, layout.fields[index] in careful.flags, lines, account)
    ticks = np.arange(len(lines), dtype=float) + np.searchsorted(careful.idle, lines) if careful.idle else None
    recording = Recording(delays, account=account, links=find_links(layout, cells, delays, choice.delay), ticks=ticks)
    recording = with_gaps(recording, times, counter, numbers) if counter else recording.timed(times)
    is_open = not (options.decimal or any(shown_mark(c.cells) for c in layout.columns if not c.holds_dates))
    doubt = [_POINTS] if is_open and layout.delimiter == ";" and "." in "".join(choice.delay.cells) else []
    return replace(recording, unit=careful.unit, column=choice.label, notes=(*choice.notes, *doubt, *recording.notes))


def _is_plain(table: Floats, careful: Delays, telling: list[int]) -> bool:
    """Whether each delay can be understood without the rest of its row."""
    column, mark = careful.choice.delay, careful.decimal
    values = table[:, column.index]
    if mark is None and values.max().is_integer() and (values != np.floor(values)).any():
        mark = careful.layout.decimal_of(column, careful.layout.whole(column))  # Beside 987, 1.234 may be 1234.
    needs_row = np.isnan(values).any() or (table.shape[1] > 1 and not values.all())
    return not (careful.choice.sent or mark == "," or needs_row or any(np.ptp(table[:, i]) for i in telling))


def with_marked_loss(values: Floats, lines: Ints, account: Account, lost: float | None) -> Floats:
    """Infinity for each probe without a reply. NaN is one that the account already has."""
    is_mark = np.isinf(values) | (values == (np.nan if lost is None else lost))
    is_negative = (values < 0) & ~is_mark
    marks = np.unique(values[is_negative])
    if len(marks) == 1 and (is_negative.sum() > 1 or marks[0] == -1):  # One number that repeats is a mark.
        is_mark |= is_negative
    elif account.unclear != LOST and len(marks) > (0 if account.unclear else _MOST_CODES):
        raise InputError(
            f"{is_negative.sum():,} delays are negative, with {len(marks):,} different values down to {marks[0]:g}, so "
            "the two clocks seem to be out of step. Correct their offset, or measure round trips. If these are marks "
            'for no reply, set unclear = "lost" (--unclear lost on the command line).'
        )
    account.add(Reason(LOST, "negative: a mark, or clocks out of step", SKIPPED), lines[is_negative & ~is_mark])
    for mark in np.unique(values[is_mark]):
        account.add(Reason(LOST, f"{mark:g}"), lines[values == mark])
    return np.where(is_mark | is_negative | np.isnan(values), np.inf, values)


def _counted(cells: list[str]) -> Floats:
    """NaN where a cell is no number."""
    with suppress(ValueError):
        return np.array(cells, dtype=float)
    return np.array([to_value(cell) for cell in cells])
