"""From a table's rows to a recording: all at once if they hold plain numbers, and otherwise row by row."""

import math
import re
import warnings
from array import array
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import cached_property, reduce
from itertools import chain, islice, pairwise
from sys import intern

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.traces.account import COMMENT, DELAY, HEADING, LOST, NOT_A_NUMBER, SKIPPED, Account, Reason
from aoi_env.traces.probes import ICMP_WRAP, Probes, merged
from aoi_env.traces.recording import MILLISECONDS_IN, Options, Recording, is_monotone
from aoi_env.traces.tables.cells import DURATION, is_blank, is_failure, is_no_reply, is_value, iso_seconds, split_number
from aoi_env.traces.tables.choice import Choice, candidates, choose_columns
from aoi_env.traces.tables.columns import RULE, Column, Layout
from aoi_env.traces.tables.dialect import SPACES, THOUSANDS, Rows, plain_number, shown_mark, to_value
from aoi_env.traces.tables.labels import Cells, find_links, mark_flagged, own_flags, says_lost, telling_columns
from aoi_env.traces.tables.laws import read_law
from aoi_env.traces.tables.names import LOSS
from aoi_env.traces.text import Text

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|min|max|std|count|summe|mittelwert)\b", re.I)
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")  # Of a second.
_MINUS = set("-−–(")  # At either end of a number.
_NEIGHBOURS = 0.1  # Between random losses, more than this share of the delays are in neighbouring rows.
_WELL_FILLED = 0.75  # With a delay in this share of its first rows, a table is not searched for sparse delays.
_UNMEASURED, _OUTSIDE = Reason(SKIPPED, "nothing measured", SKIPPED), Reason(SKIPPED, "outside this series", SKIPPED)
_CUT_SHORT, _OTHER_TEXT = Reason(SKIPPED, "row cut short", SKIPPED), Reason(SKIPPED, "other text", SKIPPED)
_SEQUENCE = re.compile(
    r"\b(icmp ?)?seq(uence|uenz)? ?(no|nr|num|number|nummer|id)?\b"
    r"|^(sn|packet|pkt|msg|message)( ?(no|nr|num|number|id))?$|^probe( (no|nr|num|number))?$|序列?号"
)
_COUNTER = re.compile(r"^(|n|no|nr|num|number|id|idx|index|count|counter|sample)$")  # May count probes, or rows.
_LONGEST_USUAL_GAP = 100  # A counter that mostly rises by more counts something else than probes.
_MOSTLY = 0.6  # Random values rise half of the time.
_ONE_STRIDE = 2 / 3  # If this share of a counter's steps are equal, they are its stride, and not loss.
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
    reader = _RowReader(layout, choice, options.decimal)
    used = {column.index for column in (choice.delay, choice.sent, *choice.clock) if column}
    counter = _counter_column([column for column in layout.columns if column.index not in used])
    telling = telling_columns(layout, used | {counter.index} if counter else used)
    cells: Cells = {}
    if table is not None and reader.is_plain(table, telling):
        values, lines = table[:, choice.delay.index], np.arange(len(table)) + layout.start + 1
        times = reduce(np.add, [table[:, index] * unit for index, unit in reader.clock] or [np.empty(0)])
        numbers = table[:, counter.index] if counter else np.empty(0)
    else:
        cells = {index: [] for index in (*telling, *([counter.index] if counter else []))}
        values, lines, times = reader.read_all(cells, account)
        numbers = _counted(cells.pop(counter.index)) if counter else np.empty(0)
        if counter and (np.diff(numbers) > 1).any() and (np.diff(lines) > 1).any():
            # A row that was skipped was not lost, so its number leaves no gap.
            numbers -= np.searchsorted(np.setdiff1d(_counted(layout.whole(counter)), numbers), numbers)
    delays = with_marked_loss(values, lines, account, options.lost)
    for index, texts in cells.items():
        mark_flagged(layout.fields[index], texts, delays, layout.fields[index] in reader.flags, lines, account)
    ticks = np.arange(len(lines), dtype=float) + np.searchsorted(reader.idle, lines) if reader.idle else None
    recording = Recording(delays, account=account, links=find_links(layout, cells, delays, choice.delay), ticks=ticks)
    recording = _with_gaps(recording, times, counter, numbers) if counter else recording.timed(times)
    is_open = not (options.decimal or any(shown_mark(c.cells) for c in layout.columns if not c.holds_dates))
    doubt = [_POINTS] if is_open and layout.delimiter == ";" and "." in "".join(choice.delay.cells) else []
    return replace(recording, unit=reader.unit, column=choice.label, notes=(*choice.notes, *doubt, *recording.notes))


class _RowReader:
    """Reads the chosen columns, and uses the rest of each row to tell a lost probe from a row without any."""

    def __init__(self, layout: Layout, choice: Choice, decimal: str | None) -> None:
        self.layout, self.choice, column = layout, choice, choice.delay
        self.decimal = decimal or shown_mark(column.cells)  # If it is None, the first number with a mark settles it.
        units = [unit for _, unit in filter(None, map(split_number, column.cells)) if unit]
        self.unit = column.unit or ("ms" if any(map(DURATION.fullmatch, column.cells)) else next(iter(units), None))
        self._units = [stamps.clock_unit for stamps in (column, choice.sent or column)]
        if choice.sent:
            self._units = [unit or next(filter(None, self._units), None) for unit in self._units]
            self.unit = self._units[0] and "ms"
        # The columns that add up to a probe's time, each with its unit in seconds. Stored runs know a trace by its
        # digest, which a nanosecond that is off in its last bit would change.
        sizes = [(c, MILLISECONDS_IN[c.clock_unit or "s"] / 1e3) for c in choice.clock]
        self.clock = [(c.index, 1000.0 ** round(math.log(size, 1000)) if c.holds_epochs else size) for c, size in sizes]
        # A column that is negative beside real delays, such as a signal's strength, marks nothing.
        zeros, numeric = (column.values == 0).sum(), [other for other in layout.columns if len(other.values)]
        self._signs = [c.index for c in numeric if 2 * (c.values < 0).sum() <= len(c.values) + zeros]
        self.siblings = [other for other in candidates(layout.columns) if other is not column and not choice.sent]
        self.flags = own_flags(layout, column)
        # A count of losses that every probe has. Where it is blank too, there was no probe.
        self._counts = [c for c in layout.columns if c.says(LOSS) and len(c.values) >= len(column.values)]
        self._sequences = [c for c in layout.columns if c.says(_SEQUENCE) and c.is_whole]
        self.idle: list[int] = []  # The lines that had no probe of this series. They take their time in a replay.

    def is_plain(self, table: Floats, telling: list[int]) -> bool:
        """Whether each delay can be understood without the rest of its row."""
        column, mark = self.choice.delay, self.decimal
        values = table[:, column.index]
        if mark is None and values.max().is_integer() and (values != np.floor(values)).any():
            mark = self.layout.decimal_of(column, self.layout.whole(column))  # Beside 987, 1.234 may be 1234.
        needs_row = np.isnan(values).any() or (table.shape[1] > 1 and not values.all())
        return not (self.choice.sent or mark == "," or needs_row or any(np.ptp(table[:, i]) for i in telling))

    def read_all(self, cells: Cells, account: Account) -> tuple[Floats, Ints, Floats]:
        """For each probe: its number, or NaN if it is lost; its line; and its time. It also fills in `cells`."""
        layout, choice, read_time = self.layout, self.choice, self._time_reader()
        index, width = choice.delay.index, len(layout.fields)
        delays, seconds, lines = array("d"), array("d"), array("q")
        # Between spaces, the last column may be a status of several words.
        ends_in_text = layout.delimiter == SPACES and all(column.index < width - 1 for column in layout.columns)

        end: list[str] = []  # Stands after the last row.
        rows = chain(islice(layout.all_rows(), layout.start, None), [end])
        for line, (row, upcoming) in enumerate(pairwise(rows), layout.start + 1):
            if len(row) > width and ends_in_text:
                row = [*row[: width - 1], " ".join(row[width - 1 :])]
            value: float | Reason
            try:
                cell, mark = row[index], self.decimal
                value = -1.0 if mark != "." and "." in cell else float(cell.replace(",", ".") if mark == "," else cell)
            except (IndexError, ValueError):
                value = -1.0
            if choice.sent or not (0 < value < math.inf and len(row) >= width and row[0][:1].isdigit()):
                value = self._read(row, line, is_last=upcoming is end)
            if len(row) > width and layout.delimiter == "," and THOUSANDS.fullmatch(",".join(row[index : index + 2])):
                value = NOT_A_NUMBER  # Without quotes, 1,234 has fallen into two cells.
            if isinstance(value, Reason):
                if not account.add(value, [line]):
                    self.idle += [line] * (value.text in (_UNMEASURED.text, _OUTSIDE.text))
                    continue
                value, row = math.nan, [] if self._is_message(row) else row
            elif len(row) > width and is_failure(" ".join(row[width:])):
                value = math.nan if account.add(Reason(LOST, "a word of failure at the end", DELAY), [line]) else value
            delays.append(value)
            lines.append(line)
            for other, column in cells.items():
                column.append(intern(row[other].strip()) if other < len(row) else "")
            if read_time:
                try:
                    seconds.append(read_time(row))
                except (IndexError, ValueError, OverflowError):
                    seconds.append(math.nan)
        return np.frombuffer(delays), np.frombuffer(lines, np.int64), np.frombuffer(seconds)

    def _time_reader(self) -> Callable[[list[str]], float] | None:
        """For a row. 09/10/2016 may be either of two days, so of dates, only ISO ones give times."""
        if not self.clock or (self.choice.sent and not self.unit):
            return None
        (index, unit), *fraction = self.clock
        if fraction:
            return lambda row: sum(float(row[index]) * unit for index, unit in self.clock)
        if not (time := self.choice.clock[0]).holds_dates:
            return lambda row: float(row[index].replace(",", ".")) * unit
        with suppress(ValueError, OverflowError):
            iso_seconds(time.cells[len(time.cells) // 2])
            return lambda row: iso_seconds(row[index])
        return None

    def _is_message(self, cells: list[str]) -> bool:
        """Whether a row is free text, whose words are not in the table's columns."""
        if (column := self.layout.fields[0]) in self.layout.columns:
            return not (is_value(cells[0].strip()) or is_blank(cells[0].strip()) or is_no_reply(cells[0].strip()))
        return not "".join(cells[1:]).strip() and column.cells.count(cells[0].strip()) < 2

    def _read(self, row: list[str], line: int, is_last: bool) -> float | Reason:
        """The row's number, which may be negative; or else why it has none."""
        index, width, cells = self.choice.delay.index, len(self.layout.fields), [cell.strip() for cell in row]
        if not (first := next(filter(None, cells), "")):
            return Reason(SKIPPED, "empty row")
        is_comment = first.startswith(("#", "//", "```")) and not is_no_reply(first)
        is_header_again = self.layout.names and cells[: len(self.layout.names)] == self.layout.names
        is_summary = _SUMMARY.match(first) and self.layout.fields[0].cells.count(first) < 2  # Or it is a link's name.
        if is_comment or is_header_again or is_summary or RULE.fullmatch("".join(cells)):
            return COMMENT
        if self._is_message(cells) and (is_failure(" ".join(cells)) or not any(map(is_value, cells))):
            return _without_delay(cells, _OTHER_TEXT if width > 1 else NOT_A_NUMBER)
        if self.choice.sent and len(cells) == index > self.choice.sent.index and not is_last:
            cells.append("")  # Between spaces, a missing receive time leaves no empty cell.
        if len(cells) <= index and self.layout.delimiter == SPACES and is_no_reply(cells[-1]):
            return Reason(LOST, cells[-1])  # Between spaces, empty cells leave no trace.
        if len(cells) < width and self._is_broken(cells, is_last):
            return _without_delay(cells, _CUT_SHORT)
        cells += [""] * (width - len(cells))
        if is_blank(cells[index]):
            return self._blank(cells, line)
        if is_no_reply(cells[index]) or is_no_reply(" ".join(cells[index:]).rstrip()):
            return Reason(LOST, cells[index])
        if self.decimal is None and {*",."} & {*cells[index]}:
            self.decimal = self.layout.decimal_of(self.choice.delay, self.layout.whole(self.choice.delay))
        if self.choice.sent:
            return self._difference(cells[index], cells[self.choice.sent.index], line)
        if not (number := split_number(cells[index])):
            return _without_delay(cells, NOT_A_NUMBER)
        digits, unit = number
        with suppress(ValueError):
            value = float(plain_number(digits, self.decimal))
            if unit and self.unit and unit != self.unit:
                value *= MILLISECONDS_IN[unit] / MILLISECONDS_IN[self.unit]
            signs = (cells[index] for index in self._signs)
            marks = (is_no_reply(cell) or is_failure(cell) or {*cell[:1], *cell[-1:]} & _MINUS for cell in signs)
            return Reason(LOST, "0, with a mark in another column") if value == 0 and any(marks) else value
        return NOT_A_NUMBER

    @cached_property
    def _filled(self) -> tuple[range, bool]:
        """The lines over which this series was measured, and whether it was in only every few of them."""
        cells = self.layout.whole(self.choice.delay)
        lines = np.flatnonzero([c[:1].isdigit() or not is_blank(c) for c in cells]) + self.layout.start + 1
        # One series among several may start late or end early, by more rows than it ever loses at a stretch.
        distances, end = np.diff(lines), self.layout.start + len(cells)
        first = lines[0] if len(lines) and lines[0] - self.layout.start > distances.max(initial=1) else 0
        last = lines[-1] if len(lines) and end - lines[-1] >= distances.max(initial=1) else end
        return range(first, last + 1), len(distances) > 1 and (distances == 1).mean() < _NEIGHBOURS

    def _blank(self, cells: list[str], line: int) -> Reason:
        """A row without a delay had a lost probe, or none at all."""
        marker, series = cells[self.choice.delay.index] or "empty cell", [self.choice.delay, *self.siblings]
        if self.choice.sent or any(says_lost(flag, cells[flag.index]) for flag in self.flags):
            return Reason(LOST, marker)
        take_turns = sum(len(column.values) for column in series) <= self.layout.rows
        has_sibling = not all(is_blank(cells[other.index]) for other in self.siblings)
        if has_sibling and (take_turns or line not in self._filled[0]):
            # Where the rows have no time and no number, the series only stand side by side.
            return _OUTSIDE._replace(if_not_lost=None) if take_turns or len(series) == len(cells) else _OUTSIDE
        if any(cells[column.index].isdigit() for column in self._sequences):
            return Reason(LOST, marker)
        is_uncounted = any(is_blank(cells[other.index]) for other in self._counts)
        is_sparse = len(self.choice.delay.values) < _WELL_FILLED * self.layout.rows and self._filled[1]
        return _UNMEASURED if is_sparse or is_uncounted else Reason(LOST, marker, SKIPPED)

    def _exact_time(self, cell: str, unit: str | None) -> Decimal:
        """In milliseconds, if the unit is known. Raises ValueError or an ArithmeticError for any other cell."""
        if number := split_number(cell):
            value = Decimal(plain_number(number[0], self.decimal))
        else:
            fraction = _FRACTION.search(cell)
            value = round(iso_seconds(_FRACTION.sub("", cell))) + Decimal(f"0.{fraction[1] if fraction else 0}")
        return value * Decimal(str(MILLISECONDS_IN[unit])) if unit else value

    def _difference(self, received: str, sent: str, line: int) -> float | Reason:
        try:
            end, start = map(self._exact_time, (received, sent), self._units)
        except (ValueError, ArithmeticError):
            return _without_delay([received], NOT_A_NUMBER)
        if end <= 0 < start or end < 0:
            return Reason(LOST, received)
        if end < start:
            raise InputError(f"line {line} is received before it is sent; the two clocks must be in step.")
        return float(end - start)

    def _is_broken(self, cells: list[str], is_last: bool) -> bool:
        """Whether a short row may have been cut within its delay, or has lost a cell before it."""
        if len(cells) <= (index := self.choice.delay.index):
            return all(is_blank(cells[other.index]) for other in self.siblings if other.index < len(cells))
        ended = [other for other in self.siblings if len(other.cells) < self.layout.rows - 1]
        later = [column for column in self.layout.columns if column.index > index and column not in ended]
        texts = set(range(index)) - {column.index for column in self.layout.columns if column.cells}
        has_moved = any(split_number(cells[text]) and not cells[text].isdigit() for text in texts)
        stamps = [column for column in self.layout.columns if column.index < index and column.is_timestamp]
        lacks_stamp = any(2 * len(cells[stamp.index]) < len(stamp.cells[0]) for stamp in stamps)
        return has_moved or lacks_stamp or bool(is_last and len(cells) == index + 1 and later)


def _without_delay(cells: list[str], otherwise: Reason) -> Reason:
    """Among measurements, an error message is a sign of a lost probe. Keys with values are settings, or a summary."""
    if is_failure(" ".join(cells)):
        return Reason(LOST, "error message", SKIPPED)
    return COMMENT if "=" in cells[0] and not any(map(is_value, cells)) else otherwise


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


def _counter_column(columns: list[Column]) -> Column | None:
    """The column of sequence numbers, or else one that counts up and may be that."""
    whole = [column for column in columns if column.is_whole and not (column.is_timestamp or column.unit)]
    # A name such as "packet" may also be that of a size, which does not mostly rise.
    rising = [c for c in whole if "seq" in c.words or (np.diff(c.values) > 0).sum() >= _MOSTLY * len(c.values)]
    counters = [c for c in rising if c.says(_SEQUENCE)] + [c for c in whole if c.says(_COUNTER) and c.is_sorted]
    return counters[0] if counters else None


def _counted(cells: list[str]) -> Floats:
    """NaN where a cell is no number."""
    with suppress(ValueError):
        return np.array(cells, dtype=float)
    return np.array([to_value(cell) for cell in cells])


def _counts_probes(steps: Floats) -> bool:
    """Whether these rises come from loss. A count of bytes, or of every tenth probe, has a stride of its own."""
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    has_stride = sizes[counts.argmax()] > 1 and counts.max() > max(_ONE_STRIDE * counts.sum(), 2)
    return bool(not has_stride and np.median(steps[steps > 0]) <= _LONGEST_USUAL_GAP)


def _in_sending_order(rows: Ints, numbers: Floats) -> Ints:
    """Rows may stand in the order of their replies. Numbers that neither repeat nor wrap give the true one."""
    is_one_run = len(np.unique(own := numbers[rows])) == len(own) > 0 and np.ptp(own) < ICMP_WRAP / 2
    return rows[np.argsort(own)] if is_one_run else rows


def _with_gaps(recording: Recording, times: Floats, counter: Column, numbers: Floats) -> Recording:
    """With its times, and with a lost probe for each number that a link's sequence skips."""
    if (np.diff(numbers) == 1).all():
        return recording.timed(times)
    links, known = recording.links, numbers[np.isfinite(numbers)]
    # Links may share one counter. Then it does not tell whose probe is missing.
    is_shared = links is not None and len(np.unique(known)) == len(known) and is_monotone(known, least_steps=2)
    of_probe = links.of_probe if links and not is_shared else np.zeros(len(numbers), dtype=int)
    by_link = np.split(np.argsort(of_probe, kind="stable"), np.cumsum(np.bincount(of_probe))[:-1])
    by_link = [_in_sending_order(rows, numbers) for rows in by_link]
    wrap = ICMP_WRAP if known.max(initial=0) < ICMP_WRAP else math.inf
    steps = np.concatenate([np.diff(numbers[rows][np.isfinite(numbers[rows])]) for rows in by_link])
    steps = np.where(steps < -wrap / 2, steps + wrap, steps)
    is_sequence = counter.says(_SEQUENCE)
    if not ((steps > 1).any() and ((steps == 1).any() or (is_sequence and _counts_probes(steps)))):
        return recording.timed(times)
    if is_shared or not (is_sequence and _counts_probes(steps)):
        note = f"column {counter.label} skips {(steps[steps > 1] - 1).sum():,.0f} number(s), which do not count as loss"
        note += ". If they are lost probes, add their rows, or number each link's probes in a column named seq"
        return replace(recording, notes=(note,)).timed(times)
    table = np.column_stack([numbers, recording.delays, times if len(times) else np.full(len(numbers), np.nan)])
    probes = {name: Probes(int(known.min()), wrap) for name in (links.names if links else [""])}
    for link, rows in zip(probes.values(), by_link, strict=True):
        for number, delay, time in table[rows].tolist():
            link.add(int(number) if math.isfinite(number) else None, delay, time)
    filled = merged(probes, links.told_by if links else "")
    recording.account.counts[Reason(LOST, f"by a gap in {counter.label}")] += filled.lost - recording.lost
    links = links and filled.links and links._replace(of_probe=filled.links.of_probe)
    return replace(filled, account=recording.account, links=links)
