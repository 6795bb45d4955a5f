"""Under a budget, training learns a price for samples: the Lagrange multiplier, set by a PI controller."""

import math
from typing import Any

import numpy as np

from agents.sb3.centering import retained
from aoi_env import Event
from aoi_env.base.arrays import Array

_INTEGRAL, _SAMPLES, _TIME = range(3)
_RECENT_STEPS = 8000  # Those that the measured sampling rate remembers.
_INTEGRAL_GAIN = 20  # Over a whole run, an excess of 5% would multiply the price by e.
_TINY = 1e-9  # Keeps the logarithm of the rate finite while nothing is sent, or the clock stands still.


class SamplePrice:
    """Its logarithm is the excess of the sampling rate plus that excess's integral, which alone would oscillate."""

    def __init__(self, budget: float, time_scale: float, cost_scale: float, steps: int) -> None:
        self._budget, self._scale, self._steps = budget, time_scale, steps
        period = 1 / budget
        # The first guess is what one more sample is worth to a periodic sender on the budget.
        self._state = np.array([math.log(cost_scale / time_scale * period**2 / 2), 1.0, period])

    def arrays(self) -> dict[str, Array]:
        return {"dual": self._state}

    @property
    def _sampling_rate(self) -> float:
        return float(self._state[_SAMPLES] / self._state[_TIME])

    @property
    def _excess(self) -> float:
        """The logarithm of the recent sampling rate over the budget, within limits."""
        return float(np.clip(np.log(self._sampling_rate / self._budget), -1, 1))

    @property
    def value(self) -> float:
        return math.exp(self._state[_INTEGRAL] + self._excess)

    def update(self, batch: dict[str, Array]) -> dict[str, Any]:
        """Count a step of all copies. Returns which of them sent, the recent sampling rate, and the price."""
        sent = batch["event"] == Event.SEND
        self._state[_SAMPLES:] *= retained(len(sent), _RECENT_STEPS)
        self._state[_SAMPLES:] += sent.sum() + _TINY, batch["duration"].sum() + _TINY * self._scale
        self._state[_INTEGRAL] += _INTEGRAL_GAIN * self._excess * len(sent) / self._steps
        return {"sent": sent, "rate": self._sampling_rate, "price": self.value}
