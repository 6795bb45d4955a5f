"""In replay, count whole passes of the traces, so that every stall weighs just what it does in the log.

The copies share a pass among them. Each is put at a time shortly before its own span of the clock, warms up on the way
there, and counts exactly that span. A round is one such run of all copies, and holds one pass or several. Passes differ
only in the luck of the timing, and rounds also in what an agent draws for all of its copies at once.
"""

from typing import NamedTuple

import numpy as np

from aoi_env.base.progress import ProgressCallback
from aoi_env.kernel.totals import Totals
from aoi_env.rollout.divergence import DivergenceMonitor
from aoi_env.rollout.intervals import LEAST_BATCHES, ratio_of
from aoi_env.rollout.samples import SETTLING_STEPS, WARM_UP_DELIVERIES, WINDOW_STEPS, ClockSpans
from aoi_env.scenarios.stretch import stretch_of

_ROUNDS = 4  # With fewer, Student's factor makes the interval wide.
_LEAST_ROUNDS = 2  # They are the fewest that give an interval, and must do if the limit on events allows no more.
_WIDEST = 0.009  # Of the cost. If the half-width of the interval is above this, a longer count takes its place,
_LEAST_GROWTH = 2  # with at least so many times the events.
_LEAST_SPREAD = 100  # In steps. Warm-ups differ by up to so many, so that no span begins at one point of a cycle.
_LEAST_STEPS = 25  # Of each copy, between two looks at the clocks.


class TooLongToCover(Exception):
    """Whole passes would take more events than the limit allows."""

    def __init__(self, events_per_round: float) -> None:
        self.events_per_round = events_per_round


class _Plan(NamedTuple):
    passes: int  # In each round.
    spans: int  # In each pass, with one copy for each.
    warm_up: float  # These two are times. A copy's warm-up is longer by a random part of the spread.
    spread: float


def _plan(monitor: DivergenceMonitor, events: float) -> _Plan:
    source, stretch, step = monitor.source, stretch_of(monitor.source.scenario), monitor.time_per_step
    settling_steps = SETTLING_STEPS if source.is_learning else 0
    # A copy that began within a stall must be out of it, and must then have time to forget its start.
    warm_up = stretch.longest_stall + (2 * WARM_UP_DELIVERIES * monitor.steps_per_delivery + settling_steps) * step
    spread = max(_LEAST_SPREAD, source.episode_steps) * step  # Then every part of an episode counts equally often.
    passes = max(round(events * step / stretch.length / _ROUNDS), 1)
    most_spans = max(int(stretch.length / (warm_up + spread)), 1)  # No copy should mostly warm up.
    source.narrow(max(passes * most_spans, LEAST_BATCHES))
    # Copies that cannot be dropped make further passes.
    passes = min(max(passes, source.copies // most_spans), source.copies)
    spans = source.copies // passes
    return _Plan(source.copies // spans, spans, warm_up, spread)


def _run_round(monitor: DivergenceMonitor, plan: _Plan, event_limit: float) -> ClockSpans | None:
    """None if it reached the limit on events."""
    source = monitor.source
    length = stretch_of(source.scenario).length / plan.spans
    starts = np.arange(source.copies, dtype=float) % plan.spans * length
    clocks = starts - plan.warm_up - plan.spread * source.generator.random(source.copies)
    spans = ClockSpans.of(source, clocks, starts, starts + length)
    source.count_within(spans)
    while (time_left := (spans.ends - spans.clocks).max()) > 0:
        if monitor.events > event_limit:
            return None
        monitor.run(int(np.clip(time_left / monitor.time_per_step, _LEAST_STEPS, WINDOW_STEPS)))
    return spans


def _by_pass(totals: Totals, plan: _Plan) -> Totals:
    """Copies that are left over, and do not make up a pass, are not counted."""
    copies = plan.passes * plan.spans
    return totals.map(lambda field: field[:copies].reshape(plan.passes, plan.spans, *field.shape[1:]).sum(axis=1))


def _count_rounds(
    monitor: DivergenceMonitor, events: float, event_limit: float, report_progress: ProgressCallback
) -> Totals:
    source, plan = monitor.source, _plan(monitor, events)
    span = stretch_of(source.scenario).length / plan.spans
    rounds: list[Totals] = []
    done = 0.0
    while done < 1:
        events_per_round = source.copies * (plan.warm_up + plan.spread + span) / monitor.time_per_step
        fits = monitor.events + max(_LEAST_ROUNDS - len(rounds), 1) * events_per_round <= event_limit
        # The pace is only an estimate, so a round that has begun may go beyond the limit.
        spans = _run_round(monitor, plan, 2 * event_limit) if fits else None
        if spans is None and len(rounds) < _LEAST_ROUNDS:
            raise TooLongToCover(events_per_round)
        if spans is None:
            break
        if spans.early_deliveries.min() < WARM_UP_DELIVERIES:  # The policy makes stalls longer than the trace does.
            plan, rounds, done = plan._replace(warm_up=2 * plan.warm_up), [], 0.0
            continue
        rounds.append(_by_pass(spans.totals, plan))
        done = len(rounds) / max(_ROUNDS, round(events / rounds[0].steps.sum()))
        report_progress(done)
    return Totals.stack(rounds)


def count_passes(
    monitor: DivergenceMonitor, events: float, event_limit: float, report_progress: ProgressCallback
) -> Totals:
    """The totals by [round, pass]. The monitor must have run a while, since the plan rests on the policy's pace."""
    monitor.source.begin_counting()
    totals = _count_rounds(monitor, events, event_limit, report_progress)
    counted_share = totals.steps.sum() / monitor.events
    while (cost := ratio_of(totals.cost, totals.time)).ci95 > _WIDEST * cost.value:
        counted, affordable = totals.steps.sum(), counted_share * (event_limit - monitor.events)
        events = min(counted * max((cost.ci95 / (_WIDEST * cost.value)) ** 2, _LEAST_GROWTH), affordable)
        if events < _LEAST_GROWTH * counted:
            break
        try:
            totals = _count_rounds(monitor, events, event_limit, report_progress)
        except TooLongToCover:
            break
    monitor.follow_up()
    return totals
