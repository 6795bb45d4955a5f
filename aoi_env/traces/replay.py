"""When each probe's value is in force in a replay: pauses are cut out, and the links of one file share a clock."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.traces.recording import MILLISECONDS_IN, UNPACKING_ERRORS, Recording, pack_floats, unpack_floats

_PAUSE_STEPS = 10  # A gap of more steps than this is a pause. Probes at Poisson times leave one in a thousand.
_NEARBY_STEPS = 11  # The usual step is the median of so many, since a log may change its rate.
_LONGEST_TIMEOUT = 10.0  # In seconds. A prober may wait this long for a lost probe before it sends the next.
_LEAST_OVERLAP = 0.1  # Links that share less of the shorter one's time were measured one after the other.


class Spans(NamedTuple):
    """Stretches of a file's clock, in rising order and without overlap."""

    starts: Floats
    lengths: Floats

    @property
    def ends(self) -> Floats:
        return self.starts + self.lengths


@dataclass(frozen=True)
class Schedule:
    """Which probes a replay plays, and how long each holds: in the route's intervals if it has one, else in seconds.

    The arrays are kept as bytes, so that schedules compare and hash by value.
    """

    _probes: bytes
    _holds: bytes

    @classmethod
    def of(cls, probes: Ints | Floats, holds: Floats) -> "Schedule":
        return cls(probes.astype(np.int64).tobytes(), holds.astype(float).tobytes())

    @property
    def probes(self) -> Ints:
        return np.frombuffer(self._probes, dtype=np.int64)

    @property
    def holds(self) -> Floats:
        return np.frombuffer(self._holds)

    def pack(self) -> dict[str, str]:
        return {"probes": pack_floats(self.probes), "holds": pack_floats(self.holds)}

    @classmethod
    def unpack(cls, packed: Any, count: int) -> "Schedule":
        """`count` is the number of the trace's probes."""
        with suppress(*UNPACKING_ERRORS):
            probes, holds = unpack_floats(packed["probes"]), unpack_floats(packed["holds"])
            are_probes = len(probes) == len(holds) > 0 and ((probes >= 0) & (probes < count)).all()
            if are_probes and ((holds > 0) & (holds < np.inf)).all():
                return cls.of(probes, holds)
        raise ValueError("has a damaged schedule; restore the file, or name the trace with file")


def probe_spans(recording: Recording, times: Floats) -> Spans:
    """When each probe holds: until the next, or for one usual step before a pause and at the end."""
    _, first, counts = np.unique(times, return_index=True, return_counts=True)
    gaps = np.diff(times[first])
    if not len(gaps):
        holds = np.full(len(times), 1 / len(times))
        return Spans(times + np.arange(len(times)) * holds, holds)
    # The times of lost probes may be interpolated across a pause, so only replies tell the usual step.
    slowest = np.maximum.reduceat(recording.delays, first)
    slowest = np.maximum(slowest[:-1], slowest[1:])
    is_telling = np.isfinite(slowest) if np.isfinite(slowest).any() else np.ones(len(gaps), dtype=bool)
    steps = gaps[is_telling]
    # A prober that waits for each reply is silent during a stall or an outage, which is no pause.
    waits = np.zeros(len(gaps))
    if recording.seconds is not None:
        in_seconds = MILLISECONDS_IN[recording.unit or "ms"] / 1e3
        waits = np.where(np.isfinite(slowest), slowest * in_seconds, _LONGEST_TIMEOUT)
    long = np.flatnonzero(gaps > _PAUSE_STEPS * np.median(steps) + waits)
    nearby = np.cumsum(is_telling)[long, None] - 1 + np.arange(_NEARBY_STEPS) - _NEARBY_STEPS // 2
    usual = np.maximum(np.median(np.take(steps, nearby, mode="wrap"), axis=1), np.median(steps))
    gaps[long] = np.where(gaps[long] > _PAUSE_STEPS * usual + waits[long], usual, gaps[long])
    holds = np.repeat(np.append(gaps, np.median(gaps)) / counts, counts)
    # Probes that share a coarse timestamp are spread evenly up to the next one.
    ranks = np.arange(len(times)) - np.repeat(np.cumsum(counts) - counts, counts)
    return Spans(times + ranks * holds, holds)


def pause_note(recording: Recording) -> str | None:
    """What a replay by the file's own times cuts out, if anything."""
    if recording.seconds is None:
        return None
    measured = _joined(probe_spans(recording, recording.seconds))
    if not len(gaps := measured.starts[1:] - measured.ends[:-1]):
        return None
    pauses = f"{len(gaps):,} pause(s) in the measuring, of {gaps.sum():,.6g} s in all"
    return f"it has {pauses}, which replay cuts out. If the link was down then, add those probes as lost"


def _joined(spans: Spans) -> Spans:
    """Spans that touch, as one."""
    ends = spans.ends
    breaks = np.flatnonzero(spans.starts[1:] - ends[:-1] > spans.lengths[:-1] / 100)
    starts = spans.starts[np.append(0, breaks + 1)]
    return Spans(starts, ends[np.append(breaks, -1)] - starts)


def _overlap(spans: Spans, others: Spans) -> tuple[Spans, Ints]:
    """The stretches that lie in both, and for each the index of its span in `spans`."""
    first = np.searchsorted(others.ends, spans.starts, side="right")
    counts = np.maximum(np.searchsorted(others.starts, spans.ends) - first, 0)
    ours = np.repeat(np.arange(len(counts)), counts)
    theirs = np.arange(len(ours)) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    starts = np.maximum(spans.starts[ours], others.starts[theirs])
    lengths = np.minimum(spans.ends[ours], others.ends[theirs]) - starts
    is_real = lengths > 0
    return Spans(starts[is_real], lengths[is_real]), ours[is_real]


def on_one_clock(links: dict[int, Spans]) -> list[dict[int, tuple[Spans, Ints]]]:
    """Groups of links that were measured together. For each link: its spans within their common time, and probes."""
    groups: list[tuple[list[int], Spans]] = []
    for key, spans in links.items():
        measured = _joined(spans)
        for index, (keys, common) in enumerate(groups):
            shared, _ = _overlap(measured, common)
            if shared.lengths.sum() >= _LEAST_OVERLAP * min(measured.lengths.sum(), common.lengths.sum()):
                groups[index] = [*keys, key], shared
                break
        else:
            groups.append(([key], measured))
    return [{key: _overlap(links[key], common) for key in keys} for keys, common in groups if len(keys) > 1]
