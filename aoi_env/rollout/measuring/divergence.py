"""The ways in which a policy's cost is infinite, or rests on events too rare for a run to meet."""

import math
from dataclasses import replace

import numpy as np

from aoi_env.base.arrays import Bools, Floats
from aoi_env.base.progress import ProgressCallback
from aoi_env.kernel.sampling import LONGEST_WAIT
from aoi_env.kernel.totals import Totals
from aoi_env.laws.parametric import Law
from aoi_env.rollout.measuring.samples import WINDOW_STEPS, DecisionLog, Source, Window, waits_in_full
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale
from aoi_env.traces.law import Trace

MAX_EVENTS = 10**10
STOPS_THE_CLOCK = "it stops the clock: it keeps choosing a wait of 0"
_WAITS_FOR_EVER = "it waits for ever, for a packet that is lost or was never sent"
STARVES = "it starves the receiver: its packets are preempted or lost before they arrive"

_NO_TIME = 1e-12  # In time scales: a window that lasts no longer has not moved the clock.
_NO_CHANCE = 1e-12  # Of a delivery in a step.
_DELIVERIES_FOR_A_MEAN = 30  # With fewer deliveries, their mean number of steps is too noisy to use.
# A copy is examined once it has gone without a delivery for this many steps, and for this many times the usual number.
_SUSPECT_STEPS, _SUSPECT_FACTOR = 300, 20
_MOST_EXAMINED = 16  # Copies in one window. Examining takes the laws' survival functions, which are slow.

_RARE_STEPS = 5  # Steps so long that a run expects no more of them than this are not trusted to show up.
_LONG_WAIT = 4  # In time scales. Only decisions that wait longer can meet such steps.
_TAIL_TIMES = np.geomspace(2, LONGEST_WAIT, 160)  # In time scales: where the tail is read.
_UNSEEN_EXCURSIONS = 4  # A run that met none may have expected three; one that met a few, up to this many more.
_NOT_FALLING = 0.999  # A tail that keeps this fraction from one of those times to the next never ends.


class Diverges(Exception):
    """The policy's cost is infinite. The message says why."""


class AgesWithoutBound(Diverges):
    """The same, unless the penalty is bounded. `trapped` has the totals of some steps of a trap that still sends."""

    def __init__(self, reason: str, trapped: Totals | None = None) -> None:
        super().__init__(reason)
        self.trapped = trapped


def events_advice(needed_events: float) -> str:
    events = float(f"{1.5 * needed_events:.2g}")  # With a margin, in round figures.
    return f"about {events:,.0f} events would do" if events <= MAX_EVENTS else f"it would take {events:.0e} events"


class TooShort(Exception):
    """The run cannot give a cost within its limits. The message says why, and how many events would do if any would."""

    def __init__(self, reason: str, needed_events: float | None = None) -> None:
        advice = "" if needed_events is None else f"; {events_advice(needed_events)}"
        super().__init__(f"the run was too short to give a cost: {reason}{advice}")


def infinite_moment(scenario: Scenario) -> str:
    """The name of the moment of a delay that must be finite, for a policy that waits that delay out."""
    order = scenario.ageing.growth + 1
    return {1.0: "mean", 2.0: "variance"}.get(order, f"moment of order {order:g}")


class DivergenceMonitor:
    """Runs a source, and raises `Diverges` if a copy is caught in a trap.

    An agent may act otherwise when a new episode starts, so a trap must last for longer than an episode.
    All steps of a measurement pass through here, so this also holds its limit on events and its progress bar.
    """

    def __init__(self, source: Source, event_limit: float, report_progress: ProgressCallback) -> None:
        self.source, self.event_limit, self.report_progress = source, event_limit, report_progress
        self._scale = time_scale(source.scenario)
        self.events = self._deliveries = self._expected_steps = 0.0
        # For each copy, the steps since its clock moved, since a delivery, and since a delivery had any chance.
        self._stalled, self._undelivered, self._hopeless = np.zeros((3, source.copies))
        self.elapsed = np.zeros(source.copies)  # The time for which each copy has run.
        self._generator = np.random.default_rng(0)

    @property
    def steps_per_delivery(self) -> float:
        """The mean so far; or what the delay laws predict for the slowest copy that was examined, if that is more.

        The prediction assumes that the copy goes on as it does, with delays drawn from the laws. That is false in a
        replayed stall, which the clock ends, and under a guard against starving. There it only serves until there
        is a mean.
        """
        if self._deliveries < _DELIVERIES_FOR_A_MEAN:
            return self._expected_steps
        counted = self.events / self._deliveries
        is_predictable = not (self.source.scenario.replay or self.source.cannot_starve)
        return max(counted, self._expected_steps) if is_predictable else counted

    @property
    def events_left(self) -> float:
        return self.event_limit - self.events

    @property
    def time_per_step(self) -> float:
        return float(self.elapsed.sum() / self.events)

    def _overdue(self, least_steps: int = 0) -> Bools:
        usual_steps = self.steps_per_delivery
        if self.source.scenario.is_real_network and self._deliveries:
            # Lost acknowledgements can trap all copies early, and their steps would then pass for the usual number.
            usual_steps = min(usual_steps, (self.events - self._undelivered.sum()) / self._deliveries)
        patience = max(_SUSPECT_STEPS, _SUSPECT_FACTOR * usual_steps, least_steps)
        return self._undelivered[: self.source.copies] >= patience

    def run(self, steps: int, keep_chance: float = 0.0, whole_episodes: bool = False) -> Window:
        if steps * self.source.copies > self.events_left:
            raise TooShort(f"it reached its limit of {self.event_limit:,.0f} events", self.event_limit)
        suspects = np.flatnonzero(self._overdue(self.source.episode_steps))[:_MOST_EXAMINED]
        totals, sample = self.source.run(steps, 1.0 if len(suspects) else keep_chance, whole_episodes)
        self._track(totals)
        if not len(suspects):
            return Window(totals, sample)
        for copy in suspects[self._undelivered[suspects] > 0]:
            self._examine(copy, sample.rows(sample.batch == copy), totals)
        return Window(totals, sample.rows(self._generator.random(sample.size) < keep_chance))

    def follow_up(self) -> None:
        """If a copy may be caught when the count ends, go on for long enough to tell."""
        if self.source.episode_steps and (self._overdue().any() or self._stalled.max() >= WINDOW_STEPS):
            for _ in range(self.source.episode_steps // WINDOW_STEPS + 2):
                self.run(WINDOW_STEPS)

    def _track(self, totals: Totals) -> None:
        copies, steps = slice(self.source.copies), totals.steps
        self.events += steps.sum()
        self.elapsed[copies] += totals.time
        self._deliveries += totals.deliveries.sum()
        self._stalled[copies] = np.where(totals.time > _NO_TIME * self._scale, 0, self._stalled[copies] + steps)
        self._undelivered[copies] = np.where(totals.deliveries > 0, 0, self._undelivered[copies] + steps)
        self._hopeless[self._undelivered == 0] = 0
        can_stall = not self.source.scenario.battery  # Sends without a wait empty a battery, and then time passes.
        if can_stall and self._stalled.max() >= WINDOW_STEPS + self.source.episode_steps:
            raise Diverges(STOPS_THE_CLOCK)
        if (totals.time >= LONGEST_WAIT * self._scale).any():
            raise AgesWithoutBound(_WAITS_FOR_EVER)

    def _examine(self, copy: int, decisions: DecisionLog, window: Totals) -> None:
        """Tell bad luck from a trap, by the chance that a copy's decisions gave to a delivery."""
        if not decisions.size or self._stalled[copy]:  # A stopped clock has its own verdict.
            return
        scenario, waits = self.source.scenario, np.minimum(decisions.wait, LONGEST_WAIT * self._scale)[:, None]
        # A packet has all the time it needs if no later send can destroy it, or once a battery stays empty for long.
        if scenario.replaced != "dropped" or scenario.battery:
            waits = np.full_like(waits, LONGEST_WAIT * self._scale)
            just_sent = decisions.states._replace(service_age=np.zeros_like(decisions.states.service_age))
            decisions = replace(decisions, states=just_sent)
        survival = _still_in_flight(scenario, decisions).survival(scenario.idealised(), waits)
        if scenario.is_real_network:  # An acknowledgement may free the copy too.
            survival = np.minimum(survival, decisions.survival(scenario, waits))
        chance = float(np.mean(1 - survival))
        if chance >= _NO_CHANCE:
            self._hopeless[copy] = 0
            self._expected_steps = max(self._expected_steps, 1 / chance)
            return
        self._hopeless[copy] += decisions.size
        if self._hopeless[copy] >= WINDOW_STEPS and not self.source.cannot_starve:
            raise AgesWithoutBound(STARVES, window.at(copy))


def _still_in_flight(scenario: Scenario, decisions: DecisionLog) -> DecisionLog:
    """Without the packets that have surely arrived, and only look busy for want of an acknowledgement."""
    busy = decisions.states.busy.copy()
    for route, law in enumerate(scenario.routes):
        if law.ack:
            service_age = decisions.states.service_age[:, route]
            busy[:, route] &= (service_age == 0) | (law.survival(service_age) >= _NO_CHANCE)
    return replace(decisions, states=decisions.states._replace(busy=busy))


def _may_lose(route: Law) -> bool:
    """A packet, or its acknowledgement."""
    loss = route.loss if isinstance(route, Trace) else route.survival(math.inf)
    return bool(loss > 0 or (route.ack and route.ack.survival(math.inf) > 0))


def check_endless_waits(source: Source) -> None:
    """Raise if any decision of the run waited for ever for packets that may all be lost, even though they arrived.

    The lost probes of a replayed log do not count here: whole passes meet each of them, or show that it is harmless.
    """
    scenario, decisions = source.scenario, source.longest_waits
    for_ever = LONGEST_WAIT * time_scale(scenario)
    may_lose = [_may_lose(law) for law in scenario.routes]
    if ((decisions.wait >= for_ever) & (~decisions.states.busy | may_lose).all(axis=1)).any():
        raise AgesWithoutBound(_WAITS_FOR_EVER)


def rare_area(scenario: Scenario, source: Source, sample: DecisionLog, events: int, cost_rate: float) -> float:
    """The area under the age, or under its penalty, that a run of `events` steps expects from its few longest ones.

    A policy that waits out a heavy tail owes much of its cost to steps that most runs never meet. The spread of
    such a run says nothing of them, but the laws do. The sample may lack a rare state in which the policy waits
    long, so the longest waits of the whole run are looked at too, each as one step.
    """
    if scenario.replay:  # A trace has no tail beyond its own probes.
        return 0.0
    longest = source.longest_waits
    from_longest = _area_of_long_steps(scenario, longest, longest.size, cost_rate)
    return max(_area_of_long_steps(scenario, sample.thinned_to(4096), events, cost_rate), from_longest)


def _area_of_long_steps(scenario: Scenario, sample: DecisionLog, events: int, cost_rate: float) -> float:
    # Where preempting is expensive, a good policy's times are far below the time scale.
    scale = min(time_scale(scenario), scenario.ageing.age_at(cost_rate))
    patient = sample.rows((sample.wait > _LONG_WAIT * scale) & waits_in_full(scenario, sample.states))
    if not patient.size:
        return 0.0
    patient_steps = events * patient.size / sample.size
    patient, times = patient.thinned_to(256), scale * _TAIL_TIMES
    survival = patient.survival(scenario, np.tile(times, (patient.size, 1))) * (times <= patient.wait[:, None])
    longer_steps = patient_steps * survival.mean(axis=0)  # How many are expected to last longer than each time.
    if longer_steps[-1] > _NOT_FALLING * longer_steps[-2] > 0:
        raise AgesWithoutBound(_WAITS_FOR_EVER)
    return _area_of_rare(scenario, times, longer_steps)


def area_of_blocking(scenario: Scenario, total: Totals) -> float:
    """Where packets stay in order, a slow one blocks its route, whatever the policy does.

    At a random moment, a route has been blocked for longer than t with a chance of about its rate of sends times
    E[max(delay − t, 0)]. The age is that high if all routes in use are so blocked at once.
    """
    if scenario.replaced != "in-order" or scenario.replay:
        return 0.0
    times = time_scale(scenario) * _TAIL_TIMES
    beyond = np.append(times, times[-1] * (times[1:] / times[0]))  # So that no integral is cut near the last time.
    share_above = np.ones(len(times))
    for law, sends in zip(scenario.routes, total.transmissions, strict=True):
        if sends and law.survival(math.inf) < 1:
            slower = law.survival(beyond) - law.survival(math.inf)  # A lost packet blocks nothing.
            excess = np.cumsum((slower[1:] * np.diff(beyond))[::-1])[::-1]
            share_above *= np.minimum(sends / total.time * excess[: len(times)], 1.0)
    longer_stalls = -total.time * np.diff(share_above) / np.diff(times)
    return _area_of_rare(scenario, times[:-1], longer_stalls)


def _area_of_rare(scenario: Scenario, times: Floats, longer_steps: Floats) -> float:
    """Given how many steps or stalls a run expects to last longer than each of these times."""
    density = longer_steps * times * scenario.ageing.at(times)  # Of the area, over the logarithm of the time.
    if density[-1] > _NOT_FALLING * density[-2] > 0:
        raise AgesWithoutBound(f"it waits out a delay whose {infinite_moment(scenario)} is infinite")
    log_step = math.log(times[1] / times[0])
    beyond = density[-1] * log_step / math.log(density[-2] / density[-1]) if density[-1] > 0 else 0.0
    return float(density[longer_steps < _RARE_STEPS].sum() * log_step + beyond)


def has_infinite_age(source: Source, sample: DecisionLog, events: int) -> bool:
    """Under a penalty that grows more slowly than the age, the cost can be finite where the mean age is not."""
    try:
        rare_area(source.scenario.with_plain_age(1.0), source, sample, events, math.inf)
    except Diverges:
        return True
    return False


def unseen_area(scenario: Scenario, sample: DecisionLog | None, total: Totals) -> float:
    """With a penalty: the cost of a few excursions to ages above all that a run has met.

    The spread of a run that met few violations of a deadline, or none, tells too little. The highest age of the whole
    run is extrapolated from that of its sample, along a geometric tail. An excursion goes on for about one cycle.
    """
    if scenario.penalty is None:
        return 0.0
    highest = time_scale(scenario)
    if sample is not None and sample.size > 1:
        highest = max(highest, float(sample.states.age.max()) * max(math.log(total.steps, sample.size), 1.0))
    length = max(time_scale(scenario), float(total.time / total.deliveries), scenario.longest_memory)
    return _UNSEEN_EXCURSIONS * length * float(scenario.penalty.at(highest + length) - scenario.penalty.at(0.0))
