"""Training's reward: the cost rate that centers it, and a budget's price. Both are measured, without the optimum.

A learner discounts by the step, and steps differ in length. If the rate is too low, every step has a negative mean
reward in proportion to its length, and the learner gains by making steps short: it sends too often. So the rate must
be the policy's true one. Centering has times in time scales, and cost rates in cost scales. A checkpoint stores the
arrays in `carried`.
"""

import math
from typing import Any

import numpy as np

from aoi_env import Event, Family
from aoi_env.base.arrays import Array, Floats
from aoi_env.scenarios.timescale import network_scales

# How many steps a running rate remembers: enough to know it to about 1%, and few beside a run's millions.
_RECENT_STEPS = 20_000
_LEVEL_STEPS = 8000  # The same for a family's common level, which falls quickly early in training.
_NETWORK_STEPS = 2000  # The same for one network of a family, which gets a small share of the steps.
_SAMPLING_STEPS = 8000  # The same for the sampling rate.
_PRIOR_TIME = 30.0  # A network starts as if it had been seen for this long, at a cost rate of one time scale.
_TINY_TIME = 1e-6  # Added to a sum of durations, to keep a rate finite while the clock stands still.
_INTEGRAL, _SAMPLES, _TIME = range(3)
_INTEGRAL_GAIN = 20  # Over a whole run, an excess of 5% would multiply the price by e.
_TINY = 1e-9  # Keeps the logarithm of the rate finite while nothing is sent, or the clock stands still.


def retained(steps: int, memory: int) -> float:
    """The share of a running sum that outlasts this many new steps. At least half does, however many copies run."""
    return max(1 - steps / memory, 0.5)


def update_recent(recent: Floats, costs: Array, durations: Array) -> None:
    """Add steps to `recent`, the running sums of cost and time."""
    recent *= retained(len(costs), _RECENT_STEPS)
    recent += costs.sum(), durations.sum() + _TINY_TIME


class SteadyCentering:
    """For one scenario: one rate for all copies, from the steps after each episode's first delivery.

    An episode starts at age 0, which is cheap. On eight routes, 200 steps last only about ten time scales, and a rate
    that counts their start is several percent too low.
    """

    def __init__(self, time_scale: float, cost_scale: float, copies: int) -> None:
        self._scale, self._cost_unit, self._recent = time_scale, time_scale * cost_scale, np.ones(2)
        self._is_steady = np.zeros(copies, dtype=bool)  # Whether each copy has had a delivery in this episode.
        self.carried: dict[str, Array] = {"recent": self._recent, "is_steady": self._is_steady}

    def rewards(self, batch: dict[str, Array]) -> Array:
        counted = batch["is_steady"] = self._is_steady.copy()  # The replay buffer counts the same steps.
        self._is_steady[:] = (counted | (batch["event"] == Event.DELIVERY)) & ~batch["truncated"]
        cost, duration = batch["cost"] / self._cost_unit, batch["duration"] / self._scale
        rate = self._recent[0] / self._recent[1]
        update_recent(self._recent, cost[counted], duration[counted])
        return rate * duration - cost


class FamilyCentering:
    """For a family: each network's own rate, as measured over its earlier episodes too.

    The env's reward may use the present episode alone, whose first costs then raise the rate for its later steps.
    A network's rate is its own multiple of a level that all have in common, since each is visited rarely.
    """

    def __init__(self, family: Family) -> None:
        self._scales = network_scales(family)
        self._own = np.full((2, len(self._scales)), _PRIOR_TIME)  # Each network's cost over the level, and its time.
        self._level = np.ones(2)  # The recent cost, and what the networks' multiples would have it be at level 1.
        self.carried: dict[str, Array] = {"own": self._own, "level": self._level}

    def rewards(self, batch: dict[str, Array]) -> Array:
        networks, count = batch["network"], len(self._scales)
        cost, duration = batch["cost"] / self._scales[networks] ** 2, batch["duration"] / self._scales[networks]
        level = self._level[0] / self._level[1]
        expected = self._own[0, networks] / self._own[1, networks] * duration
        self._level *= retained(len(cost), _LEVEL_STEPS)
        self._level += cost.sum(), expected.sum() + _TINY_TIME
        self._own *= np.exp(np.bincount(networks, minlength=count) / -_NETWORK_STEPS)
        self._own += [np.bincount(networks, amounts + _TINY_TIME, count) for amounts in (cost / level, duration)]
        return level * expected - cost


class SamplePrice:
    """Under a budget, training learns a price for samples: the Lagrange multiplier, set by a PI controller.

    Its logarithm is the excess of the sampling rate plus that excess's integral, which alone would oscillate.
    """

    def __init__(self, budget: float, time_scale: float, cost_scale: float, steps: int) -> None:
        self._budget, self._scale, self._steps = budget, time_scale, steps
        period = 1 / budget
        # The first guess is what one more sample is worth to a periodic sender on the budget.
        self._state = np.array([math.log(cost_scale / time_scale * period**2 / 2), 1.0, period])
        self.carried: dict[str, Array] = {"dual": self._state}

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
        self._state[_SAMPLES:] *= retained(len(sent), _SAMPLING_STEPS)
        self._state[_SAMPLES:] += sent.sum() + _TINY, batch["duration"].sum() + _TINY * self._scale
        self._state[_INTEGRAL] += _INTEGRAL_GAIN * self._excess * len(sent) / self._steps
        return {"sent": sent, "rate": self._sampling_rate, "price": self.value}
