"""What a measurement gets from the copies that it runs, whether they are simulated or a user's own envs."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.sampling import PenaltyTerms, tabulate
from aoi_env.kernel.totals import Steps, Totals, add_within_spans
from aoi_env.laws.parametric import Law, Same
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.support import Feature
from aoi_env.spaces.actions import to_masks
from aoi_env.spaces.states import States

WINDOW_STEPS = 250  # The steps of each copy between two checks for divergence.
WARM_UP_DELIVERIES = 12  # After so many, a copy has forgotten its start.
SETTLING_STEPS = 1000  # The further warm-up that estimates get.
_MOST_AGE_LIMITS = 1000

AgeLimit = float | Sequence[float] | Floats | None


class DecisionLog(NamedTuple):
    """Decisions, each with the state in which it was made."""

    batch: Ints  # The copy that made it, or later the group of steps in which it is counted.
    age: Floats
    busy: Bools
    service_age: Floats
    belief: Floats  # It has no parts where no route has a memory.
    charge: Ints  # [decision, battery]: it has no column without a battery.
    wait: Floats
    mask: Ints

    @classmethod
    def of(cls, batch: Ints, states: States, wait: Floats, mask: Ints) -> "DecisionLog":
        belief = np.empty((*states.busy.shape, 0)) if states.belief is None else states.belief
        charge = np.empty((len(batch), 0), np.int64) if states.charge is None else states.charge[:, None]
        return cls(batch, *states, belief, charge, wait, mask)

    @property
    def states(self) -> States:
        belief = self.belief if self.belief.shape[2] else None
        charge = self.charge[:, 0] if self.charge.shape[1] else None
        return States(self.age, self.busy, self.service_age, belief, charge=charge)

    @property
    def size(self) -> int:
        return len(self.batch)

    def rows(self, chosen: Array | slice) -> "DecisionLog":
        return DecisionLog._make(column[chosen] for column in self)

    def thinned_to(self, most: int) -> "DecisionLog":
        return self.rows(slice(None, None, self.size // most + 1))

    def longest_waits(self, scenario: Scenario) -> "DecisionLog":
        """For each set of busy routes, the decision that waits longest, of those that no unit of charge cuts short."""
        longest_first = np.argsort(-self.wait, kind="stable")
        longest_first = longest_first[waits_in_full(scenario, self.states)[longest_first]]
        _, firsts = np.unique(to_masks(self.busy)[longest_first], return_index=True)
        return self.rows(longest_first[firsts])

    @classmethod
    def join(cls, logs: Sequence["DecisionLog"], scenario: ScenarioOrFamily) -> "DecisionLog":
        whole_numbers, times, by_route = np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, scenario.route_count))
        belief = np.empty((0, *scenario.part_weights.shape))
        charge = np.empty((0, int(Feature.BATTERY in scenario.features)), dtype=np.int64)
        empty = cls(whole_numbers, times, by_route > 0, by_route, belief, charge, times, whole_numbers)
        return cls(*map(np.concatenate, zip(empty, *logs, strict=True)))

    def survival(self, scenario: Scenario, times: Floats) -> Floats:
        """[decision, k]: the probability that nothing arrives within `times[decision, k]`, whatever the wait.

        For a route with an `ack`, it is that no acknowledgement does, to within a constant factor on the time.
        """
        survival = np.ones(times.shape)
        for route, law in enumerate(scenario.routes):
            busy = self.busy[:, route]
            so_far, belief = self.service_age[busy, route, None], self.belief[busy, route]
            lasted = np.where(so_far > 0, np.maximum(_survival_at(law, belief, so_far), 1e-300), 1.0)
            survival[busy] *= np.minimum(_survival_at(law, belief, so_far + times[busy]) / lasted, 1.0)
        return survival


def waits_in_full(scenario: Scenario, states: States) -> Bools:
    """Where only a delivery can end a step before its wait. In a battery that has room, the next unit does too."""
    return states.charge == scenario.battery.capacity if scenario.battery else np.ones(len(states.age), dtype=bool)


def _survival_at(law: Law, belief: Floats, times: Floats) -> Floats:
    """Each row of `times` is for a packet that was sent under that row of `belief`."""
    if law.ack:  # The sum of the two delays has the tail of the longer one.
        packet = law.survival(times / 2 if isinstance(law.ack, Same) else times)
        return packet + (1 - packet) * law.ack.survival(times)
    if not law.switching_rate:
        return law.survival(times)
    return np.sum([belief[:, [part]] * spell.survival(times) for part, (_, spell) in enumerate(law.spells())], axis=0)


def age_limits(age_limit: Any) -> Floats:
    """A user's `age_limit` as an array, which may be empty."""
    try:
        limits = np.array([] if age_limit is None else age_limit, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        limits = np.array([np.nan])
    if limits.ndim != 1 or len(limits) > _MOST_AGE_LIMITS or not (np.isfinite(limits) & (limits >= 0)).all():
        raise InputError(
            f"age_limit is {brief(age_limit)}; it must be a finite age from 0 up, or up to {_MOST_AGE_LIMITS} of them."
        )
    return limits


def per_age_limit(values: Floats) -> Any:
    """Figures in the form that scores give them: None without an age limit, a float for one, and a tuple for more."""
    if len(values) == 0:
        return None
    return values.item() if len(values) == 1 else tuple(values.tolist())


class Window(NamedTuple):
    """Some steps of every copy."""

    totals: Totals  # By copy.
    sample: DecisionLog


class ClockSpans(NamedTuple):
    """In replay: for each copy, the span of the clock that it counts, and what it has counted there."""

    clocks: Floats  # Where each copy is now.
    starts: Floats
    ends: Floats
    totals: Totals
    age_limits: Floats
    penalty: PenaltyTerms | None
    early_deliveries: Floats  # Those before the start.

    @classmethod
    def of(cls, source: "Source", clocks: Floats, starts: Floats, ends: Floats) -> "ClockSpans":
        totals = Totals.zeros((source.copies,), source.scenario.route_count, len(source.age_limits))
        penalty = tabulate(source.scenario).penalty
        return cls(clocks, starts, ends, totals, source.age_limits, penalty, np.zeros(source.copies))

    @classmethod
    def endless(cls, source: "Source") -> "ClockSpans":
        """They count every step whole."""
        return cls.of(source, np.zeros(source.copies), np.zeros(source.copies), np.full(source.copies, np.inf))

    def add(self, steps: Steps, arrivals: Floats | None) -> None:
        spans = self.clocks, self.starts, self.ends
        add_within_spans(
            steps, arrivals, tuple(self.totals), self.age_limits, self.penalty, spans, self.early_deliveries
        )


class Source(Protocol):
    """Copies of a scenario, each in one unbroken run under some agent."""

    scenario: Scenario
    copies: int
    age_limits: Floats  # The ages above which the time is counted.
    is_learning: bool  # Whether the agent acts on estimates that it keeps for good, and that take a while to settle.
    cannot_starve: bool  # Whether the agent has a guard against that. Then a long wait for a delivery is no trap.
    episode_steps: int  # The length of a typical episode; 0 if none ends within a run.
    generator: np.random.Generator  # It follows from the run's seed.
    longest_waits: DecisionLog  # Of all its decisions so far, and not only of the samples.

    def run(self, steps: int, keep_chance: float) -> Window:
        """Take these steps in every copy, and keep each decision in the sample with this probability."""

    def begin_counting(self) -> None:
        """Go on to a point from which whole episodes can be counted."""

    def finish_episodes(self, keep_chance: float) -> Window:
        """Go on until each copy has run whole episodes since `begin_counting`. Later runs are shorter by as much."""

    def count_within(self, spans: ClockSpans) -> None:
        """Move the copies to the `clocks` of the spans, and from now on add every step to them too."""

    def narrow(self, copies: int) -> None:
        """Go on with no more than this many copies, if that is possible. A later call may take more again."""
