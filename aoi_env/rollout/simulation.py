"""Simulate a policy in many copies of a scenario at once."""

import warnings
from collections.abc import Callable

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.base.errors import whole_number
from aoi_env.base.threads import in_parts, one_blas_thread
from aoi_env.kernel.dynamics import Event, new_state
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.totals import DELIVERIES, SENT, TIME, advance_all, restart_chosen
from aoi_env.rollout.measuring import BATCHES, MAX_EVENTS, Measurement, Performance, measure
from aoi_env.rollout.policy import Policy, check_policy, decide, equip
from aoi_env.rollout.samples import MAX_LAG, AgeLimit, DecisionLog, Window, age_limits
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.knowledge import Knowledge
from aoi_env.spaces.observations import States, visible

_BLOCK = 500  # The fewest lanes that are worth a thread.
Observer = Callable[[States, Floats, Ints], None]


class Lanes:
    """Independent copies of a scenario, driven by one policy."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        count: int,
        seed: int,
        observer: Observer | None = None,
        age_limit: AgeLimit = None,
    ) -> None:
        self.scenario, self.count, self._observer = scenario, count, observer
        self._policy, self._known = equip(policy, scenario, count)
        self.is_learning = bool(self._known and self._known.is_estimate)
        if self._known:
            self._known.begin(np.arange(count), [scenario] * count)
        self._tables, self._routes = tabulate(scenario), len(scenario.routes)
        self.state = new_state(count, self._routes)
        # The spawn key keeps these streams apart from those of an env with the same seed.
        self._generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._streams = self._generator.integers(2**64, size=count, dtype=np.uint64)
        self._steps, self.limits = 0, age_limits(age_limit)
        getattr(policy, "rewind", lambda: None)()  # One that takes turns between two policies starts afresh.
        restart_chosen(self._tables, self.state, self._streams, np.ones(count, dtype=bool))

    def narrow(self, count: int) -> None:
        self.count = min(count, self.count)
        self.state, self._streams = self.state[: self.count], self._streams[: self.count]

    def run(self, steps: int, chance: float = 0.0) -> Window:
        # Whole steps are kept at random: a fixed stride could fall in step with a periodic policy.
        kept, totals = (
            self._generator.random(steps) < chance,
            np.zeros((self.count, SENT + self._routes + len(self.limits))),
        )
        # The blocks do not depend on the threads, since the rounding of a matrix product may depend on its size.
        count = self.count // _BLOCK if getattr(self._policy, "thread_safe", False) and not self._observer else 1
        blocks = np.array_split(np.arange(self.count), max(count, 1))
        samples: list[list[DecisionLog]] = [[] for _ in blocks]

        def run_blocks(start: int, stop: int) -> None:
            for index in range(start, stop):
                samples[index] = self._run_block(blocks[index], kept, totals, self._observer if chance else None)

        in_parts(run_blocks, len(blocks), 1)
        self._steps += steps
        return Window(totals, DecisionLog.join([each for block in samples for each in block], self._routes))

    def _run_block(self, lanes: Ints, kept: Bools, totals: Floats, observer: Observer | None) -> list[DecisionLog]:
        span = slice(lanes[0], lanes[-1] + 1)
        state, streams, totals = self.state[span], self._streams[span], totals[span]
        fields, samples = tuple(self._tables), []
        for step, is_kept in enumerate(kept, self._steps):
            if 0 < step < MAX_LAG:
                restart_chosen(self._tables, state, streams, lanes % MAX_LAG == step)
            waits, masks = decide(self._policy, visible(state))
            if is_kept:
                samples.append(DecisionLog(lanes, *visible(state), waits.copy(), masks))
            if observer:
                observer(visible(state), waits, masks)
            if self._known:
                totals += self._advance_and_learn(self._known, waits, masks, np.zeros_like(totals))
            else:
                advance_all(fields, state, streams, waits, masks, totals, self.limits)
        return samples

    def _advance_and_learn(self, known: Knowledge, waits: Floats, masks: Ints, step: Floats) -> Floats:
        """A policy that is bound to knowledge is not thread safe, so its one block holds all lanes."""
        before = self.state.copy()
        advance_all(tuple(self._tables), self.state, self._streams, waits, masks, step, self.limits)
        events = np.where(step[:, DELIVERIES] > 0, Event.DELIVERY, Event.SEND)
        known.learn(self._tables, before, self.state, (step[:, TIME].copy(), events, masks))
        return step

    def step_first(self) -> tuple[float, Event]:
        """Take one step, and tell the first lane's duration and event."""
        totals = self.run(1).totals[0]
        return float(totals[TIME]), Event.DELIVERY if totals[DELIVERIES] else Event.SEND


def run_policy(
    scenario: Scenario,
    policy: Policy,
    events: int,
    seed: int,
    *,
    kept: int = 0,
    patient: bool = True,
    observer: Observer | None = None,
    age_limit: AgeLimit = None,
) -> Measurement:
    """`simulate`, with a sample of about `kept` decisions. Unless `patient`, it does not run much past `events`."""
    events, seed = whole_number("events", events, 1, MAX_EVENTS), whole_number("seed", seed, 0)
    count = int(np.clip(events // (2000 if patient else 500), BATCHES, 1024))
    lanes = Lanes(scenario, check_policy(policy), count, seed, observer, age_limit)
    with one_blas_thread():
        return measure(lanes, events, max(20 * events, 16_000_000) if patient else 4 * events, kept)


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
            the run grows to as much as 20 times this, or 16 million.
        seed: The same seed gives the same result.
        observer: If given, it is called with the states, waits and route masks of every step after the warm-up.
        age_limit: An age, or a list of them, for the result's `violation`.

    Returns:
        A `Performance`. If the run was too short, its cost is NaN, and a warning tells how many events would do.

    Raises:
        InputError: If an argument, or an answer of the policy, is invalid.
    """
    found = run_policy(
        load_scenario(scenario), policy, events, seed, observer=observer, age_limit=age_limit
    ).performance
    if found.warning:
        warnings.warn(found.warning, stacklevel=2)
    return found
