"""The ways in which a policy's cost is infinite, or rests on events too rare for a run to meet."""

import math

import numpy as np

from aoi_env.kernel.sampling import LONGEST_WAIT
from aoi_env.kernel.totals import DELIVERIES, TIME
from aoi_env.rollout.samples import DecisionLog, Source, Window
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale

STOPS_THE_CLOCK = "it stops the clock: it keeps choosing a wait of 0"
_FOR_EVER = "it waits for ever, for a packet that is lost or was never sent"
_RARE = 5  # Steps so long that a run expects no more of them than this are not trusted to show up.


class Diverges(Exception):
    """The policy's cost is infinite. The message says why."""


class Watch:
    """Runs a source, and keeps track of how many steps its deliveries take."""

    def __init__(self, source: Source) -> None:
        self.source, self._scale = source, time_scale(source.scenario)
        self.events = 0
        self._deliveries, self._expected_steps = 0.0, 0.0
        self._droughts = np.zeros(source.count)
        self._generator = np.random.default_rng(0)

    @property
    def steps_per_delivery(self) -> float:
        """As counted; or as the laws tell it for the slowest copies, where deliveries are rare."""
        return max(self.events / self._deliveries if self._deliveries >= 30 else 0.0, self._expected_steps)

    def run(self, steps: int, chance: float = 0.0) -> Window:
        droughts = self._droughts[: self.source.count]
        suspects = np.flatnonzero(droughts >= max(300, 20 * self.steps_per_delivery))[:16]
        totals, sample = self.source.run(steps, 1.0 if len(suspects) else chance)
        if (totals[:, TIME] <= 1e-12 * self._scale).any():
            raise Diverges(STOPS_THE_CLOCK)
        if (totals[:, TIME] >= LONGEST_WAIT * self._scale).any():
            raise Diverges(_FOR_EVER)
        self.events += steps * self.source.count
        self._deliveries += totals[:, DELIVERIES].sum()
        droughts[:] = np.where(totals[:, DELIVERIES] > 0, 0, droughts + steps)
        if not len(suspects):
            return Window(totals, sample)
        for lane in suspects[droughts[suspects] > 0]:
            self._examine(sample.rows(sample.lane == lane))
        return Window(totals, sample.rows(self._generator.random(len(sample.lane)) < chance))

    def _examine(self, drought: DecisionLog) -> None:
        """Tell bad luck from a trap, by the chance that these decisions gave to a delivery."""
        waits = np.minimum(drought.wait, LONGEST_WAIT * self._scale)[:, None]
        chance = float(np.mean(1 - drought.survival(self.source.scenario, waits)))
        if chance < 1e-12:
            raise Diverges("it starves the receiver: its packets are preempted or lost before they arrive")
        self._expected_steps = max(self._expected_steps, 1 / chance)


def rare_area(scenario: Scenario, sample: DecisionLog, events: int) -> float:
    """The area under the age that a run of `events` steps expects from its few longest ones.

    A policy that waits out a heavy tail owes much of its cost to steps that most runs never meet. The spread of
    such a run says nothing of them, but the laws do.
    """
    scale, sample = time_scale(scenario), sample.rows(slice(None, None, len(sample.lane) // 4096 + 1))
    long = sample.rows(sample.wait > 4 * scale)
    if scenario.replay or not len(long.lane):  # A trace has no tail beyond its own probes.
        return 0.0
    count, long = events * len(long.lane) / len(sample.lane), long.rows(slice(None, None, len(long.lane) // 256 + 1))
    times = scale * np.geomspace(2, LONGEST_WAIT, 160)
    survival = long.survival(scenario, np.tile(times, (len(long.lane), 1))) * (times <= long.wait[:, None])
    expected = count * survival.mean(axis=0)  # The number of steps that last longer than each time.
    if expected[-1] > 0.999 * expected[-2] > 0:
        raise Diverges(_FOR_EVER)
    density = expected * times**2  # Of the area, over the logarithm of the time.
    if density[-1] > 0.999 * density[-2] > 0:
        raise Diverges("it waits out a delay whose variance is infinite")
    step = math.log(times[1] / times[0])
    beyond = density[-1] * step / math.log(density[-2] / density[-1]) if density[-1] > 0 else 0.0
    return float(density[expected < _RARE].sum() * step + beyond)
