"""The other columns of a table that change what its delays mean: those that name links, and those that mark loss."""

import re

import numpy as np

from aoi_env.base.arrays import Bools, Floats
from aoi_env.traces.recording import Links
from aoi_env.traces.tables.cells import is_no_reply
from aoi_env.traces.tables.columns import Layout, words_of

_LINK = re.compile(
    r"\b(operator|carrier|provider|isp|mno|network|link|route|path|interface|iface|target|dst|dest|destination|host|hostname"
    r"|server|peer|remote|src|source|site|ip|addr|address|url|endpoint|prb|sim|modem|hop|flow|tech|technology|rat|ssid)\b"
    r"|\bprobe id\b|betreiber|anbieter|\bziel|operat|operador|оператор|运营商|目标"
)
_NO_LINK = re.compile(
    r"cell|\b(pci|note|notes|comment|remark|label|status|state|result|error|event|date|day|time|port|cp)\b"
)
LOSS = re.compile(r"\b(lost|loss|drop|dropped|timeout|timed out|fail|failed|missing|error|err)\b")
_SUCCESS = re.compile(
    r"\b(ok|success|successful|received|recv|rcvd|delivered|valid|reachable|alive|up|reply|replied|acked)\b"
)
_STATUS = re.compile(r"\b(status|state|result|outcome|flag)\b")
_TRUE, _FALSE = (
    re.compile(r"true\w*|t|yes|y|1(\.0*(e\+00)?)?", re.I),
    re.compile(r"false|f|no|n|0(\.0*(e\+00)?)?", re.I),
)
_FAILED = re.compile(r"time[d _-]*out|lost|loss|drop|fail|error|unreach|no[ _-]?(reply|answer|response)|\bdown\b", re.I)
_SERIES = re.compile(r"^(\w+ )?id$|\b(vector|series|node|sensor|device|client|user|ue|stream)\b|^$")  # May be a link.
_MOST_FLAGS = 100  # A column with more distinct values is no flag,
_MOST_UNNAMED_LINKS = 64  # and one with more than this names links only if its name says so.
_LEAST_PROBES = 3  # For a link's median to tell anything.
_MEDIANS_APART = 1.25
_TAKING_TURNS = 0.9  # The share of rows at which the link changes.

Cells = dict[int, list[str]]  # By column: a cell for each probe.


def _words(layout: Layout, index: int) -> str:
    return words_of(layout.names[index]) if index < len(layout.names) else ""


def telling_columns(layout: Layout, used: set[int]) -> list[int]:
    """Those of text, and those of numbers whose names are for a link or a flag, or that have none."""
    numeric = {column.index: column for column in layout.columns}

    def tells(index: int) -> bool:
        if index not in numeric:
            return True
        column, words = numeric[index], _words(layout, index)
        are_whole = all(value % 1 == 0 for value in column.values)
        are_few = len(set(column.values)) <= max(len(column.values) // 2, 2)
        is_named = any(name.search(words) for name in (_LINK, LOSS, _SUCCESS, _STATUS, _SERIES))
        return is_named and are_whole and are_few and not (column.says_delay or column.unit or column.is_timestamp)

    return [index for index in range(layout.width) if index not in used and tells(index)]


def flagged(layout: Layout, cells: Cells, delays: Floats) -> dict[str, Bools]:
    """By column: the probes that it marks as lost, though they have a number for a delay."""
    marks = {}
    for index, column in cells.items():
        words, (kinds, kind_of) = _words(layout, index), np.unique(column, return_inverse=True)
        if not 0 < len(kinds) <= _MOST_FLAGS:
            continue
        says = _TRUE if LOSS.search(words) else _FALSE if _SUCCESS.search(words) else None
        is_flag = says is not None or _STATUS.search(words)
        bad = np.array(
            [
                bool(says and says.fullmatch(kind)) or bool(_FAILED.search(kind) and (is_flag or is_no_reply(kind)))
                for kind in kinds
            ]
        )
        marked = bad[kind_of] & np.isfinite(delays)
        # A flag that is a number may be a running count. Those that mark loss stand beside one value, such as 0.
        if len(set(delays[marked])) > 1 and not (is_flag and any(kind[:1].isalpha() for kind in kinds[bad])):
            marked &= delays == 0
        if is_flag:  # Any value that only the zeros have, such as an error's code.
            marked |= (delays == 0) & ~np.isin(kind_of, kind_of[(delays > 0) & np.isfinite(delays)])
        if marked.any():
            marks[layout.names[index] if words else f"column {index + 1}"] = marked
    return marks


def _splits_the_delays(links: Links, delays: Floats) -> bool:
    """For a column whose name says nothing: whether its values take turns, or go with different delays."""
    if len(links.names) > _MOST_UNNAMED_LINKS or len(delays) < _LEAST_PROBES * len(links.names):
        return False
    groups = [delays[(links.of_probe == number) & np.isfinite(delays)] for number in range(len(links.names))]
    if not all(map(len, groups)):
        return False
    medians = [np.median(group) for group in groups if len(group) >= _LEAST_PROBES] or [0.0]
    return bool(max(medians) > _MEDIANS_APART * min(medians) or (np.diff(links.of_probe) != 0).mean() > _TAKING_TURNS)


def find_links(layout: Layout, cells: Cells, delays: Floats) -> Links | None:
    chosen: dict[str, list[str]] = {}
    count = 1
    possible = [
        index for index in cells if not any(name.search(_words(layout, index)) for name in (_NO_LINK, LOSS, _SUCCESS))
    ]
    for index in sorted(possible, key=lambda index: not _LINK.search(_words(layout, index))):
        name, column = layout.names[index] if _words(layout, index) else str(index + 1), cells[index]
        # A lost probe often has no label, which does not make it a link of its own.
        heard = {
            cell
            for cell, delay in zip(column, delays.tolist(), strict=True)
            if cell and (delay < np.inf or not is_no_reply(cell))
        }
        links = Links.among(name, column) if len(heard) > 1 else None
        if links and (_LINK.search(_words(layout, index)) or (not chosen and _splits_the_delays(links, delays))):
            finer = len(set(zip(*chosen.values(), column, strict=True)))
            chosen, count = (chosen | {name: column}, finer) if finer > count else (chosen, count)
    labels = (" / ".join(parts) or "(none)" for parts in zip(*chosen.values(), strict=True))
    return Links.among(("columns " if len(chosen) > 1 else "column ") + " and ".join(chosen), labels)
