"""A policy's long-run cost with a 95% interval; or the reason why a run cannot give one.

Steps differ in length, so the task is a semi-Markov decision process. Its average-reward criterion is total cost over
total time, and not the mean cost of a step.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env.base.progress import working_on
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.totals import Totals
from aoi_env.rollout.measuring.divergence import (
    AgesWithoutBound,
    DivergenceMonitor,
    Diverges,
    TooShort,
    area_of_blocking,
    check_endless_waits,
    has_infinite_age,
    rare_area,
    unseen_area,
)
from aoi_env.rollout.measuring.figures import Performance, means_of, per_age_limit
from aoi_env.rollout.measuring.intervals import LEAST_BATCHES, copies_move_together, drift, ratio_of
from aoi_env.rollout.measuring.passes import TooLongToCover, count_passes
from aoi_env.rollout.measuring.samples import SETTLING_STEPS, WARM_UP_DELIVERIES, WINDOW_STEPS, DecisionLog, Source
from aoi_env.scenarios.scenario import Scenario

LEAST_EVENTS = 16_000
FIRST_STEPS = 120  # The least warm-up of each copy.
_ENOUGH_DELIVERIES = 2000  # With so many, the estimate is nearly normally distributed.
_LEAST_STEPS = 500  # The fewest steps that are counted in each copy.
_LEAST_EPISODES = 8  # With so many in each copy, every period can hold whole ones.
_SPARE_STEPS = 4000  # Each copy may always take so many, whatever the limit on events.
# Copies that move together tell little more than one, so then each takes at least this many steps.
STEPS_IF_TOGETHER = 8000
_COMMON_CYCLE = 12  # Periods are multiples of this, so that few cut into a policy's cycle of 2, 3, 4 or 6 steps.
# In multiples of a route's memory: each copy's warm-up, and the least time that is counted over all copies.
_WARM_UP_MEMORIES, _ENOUGH_MEMORIES = 5, 500
# In squares of a battery's capacity: each copy's warm-up. At its slowest the charge is a random walk without a drift,
# and this is about three of its relaxation times.
_WARM_UP_STEPS_PER_SQUARE = 2
_LEAST_SAMPLE = 4096  # The sampled decisions that `rare_area` needs.


class Measurement(NamedTuple):
    performance: Performance
    steps: int = 0  # Those that were counted, over all copies.
    copies: int = 0
    sample: DecisionLog | None = None  # Of those steps, if there is a cost. Its `batch` is period × copies + copy.
    periods: int = 0
    has_heavy_tail: bool = False  # Whether steps too rare for the run to meet matter to the cost.
    unseen_cost: float = 0.0  # With a penalty: what the interval allows for excursions that the run has not met.
    has_cut_spells: bool = False  # Whether resets of the env redrew the hidden states of Markov-modulated routes.


class _Plan(NamedTuple):
    """How the counted steps of each copy are cut into periods."""

    period_steps: list[int]
    episodes: int = 0  # In all; 0 if episodes are longer than the run.

    @property
    def steps(self) -> int:
        return sum(self.period_steps)

    @property
    def has_whole_periods(self) -> bool:
        """Whether each period holds whole episodes. If not, only all of them together do."""
        return self.episodes >= _LEAST_EPISODES


def _even_parts(total: int, parts: int) -> list[int]:
    return [total * (part + 1) // parts - total * part // parts for part in range(parts)]


def _even_periods(steps: int, periods: int) -> list[int]:
    if steps < _COMMON_CYCLE * periods:
        return _even_parts(steps, periods)
    *others, last = (_COMMON_CYCLE * cycles for cycles in _even_parts(steps // _COMMON_CYCLE, periods))
    return [*others, last + steps % _COMMON_CYCLE]


def _plan(source: Source, events: float) -> _Plan:
    """Copies move in step, so a run that ended within an episode would give its first part too much weight."""
    steps = max(math.ceil(events / source.copies), _LEAST_STEPS)
    periods = LEAST_BATCHES if source.copies < LEAST_BATCHES else LEAST_BATCHES // 2
    if not source.episode_steps:
        return _Plan(_even_periods(steps, periods))
    episodes = max(round(steps / source.episode_steps), 1)
    if episodes < _LEAST_EPISODES:
        return _Plan(_even_periods(episodes * source.episode_steps, periods), episodes)
    in_each_period = math.ceil(episodes / periods)
    periods = max(round(episodes / in_each_period), _LEAST_EPISODES)
    return _Plan([in_each_period * source.episode_steps] * periods, in_each_period * periods)


def _check_pace(monitor: DivergenceMonitor) -> None:
    """Give up as soon as deliveries prove too rare for the limit."""
    steps = monitor.steps_per_delivery
    needed = steps * (WARM_UP_DELIVERIES * monitor.source.copies + _ENOUGH_DELIVERIES)
    if needed > monitor.event_limit:
        raise TooShort(
            f"a delivery takes about {steps:,.0f} steps, and it needs {_ENOUGH_DELIVERIES:,} of them", needed
        )


def _warm_up(monitor: DivergenceMonitor, events: int) -> None:
    """The start, at age 0, is cheaper than the long run. Go on until a typical copy has forgotten it."""
    source = monitor.source
    deliveries = monitor.run(FIRST_STEPS).totals.deliveries
    for _ in range(SETTLING_STEPS // WINDOW_STEPS if source.is_learning else 0):
        deliveries += monitor.run(WINDOW_STEPS).totals.deliveries
    while np.median(deliveries) < WARM_UP_DELIVERIES:
        warm_up_events = WARM_UP_DELIVERIES * monitor.steps_per_delivery * source.copies
        if warm_up_events > events or not deliveries.any():
            source.narrow(4 * LEAST_BATCHES)  # Each copy needs its own warm-up, so fewer are quicker.
        deliveries = deliveries[: source.copies] + monitor.run(WINDOW_STEPS).totals.deliveries
        _check_pace(monitor)


def _outlast_memory(monitor: DivergenceMonitor) -> None:
    """Warm up for longer than the routes' hidden states last, so that the age and the belief forget the start."""
    source, warm_up = monitor.source, _WARM_UP_MEMORIES * monitor.source.scenario.longest_memory
    if warm_up / monitor.time_per_step * source.copies > monitor.event_limit / 4:
        source.narrow(2 * LEAST_BATCHES)
    while (time_left := warm_up - monitor.elapsed[: source.copies].min()) > 0:
        needed = monitor.events + 2 * time_left / monitor.time_per_step * source.copies
        if needed > monitor.event_limit:
            raise TooShort(f"each copy must outlast a memory of {source.scenario.longest_memory:g}", needed)
        monitor.run(min(math.ceil(time_left / monitor.time_per_step) + _COMMON_CYCLE, WINDOW_STEPS))


def _outlast_charge(monitor: DivergenceMonitor, capacity: int, events: int) -> None:
    """A battery starts full. Warm up until that gift no longer shows, even if the policy spends it slowly."""
    source, steps = monitor.source, _WARM_UP_STEPS_PER_SQUARE * capacity**2 - FIRST_STEPS
    if steps * source.copies > events:
        source.narrow(max(events // steps, 2 * LEAST_BATCHES))
    if steps * source.copies > monitor.events_left:
        raise TooShort(f"each copy must forget that its battery of {capacity:,} started full", steps * source.copies)
    for _ in range(math.ceil(steps / WINDOW_STEPS)):
        monitor.run(WINDOW_STEPS)


def _count(monitor: DivergenceMonitor, plan: _Plan, sample_size: int) -> tuple[Totals, DecisionLog]:
    """The totals by [period, copy], and a sample of the decisions."""
    source, periods = monitor.source, len(plan.period_steps)
    totals = Totals.zeros((periods, source.copies), source.scenario.route_count, len(source.age_limits))
    samples, keep_chance, steps_done = [], sample_size / (plan.steps * source.copies), 0
    source.begin_counting()
    for period, period_steps in enumerate(plan.period_steps):
        windows = _even_parts(period_steps, max(period_steps // WINDOW_STEPS, 1))
        ends_with_episodes = plan.has_whole_periods or period == periods - 1
        for number, steps in enumerate(windows, 1):
            window = monitor.run(steps, keep_chance, whole_episodes=ends_with_episodes and number == len(windows))
            totals.at(period).add(window.totals)
            samples.append(replace(window.sample, batch=period * source.copies + window.sample.batch))
            steps_done += steps
            monitor.report_progress(steps_done / plan.steps)
    monitor.follow_up()
    return totals, DecisionLog.join(samples)


def _flaw(source: Source, plan: _Plan, totals: Totals) -> str | None:
    """Why these totals do not stand for the long run."""
    if totals.deliveries.sum() < _ENOUGH_DELIVERIES / 2:
        return "it saw too few deliveries"
    if totals.time.sum() < _ENOUGH_MEMORIES * source.scenario.longest_memory:
        return "it saw too few spells of the routes with a memory"
    halves_are_alike = plan.has_whole_periods or plan.episodes % 2 == 0
    if halves_are_alike and (halves := drift(totals.cost, totals.time)):
        return f"the cost still drifts, from {halves[0]:.4g} to {halves[1]:.4g}"
    # Many copies start all over a replayed trace. A few must each go through it.
    if source.copies < LEAST_BATCHES and totals.time.sum() < 2 * max(tabulate(source.scenario).periods):
        return "it did not cover the replayed trace"
    return None


def _measure_by_steps(monitor: DivergenceMonitor, events: int, sample_size: int) -> Measurement:
    """Count a fixed number of steps of each copy. A count that has a flaw is dropped for one twice as long."""
    source = monitor.source
    _check_pace(monitor)
    plan = _plan(source, max(events, _ENOUGH_DELIVERIES * monitor.steps_per_delivery))
    shortfall = "too few of its events were left for the count"
    while (counted := plan.steps * source.copies) <= monitor.events_left:
        totals, sample = _count(monitor, plan, sample_size)
        time = totals.time.sum()
        rare_cost = rare_area(source.scenario, source, sample, counted, totals.cost.sum() / time) / time
        _check_pace(monitor)
        # Only periods of whole episodes tell the copies' common noise from what recurs in every episode.
        longer = _plan(source, max(STEPS_IF_TOGETHER, _LEAST_EPISODES * source.episode_steps) * source.copies)
        can_be_longer = counted < longer.steps * source.copies <= monitor.events_left
        if can_be_longer and copies_move_together(totals.cost, totals.time):
            plan = longer
        elif flaw := _flaw(source, plan, totals):
            plan, shortfall = _plan(source, 2 * counted), flaw
        else:
            return _figures(source, totals, sample, rare_cost)
    raise TooShort(shortfall, monitor.events + counted)


def _measure_by_passes(monitor: DivergenceMonitor, events: int, sample_size: int) -> Measurement:
    """Where whole passes would take too long, the copies run from random times instead, with a warning."""
    kept_for_steps = _plan(monitor.source, events).steps * monitor.source.copies
    try:
        totals = count_passes(monitor, events, monitor.event_limit - kept_for_steps)
    except TooLongToCover as doubt:
        sampled = _measure_by_steps(monitor, events, sample_size)
        return sampled._replace(performance=replace(sampled.performance, warning=str(doubt)))
    return _figures(monitor.source, totals, None, 0.0)


def _figures(source: Source, totals: Totals, sample: DecisionLog | None, rare_cost: float) -> Measurement:
    check_endless_waits(source)
    scenario, total = source.scenario, totals.map(lambda field: field.sum(axis=(0, 1)))
    cost, sampling_rate = ratio_of(totals.cost, totals.time), ratio_of(totals.samples, totals.time)
    rare_cost += area_of_blocking(scenario, total) / float(total.time)
    violations = [ratio_of(time_above, totals.time) for time_above in np.moveaxis(totals.time_above, -1, 0)]
    unseen_share = 3 / total.deliveries  # Where no excursion was seen, up to three might have been expected.
    means, unseen_cost = means_of(total), unseen_area(scenario, sample, total) / float(total.time)
    if sample is not None and scenario.ageing.growth < 1 and has_infinite_age(source, sample, int(total.steps)):
        means["age"] = math.inf
    performance = Performance(
        cost=cost.value,
        ci95=float(math.hypot(cost.ci95, unseen_cost) + rare_cost + 1e-9 * cost.value),
        penalty_ci95=float(math.hypot(ratio_of(totals.ageing, totals.time).ci95, unseen_cost) + rare_cost),
        **means,
        sampling_rate_ci95=sampling_rate.ci95,
        violation=per_age_limit(np.array([share.value for share in violations])),
        violation_ci95=per_age_limit(np.array([max(share.ci95, unseen_share) for share in violations])),
    )
    periods, has_heavy_tail = len(totals.time), rare_cost > cost.ci95 / 2
    return Measurement(performance, int(total.steps), source.copies, sample, periods, has_heavy_tail, unseen_cost)


def _in_a_trap(scenario: Scenario, trap: AgesWithoutBound) -> Performance:
    """Under a bounded penalty, the cost is that penalty's ceiling, and what the sends in the trap cost."""
    figures, totals = Performance.without_deliveries(scenario, str(trap)), trap.trapped
    if figures.diverged or totals is None:
        return figures
    means, prices = means_of(totals), float(totals.impulse / totals.time)
    sends = {name: means[name] for name in ("sampling_rate", "route_shares")}
    ci95 = 2 * prices / math.sqrt(totals.steps)  # As for sends at random times.
    return replace(figures, cost=figures.cost + prices, ci95=ci95, **sends)


def measure(source: Source, events: int, event_limit: float, sample_size: int = 0) -> Measurement:
    """Count about `events` decisions after a warm-up, and more if the policy needs it, up to `event_limit` in all.

    A limit that leaves no room for a warm-up and a second try is raised to the least that does.
    About `sample_size` of the decisions come back in the sample, except from whole passes of a replay.
    """
    routes, events = source.scenario.route_count, max(events, LEAST_EVENTS)
    spare_steps = 2 * _SPARE_STEPS if source.is_learning else _SPARE_STEPS
    event_limit = max(event_limit, 4 * events, spare_steps * source.copies)
    sample_size = max(sample_size, LEAST_BATCHES * source.copies, _LEAST_SAMPLE)
    try:
        with working_on(f"Simulating {source.scenario.name}") as report_progress:
            monitor = DivergenceMonitor(source, event_limit, report_progress)
            _warm_up(monitor, events)
            if source.scenario.longest_memory:
                _outlast_memory(monitor)
            if source.scenario.battery:
                _outlast_charge(monitor, source.scenario.battery.capacity, events)
            method = _measure_by_passes if source.scenario.replay else _measure_by_steps
            return method(monitor, events, sample_size)
    except AgesWithoutBound as trap:
        performance = _in_a_trap(source.scenario, trap)
    except Diverges as reason:
        performance = Performance.infinite(routes, str(reason))
    except TooShort as reason:
        performance = Performance.unknown(routes, str(reason))
    return Measurement(performance, int(monitor.events), source.copies)
