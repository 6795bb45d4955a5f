"""What a table does not show: a gap in its sequence numbers is loss, and a blank cell may have had no probe."""

import math
import re
from collections import Counter
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.traces.doubts import UNMEASURED
from aoi_env.traces.probes import ICMP_WRAP, Probes, merged
from aoi_env.traces.recording import Recording, is_monotone
from aoi_env.traces.tables.columns import Column, Layout
from aoi_env.traces.tables.names import OTHER_QUANTITY

SEQUENCE = re.compile(
    r"\b(icmp ?)?seq(uence|uenz)? ?(no|nr|num|number|nummer|id)?\b"
    r"|^(sn|packet|pkt|msg|message)( ?(no|nr|num|number|id))?$|^probe( (no|nr|num|number))?$|序列?号"
)
_COUNTER = re.compile(r"^(|n|no|nr|num|number|id|idx|index|count|counter|sample)$")  # May count probes, or rows.
_LONGEST_USUAL_GAP = 100  # A counter that mostly rises by more counts something else than probes.
_MOSTLY = 0.6  # Random values rise half of the time.
_ON_THE_BEAT = 2 / 3  # Probes were sent in every few rows if this share of their distances are near the usual one,
_BEAT_ERROR = 0.25  # to within this share of it or one row,
_NEIGHBOURS = 0.1  # and fewer than this share of them are neighbours, as they would be between random losses.


class Blank(NamedTuple):
    """A row without a delay, and without a word that says that its probe was lost."""

    marker: str
    has_sibling: bool  # Whether another column of delays has a value in that row.
    is_uncounted: bool  # Whether the table's count of losses is blank there too.


def counter_column(columns: list[Column]) -> Column | None:
    """The column of sequence numbers, or else one that counts up and may be that."""
    whole = [column for column in columns if column.is_whole and not (column.is_timestamp or column.unit)]
    # A name such as "packet" may also be that of a size, which does not mostly rise.
    rising = [c for c in whole if "seq" in c.words or (np.diff(c.values) > 0).sum() >= _MOSTLY * len(c.values)]
    return next(
        iter([c for c in rising if c.says(SEQUENCE)] + [c for c in whole if c.says(_COUNTER) and c.is_sorted]), None
    )


def _counts_probes(steps: Floats) -> bool:
    """Whether these rises come from loss. A count of bytes, or of every tenth probe, has a stride of its own."""
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    has_stride = sizes[counts.argmax()] > 1 and counts.max() > max(_ON_THE_BEAT * counts.sum(), 2)
    return bool(not has_stride and np.median(steps[steps > 0]) <= _LONGEST_USUAL_GAP)


def _is_sparse(distances: Floats, has_other_measurements: bool) -> bool:
    """Whether probes were sent in only some rows: on a beat, or now and then beside other measurements."""
    if len(distances) < 2 or (distances == 1).mean() >= _NEIGHBOURS:
        return False
    usual = np.median(distances)
    is_near = np.abs(distances - usual) <= max(_BEAT_ERROR * usual, 1)
    return has_other_measurements or bool(is_near.mean() >= _ON_THE_BEAT)


def without_unmeasured(
    recording: Recording, blanks: list[Blank], is_numbered: Bools, series: list[Column], layout: Layout
) -> tuple[Recording, Bools]:
    """Settle the NaN of each blank: a lost probe, or no probe. Also gives the rows that are kept.

    `series` are the table's columns of delays. A row that `is_numbered`, in a sequence, had a probe.
    """
    take_turns = len(series) > 1 and sum(len(column.values) for column in series) <= layout.rows
    has_others = any(column.says(OTHER_QUANTITY) for column in layout.columns)
    is_blank = np.isnan(recording.delays)
    rows, filled = np.flatnonzero(is_blank), np.flatnonzero(~is_blank)
    distances = np.diff(filled).astype(float)
    # One series among several may start late or end early, by more rows than it ever loses at a stretch.
    is_outside = np.full(len(rows), take_turns)
    if len(filled):
        for edge in (rows < filled[0], rows > filled[-1]):
            is_outside |= edge & (edge.sum() >= distances.max(initial=1))
    is_outside &= np.array([blank.has_sibling for blank in blanks])
    is_unmeasured = np.array([blank.is_uncounted for blank in blanks]) | _is_sparse(distances, has_others)
    is_unmeasured &= ~(is_outside | is_numbered[rows])
    is_lost = ~(is_outside | is_unmeasured)
    kept = ~is_blank
    kept[rows[is_lost]] = True
    markers = Counter(recording.markers) + Counter(blank.marker for blank in compress(blanks, is_lost))
    skipped = recording.skipped | {"outside this series": int(is_outside.sum()), UNMEASURED: int(is_unmeasured.sum())}
    delays, ticks = np.where(is_blank, np.inf, recording.delays)[kept], np.flatnonzero(kept).astype(float)
    return Recording(delays, markers=markers, skipped=skipped, ticks=None if kept.all() else ticks), kept


def _in_sending_order(rows: Ints, numbers: Floats) -> Ints:
    """Rows may stand in the order of their replies. Numbers that neither repeat nor wrap give the true one."""
    is_one_run = len(np.unique(own := numbers[rows])) == len(own) > 0 and np.ptp(own) < ICMP_WRAP / 2
    return rows[np.argsort(own)] if is_one_run else rows


def with_gaps(recording: Recording, times: Floats, counter: Column, numbers: Floats) -> Recording:
    """With its times, and with a lost probe for each number that a link's sequence skips."""
    if (np.diff(numbers) == (1 if recording.ticks is None else np.diff(recording.ticks))).all():  # It counts the rows.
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
    is_sequence = counter.says(SEQUENCE)
    if not ((steps > 1).any() and ((steps == 1).any() or (is_sequence and _counts_probes(steps)))):
        return recording.timed(times)
    if is_shared or not (is_sequence and _counts_probes(steps)):
        note = (
            f"column {counter.label} skips {(steps[steps > 1] - 1).sum():,.0f} number(s), which do not count as loss. "
            "If they are lost probes, add their rows, or number each link's probes in a column named seq"
        )
        return replace(recording, notes=(note,)).timed(times)
    table = np.column_stack([numbers, recording.delays, times if len(times) else np.full(len(numbers), np.nan)])
    probes = {name: Probes(int(known.min()), wrap) for name in (links.names if links else [""])}
    for link, rows in zip(probes.values(), by_link, strict=True):
        for number, delay, time in table[rows].tolist():
            link.add(int(number) if math.isfinite(number) else None, delay, time)
    filled = merged(probes, links.told_by if links else "")
    markers = Counter(recording.markers) + Counter({f"by a gap in {counter.label}": filled.lost - recording.lost})
    links = links and filled.links and links._replace(of_probe=filled.links.of_probe)
    return replace(filled, markers=dict(markers), skipped=recording.skipped | filled.skipped, links=links)
