"""From a table's rows to a recording."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import chain, compress, islice

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.traces.recording import Options, Recording
from aoi_env.traces.tables.absent import SEQUENCE, counter_column, with_gaps, without_unmeasured
from aoi_env.traces.tables.cells import decimal_mark, digits_of, to_float
from aoi_env.traces.tables.choice import choose_columns
from aoi_env.traces.tables.columns import Column, Layout, find_layout, to_value
from aoi_env.traces.tables.dialect import SPACES, split_rows
from aoi_env.traces.tables.labels import Cells, find_links, flagged, telling_columns
from aoi_env.traces.tables.laws import law_columns, may_be_law, read_law
from aoi_env.traces.tables.rows import MAX_MARKERS, Delays, read_rows
from aoi_env.traces.tables.stamps import clock_terms
from aoi_env.traces.text import Text

HEAD_ROWS = 1000  # So many tell the format and the layout.
_LAW_ROWS = 200_000  # A longer table is a law only if `kind` says so.
_SLOW_LAW_ROWS = 20_000  # The same, where numpy cannot read it.
_NO_SPACES = "take the spaces out of any name that has them"
Rows = Iterator[list[str]]
_Probes = tuple[Recording, Floats, Floats]  # With their times and their numbers, if the table has those.
Plain = Callable[[Layout], Floats | None]


def read_text_table(lines: Iterable[str], head: list[str], options: Options) -> Recording:
    rows, delimiter = split_rows(head, lines, options.decimal)

    def plain(layout: Layout) -> Floats | None:
        """All the rows at once, if they hold nothing but numbers. numpy's parser is many times faster than ours."""
        if not isinstance(lines, Text) or options.decimal == "," or '"' in "".join(head):
            return None
        mark, code = None if delimiter == SPACES else delimiter, lines.encoding
        with suppress(ValueError), warnings.catch_warnings(action="ignore"), lines.path.open(encoding=code) as file:
            # Given a name, numpy reads in large blocks, but also unpacks by the name's ending.
            source = file if lines.path.suffix in (".gz", ".bz2", ".xz", ".lzma") else lines.path.resolve()
            table = np.loadtxt(source, comments=None, delimiter=mark, skiprows=layout.start, encoding=code, ndmin=2)
            return table if table.shape == (lines.count - layout.start, len(layout.fields)) else None
        return None

    return read_table(rows, options, delimiter, plain)


def with_marked_loss(values: Floats) -> Recording:
    """Numbers as delays. Those that are negative or not finite stand for no reply."""
    is_lost = ~((values >= 0) & (values < np.inf))
    marks, counts = np.unique(values[is_lost], return_counts=True)
    markers = {f"{mark:g}": int(count) for mark, count in zip(marks[:MAX_MARKERS], counts, strict=False)}
    return Recording(np.where(is_lost, np.inf, values), markers=markers)


def _numbers(columns: list[Column], rows: list[list[str]], decimal: str | None, delimiter: str) -> tuple[Floats, int]:
    """The rows that have a number in each of these columns, and the count of those that have one in some only."""
    marks = [decimal or decimal_mark(digits_of(column.cells), delimiter, None) for column in columns]
    whole, broken = [], 0
    for row in rows:
        values = []
        for column, mark in zip(columns, marks, strict=True):
            with suppress(IndexError, ValueError):
                values.append(to_float(digits_of([row[column.index].strip().removesuffix("%")])[0], mark))
        if len(values) == len(columns) and np.isfinite(values).all():
            whole.append(values)
        elif values and len(row) > columns[-1].index and not row[0].startswith("#"):
            broken += 1
    return np.reshape(whole, (len(whole), len(columns))), broken


def _law(
    layout: Layout, head: list[list[str]], rows: Rows, table: Floats | None, options: Options, delimiter: str
) -> Recording | None:
    """The histogram or cdf that the table holds, if it is one. The rows that this reads are added to `head`."""
    if not may_be_law(layout, options) or not (options.kind or table is None or len(table) <= _LAW_ROWS):
        return None
    columns = law_columns(layout)
    if table is not None and np.isfinite(table).all():
        numbers, broken = table[:, [column.index for column in columns]], 0
    else:
        head += islice(rows, None if options.kind else _SLOW_LAW_ROWS)
        numbers, broken = _numbers(columns, head[layout.start :], options.decimal, delimiter)
    law = read_law(layout, {column.index: values for column, values in zip(columns, numbers.T, strict=True)}, options)
    if law and table is None and next(rows, None):
        raise InputError(f"it starts like a {law.kind}, but is very long; say what it is with kind (--kind).")
    if law and broken:
        note = f"{broken} of its rows lack a number, and were left out"
        return replace(law, skipped={"not a number": broken}, notes=(note, *law.notes))
    return law


def _is_plain(table: Floats, careful: Delays, telling: list[int]) -> bool:
    """Whether each delay can be understood without the rest of its row."""
    values = table[:, careful.choice.delay.index]
    is_odd = careful.choice.sent or careful.decimal == "," or np.isnan(values).any()
    return not (is_odd or (table.shape[1] > 1 and not values.all()) or any(np.ptp(table[:, i]) for i in telling))


def _by_rows(rows: Rows, careful: Delays, telling: list[int], counter: Column | None) -> _Probes:
    layout, numbers = careful.layout, np.empty(0)
    cells: Cells = {index: [] for index in (*telling, *([counter.index] if counter else []))}
    delays, times = read_rows(rows, careful, cells)
    if counter:
        numbers = _counted(cells.pop(counter.index))
        # A row that could not be read was not lost, so its number leaves no gap.
        unread = _counted([row[counter.index] for row in careful.left_out if counter.index < len(row)])
        if len(unread := unread[np.isfinite(unread)]):
            numbers -= np.searchsorted(np.setdiff1d(unread, numbers), numbers)
    recording = Recording(delays, markers=careful.markers, skipped=careful.skipped)
    if careful.blanks:
        series = [careful.choice.delay, *careful.siblings]
        is_numbered = ~np.isnan(numbers) if counter and counter.says(SEQUENCE) else np.zeros(len(delays), dtype=bool)
        recording, kept = without_unmeasured(recording, careful.blanks, is_numbered, series, layout)
        times, numbers = (values[kept] if len(values) else values for values in (times, numbers))
        cells = {index: list(compress(column, kept)) for index, column in cells.items()}
    delays, markers = recording.delays, Counter(recording.markers)
    for name, marked in flagged(layout, cells, delays, careful.flags).items():
        markers[f"in {name}"] = int((marked & np.isfinite(delays)).sum())
        delays = np.where(marked, np.inf, delays)
    links, skipped = find_links(layout, cells, delays, careful.choice.delay), dict(+Counter(recording.skipped))
    return replace(recording, delays=delays, links=links, markers=dict(+markers), skipped=skipped), times, numbers


def _counted(cells: list[str]) -> Floats:
    """NaN where a cell is no number."""
    with suppress(ValueError):
        return np.array(cells, dtype=float)
    return np.array([to_value(cell) for cell in cells])


def read_table(rows: Rows, options: Options, delimiter: str, plain: Plain = lambda _: None) -> Recording:
    head = list(islice(rows, HEAD_ROWS))
    layout = find_layout(head, is_spaced=delimiter == SPACES)
    table = plain(layout)
    if law := _law(layout, head, rows, table, options, delimiter):
        return law
    choice = choose_columns(layout, options.column)
    careful = Delays(layout, choice, options.decimal, delimiter)
    used = {column.index for column in (choice.delay, choice.sent, choice.time, choice.fraction) if column}
    counter = counter_column([column for column in layout.columns if column.index not in used])
    telling = telling_columns(layout, used | {counter.index} if counter else used)
    if table is not None and _is_plain(table, careful, telling):
        recording = with_marked_loss(table[:, choice.delay.index])
        times = reduce(np.add, [table[:, index] * unit for index, unit in clock_terms(choice)] or [np.empty(0)])
        numbers = table[:, counter.index] if counter else np.empty(0)
    else:
        recording, times, numbers = _by_rows(chain(head[layout.start :], rows), careful, telling, counter)
    recording = with_gaps(recording, times, counter, numbers) if counter else recording.timed(times)
    notes = (*choice.notes, *recording.notes)
    width = max(map(len, head[layout.start :]), default=0)
    has_own_unit = careful.unit and not choice.delay.unit  # Then its cells show that it is the right column.
    if delimiter == SPACES and len(layout.names) > width and not has_own_unit:
        if not len(recording.delays):
            raise InputError(f"its header has {len(layout.names)} names for {width} columns; {_NO_SPACES}.")
        notes += (f"its header has more names than it has columns, so {choice.label} may be misplaced; {_NO_SPACES}",)
    return replace(recording, unit=careful.unit, column=choice.label, notes=notes)
