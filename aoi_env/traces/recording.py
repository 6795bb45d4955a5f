"""What the readers of trace files share: the user's options, the recording that they return, and their refusals."""

import base64
import hashlib
import math
import shlex
import unicodedata
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, BeforeValidator

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.laws.parametric import Number
from aoi_env.traces.account import HEADING, SKIPPED, Account

SINCE_2001 = 1e9  # Seconds since 1970 have been above this since then. No fraction of a second is, even in ns.
MAX_SAMPLES = 20_000_000
CORRELATED = 0.3  # At lag 1. From about here, the independent optimum misleads.
_BEYOND_CHANCE = 2.5  # In standard errors of the correlation.
_STRAY_STEPS = 20  # Sorted values may step the other way once in so many times, as at the start of a new run.
_LATEST_TIME = 1e18  # A larger number is no time in seconds, and differences of such would overflow.
_RESTART_STEPS = 10  # A clock that falls by so many steps, and by half of its way so far, has started again.
UNPACKING_ERRORS = (LookupError, TypeError, ValueError, zlib.error)  # What damaged `pack`ed data raise.
_NAMES_SHOWN = 8
PLAIN_TABLE = 'A plain table always works: the line "time_s,delay_ms", then rows such as "0.5,21.4" and "1,timeout".'
NO_LINK = "(none)"  # Stands for the link of a probe that names none.
MILLISECONDS_IN = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], "s"),
    **dict.fromkeys(["ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds", "мс"], "ms"),
    **dict.fromkeys(["us", "µs", "μs", "usec", "usecs", "micros", "microsec", "microsecond", "microseconds"], "us"),
    **dict.fromkeys(["ns", "nsec", "nsecs", "nanos", "nanosec", "nanosecond", "nanoseconds"], "ns"),
}


class Options(BaseModel):
    """What a user may say about a file, on the command line or as keys of a route. docs/traces.md explains each."""

    column: Annotated[str | int, BeforeValidator(lambda name: name if type(name) is int else str(name))] | None = None
    decimal: Literal[".", ","] | None = None
    kind: Literal["samples", "histogram", "cdf"] | None = None
    lost: Number | None = None
    unclear: Literal["lost", "not-lost"] | None = None
    link: Annotated[str, BeforeValidator(str)] | None = None


class Several(InputError):
    """The file has several series, and `option` chooses among their `names`. Each is a route if they `are_links`."""

    def __init__(self, what: str, option: str = "", names: Sequence[str] = (), are_links: bool = False) -> None:
        self.option, self.names, self.are_links = option, names, are_links
        flags = " ".join(f"--{option} {shlex.quote(name)}" for name in names[:_NAMES_SHOWN])
        how = f" The choices are {_listed(names)}; name one with {option} (--{option} on the command line)."
        routes = " `aoi init` makes a route of each." if are_links else f" For a route of each: aoi init FILE {flags}"
        super().__init__(what + how * bool(names) + routes * (len(names) > 1))


def not_understood(reason: str) -> InputError:
    return InputError(f"this file is not understood: {reason}. {PLAIN_TABLE}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= _NAMES_SHOWN else [*names[:_NAMES_SHOWN], "..."])


def within_limit(count: int, what: str) -> int:
    if count > MAX_SAMPLES:
        raise InputError(f"it has more than {MAX_SAMPLES:,} {what}, which is the limit; use a part of it.")
    return count


def plainly(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip(" .:")


class Links(NamedTuple):
    """Which link each probe was on."""

    told_by: str
    names: list[str]
    of_probe: Ints
    are_sure: bool = True  # Or they are kinds of rows, of which it is not known how they differ.
    of_delays: tuple[str, ...] = ()  # Where they differ in quantity or unit: those that may be read, one at a time.

    @classmethod
    def among(cls, told_by: str, labels: list[str]) -> "Links | None":
        """None unless there are several. Names that differ in letter case or the like are one."""
        spellings: dict[str, str] = {}
        first = {label: spellings.setdefault(plainly(label), label) for label in dict.fromkeys(labels)}
        numbers = {name: number for number, name in enumerate(spellings.values())}
        if len(numbers) < 2:
            return None
        return cls(told_by, list(numbers), np.array([numbers[first[label]] for label in labels]))

    def pooling_doubt(self) -> str:
        what = f"{len(self.names)} {'links' if self.are_sure else 'kinds of rows'} ({_listed(self.names)})"
        return f'{self.told_by} names {what}, which are pooled. Choose one with link = "NAME" (or --link NAME)'

    def rounds(self) -> Floats:
        """The round of each probe, for a file without times. A round ends before a link's second probe in it."""
        rounds, latest, current = [], [-1] * len(self.names), 0
        for link in self.of_probe.tolist():
            if latest[link] == current:
                current += 1
            latest[link] = current
            rounds.append(current)
        return np.array(rounds, dtype=float)


@dataclass(frozen=True, eq=False)
class Recording:
    """A sequence of probes, in the order in which they were sent; or, with `survival`, a law without any order."""

    delays: Floats = field(repr=False)  # Infinite for a probe without a reply.
    seconds: Floats | None = field(default=None, repr=False)  # Sending times from the first, if the file has them.
    unit: str | None = None  # Of the delays, if the file tells it.
    resolution: float | None = None  # The step to which the delays were rounded, if the format tells it.
    column: str | None = None
    account: Account = field(default_factory=Account, repr=False)  # Of the whole file, also where this is a part.
    notes: tuple[str, ...] = ()  # What the user should check.
    links: Links | None = field(default=None, repr=False)
    kind: str = "samples"  # Or "histogram" or "cdf". Then `delays` rise, and the law is linear between them.
    survival: Floats | None = field(default=None, repr=False)
    # These three put the links and the columns of one file on one clock. They are not saved.
    source: str | None = field(default=None, repr=False)  # Recordings from one table or log have the same.
    ticks: Floats | None = field(default=None, repr=False)  # See `clock`.
    start: float = field(default=0.0, repr=False)  # The time on the file's clock from which `seconds` count.

    @cached_property
    def clock(self) -> Floats:
        """Each probe's place in the whole file: in seconds if it has times, or else in rounds of probes."""
        if self.ticks is not None:
            return self.ticks
        if self.seconds is not None:
            return self.start + self.seconds
        return np.arange(len(self.delays), dtype=float) if self.links is None else self.links.rounds()

    def timed(self, times: Floats) -> "Recording":
        """With these sending times, NaN where unknown. If all are known, they give the order, unless they restart."""
        recording = self
        if len(times) and (np.diff(times) < 0).any() and np.isfinite(times).all():
            of_probe = self.links.of_probe if self.links else np.zeros(len(times))
            rows = np.argsort(of_probe, kind="stable")
            steps = np.diff(times[rows]) * (np.diff(of_probe[rows]) == 0)  # Each link may have a block of rows.
            way = -1 if (steps < 0).sum() > (steps > 0).sum() else 1  # The newest row may be the first.
            so_far = way * times[rows][:-1] - (way * times).min()
            restarts = -way * steps > np.maximum(so_far / 2, _RESTART_STEPS * np.median(np.abs(steps)))
            if times.min() < SINCE_2001 and restarts.any():
                note = "its times start again, as a part of a timestamp does. They are not used, and the order is kept"
                return replace(self, notes=(*self.notes, note))
            order = np.lexsort((way * np.arange(len(times)), times))
            links = self.links and self.links._replace(of_probe=self.links.of_probe[order])
            note = "its rows are not in the order of their timestamps, and were put in that order"
            notes = (*self.notes, note) if (steps < 0).any() else self.notes
            recording, times = replace(self, delays=self.delays[order], links=links, notes=notes), times[order]
        if (seconds := fill_times(times)) is None:
            return recording
        known = int(np.isfinite(times).argmax())
        return replace(recording, seconds=seconds, ticks=None, start=float(times[known] - seconds[known]))

    def _select(self, chosen: Bools | slice) -> "Recording":
        seconds = None if self.seconds is None else fill_times(self.seconds[chosen])
        delays, ticks = self.delays[chosen], self.clock[chosen]
        return replace(self, delays=delays, seconds=seconds, ticks=ticks, links=None)

    def only(self, link: str) -> "Recording":
        """The probes of one link."""
        if self.links is None:
            raise InputError(f"link is {brief(link)}, but the file holds one link only; remove that key.")
        names = self.links.names
        matches = [index for index, name in enumerate(names) if plainly(name) == plainly(link)]
        if not matches:
            raise InputError(f"{self.links.told_by} has no link {brief(link)}. {suggest(link, names[:50])}")
        return self._select(self.links.of_probe == matches[0])

    def part(self, span: Any) -> "Recording":
        """The probes from one fraction of their count up to another."""
        numbers = isinstance(span, list | tuple) and all(type(end) in (int, float) for end in span)
        if not (numbers and len(span) == 2 and 0 <= span[0] < span[1] <= 1):
            raise InputError(f"part is {brief(span)}; it must be two rising fractions from 0 to 1, such as [0, 0.5].")
        if self.survival is not None:
            raise InputError(f"part needs probes in their order, and a {self.kind} has none.")
        chosen = slice(*(round(end * len(self.delays)) for end in span))
        if chosen.start == chosen.stop:
            raise InputError(f"part is {brief(span)}, which holds none of the {len(self.delays)} probes; widen it.")
        return self._select(chosen)

    def quantiles(self, levels: list[float]) -> list[float]:
        """Of the delivered delays."""
        if self.survival is None:
            return np.quantile(self.delivered, levels).tolist() if len(self.delivered) else [math.nan] * len(levels)
        return np.interp(levels, 1 - self.survival, self.delays).tolist()

    @cached_property
    def delivered(self) -> Floats:
        return self.delays[np.isfinite(self.delays)]

    @property
    def has_times(self) -> bool:
        """Whether it tells the time between its probes in the unit of its delays, as replay needs."""
        return self.seconds is not None and self.seconds[-1] > 0 and self.unit is not None

    @property
    def lost(self) -> int:
        return len(self.delays) - len(self.delivered)

    @property
    def skipped(self) -> dict[str, int]:
        """Why rows were left out, with their counts. A heading is no row."""
        return {reason: count for reason, count in self.account.of(SKIPPED).items() if reason != HEADING.text}

    @cached_property
    def correlation(self) -> float:
        """The lag-1 correlation of the delivered delays; 0 where it is undefined."""
        earlier, later = self.delivered[:-1], self.delivered[1:]
        if self.survival is not None or len(earlier) < 3 or np.ptp(earlier) == 0 or np.ptp(later) == 0:
            return 0.0
        return float(np.corrcoef(earlier, later)[0, 1])

    @property
    def is_correlated(self) -> bool:
        """Whether the correlation is large, and also beyond what chance gives in so many samples."""
        return abs(self.correlation) > max(CORRELATED, _BEYOND_CHANCE / np.sqrt(max(len(self.delivered), 1)))

    @cached_property
    def digest(self) -> bytes:
        digest = hashlib.sha256(np.ascontiguousarray(self.delays).data)
        digest.update(b"" if self.seconds is None else self.seconds.tobytes())
        digest.update(b"" if self.survival is None else self.survival.tobytes())
        digest.update(repr((self.unit, self.resolution)).encode())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self.digest == other.digest

    def pack(self) -> dict[str, Any]:
        """The samples as JSON: little-endian float64, deflated, in base64."""
        delays, seconds = pack_floats(self.delays), None if self.seconds is None else pack_floats(self.seconds)
        packed = {"delays": delays, "seconds": seconds, "unit": self.unit, "resolution": self.resolution}
        return packed if self.survival is None else packed | {"kind": self.kind, "survival": pack_floats(self.survival)}

    @classmethod
    def unpack(cls, packed: Any) -> "Recording":
        with suppress(*UNPACKING_ERRORS):
            delays = unpack_floats(packed["delays"])
            seconds = None if packed.get("seconds") is None else unpack_floats(packed["seconds"])
            unit, resolution = packed.get("unit"), packed.get("resolution")
            sound = (delays >= 0).all() and unit in (None, *MILLISECONDS_IN) and 0 < (resolution or 1) < np.inf
            if "survival" in packed:
                survival = unpack_floats(packed["survival"])
                sound = sound and survival.shape == delays.shape and (survival[0], survival[-1]) == (1, 0)
                if sound and (np.diff(survival) <= 0).all() and (np.diff(delays) > 0).all() and delays[-1] < np.inf:
                    return cls(delays, None, unit, kind=str(packed["kind"]), survival=survival)
            elif sound and (seconds is None or (len(seconds) == len(delays) and (np.diff(seconds) >= 0).all())):
                return cls(delays, seconds, unit, resolution)
        raise ValueError("has damaged data; restore the file, or name the trace with file")


def is_monotone(values: Floats, least_steps: int) -> bool:
    """Whether nearly all steps go one way, and at least so many."""
    rises, falls = np.count_nonzero(values[1:] > values[:-1]), np.count_nonzero(values[1:] < values[:-1])
    return bool(max(rises, falls) >= least_steps and min(rises, falls) <= max(rises, falls) // _STRAY_STEPS)


def fill_times(seconds: Floats) -> Floats | None:
    """Rising times from 0, with the unknown ones filled in; None if too few are known."""
    if len(seconds) > 1 and -_LATEST_TIME < seconds[0] < seconds[-1] < _LATEST_TIME and (np.diff(seconds) >= 0).all():
        return seconds - seconds[0]
    known = np.flatnonzero(np.isfinite(seconds) & (np.abs(seconds) < _LATEST_TIME))
    if len(known) < 2:
        return None
    times = np.maximum.accumulate(seconds[known] - seconds[known[0]])
    if not 0 < times[-1] < math.inf:
        return None
    step, index = times[-1] / (known[-1] - known[0]), np.arange(len(seconds))
    filled = np.interp(index, known, times) + step * (index - index.clip(known[0], known[-1]))
    return filled - filled[0]


def pack_floats(values: Floats | Ints) -> str:
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()


def unpack_floats(text: str) -> Floats:
    inflater = zlib.decompressobj()
    content = inflater.decompress(base64.b64decode(text), 8 * MAX_SAMPLES + 8)
    if not inflater.eof:
        raise ValueError("cut off or too long")
    return np.frombuffer(content, dtype="<f8")
