"""The other columns of a table that change what its delays mean: those that name links, and those that mark loss."""

import re
from itertools import compress

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.traces.account import DELAY, LOST, Account, Reason
from aoi_env.traces.recording import NO_LINK, UNITS, Links
from aoi_env.traces.tables.cells import is_failure, is_no_reply
from aoi_env.traces.tables.columns import Column, Layout
from aoi_env.traces.tables.dialect import to_value
from aoi_env.traces.tables.names import LINK_KIND, LOSS, OTHER_QUANTITY, name_links, says_delay, unit_in, words_of

_LINK = re.compile(rf"\b({LINK_KIND}|hop|probe id)\b|betreiber|anbieter|\bziel|operat|operador|оператор|运营商|目标")
_NO_LINK = re.compile(r"cell|\b(pci|notes?|comment|remark|label|stat(us|e)|result|error|event|date|day|time|port)\b")
_SUCCESS = re.compile(r"\b(ok|success\w*|received|recv|rcvd|delivered|valid|reachable|alive|up|reply|replied|acked)\b")
_STATUS = re.compile(r"\b(status|state|result|outcome|flag)\b")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), 1) | dict.fromkeys(("false", "f", "no", "n"), 0)
_BAD_STATE = re.compile(r"(?i)(?<!\b0% )(loss|drop|fail|\bdown\b)(?![\w-]*\.\w)")  # Failures, but only in a status.
_HOST = re.compile(r"\d+(\.\d+){3}|[\da-f]::[\da-f]|(:\w+){7}|\w\.[a-z]{2,}([:/]|$)", re.I)
_SERIES = re.compile(r"^(\w+ )?id$|\b(vector|series|node|sensor|device|client|user|ue|stream)\b|^$")  # May be a link.
_WHOLE_ROUND = 100  # In percent.
_MOST_UNNAMED_LINKS = 64  # A column with more values names links only if its name says so, or they are hosts.
_LEAST_PROBES = 3  # For a link's median to tell anything.
_MEDIANS_APART = 1.25
_TAKING_TURNS = 0.9  # The share of rows at which the link changes.

Cells = dict[int, list[str]]  # By column: a cell for each probe.


def telling_columns(layout: Layout, used: set[int]) -> list[int]:
    """Those of text, and those of numbers whose names are for a link or a flag, or that have none."""

    def tells(column: Column) -> bool:
        are_few = len(set(column.values)) <= max(len(column.values) // 2, 2) and column.is_whole
        is_flag = are_few or (column.says(LOSS) and _WHOLE_ROUND in column.values)
        is_named = column.says(_LINK, LOSS, _SUCCESS, _STATUS, _SERIES)
        return is_named and is_flag and not (column.says_delay or column.unit or column.is_timestamp)

    return [c.index for c in layout.fields if c.index not in used and (c not in layout.columns or tells(c))]


def says_lost(column: Column, cell: str) -> bool:
    if not column.says(LOSS, _SUCCESS, _STATUS):
        return bool(is_failure(cell)) or (not column.name and cell.lower() == "down")
    value = _TRUTHS.get(cell.lower().partition("_")[0], to_value(cell.rstrip(" %")))
    is_marked = value in (1, _WHOLE_ROUND) if column.says(LOSS) else value == 0 and column.says(_SUCCESS)
    return is_marked or bool(is_failure(cell) or _BAD_STATE.search(cell))


def own_flags(layout: Layout, delay: Column) -> list[Column]:
    """The columns that tell of these delays' loss: no running count, nor another link's, nor a 0 for no probe."""
    flags = [c for c in layout.fields if c is not delay and (c.says(LOSS, _STATUS) or c not in layout.columns)]
    flags += [c for c in layout.columns if c.says(_SUCCESS) and len(c.values) < layout.rows]
    shared = {c.index: len(set(c.words.split()) & set(delay.words.split())) for c in flags}
    return [c for c in flags if shared[c.index] == max(shared.values()) and not c.is_sorted]


def mark_flagged(column: Column, cells: list[str], delays: Floats, is_own: bool, lines: Ints, account: Account) -> None:
    """Put infinity for the probes that this column marks as lost, though they have a number for a delay."""
    (kinds, kind_of), is_flag = np.unique(cells, return_inverse=True), column.says(LOSS, _SUCCESS, _STATUS)
    bad = np.array([says_lost(column, kind) for kind in kinds.tolist()], dtype=bool)
    are_words = np.array([kind[:1].isalpha() if is_flag else bool(is_failure(kind)) for kind in kinds.tolist()], bool)
    marked, in_words = (each[kind_of] & np.isfinite(delays) for each in (bad, bad & are_words))
    # A number may be a count, and a word a remark. Those that mark loss stand beside one value, such as 0.
    if not (is_flag and in_words.any()) and (len(set(delays[marked])) > 1 or (marked.sum() == 1 and not is_flag)):
        marked &= (delays == 0) | (np.char.startswith(kinds, str(_WHOLE_ROUND))[kind_of] & is_own)
    if is_flag:  # Any value that only the zeros have, such as an error's code.
        marked |= (delays == 0) & ~np.isin(kind_of, kind_of[(delays > 0) & np.isfinite(delays)])
    name, unsure = column.name or f"column {column.label}", in_words & ~marked
    guess = Reason(LOST if marked.any() or not column.name else DELAY, f"a word of failure in {name}", DELAY)
    account.add(Reason(LOST, f"in {name}"), lines[marked])
    delays[marked | (unsure & account.add(guess, lines[unsure]))] = np.inf


def _splits_the_delays(links: Links, delays: Floats) -> bool:
    """For a column whose name says nothing: whether its labels take turns, or go with different delays or with none."""
    if len(links.names) > _MOST_UNNAMED_LINKS or len(delays) < 2 * len(links.names):
        return False
    groups = [delays[(links.of_probe == number) & np.isfinite(delays)] for number in range(len(links.names))]
    answered = [name for name, group in zip(links.names, groups, strict=True) if len(group)]
    if len(answered) < len(groups):  # A label that never answers is a dead link, or else a word for failure.
        return all(name and not _SUCCESS.search(words_of(name)) for name in answered)
    medians = [np.median(group) for group in groups if len(group) >= _LEAST_PROBES] or [0.0]
    return bool((np.diff(links.of_probe) != 0).mean() > _TAKING_TURNS or max(medians) > _MEDIANS_APART * min(medians))


def _are_hosts(links: Links) -> bool:
    """Addresses, or names with a point. Such a name that never comes twice may be that of a file."""
    hosts = list(filter(_HOST.search, links.names))
    return 2 * len(hosts) >= len(links.names) and (len(links.names) < len(links.of_probe) or hosts[0][-1].isdigit())


def _mixes_quantities(column: Column, labels: set[str], delay: Column) -> bool:
    """Whether its cells are units that differ; or, beside a column such as `value`, names of unlike quantities."""
    names_links = column.says(_LINK) and not any(label.isalpha() and says_delay(label.lower()) for label in labels)
    if len(labels) > _MOST_UNNAMED_LINKS or delay.says_delay or delay.unit or names_links:
        return len({UNITS.get(label.lower()) for label in labels} - {None}) > 1
    names = {words_of(label) for label in labels if "." not in label}  # With a point, it may be a host.
    kinds = {unit_in(w) or "delay" if says_delay(w) or w in UNITS else bool(OTHER_QUANTITY.search(w)) for w in names}
    return len(kinds) > 1 and (not column.says(_NO_LINK) or any(map(OTHER_QUANTITY.search, names)))


def find_links(layout: Layout, cells: Cells, delays: Floats, delay: Column) -> Links | None:
    chosen: dict[str, list[str]] = {}
    count, are_sure, are_mixed = 1, True, False
    for column in sorted((layout.fields[index] for index in cells), key=lambda c: not c.says(_LINK)):
        texts, answered = cells[column.index], set(compress(cells[column.index], np.isfinite(delays).tolist()))
        # A lost probe often has no label, or an error in its place, which does not make it a link of its own.
        failures = {cell for cell in set(texts) - answered if is_no_reply(cell) or says_lost(column, cell)}
        heard = set(texts) - failures - {""}
        texts = [cell if cell in heard else "" for cell in texts]
        mixes = _mixes_quantities(column, answered, delay)
        if not mixes and (len(heard) < 2 or column.says(_NO_LINK, LOSS, _SUCCESS)):
            continue
        links, is_named = Links.among(column.label, texts), column.says(_LINK)
        if links and (mixes or is_named or (not chosen and (_are_hosts(links) or _splits_the_delays(links, delays)))):
            are_mixed |= mixes
            if (finer := len(set(zip(*chosen.values(), texts, strict=True)))) > count:
                chosen, count = chosen | {column.label: texts}, finer
                are_sure &= is_named or _are_hosts(links) or name_links(links.names)
    rows = [" / ".join(parts) if any(parts) else NO_LINK for parts in zip(*chosen.values(), strict=True)]
    links = Links.among(("columns " if len(chosen) > 1 else "column ") + " and ".join(chosen), rows)
    names = tuple(links.names) if links and are_mixed else ()
    of_delays = tuple(name for name in names if says_delay(words_of(name))) or names
    return links and links._replace(are_sure=are_sure, of_delays=of_delays)
