"""Episodes from a reset to a fixed clock time, in each of a family's networks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.progress import working_on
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

# The amounts that `Episodes` adds up. The last is a second estimate of the cost, which a score fills in.
TIME, COST, COST_FROM_REGRETS = range(3)


@dataclass(frozen=True)
class TimedDecisions(DecisionLog):
    """Decisions with their place in an episode. The `batch` of each is that episode."""

    time: Floats
    block: Ints  # Its step within the episode, divided by BLOCK_STEPS.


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


class Episodes:
    """Sums over the steps of each episode. Episode k is played by copy k % `copies`, in the round k // `copies`."""

    def __init__(self, schedule: Ints, scenario: Scenario, age_limits: Floats, horizon: float) -> None:
        episodes, self.copies, self.horizon = schedule.size, schedule.shape[1], horizon
        self.network = schedule.ravel()  # [episode]: its place in the list of networks.
        self.until_horizon = ClockSpans(scenario, age_limits, np.zeros(episodes), starts=0.0, ends=horizon)
        self.by_span = np.zeros((3, episodes, SPANS))  # [amount, episode, span]
        self.by_block = np.zeros((3, episodes, 0))  # [amount, episode, block]
        self.sampled_share, self._generator = 1.0, np.random.default_rng(0)
        self._samples: list[TimedDecisions] = []
        self._sample_size = 0

    @property
    def sample(self) -> TimedDecisions:
        """Each decision before the horizon is in it with the probability `sampled_share`."""
        self._samples = [TimedDecisions.join(self._samples)]
        return self._samples[0]

    def add(self, amount: int, decisions: TimedDecisions, values: Floats) -> None:
        """Add a value for each decision to its span and its block."""
        span = np.minimum(decisions.time / self.horizon * SPANS, SPANS - 1).astype(np.int64)
        for sums, column in ((self.by_span[amount], span), (self.by_block[amount], decisions.block)):
            np.add.at(sums.reshape(-1), decisions.batch * sums.shape[-1] + column, values)

    def add_log(self, log: StepLog, first_episode: int) -> None:
        log = replace(log, batch=log.batch + first_episode)
        time, block = self.until_horizon.add(log.outcomes), log.step // BLOCK_STEPS
        decisions = TimedDecisions(log.batch, log.states, log.wait, log.mask, time, block)
        if (missing := block.max(initial=0) + 1 - self.by_block.shape[-1]) > 0:
            self.by_block = np.pad(self.by_block, ((0, 0), (0, 0), (0, max(missing, self.by_block.shape[-1]))))
        # The step that crosses the horizon is cut there, and its send comes too late. A family has no penalty.
        duration = np.clip(self.horizon - time, 0, log.duration)
        cost = (log.true_age + duration / 2) * duration + log.impulse * (time + log.duration < self.horizon)
        self.add(TIME, decisions, duration)
        self.add(COST, decisions, cost)

        kept = (time < self.horizon) & (self._generator.random(len(time)) < self.sampled_share)
        self._samples.append(decisions.rows(kept))
        self._sample_size += int(kept.sum())
        if self._sample_size > _LARGEST_SAMPLE:
            thinned = self.sample.rows(self._generator.random(self._sample_size) < _THINNING)
            self._samples, self._sample_size = [thinned], thinned.size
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
    played = Episodes(schedule, networks[0], age_limits, horizon)
    step_limit = patience * routes * max(usual_steps.max(), _LEAST_STEP_LIMIT)
    with working_on(f"Simulating {driver.env.task.scenario.name}") as report_progress:
        for first_episode, indices in zip(range(0, schedule.size, copies), schedule, strict=True):
            driver.start([networks[index] for index in indices])
            clocks = played.until_horizon.clocks[first_episode : first_episode + copies]
            earlier_clocks, steps = np.zeros(copies), 0
            while clocks.min() < horizon:
                steps += _STEPS_BETWEEN_LOGS
                played.add_log(driver.run_until(steps), first_episode)
                if steps % _STEPS_BETWEEN_CHECKS == 0:
                    _check_pace(clocks, earlier_clocks, horizon, steps, step_limit)
                    earlier_clocks = clocks.copy()
                report_progress((first_episode + np.minimum(clocks / horizon, 1).sum()) / schedule.size)
    return played
