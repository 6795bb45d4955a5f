"""From a table's rows to a recording."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.traces.recording import Options, Recording, fill_times
from aoi_env.traces.tables.cells import split_number, to_float
from aoi_env.traces.tables.choice import Choice, choose_columns
from aoi_env.traces.tables.columns import Layout, find_layout, to_values
from aoi_env.traces.tables.dialect import SPACES, split_rows
from aoi_env.traces.tables.labels import Cells, find_links, flagged, telling_columns
from aoi_env.traces.tables.laws import may_be_law, read_law
from aoi_env.traces.tables.rows import Delays, read_rows, seconds_in
from aoi_env.traces.text import Text

HEAD_ROWS = 1000
_LAW_ROWS = 200_000  # A longer table is a law only if `kind` says so.
_NO_SPACES = "take the spaces out of any name that has them"
Plain = Callable[[Layout], Floats | None]


def read_text_table(lines: Iterable[str], head: list[str], options: Options) -> Recording:
    rows, delimiter = split_rows(head, lines, options.decimal)

    def plain(layout: Layout) -> Floats | None:
        """All the rows at once, if they hold nothing but numbers. numpy's parser is many times faster than ours."""
        if not isinstance(lines, Text) or options.decimal == "," or '"' in "".join(head):
            return None
        keywords: dict[str, Any] = {
            "delimiter": None if delimiter == SPACES else delimiter,
            "comments": None,
            "ndmin": 2,
        }
        try:
            with warnings.catch_warnings(action="ignore"), lines.path.open(encoding=lines.encoding) as file:
                # Given a name, numpy reads in large blocks, but also unpacks by the name's ending.
                source = file if lines.path.suffix in (".gz", ".bz2", ".xz", ".lzma") else lines.path.resolve()
                table = np.loadtxt(source, skiprows=layout.start, encoding=lines.encoding, **keywords)
        except ValueError:
            return None
        return table if table.shape == (lines.count - layout.start, layout.width) else None

    return read_table(rows, options, delimiter, plain)


def with_marked_loss(values: Floats) -> Recording:
    """Numbers as delays. Those that are negative or not finite stand for no reply."""
    is_lost = ~((values >= 0) & (values < np.inf))
    marks, counts = np.unique(values[is_lost], return_counts=True)
    markers = {f"{mark:g}": int(count) for mark, count in zip(marks[:20], counts, strict=False)}
    return Recording(np.where(is_lost, np.inf, values), markers=markers)


def _numbers(layout: Layout, rows: list[list[str]], decimal: str | None) -> dict[int, Floats]:
    """By column: the numbers of the rows that have one in every column of numbers."""
    indices, kept = [column.index for column in layout.columns if column.values], []
    for row in rows:
        cells = [row[index].strip().removesuffix("%") for index in indices if index < len(row)]
        numbers = list(filter(None, map(split_number, cells)))
        try:
            values = [to_float(digits, decimal) for digits, _ in numbers] if decimal else to_values(cells)
        except ValueError:
            continue
        if len(values) == len(indices) and np.isfinite(values).all():
            kept.append(values)
    return dict(zip(indices, np.reshape(kept, (-1, len(indices))).T, strict=True)) if indices else {}


def _from_plain(table: Floats, choice: Choice) -> tuple[Recording, Floats] | None:
    """None where a delay needs its row to be understood."""
    values = table[:, choice.delay.index]
    if np.isnan(values).any() or (table.shape[1] > 1 and not values.all()):
        return None
    return with_marked_loss(values), table[:, choice.time.index] * seconds_in(choice.time) if choice.time else np.empty(
        0
    )


def read_table(rows: Iterator[list[str]], options: Options, delimiter: str, plain: Plain = lambda _: None) -> Recording:
    head = list(islice(rows, HEAD_ROWS))
    layout = find_layout(head)
    table = plain(layout)
    if may_be_law(layout, options) and (options.kind or table is None or len(table) <= _LAW_ROWS):
        if table is not None and np.isfinite(table).all():
            numbers = dict(enumerate(table.T))
        else:
            head += islice(rows, None if options.kind else _LAW_ROWS // 10)
            numbers = _numbers(layout, head[layout.start :], options.decimal)
        if law := read_law(layout, numbers, options):
            if table is None and next(rows, None):
                raise InputError(f"it starts like a {law.kind}, but is very long; say what it is with kind (--kind).")
            return law

    choice = choose_columns(layout.columns, options.column)
    careful = Delays(layout, choice, options.decimal, delimiter)
    used = {column.index for column in (choice.delay, choice.sent, choice.time) if column}
    cells: Cells = {index: [] for index in telling_columns(layout, used)}
    is_plain = table is not None and not (cells or choice.sent or careful.decimal == ",")
    if is_plain and table is not None and (quick := _from_plain(table, choice)):
        delays, times, markers = quick[0].delays, quick[1], Counter(quick[0].markers)
    else:
        (delays, times), markers = read_rows(chain(head[layout.start :], rows), careful, cells), careful.markers
    for name, marked in flagged(layout, cells, delays).items():
        markers[f"in {name}"] = int((marked & np.isfinite(delays)).sum())
        delays = np.where(marked, np.inf, delays)
    links = find_links(layout, cells, delays)
    if len(times) and np.isfinite(times).all() and (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        delays, times, links = delays[order], times[order], links and links._replace(of_probe=links.of_probe[order])
    found = Recording(
        delays, fill_times(times), careful.unit, None, choice.label, dict(+markers), dict(+careful.skipped)
    )
    notes = choice.notes
    if delimiter == SPACES and len(layout.names) > (width := max(map(len, head[layout.start :]))):
        if not len(delays):
            raise InputError(f"its header has {len(layout.names)} names for {width} columns; {_NO_SPACES}.")
        notes += (f"its header has more names than it has columns, so {choice.label} may be misplaced; {_NO_SPACES}",)
    ticks = None if found.seconds is None else found.seconds + np.nanmin(times)
    return replace(found, notes=notes, links=links, ticks=ticks)
