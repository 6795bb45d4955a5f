"""Episodes from a reset to a fixed clock time, in each of a family's networks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.progress import working_on
from aoi_env.kernel.totals import SENT, TIME, add_until
from aoi_env.rollout.divergence import STOPS_THE_CLOCK, Diverges
from aoi_env.rollout.driving import Driver
from aoi_env.rollout.samples import DecisionLog
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import blind_sender

SPANS = 50
_LEAST_EPISODES = 4  # In each network.
_CHUNK, _CHUNKS_BETWEEN_CHECKS = 32, 8
_KEPT = 600_000  # The most decisions in the sample.


class Unfinished(Exception):
    """The episodes would take too many steps. The message says so."""


class Episodes(NamedTuple):
    network: Ints  # [episode]: its place in the list of networks.
    totals: Floats  # [episode, column of `kernel.totals`]
    spent: Floats  # [episode, span, time or cost]
    sample: DecisionLog  # `lane` holds the episode.
    at: Floats  # The time of each of those decisions.
    chance: float  # That of a decision to be among them.


def _usual_steps(networks: Sequence[Scenario], horizon: float) -> Floats:
    """Those of each network's best blind sender: a send and a delivery in each period. Staggering takes more."""
    return np.array([2 * horizon / blind_sender(each).period + 1 for each in networks])


def episodes_for(networks: Sequence[Scenario], horizon: float, events: int) -> int:
    """How many make about this many decisions."""
    return len(networks) * max(round(events / _usual_steps(networks, horizon).sum()), _LEAST_EPISODES)


class _Kept:
    """An even sample of all decisions so far. It is thinned whenever it grows too large."""

    def __init__(self, routes: int) -> None:
        self.chance, self._routes, self._generator = 1.0, routes, np.random.default_rng(0)
        self._parts: list[tuple[DecisionLog, Floats]] = []
        self._size = 0

    def add(self, sample: DecisionLog, at: Floats, chance: float | None = None) -> None:
        chosen = self._generator.random(len(at)) < (chance or self.chance)
        self._parts.append((sample.rows(chosen), at[chosen]))
        self._size += int(chosen.sum())
        if self._size > _KEPT:
            whole, self._parts, self._size = self.whole(), [], 0
            self.chance *= 0.7
            self.add(*whole, 0.7)

    def whole(self) -> tuple[DecisionLog, Floats]:
        samples, times = zip(*self._parts, strict=True)
        return DecisionLog.join(samples, self._routes), np.concatenate(times)


def _check_pace(clocks: Floats, before: Floats, horizon: float, steps: int, limit: float) -> None:
    running = clocks < horizon
    if (running & (clocks - before <= 1e-14 * horizon)).any():
        raise Diverges(STOPS_THE_CLOCK)
    needed = steps * horizon / np.median(clocks[running]) if running.any() else 0.0
    if steps > limit or (steps > 1000 and needed > 4 * limit):
        raise Unfinished(
            f"the run was too short to give a cost: an episode would take about {needed:,.0f} steps to reach time "
            f"{horizon:g}, and it gets {limit:,.0f}; the policy sends far more often than is useful"
        )


def play(driver: Driver, networks: Sequence[Scenario], horizon: float, count: int, patience: float) -> Episodes:
    """At least `count` episodes, shared evenly. One may take `patience` times the most steps that are usual."""
    lanes, routes = driver.count, networks[0].route_count
    count = lanes * math.ceil(count / lanes)
    usual = _usual_steps(networks, horizon)
    plan = np.argsort(usual)[np.arange(count) * len(networks) // count]  # So a round's episodes end at about one step.
    totals, spent = np.zeros((count, SENT + routes + len(driver.limits))), np.zeros((count, SPANS, 2))
    kept, limit = _Kept(routes), patience * routes * max(usual.max(), 1000)
    with working_on(f"Simulating {driver.scenario.name}") as report_progress:
        for first in range(0, count, lanes):
            driver.start([networks[index] for index in plan[first : first + lanes]])
            clocks, before, chunks = totals[first : first + lanes, TIME], np.zeros(lanes), 0
            while clocks.min() < horizon:
                for _ in range(_CHUNK):
                    driver.step()
                decisions, outcomes = driver.take_log()
                decisions, at = decisions._replace(lane=decisions.lane + first), np.empty(len(outcomes))
                add_until(
                    horizon, (decisions.lane, decisions.age, decisions.mask, outcomes), totals, driver.limits, spent, at
                )
                kept.add(decisions.rows(at < horizon), at[at < horizon])
                if (chunks := chunks + 1) % _CHUNKS_BETWEEN_CHECKS == 0:
                    _check_pace(clocks, before, horizon, chunks * _CHUNK, limit)
                    before = clocks.copy()
                report_progress((first + clocks.sum() / horizon) / count)
    return Episodes(plan, totals, spent, *kept.whole(), kept.chance)
