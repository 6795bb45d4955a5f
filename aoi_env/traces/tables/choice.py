"""Which column of a table holds the delays, or which two give them, and which the times."""

import re
from itertools import product
from typing import NamedTuple

import numpy as np

from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.traces.recording import MILLISECONDS_IN, UNITS, Several, not_understood
from aoi_env.traces.tables.cells import is_blank, is_no_reply
from aoi_env.traces.tables.columns import Column, Layout
from aoi_env.traces.tables.names import NOT_DELAY, OTHER_QUANTITY, STAMP, fold, name_links, says_delay, words_of

_NEUTRAL = re.compile(r"time|value|duration|respon|elapsed|sample|data|measure|^[a-z]?$")
_SENT = re.compile(r"\b(send|sent|tx|pub|publish\w*|transmit\w*|depart\w*|start|gen\w*|t1|t0|req\w*)\b|发送")
_RECEIVED = re.compile(r"\b(recv|rcv|receiv\w*|recep\w*|rx|sub|arriv\w*|end|deliver\w*|t2|resp\w*|reply|ack)\b|接收")
_TIME_WORD = re.compile(r"time|stamp|\b(ts|t|at|t\d)\b|时间")
_WHOLE_WAY = re.compile(r"\b(total|e2e|end to end|overall|avg|average|mean|median)\b")  # Offered first,
_PART = re.compile(r"\b(min|max|best|worst|spread|p\d\d|up\w*|down\w*|[ud]l|fwd|forward|back\w*|rev\w*)\b")  # and last.
_JUST_AHEAD = 1e-7  # Of a time since 1970: about three minutes.


class Choice(NamedTuple):
    """The delay is `delay` itself; or with `sent`, it is `delay` minus that."""

    delay: Column
    clock: list[Column]  # That of the probes' times, if any; or those of their whole seconds and their fraction.
    sent: Column | None = None
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.delay.label} - {self.sent.label}" if self.sent else self.delay.label


def choose_columns(layout: Layout, wanted: str | int | None) -> Choice:
    """`wanted` names a column, or two as "RECEIVED - SENT"."""
    columns = layout.columns
    if wanted is None and not any(column.says_delay for column in columns):
        if pair := _stamp_pair(columns):
            return pair
        for kinds in ({words_of(cell) for cell in field.cells} for field in layout.fields if field not in columns):
            sends, receipts = (set(filter(name.search, kinds)) for name in (_SENT, _RECEIVED))
            if (sends - receipts and receipts - sends) or {"s", "r"} <= kinds or {"in", "out"} <= kinds:
                raise not_understood("it names no delay, and its rows seem to be sends and receipts; pair the rows")
    if isinstance(wanted, str) and " - " in wanted and fold(wanted) not in [fold(column.label) for column in columns]:
        received, sent = (named(columns, part) for part in wanted.split(" - ", 1))
        return Choice(received, [sent], sent)
    delay = _guess(layout) if wanted is None else named(columns, wanted)
    if delay.is_timestamp:
        raise InputError(f"column {delay.label} holds timestamps, not delays. {_offer(columns)}")
    may_be_size = delay.is_whole and not delay.name and len(columns) > 2
    is_plain = wanted is not None or delay.says_delay or delay.unit or (delay.says(_NEUTRAL) and not may_be_size)
    note = f"column {delay.label} is taken for the delays, which its name does not say; confirm it with column"
    clock = _time_columns([column for column in columns if column is not delay and not column.says_delay])
    return Choice(delay, clock, notes=() if is_plain else (note,))


def _offer(columns: list[Column], word: str = "") -> str:
    labels = [column.label for column in candidates(columns)]
    return suggest(word, labels) if labels else "No column looks like delays."


def _stamp_pair(columns: list[Column]) -> Choice | None:
    """Columns of send and receive times: by their names, or as the only two of timestamps, with one just ahead."""

    def is_clock(end: Column, start: Column) -> bool:
        """Whether `end` holds times that may follow those of `start`, and not durations."""
        is_as_late = len(start.values) and max(end.values, default=0) > np.median(start.values)
        return end is not start and bool(end.is_timestamp or end.is_sorted or (is_as_late and end.unit == start.unit))

    stamps, halves = [c for c in columns if c.holds_dates or c.holds_epochs], _split_stamps(columns)
    timed = [c for c in columns if c in stamps or ((c.unit or c.says(_TIME_WORD)) and not c.says(NOT_DELAY))]
    sent = [c for c in timed if c.says(_SENT) and (c in stamps or c.is_sorted) and c not in halves]
    received = [column for column in reversed(timed) if column.says(_RECEIVED) and column not in halves]
    pairs = [Choice(end, [start], start) for start, end in product(sent, received) if is_clock(end, start)]
    if len(pairs) == 1:
        return pairs[0]
    if pairs:
        others = [c for c in candidates(columns) if not any(c in (pair.delay, pair.sent) for pair in pairs)]
        raise Several("several columns hold send or receive times.", "column", [each.label for each in others + pairs])
    if len(stamps) == 2 and not candidates(columns) and all(len(column.values) for column in stamps):
        first, second = sorted(stamps, key=lambda column: column.values[0])
        if 0 < second.values[0] - first.values[0] < _JUST_AHEAD * first.values[0] and np.ptp(first.values) > 0:
            note = f"the delays are taken to be column {second.label} minus column {first.label}"
            return Choice(second, [first], first, (note,))
    return None


def named(columns: list[Column], wanted: str | int) -> Column:
    key, keys = fold(str(wanted)), [(fold(column.name), column) for column in columns if column.name]
    matches = [column for own, column in keys if own == key] or [c for c in columns if str(c.index + 1) == key]
    matches = matches or [column for own, column in keys if re.sub(r"[(\[].*", "", own) == key]
    if not matches:
        raise InputError(f"no column of numbers is called {brief(wanted)}. {_offer(columns, str(wanted))}")
    if len(numbers := [str(column.index + 1) for column in matches]) > 1:
        raise InputError(f"columns {' and '.join(numbers)} are all called {brief(wanted)}; choose one by its number.")
    return matches[0]


def candidates(columns: list[Column]) -> list[Column]:
    """The columns that may hold delays, by their names or else by their values. The likeliest come first."""
    by_name = [column for column in columns if column.says_delay and not column.is_timestamp]
    halves = [column for column in _split_stamps(columns) if column.says(_SENT, _RECEIVED)]
    possible = [c for c in columns if not (c.is_timestamp or c.says(NOT_DELAY, STAMP, OTHER_QUANTITY) or c in halves)]
    by_values = [c for c in possible if c.may_be_measured and not c.is_sorted and max(c.values, default=0) > 0]
    last_resort = possible if len(columns) == 1 else by_name * (len(by_name) == 1)  # It will draw a doubt.
    found = [column for column in by_name if column.may_be_measured] or by_values or last_resort
    return sorted(found, key=lambda c: (not (c.unit or c.says_delay), c.says(_PART), not c.says(_WHOLE_WAY)))


def _lose_their_own_probes(columns: list[Column]) -> bool:
    """Whether they differ in a first word that may be a link's name, and time out in different rows, as links do."""
    losses = {tuple(bool(is_no_reply(cell)) and not is_blank(cell) for cell in column.cells) for column in columns}
    rests = {column.words.partition(" ")[2] for column in columns}
    are_named = len(rests) == 1 and not any(column.says(_SENT, _RECEIVED, _PART, _WHOLE_WAY) for column in columns)
    return are_named and says_delay(rests.pop()) and len(set(filter(any, losses))) == len(columns)


def _guess(layout: Layout) -> Column:
    columns, choices = layout.columns, candidates(layout.columns)
    filled = [column for column in choices if len(column.values)] or choices
    if len(filled) == 1 and filled[0].says_delay == any(c.says_delay and not c.is_timestamp for c in columns):
        return filled[0]
    if choices:
        are_links = name_links([column.label for column in choices]) or _lose_their_own_probes(choices)
        labels = [column.label for column in (choices if are_links else filled)]
        raise Several("it is not clear which column holds the delays.", "column", labels, are_links)
    reason = "it is not clear that any column holds delays, by its name or by its values"
    reason = f"{columns[0].label} is no name for a delay" if len(columns) == 1 else reason
    if all(column.is_timestamp for column in columns):
        texts = ", ".join(field.cells[0] for field in layout.fields if field.cells and field not in columns)
        raise not_understood(f"no delay has its own cell in {brief(texts, 90)}" if texts else "it has only timestamps")
    raise not_understood(f"{reason}. If a column has them all the same, name it with column (--column)")


def _is_fraction(column: Column) -> bool:
    """Whether it may hold the fractions of a second."""
    is_fine = column.is_whole and column.unit in ("ms", "us", "ns") and not column.says_delay
    return is_fine and 0 <= min(column.values) <= max(column.values) < 1e3 / MILLISECONDS_IN[str(column.unit)]


def _split_stamps(columns: list[Column]) -> list[Column]:
    """Of each time that takes two columns: that of its whole seconds, and then that of their fraction."""
    pairs = product([c for c in columns if c.is_whole and c.unit == "s"], filter(_is_fraction, columns))
    return [c for one, two in pairs if set(one.words.split()) ^ set(two.words.split()) <= {*UNITS} for c in (one, two)]


def _time_columns(others: list[Column]) -> list[Column]:
    """The times; or their whole seconds, and their fraction. A fraction alone, or a day alone, is no time."""
    if halves := _split_stamps(others):
        return halves[:2]
    has_seconds = any(column.is_whole and column.unit == "s" for column in others)
    others = [c for c in others if not (c.holds_dates and ":" not in c.cells[0] and len(set(c.cells)) < len(c.cells))]
    others = [c for c in others if not (_is_fraction(c) and (has_seconds or c.holds_epochs))]
    stamps = [c for c in others if c.holds_dates or (c.holds_epochs and c.is_sorted)]
    return (stamps or [c for c in others if c.is_sorted and c.unit])[:1]
