"""Which column of a table holds the delays, or which two give them, and which the times."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np

from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.traces.doubts import Several, not_understood
from aoi_env.traces.recording import MILLISECONDS_IN, UNITS
from aoi_env.traces.tables.columns import Column, Layout
from aoi_env.traces.tables.names import NOT_DELAY, OTHER_QUANTITY, STAMP, fold, name_links, words_of

_NEUTRAL = re.compile(r"time|value|duration|respon|elapsed|sample|data|measure|^[a-z]?$")
_SENT = re.compile(r"\b(send|sent|tx|pub|publish\w*|transmit\w*|depart\w*|start|gen\w*|t1|t0|req\w*)\b|发送")
_RECEIVED = re.compile(r"\b(recv|rcv|receiv\w*|recep\w*|rx|sub|arriv\w*|end|deliver\w*|t2|resp\w*|reply|ack)\b|接收")
_TIME_WORD = re.compile(r"time|stamp|\b(ts|t|at|t\d)\b|时间")
_JUST_AHEAD = 1e-7  # Of a time since 1970: about three minutes.


@dataclass(frozen=True)
class Choice:
    """The delay is `delay` itself; or with `sent`, it is `delay` minus that."""

    delay: Column
    time: Column | None
    sent: Column | None = None
    notes: tuple[str, ...] = ()
    fraction: Column | None = None  # Of a second, where `time` has the whole seconds only.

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
                raise not_understood("it has a row for each send and one for each receipt, but no delay; pair the rows")
    if isinstance(wanted, str) and " - " in wanted and fold(wanted) not in [fold(column.label) for column in columns]:
        received, sent = (named(columns, part) for part in wanted.split(" - ", 1))
        return Choice(received, sent, sent)
    delay = _guess(columns) if wanted is None else named(columns, wanted)
    if delay.is_timestamp:
        raise InputError(f"column {delay.label} holds timestamps, not delays. {_offer(columns)}")
    may_be_size = delay.is_whole and not delay.name and len(columns) > 2
    is_plain = wanted is not None or delay.says_delay or delay.unit or (delay.says(_NEUTRAL) and not may_be_size)
    note = f"column {delay.label} is taken for the delays, which its name does not say; confirm it with column"
    time, fraction = _time_columns([column for column in columns if column is not delay and not column.says_delay])
    return Choice(delay, time, notes=() if is_plain else (note,), fraction=fraction)


def _offer(columns: list[Column], word: str = "") -> str:
    labels = [column.label for column in candidates(columns)]
    return suggest(word, labels) if labels else "No column looks like delays."


def _stamp_pair(columns: list[Column]) -> Choice | None:
    """Columns of send and receive times: by their names, or as the only two of timestamps, with one just ahead."""
    stamps = [column for column in columns if column.holds_dates or column.holds_epochs]
    timed = [c for c in columns if c in stamps or ((c.unit or c.says(_TIME_WORD)) and not c.says(NOT_DELAY))]
    sent, received = ([column for column in timed if column.says(name)] for name in (_SENT, _RECEIVED))
    if len(sent) == len(received) == 1 and sent != received and (sent[0].is_sorted or sent[0] in stamps):
        return Choice(received[0], sent[0], sent[0])
    if sent and received and len({column.index for column in sent + received}) > 2:
        example = f'"{received[-1].label} - {sent[0].label}"'
        raise InputError(f"several columns hold send or receive times; name two as the column, as in {example}.")
    if len(stamps) == 2 and not candidates(columns) and all(column.values for column in stamps):
        first, second = sorted(stamps, key=lambda column: column.values[0])
        if 0 < second.values[0] - first.values[0] < _JUST_AHEAD * first.values[0] and np.ptp(first.values) > 0:
            note = f"the delays are taken to be column {second.label} minus column {first.label}"
            return Choice(second, first, first, (note,))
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
    """The columns that may hold delays, by their names or else by their values. Messages offer only these."""
    by_name = [column for column in columns if column.says_delay and not column.is_timestamp]
    possible = [c for c in columns if not (c.is_timestamp or c.says(NOT_DELAY, STAMP, OTHER_QUANTITY))]
    by_values = [c for c in possible if c.may_be_measured and not c.is_sorted and max(c.values, default=0) > 0]
    last_resort = possible if len(columns) == 1 else by_name * (len(by_name) == 1)  # It will draw a doubt.
    return [column for column in by_name if column.may_be_measured] or by_values or last_resort


def _guess(columns: list[Column]) -> Column:
    choices = candidates(columns)
    filled = [column for column in choices if column.values] or choices
    if len(filled) == 1 and filled[0].says_delay == any(c.says_delay and not c.is_timestamp for c in columns):
        return filled[0]
    if choices:
        are_links = name_links([column.label for column in choices])
        labels = [column.label for column in (choices if are_links else filled)]
        raise Several("it is not clear which column holds the delays.", "column", labels, are_links)
    reason = "it is not clear that any column holds delays: each is steady, counts, or is named for something else"
    reason = f"{columns[0].label} is no name for a delay" if len(columns) == 1 else reason
    reason = "it has only timestamps" if all(column.is_timestamp for column in columns) else reason
    raise not_understood(f"{reason}. If a column has them all the same, name it with column (--column)")


def _time_columns(others: list[Column]) -> tuple[Column | None, Column | None]:
    """The times; or their whole seconds, and their fraction. A fraction alone, or a day alone, is no time."""
    seconds = [c for c in others if c.is_whole and c.unit == "s"]
    parts = [c for c in others if c.is_whole and c.unit in ("ms", "us", "ns")]
    parts = [c for c in parts if 0 <= min(c.values) <= max(c.values) < 1e3 / MILLISECONDS_IN[str(c.unit)]]
    for whole, part in product(seconds, parts):
        if set(whole.words.split()) ^ set(part.words.split()) <= UNITS.keys():
            return whole, part
    others = [c for c in others if not (c.holds_dates and ":" not in c.cells[0] and len(set(c.cells)) < len(c.cells))]
    others = [c for c in others if c not in parts or not (seconds or c.holds_epochs)]
    stamps = [c for c in others if c.holds_dates or (c.holds_epochs and c.is_sorted)]
    return next(iter(stamps + [c for c in others if c.is_sorted and c.unit]), None), None
