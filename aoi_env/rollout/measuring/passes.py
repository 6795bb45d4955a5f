"""In replay, count whole passes of the traces, so that every stall weighs just what it does in the log.

The stretch is cut into spans, which depend on the scenario alone. A copy is put at a time shortly before a span, warms
up on the way there, and counts exactly that span. So more events or copies only repeat the same experiment more often.
A round covers every span equally often: once or several times, which are its *passes* here. Passes replay the same log,
and differ only in the random send times. Rounds also differ in what an agent draws for all of its copies at once.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import ProgressCallback
from aoi_env.kernel.totals import Totals
from aoi_env.rollout.measuring.divergence import DivergenceMonitor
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
        self.events_per_round = events_per_round


class _Plan(NamedTuple):
    passes: int  # In each round.
    warm_up: float  # The least clock time that a copy runs before its span.


def _plan(monitor: DivergenceMonitor, events: float) -> _Plan:
    source, stretch, step = monitor.source, stretch_of(monitor.source.scenario), monitor.time_per_step
    settling_steps = SETTLING_STEPS if source.is_learning else 0
    # A copy that began within a stall must be out of it, and must then have time to forget its start.
    warm_up = stretch.longest_stall + (2 * WARM_UP_DELIVERIES * monitor.steps_per_delivery + settling_steps) * step
    passes = max(round(events * step / stretch.length / _ROUNDS), 1)
    source.narrow(passes * stretch.spans)
    return _Plan(max(source.copies // stretch.spans, 1), warm_up)  # Copies that cannot be dropped make further passes.


def _run_spans(monitor: DivergenceMonitor, plan: _Plan, first: int, event_limit: float) -> ClockSpans | None:
    """Each copy plays one span, from the `first` on. None if it reached the limit on events."""
    source, stretch = monitor.source, stretch_of(monitor.source.scenario)
    length = stretch.length / stretch.spans
    starts = (first + np.arange(source.copies, dtype=float)) % stretch.spans * length
    clocks = starts - plan.warm_up * (1 + _SPREAD * source.generator.random(source.copies))
    spans = ClockSpans(source.scenario, source.age_limits, clocks, starts, starts + length)
    source.count_within(spans)
    while (time_left := (spans.ends - spans.clocks).max()) > 0:
        steps = int(np.clip(time_left / monitor.time_per_step, _LEAST_STEPS, WINDOW_STEPS))
        if monitor.events + steps * source.copies > event_limit:
            return None
        monitor.run(steps)
    return spans


def _run_round(monitor: DivergenceMonitor, plan: _Plan, event_limit: float) -> tuple[Totals, float] | None:
    """The totals by pass, and the fewest deliveries in any warm-up. Few copies play the spans in several turns."""
    source, spans, turns = monitor.source, stretch_of(monitor.source.scenario).spans, []
    if source.episode_steps:  # Every part of an episode must count equally often.
        monitor.run(int(source.generator.integers(source.episode_steps)) + 1)
    for first in range(0, plan.passes * spans, source.copies):
        if (played := _run_spans(monitor, plan, first, event_limit)) is None:
            return None
        turns.append(played)

    def by_pass(field: Floats) -> Floats:
        """Spans that are left over, and do not make up a pass, are not counted."""
        by_span = np.concatenate(list(field))[: plan.passes * spans]
        return by_span.reshape(plan.passes, spans, *by_span.shape[1:]).sum(axis=1)

    totals = Totals.stack([turn.totals for turn in turns]).map(by_pass)
    return totals, min(turn.early_deliveries.min() for turn in turns)


def _events_per_round(monitor: DivergenceMonitor, plan: _Plan) -> float:
    source, stretch = monitor.source, stretch_of(monitor.source.scenario)
    steps = ((1 + _SPREAD) * plan.warm_up + stretch.length / stretch.spans) / monitor.time_per_step
    return source.copies * (math.ceil(stretch.spans / source.copies) * steps + source.episode_steps / 2)


def _count_rounds(
    monitor: DivergenceMonitor, events: float, event_limit: float, report_progress: ProgressCallback
) -> Totals:
    plan, done = _plan(monitor, events), 0.0
    rounds: list[Totals] = []
    while done < 1:
        events_per_round = _events_per_round(monitor, plan)
        allowance = (event_limit - monitor.events) / max(_LEAST_ROUNDS - len(rounds), 1)
        # The pace is only an estimate, so a round that seemed to fit its allowance may still be cut off.
        played = _run_round(monitor, plan, monitor.events + allowance) if events_per_round <= allowance else None
        if played is None and len(rounds) < _LEAST_ROUNDS:
            raise TooLongToCover(max(events_per_round, allowance))
        if played is None:
            break
        totals, early_deliveries = played
        if early_deliveries < WARM_UP_DELIVERIES:  # The policy makes stalls longer than the trace does.
            plan, rounds, done = plan._replace(warm_up=2 * plan.warm_up), [], 0.0
            continue
        rounds.append(totals)
        done = len(rounds) / max(_ROUNDS, round(events / totals.steps.sum()))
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
