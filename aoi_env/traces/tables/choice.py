"""Which column of a table holds the delays, or which two give them, and which the times."""

import re
from dataclasses import dataclass

import numpy as np

from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.traces.tables.columns import NOT_DELAY, STAMP, Column, fold

OTHER_QUANTITY = re.compile(
    r"throughput|goodput|bandwidth|bitrate|\b([kmg]?(bps|bit|bits|b s)|rate|speed|hops?"
    r"|rs[rs][ipq]|si?nr|dbm?|cqi|mcs|temp\w*"
    r"|lat|lon|lng|latitude|longitude|cwnd|signal|power|voltage|percent|pct|frequency|[kmg]b|packets|lost|length|cpu|load)\b"
)
_NEUTRAL = re.compile(r"time|value|duration|respon|elapsed|sample|data|measure|^[a-z]?$")
_SENT = re.compile(r"\b(send|sent|tx|pub|publish\w*|transmit\w*|depart\w*|start|gen\w*|t1|t0|req\w*)\b|发送")
_RECEIVED = re.compile(r"\b(recv|rcv|receiv\w*|recep\w*|rx|sub|arriv\w*|end|deliver\w*|t2|resp\w*|reply|ack)\b|接收")
_TIME_WORD = re.compile(r"time|stamp|\b(ts|t|at|t\d)\b|时间")
# Columns whose names differ in these words are figures of one link, and not one link each.
_ASPECT = re.compile(
    r"\b(min|max|avg|mean|average|median|p\d\d+|minimum|maximum|last|best|worst|total|raw|smooth\w*|srtt|base|ewma|est\w*"
    r"|up|down|ul|dl|uplink|downlink|upload|download|idle|loaded|send|receive|tx|rx|forward|fwd|reverse|rev|backward"
    r"|owd|one ?way|queu\w*|proc\w*|prop\w*|dns|connect|predicted)\b"
)
_JUST_AHEAD = 1e-7  # Of a time since 1970: about three minutes.


class SeveralSeries(InputError):
    """The table has a column of delays for each of several links."""

    def __init__(self, message: str, columns: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.columns = columns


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
    if wanted is None and not any(column.says_delay for column in columns) and (pair := _stamp_pair(columns)):
        return pair
    if isinstance(wanted, str) and " - " in wanted and fold(wanted) not in [fold(column.label) for column in columns]:
        received, sent = (named(columns, part) for part in wanted.split(" - ", 1))
        return Choice(received, sent, sent)
    delay = _guess(columns) if wanted is None else named(columns, wanted)
    if delay.is_timestamp:
        offer = f"The choices are {_labels(choices)}." if (choices := candidates(columns)) else "No column has those."
        raise InputError(f"column {delay.label} holds timestamps, not delays. {offer}")
    is_plain = wanted is not None or delay.says_delay or delay.unit or _NEUTRAL.search(delay.words)
    note = f"column {delay.label} is taken for the delays, which its name does not say; confirm it with column"
    return Choice(delay, _time_column(columns, delay), notes=() if is_plain else (note,))


def _stamp_pair(columns: list[Column]) -> Choice | None:
    """Columns of send and receive times: by their names, or as the only two of timestamps, with one just ahead."""
    stamps = [column for column in columns if column.holds_dates or column.holds_epochs]
    timed = [
        column
        for column in columns
        if column in stamps or ((column.unit or _TIME_WORD.search(column.words)) and not NOT_DELAY.search(column.words))
    ]
    sent, received = ([column for column in timed if name.search(column.words)] for name in (_SENT, _RECEIVED))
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


def _labels(columns: list[Column]) -> str:
    return ", ".join(column.label for column in columns)


def named(columns: list[Column], wanted: str | int) -> Column:
    key = fold(str(wanted))
    matches = (
        [column for column in columns if column.name and fold(column.name) == key]
        or [column for column in columns if str(column.index + 1) == key]
        or [column for column in columns if column.name and re.sub(r"[(\[].*", "", fold(column.name)) == key]
    )
    if not matches:
        labels = [column.label for column in candidates(columns)]
        offer = suggest(str(wanted), labels) if labels else "Nor does any other look like delays."
        raise InputError(f"no column of numbers is called {brief(wanted)}. {offer}")
    if len(matches) > 1:
        numbers = " and ".join(str(column.index + 1) for column in matches)
        raise InputError(f"columns {numbers} are all called {brief(wanted)}; choose one by its number.")
    return matches[0]


def candidates(columns: list[Column]) -> list[Column]:
    """The columns that may hold delays, by their names or else by their values. Messages offer only these."""
    possible = [column for column in columns if not column.is_timestamp]
    if by_name := [column for column in possible if column.says_delay]:
        return by_name
    others = (NOT_DELAY, STAMP, OTHER_QUANTITY)
    possible = [column for column in possible if not any(name.search(column.words) for name in others)]
    if len(columns) == 1:
        return possible
    possible = [column for column in possible if not column.is_sorted and max(column.values, default=0) > 0]
    return [column for column in possible if len(set(column.values)) > 1] or possible


def _guess(columns: list[Column]) -> Column:
    choices = candidates(columns)
    filled = [column for column in choices if column.values] or choices
    if len(filled) == 1:
        return filled[0]
    if all(column.is_timestamp for column in columns):
        raise InputError(f"only timestamps in {_labels(columns)}; add a column of delays.")
    if len(columns) == 1:
        raise InputError(
            f"{_labels(columns)} is no name for a delay. "
            "If it holds delays all the same, name it with column (--column)."
        )
    if not choices:
        raise InputError(
            "it is not clear that any column holds delays: each only rises or falls, or is named for something else. "
            "If one does all the same, name it with column (--column)."
        )
    message = (
        f"it is not clear which column holds the delays. The choices are {_labels(filled)}; "
        "name one with column (--column on the command line)."
    )
    names = tuple(column.name for column in choices if column.name)
    aspects = {tuple(_ASPECT.findall(column.words)) for column in choices}
    if len(set(names)) == len(choices) and len(aspects) == len({column.unit is None for column in choices}) == 1:
        raise SeveralSeries(f"{message} `aoi init` makes a route of each.", names)
    raise InputError(message)


def _time_column(columns: list[Column], delay: Column) -> Column | None:
    others = [column for column in columns if column is not delay and not column.says_delay]
    stamps = [column for column in others if column.holds_dates or (column.holds_epochs and column.is_sorted)]
    return next(iter(stamps + [column for column in others if column.is_sorted and column.unit]), None)
