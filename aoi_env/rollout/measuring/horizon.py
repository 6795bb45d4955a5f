"""Episodes from a reset to a fixed clock time, in each of a family's networks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.progress import working_on
from aoi_env.kernel.totals import Totals
from aoi_env.rollout.measuring.divergence import STOPS_THE_CLOCK, Diverges, TooShort
from aoi_env.rollout.measuring.driving import Driver
from aoi_env.rollout.measuring.recording import StepLog
from aoi_env.rollout.measuring.samples import ClockSpans, DecisionLog
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import best_open_loop

SPANS = 50  # The equal parts of the time up to the horizon, by which regret is reported.
BLOCK_STEPS = 16  # The steps over which the copies of a round are compared, to see whether they move together.
_LEAST_EPISODES = 4  # In each network.
_STEPS_BETWEEN_LOGS, _STEPS_BETWEEN_CHECKS = 32, 256
_LARGEST_SAMPLE = 600_000  # The most decisions that the sample holds.
_THINNING = 0.7  # The share of them that it keeps whenever it is full.
_NO_TIME = 1e-14  # As a share of the horizon: a clock that has moved no further between two checks stands still.
_LEAST_STEP_LIMIT = 1000  # For each route and each unit of patience.
_HOPELESS = 4  # An episode is given up early if its pace would take it this many times past its limit.


@dataclass(frozen=True)
class TimedDecisions(DecisionLog):
    """An even sample of all decisions. The `batch` of each is its episode."""

    time: Floats
    block: Ints  # Its step within the episode, divided by BLOCK_STEPS.


class Episodes(NamedTuple):
    """Episode k was played by copy k % `copies`, in the round k // `copies`."""

    copies: int
    network: Ints  # [episode]: its place in the list of networks.
    totals: Totals  # [episode]
    by_span: Floats  # [time or cost, episode, span]
    by_block: Floats  # [time or cost, episode, block]
    sample: TimedDecisions
    sampled_share: float


def _usual_steps(networks: Sequence[Scenario], horizon: float) -> Floats:
    """Those of each network's best open-loop policy: a send and a delivery in each period. Staggering takes more."""
    return np.array([2 * horizon / best_open_loop(network).period + 1 for network in networks])


def episodes_for(networks: Sequence[Scenario], horizon: float, events: int) -> int:
    """How many make about this many decisions."""
    return len(networks) * max(round(events / _usual_steps(networks, horizon).sum()), _LEAST_EPISODES)


def _schedule(usual_steps: Floats, rounds: int, copies: int) -> Ints:
    """[round, copy]: the network to play. No copy has the same twice in a row, or it might remember that network."""
    by_length, count = np.argsort(usual_steps), rounds * copies
    # A round lasts as long as its busiest network, so it is quickest to play those of like length together.
    grouped = by_length[np.arange(count) * len(by_length) // count].reshape(rounds, copies)
    if (grouped[1:] != grouped[:-1]).all():
        return grouped
    return by_length[np.arange(count) % len(by_length)].reshape(copies, rounds).T


class _Tally:
    """Adds up the logs of all rounds."""

    def __init__(self, episodes: int, network: Scenario, age_limits: Floats, horizon: float) -> None:
        self._horizon = horizon
        self.until_horizon = ClockSpans(network, age_limits, np.zeros(episodes), starts=0.0, ends=horizon)
        self.by_span, self.by_block = np.zeros((2, episodes, SPANS)), np.zeros((2, episodes, 0))
        self.sampled_share, self._generator = 1.0, np.random.default_rng(0)
        self.samples: list[TimedDecisions] = []
        self._sample_size = 0

    def add(self, log: StepLog, first_episode: int) -> None:
        log = replace(log, batch=log.batch + first_episode)
        time = self.until_horizon.add(log.outcomes)
        # The step that crosses the horizon is cut there, and its send comes too late. A family has no penalty.
        duration = np.minimum(log.duration, self._horizon - time)
        cost = (log.true_age + duration / 2) * duration + log.impulse * (time + log.duration < self._horizon)
        counts, block = time < self._horizon, log.step // BLOCK_STEPS
        if (missing := block.max(initial=0) + 1 - self.by_block.shape[-1]) > 0:
            self.by_block = np.pad(self.by_block, ((0, 0), (0, 0), (0, max(missing, self.by_block.shape[-1]))))
        episode, span = log.batch[counts], np.minimum(time[counts] / self._horizon * SPANS, SPANS - 1).astype(np.int64)
        for sums, column in ((self.by_span, span), (self.by_block, block[counts])):
            cell = episode * sums.shape[-1] + column
            np.add.at(sums[0].reshape(-1), cell, duration[counts])
            np.add.at(sums[1].reshape(-1), cell, cost[counts])

        kept = counts & (self._generator.random(len(time)) < self.sampled_share)
        self.samples.append(TimedDecisions(log.batch, log.states, log.wait, log.mask, time, block).rows(kept))
        self._sample_size += int(kept.sum())
        if self._sample_size > _LARGEST_SAMPLE:
            thinned = TimedDecisions.join(self.samples).rows(self._generator.random(self._sample_size) < _THINNING)
            self.samples, self._sample_size = [thinned], thinned.size
            self.sampled_share *= _THINNING


def _check_pace(clocks: Floats, earlier_clocks: Floats, horizon: float, steps: int, step_limit: float) -> None:
    running = clocks < horizon
    if (running & (clocks - earlier_clocks <= _NO_TIME * horizon)).any():
        raise Diverges(STOPS_THE_CLOCK)
    needed = steps * horizon / np.median(clocks[running]) if running.any() else 0.0
    if steps > step_limit or (steps > _LEAST_STEP_LIMIT and needed > _HOPELESS * step_limit):
        raise TooShort(
            f"an episode would take about {needed:,.0f} steps to reach time {horizon:g}, and it gets "
            f"{step_limit:,.0f}; the policy sends far more often than is useful"
        )


def play(
    driver: Driver, networks: Sequence[Scenario], horizon: float, episodes: int, patience: float, age_limits: Floats
) -> Episodes:
    """At least so many episodes, shared evenly. One may take `patience` times the most steps that are usual."""
    copies, routes = driver.env.copies, networks[0].route_count
    usual_steps = _usual_steps(networks, horizon)
    schedule = _schedule(usual_steps, math.ceil(episodes / copies), copies)
    tally = _Tally(schedule.size, networks[0], age_limits, horizon)
    step_limit = patience * routes * max(usual_steps.max(), _LEAST_STEP_LIMIT)
    with working_on(f"Simulating {driver.env.task.scenario.name}") as report_progress:
        for first_episode, indices in zip(range(0, schedule.size, copies), schedule, strict=True):
            driver.start([networks[index] for index in indices])
            clocks = tally.until_horizon.clocks[first_episode : first_episode + copies]
            earlier_clocks, steps = np.zeros(copies), 0
            while clocks.min() < horizon:
                steps += _STEPS_BETWEEN_LOGS
                tally.add(driver.run_until(steps), first_episode)
                if steps % _STEPS_BETWEEN_CHECKS == 0:
                    _check_pace(clocks, earlier_clocks, horizon, steps, step_limit)
                    earlier_clocks = clocks.copy()
                report_progress((first_episode + np.minimum(clocks / horizon, 1).sum()) / schedule.size)
    totals, sample = tally.until_horizon.totals, TimedDecisions.join(tally.samples)
    return Episodes(copies, schedule.ravel(), totals, tally.by_span, tally.by_block, sample, tally.sampled_share)
