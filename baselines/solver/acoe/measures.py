"""Measures, which say where along an axis the nodes are dense. Their settings trade accuracy for nodes."""

import math
import sys
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.scenarios.penalty import Penalty, PiecewiseLinear

_FAR_THINNING = 0.75  # Far out, the step grows by a further (time / far)² to this power.
_POINTS = 2000  # Far more than an axis has nodes.

MOST_CORNERS = 12  # Of a penalty's table, that get a node. Among more, each is slight.
_AFTER_RISING = 0.15  # Beyond the age at which a penalty stops rising, nodes are this much sparser.
_RARITY = 2  # A rise that comes a time scale later is met about exp(this) times less often.
_RISE_STRIDE = 8  # The rises are read at one in so many points of a measure.


class Measure(NamedTuple):
    """A rising function of time. Nodes are placed so that it grows equally from each to the next."""

    times: Floats
    cumulative: Floats

    @property
    def total(self) -> float:
        return self.cumulative[-1]

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.cumulative)

    def nodes(self, cells: float) -> Floats:
        return np.interp(np.linspace(0, self.total, math.ceil(cells) + 1), self.cumulative, self.times)

    def while_rising(self, penalty: Penalty | None, start: float = 0.0) -> "Measure":
        """The same total, with most of it from `start` to where the penalty stops rising. h is level beyond that."""
        if penalty is None or math.isinf(penalty.ceiling):
            return self
        end = min(penalty.age_at(penalty.ceiling), self.times[-1])
        times, start = np.union1d(self.times, end), min(start, end)
        within = self.at(np.clip(times, start, end)) - self.at(np.array(start))
        cumulative = _AFTER_RISING * self.at(times) + (1 - _AFTER_RISING) * within
        return Measure(times, cumulative * self.total / cumulative[-1])

    def gathered(self, penalty: Penalty | None, share: float, near: float, scale: float) -> "Measure":
        """With a further `share` that grows denser towards each rise of a deadline or a table, and is even within
        `near` of it. That is where h bends most, and where the best waits end."""
        if not isinstance(penalty, PiecewiseLinear):
            return self
        edges = np.union1d(self.times[::_RISE_STRIDE], penalty.corners()[:MOST_CORNERS])
        rises = np.diff(penalty.at(edges)) * np.exp(-_RARITY * edges[:-1] / scale)
        further = rises @ np.log((edges[:-1, None] + near) / (np.maximum(edges[:-1, None] - self.times, 0.0) + near))
        return Measure(
            self.times, self.cumulative + share * self.total * further / max(further[-1], sys.float_info.min)
        )


def thinning(near: float, far: float, end: float) -> Measure:
    """A measure that is even up to `near`, logarithmic from there, and slower still beyond `far`."""
    times = near * np.expm1(np.linspace(0, math.log1p(end / near), _POINTS))
    middle = times[1:] - np.diff(times) / 2
    steps = np.diff(times) / (middle + near) / (1 + (middle / far) ** 2) ** _FAR_THINNING
    return Measure(times, np.cumsum(np.append(0.0, steps)))
