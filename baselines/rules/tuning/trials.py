"""What candidates cost. Those of one call share their random numbers, so that the luck cancels in their ranking."""

import math
from collections.abc import Callable

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.threads import in_parts
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.state import new_state
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.stretch import stretch_of
from baselines.rules.tuning.kernels import Settings, trial_of_parts, trial_of_steps

_LANES = 8
_LONGER_WITH_MEMORY = 3  # The luck of the spells adds to the noise of a trial.
_TUNING_STREAM = 4  # This spawn key keeps the trials' random numbers apart from those of any score.
_BUDGET_PENALTY = 1.5  # In time scales, for twice the budget. That is more than any samples can save.
_PART_LENGTH = 150  # In time scales. Beside its cost, little is saved by starting a part at age 0.
_TIME_PER_EVENT = 1.5  # In time scales. It makes a trial in replay two or three times as long, since stalls are rare.
_CALM_IMPORTANCE = 0.05  # In time scales. A part whose mean wait is above the median by less counts as calm.
_EVEN_SHARE = 0.3  # Of the draws. They go to all parts alike, since the calm ones decide the spacings.

Trial = Callable[[Settings], tuple[float, float]]  # Gives the cost and the samples per unit time.


class Trials:
    """A trial is of the spacing rule, or of the timeout rule on the routes of the mask `together`: one, or one each."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._tables = scenario, tabulate(scenario)
        if self._tables.spells:
            self._tables = self._tables._replace(spells=self._tables.spells._replace(tracks_beliefs=False))
        self.generator = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(_TUNING_STREAM,)))
        self._parts = stretch_of(scenario).parts(_PART_LENGTH * self._tables.scale) if scenario.replay else None

    def values(self, candidate: Floats) -> Floats:
        """The rows of spacings, timeouts and backoffs, in the scenario's unit and with a column for each route."""
        values = np.zeros((3, self.scenario.route_count))
        values[: len(candidate)] = np.exp(candidate)
        values[:2] *= self._tables.scale
        return values

    def _draw_parts(self, events: int) -> tuple[Floats, Floats, Floats]:
        """A part is drawn the more often, and at the lower a weight, the more of a stall it holds."""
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

    def _draw_trial(self, events: int) -> Trial:
        tables, (routes, parts) = self._tables, self.scenario.part_weights.shape
        streams = self.generator.integers(2**64, size=_LANES, dtype=np.uint64)
        if self._parts is None:
            steps = events // _LANES * (_LONGER_WITH_MEMORY if parts else 1)
            return lambda rule: trial_of_steps(tables, rule, new_state(_LANES, routes, parts), streams.copy(), steps)
        drawn = self._draw_parts(events)
        return lambda rule: trial_of_parts(tables, rule, new_state(1, routes), streams.copy(), drawn)

    def figures(self, candidates: Floats, events: int, together: int | Ints) -> tuple[Floats, Floats]:
        """Each candidate's cost in time scales, and the share by which it exceeds the budget."""
        trial, (costs, sampling_rates) = self._draw_trial(events), np.empty((2, len(candidates)))
        masks = np.broadcast_to(together, len(candidates)).tolist()

        def run(start: int, stop: int) -> None:
            for index in range(start, stop):
                spacings, timeouts, backoffs = map(tuple, self.values(candidates[index]).tolist())
                costs[index], sampling_rates[index] = trial(Settings(spacings, timeouts, backoffs, masks[index]))

        in_parts(run, len(candidates), 2)
        budget = self.scenario.max_sampling_rate or math.inf
        return costs / self._tables.scale, np.maximum(sampling_rates / budget - 1, 0)

    def costs(self, candidates: Floats, events: int, together: int | Ints) -> Floats:
        """In time scales, with a penalty for exceeding the budget."""
        costs, excesses = self.figures(candidates, events, together)
        return costs + _BUDGET_PENALTY * excesses
