"""Simulate a policy in many copies of a scenario at once."""

import warnings
from collections.abc import Callable

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.base.errors import whole_number
from aoi_env.base.threads import in_parts, one_blas_thread
from aoi_env.kernel.dynamics import restart_chosen
from aoi_env.kernel.real_network import check_for_overflow, last_arrivals, true_ages
from aoi_env.kernel.sampling import new_streams, tabulate
from aoi_env.kernel.state import DELIVERY, SEND, new_state
from aoi_env.kernel.totals import Totals, advance_all
from aoi_env.rollout.calling.policy import Policy, StatePolicy, bind, cannot_starve, decide
from aoi_env.rollout.measuring.cost_rate import FIRST_STEPS, Measurement, measure
from aoi_env.rollout.measuring.divergence import MAX_EVENTS
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.rollout.measuring.intervals import LEAST_BATCHES
from aoi_env.rollout.measuring.samples import AgeLimit, ClockSpans, DecisionLog, Window, age_limits, waits_in_full
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.stretch import warn_if_short
from aoi_env.scenarios.support import SIMULATOR
from aoi_env.spaces.actions import to_masks
from aoi_env.spaces.knowledge import Transition
from aoi_env.spaces.states import States, visible

_COPIES_PER_THREAD = 500  # Fewer are not worth a thread.
_MOST_COPIES = 1024  # More would not be quicker, and each needs its own warm-up.
_STEPS_PER_COPY, _QUICK_STEPS_PER_COPY = 2000, 500  # The second is for runs that are not `patient`.
_LONGEST_RUN = 16_000_000  # Where deliveries are rare, a run may grow to so many events, or to 20 times those asked.
_LONGEST_REPLAY = 100_000_000  # A replay may grow to so many: a few passes of a day of pings at one a second.
# Copies of a periodic policy would all be cut at one point of its cycle. So they start up to this many steps apart.
_MAX_LAG = FIRST_STEPS // 2
_SIMULATION_STREAM = 1  # This spawn key keeps the streams apart from those of an env with the same seed.

Observer = Callable[[States, Floats, Ints], None]


class Simulation:
    """A `Source` of independent copies of a scenario under one policy. It needs no env, and has no episodes."""

    episode_steps = 0

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy | StatePolicy,
        copies: int,
        seed: int,
        observer: Observer | None = None,
        age_limit: AgeLimit = None,
    ) -> None:
        SIMULATOR.check(scenario)
        self.scenario, self.copies, self.age_limits = scenario, copies, age_limits(age_limit)
        self._actor, self._observer = bind(policy, scenario, copies), observer
        self.cannot_starve, knowledge = cannot_starve(policy), self._actor.knowledge
        self.is_learning = knowledge is not None and knowledge.is_estimate
        if knowledge is not None:
            knowledge.begin(np.arange(copies), [scenario] * copies)
        self._tables = tabulate(scenario)
        self.generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SIMULATION_STREAM,)))
        self._streams = new_streams(self.generator, copies)
        self.state = new_state(copies, scenario)
        self._all_copies = self.state, self._streams
        self._steps_taken, self._is_counting = 0, False
        self._spans: ClockSpans | None = None
        self.longest_waits = self._nothing = DecisionLog.empty(scenario)
        restart_chosen(tuple(self._tables), self.state, self._streams, np.ones(copies, dtype=bool))

    def _no_totals(self, copies: int) -> Totals:
        return Totals.zeros((copies,), self.scenario.route_count, len(self.age_limits))

    def narrow(self, copies: int) -> None:
        self.state, self._streams = (of_all[:copies] for of_all in self._all_copies)
        self.copies = len(self.state)

    def begin_counting(self) -> None:
        self._is_counting = True

    def count_within(self, spans: ClockSpans) -> None:
        self.state["clock"], self._spans = spans.clocks, spans

    def run(self, steps: int, keep_chance: float = 0.0, whole_episodes: bool = False) -> Window:
        # Whole steps are kept at random: a fixed stride could fall in step with a periodic policy.
        kept_steps = self.generator.random(steps) < keep_chance
        observer = self._observer if self._is_counting else None  # It does not see the warm-up.
        # The blocks do not depend on the threads, since the rounding of a matrix product may depend on its size.
        is_parallel = self._actor.is_thread_safe and not self._observer
        blocks = np.array_split(np.arange(self.copies), max(self.copies // _COPIES_PER_THREAD, 1) if is_parallel else 1)
        totals = self._no_totals(self.copies)
        samples, long_waits = [self._nothing] * len(blocks), [self._nothing] * len(blocks)

        def run_blocks(start: int, stop: int) -> None:
            for index in range(start, stop):
                samples[index], long_waits[index] = self._run_block(blocks[index], kept_steps, totals, observer)

        in_parts(run_blocks, len(blocks), 1)
        self._steps_taken += steps
        if self._tables.network:
            check_for_overflow(self.state)
        self.longest_waits = DecisionLog.join([self.longest_waits, *long_waits]).longest_waits(self.scenario)
        return Window(totals, DecisionLog.join(samples))

    def _run_block(
        self, copies: Ints, kept_steps: Bools, totals: Totals, observer: Observer | None
    ) -> tuple[DecisionLog, DecisionLog]:
        """The sample of its decisions, and those that waited longer than any before with the same routes busy."""
        block = slice(copies[0], copies[-1] + 1)
        state, streams = self.state[block], self._streams[block]
        block_totals = totals.at(block)
        table_fields, total_fields, sample = tuple(self._tables), tuple(block_totals), [self._nothing]
        network = self._tables.network
        longest_by_set, long_waits = np.zeros(2**self.scenario.route_count), [self._nothing]
        longest_by_set[to_masks(self.longest_waits.states.busy)] = self.longest_waits.wait
        for step, is_kept in enumerate(kept_steps, self._steps_taken):
            if 0 < step < _MAX_LAG:
                restart_chosen(table_fields, state, streams, copies % _MAX_LAG == step)
            states = visible(state)
            busy_sets = to_masks(states.busy)  # The policy may overwrite its states.
            is_in_full = waits_in_full(self.scenario, states)
            waits, masks = decide(self._actor.policy, states)
            if (is_longer := is_in_full & (waits > longest_by_set[busy_sets])).any():
                np.maximum.at(longest_by_set, busy_sets[is_longer], waits[is_longer])
                long_waits.append(DecisionLog(copies, visible(state), waits, masks).rows(is_longer))
            if is_kept:
                sample.append(DecisionLog(copies, visible(state), waits.copy(), masks))
            if observer:
                observer(visible(state), waits, masks)
            if self._actor.knowledge or self._spans:
                block_totals.add(self._advance_and_pass_on(copies, waits, masks))
            else:
                advance_all(table_fields, network, state, streams, (waits, masks), total_fields, self.age_limits)
        return DecisionLog.join(sample), DecisionLog.join(long_waits)

    def _advance_and_pass_on(self, copies: Ints, waits: Floats, masks: Ints) -> Totals:
        """One step of a block, which the spans and the actor's knowledge get to see. Neither goes with a battery."""
        block = slice(copies[0], copies[-1] + 1)
        state, step, knowledge = self.state[block], self._no_totals(len(copies)), self._actor.knowledge
        ages, before = true_ages(state), state.copy() if knowledge else state
        tables, streams = self._tables, self._streams[block]
        advance_all(tuple(tables), tables.network, state, streams, (waits, masks), tuple(step), self.age_limits)
        outcome = step.time, step.impulse, np.where(step.samples > 0, SEND, DELIVERY)
        if self._spans:
            self._spans.add((copies, ages, masks, *outcome, last_arrivals(state)))
        if knowledge:  # Such an actor is not thread safe, so this one block holds all copies.
            knowledge.learn(self._tables, Transition(before, state, waits, masks, *outcome))
        return step


def run_policy(
    scenario: Scenario,
    policy: Policy | StatePolicy,
    events: int,
    seed: int,
    *,
    sample_size: int = 0,
    patient: bool = True,
    observer: Observer | None = None,
    age_limit: AgeLimit = None,
) -> Measurement:
    """`simulate`, with a sample of its decisions. Unless `patient`, it does not run much past `events`."""
    events, seed = whole_number("events", events, 1, MAX_EVENTS), whole_number("seed", seed, 0)
    copies = events // (_STEPS_PER_COPY if patient else _QUICK_STEPS_PER_COPY)
    if scenario.replay and patient:  # The count takes as many of them as the passes have room for.
        copies = _MOST_COPIES
    source = Simulation(scenario, policy, min(max(copies, LEAST_BATCHES), _MOST_COPIES), seed, observer, age_limit)
    event_limit = max(20 * events, _LONGEST_REPLAY if scenario.replay else _LONGEST_RUN)
    with one_blas_thread():
        return measure(source, events, event_limit if patient else 0, sample_size)


def simulate(
    scenario: ScenarioLike,
    policy: Policy,
    events: int = 1_000_000,
    seed: int = 0,
    *,
    observer: Observer | None = None,
    age_limit: AgeLimit = None,
) -> Performance:
    """Measure a policy's long-run cost in independent copies of a scenario, after a warm-up. It needs no optimum.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        policy: A `Policy`.
        events: About how many decisions to count: at least 16,000, and at most 10^10. Where deliveries are rare,
            the run grows to as much as 20 times this, or 16 million. In replay it covers whole passes of the
            traces, and may grow to 100 million.
        seed: The same seed gives the same result.
        observer: If given, it is called with the states, waits and route masks of every step after the warm-up.
        age_limit: An age, or a list of them, for the result's `violation`.

    Returns:
        A `Performance`. If the run was too short, its cost is NaN, and a warning tells how many events would do.

    Raises:
        InputError: If an argument, or an answer of the policy, is invalid.

    Example:
        >>> def every_time_unit(states):  # Wait 1, then send on all routes.
        ...     return np.ones(len(states.age)), np.ones_like(states.busy)
        >>> round(simulate("S3", every_time_unit, events=50_000).cost, 1)
        1.5
    """
    warn_if_short(loaded := load_scenario(scenario))
    measured = run_policy(loaded, policy, events, seed, observer=observer, age_limit=age_limit)
    if measured.performance.warning:
        warnings.warn(measured.performance.warning, stacklevel=2)
    return measured.performance
