"""Which column of a table holds the delays, or which two give them, and which the times."""

import re
from dataclasses import dataclass

import numpy as np

from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.traces.tables.columns import NOT_DELAY, STAMP, Column, fold

_OTHER_QUANTITY = re.compile(
    r"throughput|goodput|bandwidth|bitrate|\b([kmg]?(bps|bit|bits|b s)|rate|speed|hops?"
    r"|rs[rs][ipq]|si?nr|dbm?|cqi|mcs|temp\w*"
    r"|lat|lon|lng|latitude|longitude|cwnd|signal|power|voltage|percent|pct|frequency|[kmg]b|packets|lost|length|cpu|load)\b"
)
_NEUTRAL = re.compile(r"time|value|duration|respon|elapsed|sample|data|measure|^[a-z]?$")
_SENT = re.compile(r"\b(send|sent|tx|pub|publish\w*|transmit\w*|depart\w*|start|gen\w*|t1|t0|req\w*)\b|发送")
_RECEIVED = re.compile(r"\b(recv|rcv|receiv\w*|recep\w*|rx|sub|arriv\w*|end|deliver\w*|t2|resp\w*|reply|ack)\b|接收")
_TIME_WORD = re.compile(r"time|stamp|\b(ts|t|at|t\d)\b|时间")


@dataclass(frozen=True)
class Choice:
    """The delay is `delay` itself; or with `sent`, it is `delay` minus that."""

    delay: Column
    time: Column | None
    sent: Column | None = None
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.delay.label} - {self.sent.label}" if self.sent else self.delay.label


def choose_columns(columns: list[Column], wanted: str | int | None) -> Choice:
    """`wanted` names a column, or two as "RECEIVED - SENT"."""
    if wanted is None and not any(each.says_delay for each in columns) and (pair := _stamp_pair(columns)):
        return pair
    if isinstance(wanted, str) and " - " in wanted and fold(wanted) not in [fold(each.label) for each in columns]:
        received, sent = (named(columns, part) for part in wanted.split(" - ", 1))
        return Choice(received, sent, sent)
    delay = _guess(columns) if wanted is None else named(columns, wanted)
    if delay.is_timestamp:
        others = ", ".join(column.label for column in columns if not column.is_timestamp) or "none"
        raise InputError(f"column {delay.label} holds timestamps, not delays. The other columns are: {others}.")
    is_plain = wanted is not None or delay.says_delay or delay.unit or _NEUTRAL.search(delay.words)
    note = f"column {delay.label} is taken for the delays, which its name does not say; confirm it with column"
    return Choice(delay, _time_column(columns, delay), notes=() if is_plain else (note,))


def _stamp_pair(columns: list[Column]) -> Choice | None:
    """Columns of send and receive times: by their names, or as the only two of timestamps, with one just ahead."""
    stamps = [each for each in columns if each.holds_dates or each.holds_epochs]
    timed = [
        c for c in columns if c in stamps or ((c.unit or _TIME_WORD.search(c.words)) and not NOT_DELAY.search(c.words))
    ]
    sent, received = ([each for each in timed if name.search(each.words)] for name in (_SENT, _RECEIVED))
    if len(sent) == len(received) == 1 and sent != received and (sent[0].is_sorted or sent[0] in stamps):
        return Choice(received[0], sent[0], sent[0])
    if sent and received and len({each.index for each in sent + received}) > 2:
        example = f'"{received[-1].label} - {sent[0].label}"'
        raise InputError(f"several columns hold send or receive times; name two as the column, as in {example}.")
    others = [each for each in columns if each not in stamps and not each.is_sorted]
    if len(stamps) == 2 and not others and all(each.values for each in stamps):
        first, second = sorted(stamps, key=lambda each: each.values[0])
        if 0 < second.values[0] - first.values[0] < 1e-7 * first.values[0] and np.ptp(first.values) > 0:
            note = f"the delays are taken to be column {second.label} minus column {first.label}"
            return Choice(second, first, first, (note,))
    return None


def named(columns: list[Column], wanted: str | int) -> Column:
    key = fold(str(wanted))
    found = (
        [column for column in columns if column.name and fold(column.name) == key]
        or [column for column in columns if str(column.index + 1) == key]
        or [column for column in columns if column.name and re.sub(r"[(\[].*", "", fold(column.name)) == key]
    )
    if not found:
        raise InputError(
            f"no column of numbers is called {brief(wanted)}. {suggest(str(wanted), [c.label for c in columns])}"
        )
    if len(found) > 1:
        numbers = " and ".join(str(column.index + 1) for column in found)
        raise InputError(f"columns {numbers} are all called {brief(wanted)}; choose one by its number.")
    return found[0]


def _guess(columns: list[Column]) -> Column:
    possible = [column for column in columns if not column.is_timestamp]
    choices = [column for column in possible if column.says_delay]
    if not choices:
        choices = [
            c
            for c in possible
            if not (NOT_DELAY.search(c.words) or STAMP.search(c.words) or _OTHER_QUANTITY.search(c.words))
        ]
        if len(columns) > 1:
            choices = [column for column in choices if not column.is_sorted]
    if len(choices) == 1:
        return choices[0]
    if not possible:
        raise InputError(f"only timestamps in {', '.join(c.label for c in columns)}; add a column of delays.")
    labels = ", ".join(column.label for column in choices or possible)
    if len(possible) == 1:
        raise InputError(
            f"{labels} is no name for a delay. If it holds delays all the same, name it with column (--column)."
        )
    raise InputError(
        f"it is not clear which column holds the delays. The choices are {labels}; "
        "name one with column (--column on the command line)."
    )


def _time_column(columns: list[Column], delay: Column) -> Column | None:
    others = [column for column in columns if column is not delay and not column.says_delay]
    stamps = [column for column in others if column.holds_dates or (column.holds_epochs and column.is_sorted)]
    return next(iter(stamps + [column for column in others if column.is_sorted and column.unit]), None)
