"""What a measurement gets from the copies that it runs, whether they are simulated or a user's own envs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.state import new_state
from aoi_env.kernel.totals import Steps, Totals, add_logged
from aoi_env.laws.parametric import Law, Same
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import to_masks
from aoi_env.spaces.states import States, visible

WINDOW_STEPS = 250  # The steps of each copy between two checks for divergence.
WARM_UP_DELIVERIES = 12  # After so many, a copy has forgotten its start.
SETTLING_STEPS = 1000  # The further warm-up that estimates get.
_MOST_AGE_LIMITS = 1000

AgeLimit = float | Sequence[float] | Floats | None


def joined(parts: Sequence[Any]) -> Any:
    """Arrays or `States`, one after the other. Lists of arrivals differ in length, so they are filled with infinity."""
    if isinstance(parts[0], States):
        return States(**{name: joined([getattr(part, name) for part in parts]) for name in parts[0]._asdict()})
    shapes = {part.shape[1:] for part in parts}
    if len(shapes) == 1:
        return np.concatenate(parts)
    whole, row = np.full((sum(map(len, parts)), *max(shapes)), np.inf), 0
    for part in parts:
        whole[row : row + len(part), : part.shape[1]] = part
        row += len(part)
    return whole


@dataclass(frozen=True)
class DecisionLog:
    """Decisions, each with the state in which it was made. A subclass may add further columns."""

    batch: Ints  # The copy that made it, or later the group of steps in which it is counted.
    states: States
    wait: Floats
    mask: Ints

    @staticmethod
    def empty(scenario: Scenario) -> "DecisionLog":
        return DecisionLog(np.empty(0, np.int64), visible(new_state(0, scenario)), np.empty(0), np.empty(0, np.int64))

    @classmethod
    def join(cls, logs: Sequence[Self]) -> Self:
        filled = [log for log in logs if log.size] or logs[:1]
        if len(filled) == 1:
            return filled[0]
        return cls(*(joined([getattr(log, column.name) for log in filled]) for column in fields(cls)))

    @property
    def size(self) -> int:
        return len(self.batch)

    def rows(self, chosen: Array | slice) -> Self:
        indices = np.arange(self.size)[chosen]  # To `take` rows is several times quicker than to index them.
        states = States(**{name: field.take(indices, axis=0) for name, field in self.states._asdict().items()})
        others = {name: column.take(indices, axis=0) for name, column in vars(self).items() if name != "states"}
        return type(self)(states=states, **others)

    def thinned_to(self, most: int) -> Self:
        return self.rows(slice(None, None, self.size // most + 1))

    def longest_waits(self, scenario: Scenario) -> "DecisionLog":
        """For each set of busy routes, the decision that waits longest, of those that no unit of charge cuts short."""
        longest_first = np.argsort(-self.wait, kind="stable")
        longest_first = longest_first[waits_in_full(scenario, self.states)[longest_first]]
        _, firsts = np.unique(to_masks(self.states.busy)[longest_first], return_index=True)
        return self.rows(longest_first[firsts])

    def survival(self, scenario: Scenario, times: Floats) -> Floats:
        """[decision, k]: the probability that nothing arrives within `times[decision, k]`, whatever the wait.

        For a route with an `ack`, it is that no acknowledgement does, to within a constant factor on the time.
        """
        survival, states = np.ones(times.shape), self.states
        for route, law in enumerate(scenario.routes):
            busy = states.busy[:, route]
            so_far = states.service_age[busy, route, None]
            belief = states.belief[busy, route] if law.switching_rate else None
            lasted = np.where(so_far > 0, np.maximum(_survival_at(law, belief, so_far), 1e-300), 1.0)
            survival[busy] *= np.minimum(_survival_at(law, belief, so_far + times[busy]) / lasted, 1.0)
        return survival


def waits_in_full(scenario: Scenario, states: States) -> Bools:
    """Where only a delivery can end a step before its wait. In a battery that has room, the next unit does too."""
    return states.charge == scenario.battery.capacity if scenario.battery else np.ones(len(states.age), dtype=bool)


def _survival_at(law: Law, belief: Floats | None, times: Floats) -> Floats:
    """Each row of `times` is for a packet that was sent under that row of `belief`."""
    if law.ack:  # The sum of the two delays has the tail of the longer one.
        packet = law.survival(times / 2 if isinstance(law.ack, Same) else times)
        return packet + (1 - packet) * law.ack.survival(times)
    if belief is None:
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


class Window(NamedTuple):
    """Some steps of every copy."""

    totals: Totals  # By copy.
    sample: DecisionLog


class ClockSpans:
    """Adds up logged steps. Each copy counts only what lies within its own span of the clock, from start to end."""

    def __init__(self, scenario: Scenario, age_limits: Floats, clocks: Floats, starts: Any, ends: Any) -> None:
        self.clocks = clocks  # Where each copy is now.
        self.starts, self.ends = np.full_like(clocks, starts), np.full_like(clocks, ends)
        self.totals = Totals.zeros(clocks.shape, scenario.route_count, len(age_limits))
        self.early_deliveries = np.zeros_like(clocks)  # Those before the start.
        self._age_limits, self._penalty = age_limits, tabulate(scenario).penalty

    def add(self, steps: Steps) -> Floats:
        """Returns the time at which each step began."""
        spans, times = (self.clocks, self.starts, self.ends, self.early_deliveries), np.empty(len(steps[0]))
        add_logged(steps, tuple(self.totals), self._age_limits, self._penalty, spans, times)
        return times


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

    def run(self, steps: int, keep_chance: float, whole_episodes: bool) -> Window:
        """Take these steps in every copy, and keep each decision in the sample with this probability.

        With `whole_episodes`, each copy then goes on until it has run whole episodes since `begin_counting`. Its later
        runs are shorter by as much.
        """

    def begin_counting(self) -> None:
        """Go on to a point from which whole episodes can be counted."""

    def count_within(self, spans: ClockSpans) -> None:
        """Move the copies to the `clocks` of the spans, and from now on add every step to them too."""

    def narrow(self, copies: int) -> None:
        """Go on with no more than this many copies, if that is possible. A later call may take more again."""
