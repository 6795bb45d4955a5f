"""What candidates cost. A trial uses common random numbers, so that the noise cancels in their ranking."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Bools, Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.state import new_state
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.stretch import stretch_of
from aoi_env.scenarios.timescale import cost_scale
from baselines.rules.tuning.kernels import TIMES, by_charge, run_trials

_LONG_TRIAL = 30  # In multiples of the usual one: for the last choices.
_LONGER_WITH_MEMORY = 2  # A Markov-modulated channel adds to the noise of a trial.
_LONGER_WITH_OUTAGES = 3  # With a battery and a penalty, much of the cost comes from the rare times without charge.
_TUNING_STREAM = 4  # This spawn key keeps the trials' random numbers apart from those of any score.
# The charge for sampling at twice the budget, in cost scales, is more than any samples can save. Under a penalty they
# can save more, so it is `_STEEPEST` times as high.
_BUDGET_CHARGE, _STEEPEST = 1.5, 8
_PART_LENGTH = 150  # In time scales. Beside its cost, little is saved by starting a part at age 0.
_SHORTEST_PART = 50  # A part is no longer than a pass, unless that is shorter than this.
_TIME_PER_EVENT = 0.75  # In time scales. It makes a trial in replay somewhat longer, since stalls are rare.
_EVENTS_PER_THREAD = 100_000  # Fewer are not worth handing over.
_CALM_IMPORTANCE = 0.05  # In time scales. A part whose mean wait is above the median by less counts as calm.
_EVEN_SHARE = 0.3  # Of the draws. They go to all parts alike, since the calm ones decide the spacings.


class Outcomes(NamedTuple):
    """All have the leading axes of the candidates."""

    costs: Floats  # In cost scales, with a charge for exceeding the budget.
    excesses: Floats  # The share by which the sampling rate exceeds the budget.
    are_crowded: Bools  # Whether it came near the limit on packets under way. Its cost then counts as infinite.


Trial = Callable[[Floats], Outcomes]


class Trials:
    def __init__(self, scenario: Scenario, as_timeout: bool = False) -> None:
        """With `as_timeout`, the candidates act as timeout rules."""
        self.scenario, self._tables, self._as_timeout = scenario, tabulate(scenario), as_timeout
        if self._tables.spells:
            self._tables = self._tables._replace(spells=self._tables.spells._replace(tracks_beliefs=False))
        self.scale, self._cost_scale = self._tables.scale, cost_scale(scenario)
        self._budget_charge = _BUDGET_CHARGE * (_STEEPEST if scenario.penalty else 1)
        self.generator = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(_TUNING_STREAM,)))
        # The usual trial. More routes mean smaller differences between candidates.
        self.events = 12_000 if scenario.route_count < 3 else 16_000
        self._parts = None
        if scenario.replay:
            stretch = stretch_of(scenario)
            length = np.clip(stretch.period / self.scale, _SHORTEST_PART, _PART_LENGTH)
            self._parts = stretch.parts(length * self.scale)

    def numbers(self, candidates: Floats) -> Floats:
        """Their tables, in the scenario's unit."""
        numbers = np.exp(candidates)
        numbers[..., TIMES, :] *= self.scale
        return numbers

    def candidate(self, numbers: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            candidate = np.log(numbers)
        candidate[..., TIMES, :] -= math.log(self.scale)
        return candidate

    def _draw_parts(self, events: int) -> tuple[Floats, Floats, Floats]:
        """Importance sampling of the log's parts: one that holds a stall is drawn more often, at a lower weight."""
        assert self._parts is not None
        (edges, waits), scale = self._parts, self._tables.scale
        importance = np.maximum(waits - np.median(waits), 0.0) + _CALM_IMPORTANCE * scale
        passes = _TIME_PER_EVENT * events * scale / (edges[-1] - edges[0])
        expected_draws = passes * ((1 - _EVEN_SHARE) * importance / importance.mean() + _EVEN_SHARE)
        # Even steps through the expected draws, from one random start, spread the parts over the trace.
        draws = np.diff(np.floor(np.append(0.0, expected_draws.cumsum()) + self.generator.random()))
        # They are taken in sweeps, so that neighbours stay in touch and a long stall is not cut.
        drawn = np.concatenate([np.flatnonzero(draws > sweep) for sweep in range(int(draws.max()))])
        return edges[drawn], edges[drawn + 1], 1 / expected_draws[drawn]

    def draw(self, events: int) -> Trial:
        """A trial of about so many events, with random numbers of its own."""
        routes, parts = self.scenario.part_weights.shape
        keys = self.generator.integers(2**64, size=routes + 1, dtype=np.uint64)
        steps = events * (_LONGER_WITH_MEMORY if parts else 1)
        steps *= _LONGER_WITH_OUTAGES if self.scenario.battery and self.scenario.penalty else 1
        drawn_parts = None if self._parts is None else self._draw_parts(events)
        capacity = self.scenario.battery.capacity if self.scenario.battery else 0
        budget = self.scenario.max_sampling_rate or math.inf

        def trial(candidates: Floats) -> Outcomes:
            numbers = by_charge(self.numbers(candidates).reshape(-1, *candidates.shape[-2:]), routes, capacity)
            figures = np.empty((len(numbers), 2))

            def run(start: int, stop: int) -> None:
                state, luck = new_state(1, self.scenario), (np.zeros(2, np.uint64), keys, np.zeros(routes, np.uint64))
                rules = numbers[start:stop], self._as_timeout
                run_trials(tuple(self._tables), rules, state, luck, steps, drawn_parts, figures[start:stop])

            in_parts(run, len(numbers), math.ceil(_EVENTS_PER_THREAD / events))
            costs, sampling_rates = figures.T.reshape(2, *candidates.shape[:-2])
            excesses = np.maximum(np.nan_to_num(sampling_rates, posinf=0.0) / budget - 1, 0)
            costs = np.nan_to_num(costs / self._cost_scale, nan=np.inf) + self._budget_charge * excesses
            return Outcomes(costs, excesses, np.isnan(sampling_rates))

        return trial

    def draw_long(self) -> Trial:
        return self.draw(_LONG_TRIAL * self.events)

    def costs(self, candidates: Floats, events: int) -> Floats:
        return self.draw(events)(candidates).costs
