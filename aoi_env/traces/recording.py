"""What was read from a trace file."""

import base64
import hashlib
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats

MAX_SAMPLES = 20_000_000
CORRELATED = 0.3
MILLISECONDS_IN = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}


@dataclass(frozen=True, eq=False)
class Recording:
    """A sequence of probes, in the order in which they were sent."""

    delays: Floats = field(repr=False)  # Infinite for a probe without a reply.
    seconds: Floats | None = field(default=None, repr=False)  # Sending times from the first, if the file has them.
    unit: str | None = None  # Of the delays, if the file tells it.
    resolution: float | None = None  # The step to which the delays were rounded, if the format tells it.
    column: str | None = None
    markers: dict[str, int] = field(default_factory=dict)  # Values that stood for "no reply", with their counts.
    skipped: dict[str, int] = field(default_factory=dict)  # Why rows were left out, with their counts.

    @cached_property
    def delivered(self) -> Floats:
        return self.delays[np.isfinite(self.delays)]

    @property
    def lost(self) -> int:
        return len(self.delays) - len(self.delivered)

    @cached_property
    def correlation(self) -> float:
        """The lag-1 correlation of the delivered delays; 0 where it is undefined."""
        earlier, later = self.delivered[:-1], self.delivered[1:]
        if len(earlier) < 3 or np.ptp(earlier) == 0 or np.ptp(later) == 0:
            return 0.0
        return float(np.corrcoef(earlier, later)[0, 1])

    @property
    def is_correlated(self) -> bool:
        """Whether the correlation is large, and also beyond what chance gives in so many samples."""
        return abs(self.correlation) > max(CORRELATED, 2.5 / np.sqrt(max(len(self.delivered), 1)))

    @cached_property
    def digest(self) -> bytes:
        digest = hashlib.sha256(np.ascontiguousarray(self.delays).data)
        digest.update(b"" if self.seconds is None else self.seconds.tobytes())
        digest.update(repr((self.unit, self.resolution)).encode())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self.digest == other.digest

    def pack(self) -> dict[str, Any]:
        """The samples as JSON: little-endian float64, deflated, in base64."""
        seconds = None if self.seconds is None else _pack(self.seconds)
        return {"delays": _pack(self.delays), "seconds": seconds, "unit": self.unit, "resolution": self.resolution}

    @classmethod
    def unpack(cls, packed: Any) -> "Recording":
        try:
            delays = _unpack(packed["delays"])
            seconds = None if packed.get("seconds") is None else _unpack(packed["seconds"])
            unit, resolution = packed.get("unit"), packed.get("resolution")
            sound = (delays >= 0).all() and unit in (None, *MILLISECONDS_IN) and 0 < (resolution or 1) < np.inf
            if sound and (seconds is None or (len(seconds) == len(delays) and (np.diff(seconds) >= 0).all())):
                return cls(delays, seconds, unit, resolution)
        except (KeyError, TypeError, ValueError, zlib.error):
            pass
        raise ValueError("has damaged data; restore the file, or name the trace with file")


def _pack(values: Floats) -> str:
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()


def _unpack(text: str) -> Floats:
    inflater = zlib.decompressobj()
    content = inflater.decompress(base64.b64decode(text), 8 * MAX_SAMPLES + 8)
    if not inflater.eof:
        raise ValueError("cut off or too long")
    return np.frombuffer(content, dtype="<f8")
