"""The `trace` law: the histogram of measured delays, with each rounded value spread over its rounding step."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import InstanceOf, PlainSerializer, ValidationInfo, model_validator

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.laws.parametric import LONGEST_TIME, Law, NonNegative, Number, Pieces, Positive
from aoi_env.traces.recording import MILLISECONDS_IN, Options, Recording
from aoi_env.traces.replay import Schedule, Spans, on_one_clock, pause_note, probe_spans

_MAX_EDGES = 4096  # Corners of a survival curve. A longer trace is thinned, so that solving it takes no longer.
_FINEST_STEP = 1e-9  # Of the largest delay. Values that were not rounded are spread over this much.
_MOST_DECIMALS = 12
_EXACT_UP_TO = 1e15  # A float holds every whole number up to here.
_BEYOND_CHANCE = 6  # A common divisor of so many values is no chance.
_SAME_PACE = 0.2  # Intervals that the user gave put links on one clock if they agree with the file's to this share.
_CLOCK_ROUNDING = 1e-6  # That of times since 1970 is under a microsecond.
_MOSTLY_PLAYED = 0.95  # Links seldom start in the same instant, so a smaller cut is not worth a warning.


class Trace(Options, Law):
    """Delays from a `file`, from a list of `samples`, or from the packed `data` of a saved scenario."""

    law: Literal["trace"] = "trace"
    file: str | None = None
    scale: Positive = 1.0
    clock_scale: Positive | None = None
    resolution: NonNegative | None = None
    interval: Positive | None = None
    part: tuple[Number, Number] | None = None
    data: Annotated[InstanceOf[Recording], PlainSerializer(Recording.pack)]
    # Set by the scenario, where sharing a clock with other links of the file changes what is replayed.
    schedule: Annotated[InstanceOf[Schedule], PlainSerializer(Schedule.pack)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _read(cls, content: Any, info: ValidationInfo) -> Any:
        if not isinstance(content, dict) or isinstance(content.get("data"), Recording):
            return content
        content = dict(content)
        if "file" not in content and (stray := {"link", "kind", "lost", "unclear", "part"} & content.keys()):
            raise ValueError(f"has {' and '.join(sorted(stray))}, which only goes with file; remove it")
        if "data" in content:
            content["data"] = Recording.unpack(content["data"])
            if content.get("schedule") is not None:
                content["schedule"] = Schedule.unpack(content["schedule"], len(content["data"].delays))
            return content
        if "samples" in content:
            content["data"] = _from_samples(content.pop("samples"))
            return content
        if not isinstance(content.get("file"), str | Path):
            raise ValueError("needs file, the path of the measured delays")
        from aoi_env.traces.reader import read_trace

        path = (info.context or {}).get("folder", Path()) / content["file"]
        if not path.exists():  # A scenario written on Windows has backslashes.
            path = Path(str(path).replace("\\", "/"))
        try:
            recording = read_trace(path, **{key: content.get(key) for key in Options.model_fields})
            recording = recording if content.get("part") is None else recording.part(content["part"])
        except InputError as error:
            raise ValueError(f"cannot be read from its file: {error}") from None
        for text in recording.notes:
            warnings.warn(f"{path.name}: {text}.", stacklevel=2)
        return content | {"file": Path(content["file"]).name, "data": recording}

    @model_validator(mode="after")
    def _has_delays(self) -> Self:
        if not len(self.data.delivered):
            raise ValueError("has total loss: no probe was answered; remove the route, or measure it again")
        if self.data.delivered.max() * self.scale > LONGEST_TIME:
            raise ValueError(f"has delays above {LONGEST_TIME:g}; use a larger unit")
        if self.clock_scale and self.interval:
            raise ValueError("has both clock_scale and interval, which each set the times of the probes; remove one")
        return self

    @property
    def has_times(self) -> bool:
        return self.interval is not None or self.data.has_times

    def timeline(self) -> tuple[Floats, Floats]:
        """For replay: how long each probe's value holds, and that value, in the scenario's unit.

        The route's `loss` is not in it, since that is drawn for each packet.
        """
        delays = self.data.delays * self.scale + self.shift
        if self.schedule is not None:
            return self.schedule.holds * self.hold_unit(), delays[self.schedule.probes]
        return self.own_holds() * self.hold_unit(), delays

    def own_holds(self) -> Floats:
        """How long each probe holds when the trace is replayed alone, in `hold_unit`s."""
        if self.interval is not None or self.data.seconds is None:
            return np.ones(len(self.data.delays))
        return probe_spans(self.data, self.data.seconds).lengths

    def hold_unit(self) -> float:
        """The interval, or else a second, in the scenario's unit."""
        if self.interval is not None:
            return self.interval
        return 1e3 / MILLISECONDS_IN[self.data.unit or "ms"] * (self.clock_scale or self._unit_change)

    @property
    def _unit_change(self) -> float:
        """`scale` may change the unit, by a power of 1000, and halve a round trip. Only the first moves the clock."""
        return 1000.0 ** round(np.log10(self.scale) / 3)

    def tick(self, spans: Spans) -> float:
        """One unit of the file's clock, in the scenario's unit."""
        if self.interval is None:
            return self.hold_unit()
        step = np.median(spans.lengths) if self.data.seconds is None else spans.lengths.mean()
        return self.interval / float(step)

    def replay_notes(self) -> Iterator[str]:
        """What the replay leaves out of the log, and what it has to assume."""
        is_plain = any(math.isclose(self.scale, share * self._unit_change) for share in (1, 0.5))
        if not (is_plain or self.interval or self.clock_scale):
            yield (
                f"does scale = {self.scale:g} change the unit of time, or the delays alone? The probes' times are "
                f"now multiplied by {self._unit_change:g}. Set clock_scale = {self.scale:g} for a change of unit, or "
                "clock_scale = 1 for the delays alone"
            )
        if self.interval is None and (pauses := pause_note(self.data)):
            yield pauses
        if self.schedule is not None:
            played = len(np.unique(self.schedule.probes))
            if played < _MOSTLY_PLAYED * len(self.data.delays):
                yield (
                    f"replay plays {played:,} of its {len(self.data.delays):,} probes: "
                    "those from the time in which the file's other routes were measured too"
                )

    def _curve(self) -> tuple[Floats, Floats]:
        edges, survival = _survival_curve(self.data, self.resolution)
        return edges * self.scale, survival

    def _survival(self, time: Floats) -> Floats:
        return np.interp(time, *self._curve())

    def _pieces(self) -> Pieces:
        edges, survival = self._curve()
        return Pieces(-np.diff(survival), edges[:-1], edges[1:])


def share_clocks(routes: Sequence[Law]) -> tuple[Law, ...]:
    """The routes, with a schedule for those traces that come from one file and would otherwise drift apart."""
    traces = {index: route for index, route in enumerate(routes) if isinstance(route, Trace) and route.has_times}
    traces = {index: trace for index, trace in traces.items() if trace.schedule is None and trace.data.survival is None}
    shared = list(routes)
    for source in {trace.data.source for trace in traces.values()} - {None}:
        links = {index: trace for index, trace in traces.items() if trace.data.source == source}
        if len(links) < 2:
            continue
        spans = {index: probe_spans(trace.data, trace.data.clock) for index, trace in links.items()}
        for group in on_one_clock(spans):
            ticks = [links[index].tick(spans[index]) for index in group]
            if not math.isclose(min(ticks), max(ticks), rel_tol=_SAME_PACE):
                continue
            holds = {index: cut.lengths * (ticks[0] / links[index].hold_unit()) for index, (cut, _) in group.items()}
            ends = [(np.cumsum(holds[index]), np.cumsum(links[index].own_holds())) for index in group]
            if all(len(new) == len(own) and np.allclose(new, own, rtol=0, atol=_CLOCK_ROUNDING) for new, own in ends):
                continue  # They are in step as they are.
            for index, (_, probes) in group.items():
                shared[index] = links[index].model_copy(update={"schedule": Schedule.of(probes, holds[index])})
    return tuple(shared)


def _from_samples(samples: Any) -> Recording:
    with suppress(TypeError, ValueError):
        values = np.array(samples, dtype=float)
        if values.ndim == 1 and len(values):
            return Recording(np.where(values >= 0, values, np.inf))
    raise ValueError("has samples that are not a list of numbers")


def rounding_steps(values: Floats) -> Floats:
    """The step to which each of these distinct, ascending values was rounded."""
    step = _FINEST_STEP * max(values[-1], 1e-30)
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = values * 10.0**decimals
        if scaled[-1] < _EXACT_UP_TO and np.allclose(scaled, np.rint(scaled), rtol=1e-12, atol=0):
            # A common divisor among a few values is chance, unless it is a change of unit.
            divisor = int(np.gcd.reduce(np.rint(scaled).astype(np.int64))) or 1
            if len(values) < _BEYOND_CHANCE:
                divisor = 1000 if divisor % 1000 == 0 and len(values) > 2 else 1
            step = divisor / 10**decimals
            break
    # Linux ping prints three significant digits, so its step grows with the value, up to a whole millisecond.
    digit = np.minimum(10.0 ** (np.floor(np.log10(np.maximum(values, step))) - 2), 1.0)
    if np.allclose(values / digit, np.rint(values / digit), rtol=1e-12, atol=0):
        return np.maximum(digit, step)
    return np.full(len(values), step)


@lru_cache(maxsize=32)
def _survival_curve(recording: Recording, resolution: float | None) -> tuple[Floats, Floats]:
    """The corners of the piecewise-linear survival function, in the file's unit."""
    if recording.survival is not None:
        return _thinned(recording.delays, recording.survival)
    values, counts = np.unique(recording.delivered, return_counts=True)
    resolution = recording.resolution if resolution is None else resolution
    steps = rounding_steps(values) if resolution is None else np.full(len(values), resolution)
    steps = np.maximum(steps, _FINEST_STEP * max(values[-1], 1e-30))
    middles = (values[:-1] + values[1:]) / 2
    low = np.maximum(values - steps / 2, np.append(0.0, middles))
    high = np.minimum(values + steps / 2, np.append(middles, np.inf))
    remaining = len(recording.delays) - np.append(0, np.cumsum(counts))
    edges = np.column_stack([low, high]).ravel()
    survival = np.column_stack([remaining[:-1], remaining[1:]]).ravel() / len(recording.delays)
    return _thinned(edges, survival)


def _thinned(edges: Floats, survival: Floats) -> tuple[Floats, Floats]:
    if len(edges) > _MAX_EDGES:
        # Thin the curve at even steps of probability, and at geometric steps in the tail, which rules the moments.
        even = np.searchsorted(-survival, -np.linspace(1, survival[-1], _MAX_EDGES // 4)).clip(1, len(edges) - 1)
        tail = len(edges) - np.rint(np.geomspace(1, len(edges), _MAX_EDGES // 4)).astype(int)
        widest = np.argsort(np.diff(edges))[-_MAX_EDGES // 16 :]
        keep = np.unique(np.concatenate([even - 1, even, tail, widest, widest + 1]))
        edges, survival = edges[keep], survival[keep]
    return edges, survival
