"""The `trace` law: the histogram of measured delays, with each rounded value spread over its rounding step."""

import warnings
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, InstanceOf, PlainSerializer, ValidationInfo, model_validator

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.laws.parametric import LONGEST_TIME, Law, NonNegative, Number, Pieces, Positive
from aoi_env.traces.recording import MILLISECONDS_IN, Options, Recording

_MAX_EDGES = 4096


class Trace(Law):
    """Delays from a `file`, from a list of `samples`, or from the packed `data` of a saved scenario."""

    law: Literal["trace"] = "trace"
    file: str | None = None
    column: str | int | None = None
    decimal: Literal[".", ","] | None = None
    scale: Positive = 1.0
    resolution: NonNegative | None = None
    interval: Positive | None = None
    link: Annotated[str, BeforeValidator(str)] | None = None
    kind: Literal["samples", "histogram", "cdf"] | None = None
    lost: Number | None = None
    part: tuple[Number, Number] | None = None
    data: Annotated[InstanceOf[Recording], PlainSerializer(Recording.pack)]

    @model_validator(mode="before")
    @classmethod
    def _read(cls, content: Any, info: ValidationInfo) -> Any:
        if not isinstance(content, dict) or isinstance(content.get("data"), Recording):
            return content
        content = dict(content)
        if "file" not in content and (stray := {"link", "kind", "lost", "part"} & content.keys()):
            raise ValueError(f"has {' and '.join(sorted(stray))}, which only goes with file; remove it")
        if "data" in content:
            return content | {"data": Recording.unpack(content["data"])}
        if "samples" in content:
            recording = _from_samples(content.pop("samples"))
            return content | {"data": recording}
        if not isinstance(content.get("file"), str | Path):
            raise ValueError("needs file, the path of the measured delays")
        from aoi_env.traces.reader import read_trace

        path = (info.context or {}).get("folder", Path()) / content["file"]
        if not path.exists():  # A scenario written on Windows has backslashes.
            path = Path(str(path).replace("\\", "/"))
        try:
            recording = read_trace(path, **{key: content.get(key) for key in ("link", *Options._fields)})
        except InputError as error:
            raise ValueError(f"cannot be read from its file: {error}") from None
        if content.get("part") is not None:
            try:
                recording = recording.part(content["part"])
            except InputError as error:
                raise ValueError(f"cannot be cut: {error}") from None
        for text in recording.notes:
            warnings.warn(f"{path.name}: {text}.", stacklevel=2)
        return content | {"file": Path(content["file"]).name, "data": recording}

    @model_validator(mode="after")
    def _has_delays(self) -> Self:
        if not len(self.data.delivered):
            raise ValueError("has total loss: no probe was answered; remove the route, or measure it again")
        if self.data.delivered.max() * self.scale > LONGEST_TIME:
            raise ValueError(f"has delays above {LONGEST_TIME:g}; use a larger unit")
        return self

    @property
    def has_times(self) -> bool:
        return self.interval is not None or self.data.has_times

    def timeline(self) -> tuple[Floats, Floats]:
        """For replay: how long each probe's value holds, and that value, in the scenario's unit."""
        delays = self.data.delays * self.scale + self.shift
        if self.loss:
            # The extra loss falls on fixed probes, so that every replay sees the same sequence.
            delays = np.where(np.random.default_rng(0).random(len(delays)) < self.loss, np.inf, delays)
        if self.interval is not None or self.data.seconds is None or self.data.unit is None:
            return np.full(len(delays), self.interval), delays
        # `scale` changes the unit (a power of 1000) and may halve a round trip. Only the first applies to the clock.
        unit_change = 1000.0 ** round(np.log10(self.scale) / 3)
        # Probes that share a coarse timestamp are spread evenly up to the next one.
        stamps, counts = np.unique(self.data.seconds, return_counts=True)
        gaps = np.diff(stamps)
        holds = np.repeat(np.append(gaps, np.median(gaps)) / counts, counts)
        return holds * 1e3 / MILLISECONDS_IN[self.data.unit] * unit_change, delays

    def _curve(self) -> tuple[Floats, Floats]:
        edges, survival = _survival_curve(self.data, self.resolution)
        return edges * self.scale, survival

    def _survival(self, time: Floats) -> Floats:
        return np.interp(time, *self._curve())

    def _pieces(self) -> Pieces:
        edges, survival = self._curve()
        return Pieces(-np.diff(survival), edges[:-1], edges[1:])


def _from_samples(samples: Any) -> Recording:
    try:
        values = np.array(samples, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values):
        raise ValueError("has samples that are not a list of numbers")
    return Recording(np.where(values >= 0, values, np.inf))


def rounding_steps(values: Floats) -> Floats:
    """The step to which each of these distinct, ascending values was rounded."""
    step = 1e-9 * max(values[-1], 1e-30)
    for decimals in range(13):
        scaled = values * 10.0**decimals
        if scaled[-1] < 1e15 and np.allclose(scaled, np.rint(scaled), rtol=1e-12, atol=0):
            # A common divisor among a few values is chance, unless it is a change of unit.
            divisor = int(np.gcd.reduce(np.rint(scaled).astype(np.int64))) or 1
            step = (
                divisor if len(values) >= 6 else 1000 if divisor % 1000 == 0 and len(values) > 2 else 1
            ) / 10**decimals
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
    steps = np.maximum(steps, 1e-9 * max(values[-1], 1e-30))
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
