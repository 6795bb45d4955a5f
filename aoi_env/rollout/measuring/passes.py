"""In replay, count whole passes of the traces, so that every stall weighs just what it does in the log.

The stretch is cut into spans, which depend on the scenario alone. A copy is put at a time shortly before a span, warms
up on the way there, and counts exactly that span. So more events or copies only repeat the same experiment more often.
A round covers every span equally often: once or several times, which are its *passes* here. Passes replay the same log,
and differ only in the random send times. Rounds also differ in what an agent draws for all of its copies at once.
"""

import math

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.totals import Totals
from aoi_env.rollout.measuring.divergence import DivergenceMonitor, events_advice
from aoi_env.rollout.measuring.intervals import ratio_of
from aoi_env.rollout.measuring.samples import SETTLING_STEPS, WARM_UP_DELIVERIES, WINDOW_STEPS, ClockSpans
from aoi_env.scenarios.stretch import stretch_of

_ROUNDS = 4  # With fewer, Student's factor makes the interval wide.
_LEAST_ROUNDS = 2  # They are the fewest that give an interval, and must do if the limit on events allows no more.
_WIDEST = 0.009  # A count whose half-width is above this share of the cost is replaced by a longer one.
_LEAST_GROWTH = 2  # The longer count has at least so many times the events.
_SPREAD = 0.5  # Warm-ups are longer by up to this share, so that no span begins at one point of a policy's cycle.
_LEAST_STEPS = 25  # Of each copy, between two looks at the clocks.


class TooLongToCover(Exception):
    """Whole passes would take more events than the limit allows."""

    def __init__(self, events_per_round: float) -> None:
        advice = events_advice(events_per_round)
        super().__init__(f"the run was too short for whole passes of the trace, so it may have missed stalls; {advice}")


def _run_round(monitor: DivergenceMonitor, passes: int, warm_up: float, allowance: float) -> tuple[Totals, float]:
    """The totals by pass, and the fewest deliveries in any warm-up. It may take an `allowance` of events.

    Each copy runs for the clock time `warm_up` or more before its span. Few copies play the spans in several turns.
    """
    source, stretch, turns = monitor.source, stretch_of(monitor.source.scenario), []
    length, event_limit = stretch.length / stretch.spans, monitor.events + allowance
    steps_per_turn = ((1 + _SPREAD) * warm_up + length) / monitor.time_per_step
    needed = source.copies * (math.ceil(stretch.spans / source.copies) * steps_per_turn + source.episode_steps / 2)
    if needed > allowance:
        raise TooLongToCover(needed)
    if source.episode_steps:  # Every part of an episode must count equally often.
        monitor.run(int(source.generator.integers(source.episode_steps)) + 1)
    for first in range(0, passes * stretch.spans, source.copies):
        starts = (first + np.arange(source.copies, dtype=float)) % stretch.spans * length
        clocks = starts - warm_up * (1 + _SPREAD * source.generator.random(source.copies))
        turns.append(spans := ClockSpans(source.scenario, source.age_limits, clocks, starts, starts + length))
        source.count_within(spans)
        while (time_left := (spans.ends - spans.clocks).max()) > 0:
            steps = int(np.clip(time_left / monitor.time_per_step, _LEAST_STEPS, WINDOW_STEPS))
            if monitor.events + steps * source.copies > event_limit:  # `needed` was only an estimate.
                raise TooLongToCover(allowance)
            monitor.run(steps)

    def by_pass(field: Floats) -> Floats:
        """Spans that are left over, and do not make up a pass, are not counted."""
        by_span = np.concatenate(list(field))[: passes * stretch.spans]
        return by_span.reshape(passes, stretch.spans, *by_span.shape[1:]).sum(axis=1)

    totals = Totals.stack([turn.totals for turn in turns]).map(by_pass)
    return totals, min(turn.early_deliveries.min() for turn in turns)


def _count_rounds(monitor: DivergenceMonitor, events: float, event_limit: float) -> Totals:
    source, stretch, step = monitor.source, stretch_of(monitor.source.scenario), monitor.time_per_step
    settling_steps = SETTLING_STEPS if source.is_learning else 0
    # A copy that began within a stall must be out of it, and must then have time to forget its start.
    warm_up = stretch.longest_stall + (2 * WARM_UP_DELIVERIES * monitor.steps_per_delivery + settling_steps) * step
    source.narrow(max(round(events * step / stretch.length / _ROUNDS), 1) * stretch.spans)
    passes = max(source.copies // stretch.spans, 1)  # In each round. Copies that cannot be dropped make further ones.
    rounds: list[Totals] = []
    done = 0.0
    while done < 1:
        allowance = (event_limit - monitor.events) / max(_LEAST_ROUNDS - len(rounds), 1)
        try:
            totals, early_deliveries = _run_round(monitor, passes, warm_up, allowance)
        except TooLongToCover:
            if len(rounds) < _LEAST_ROUNDS:
                raise
            break
        if early_deliveries < WARM_UP_DELIVERIES:  # The policy makes stalls longer than the trace does.
            warm_up, rounds, done = 2 * warm_up, [], 0.0
            continue
        rounds.append(totals)
        done = len(rounds) / max(_ROUNDS, round(events / totals.steps.sum()))
        monitor.report_progress(done)
    return Totals.stack(rounds)


def count_passes(monitor: DivergenceMonitor, events: float, event_limit: float) -> Totals:
    """The totals by [round, pass]. The monitor must have run a while, since the plan rests on the policy's pace."""
    monitor.source.begin_counting()
    totals = _count_rounds(monitor, events, event_limit)
    counted_share = totals.steps.sum() / monitor.events
    while (cost := ratio_of(totals.cost, totals.time)).ci95 > _WIDEST * cost.value:
        counted, affordable = totals.steps.sum(), counted_share * (event_limit - monitor.events)
        events = min(counted * max((cost.ci95 / (_WIDEST * cost.value)) ** 2, _LEAST_GROWTH), affordable)
        if events < _LEAST_GROWTH * counted:
            break
        try:
            totals = _count_rounds(monitor, events, event_limit)
        except TooLongToCover:
            break
    monitor.follow_up()
    return totals
