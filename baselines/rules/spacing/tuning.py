"""The gaps and timeouts, by an evolution strategy on their logarithms. A generation shares its random numbers."""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import ProgressCallback, working_on
from aoi_env.base.threads import in_parts
from aoi_env.kernel.dynamics import new_state
from aoi_env.kernel.sampling import tabulate
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import blind_sender, time_scale
from baselines.rules.spacing.kernels import trial
from baselines.rules.timeout import best_timeout_rule

_LANES = 8
_UNUSED = 1e6  # As a gap, in time scales.


class _Trials:
    def __init__(self, scenario: Scenario) -> None:
        self._tables, self._budget = tabulate(scenario), scenario.max_sampling_rate
        self.generator = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(4,)))  # Apart from any score's.

    def costs(self, candidates: Floats, events: int) -> Floats:
        """Of settings given as logarithms in time scales. Samples over the budget cost more than any can save."""
        tables, found = self._tables, np.empty((len(candidates), 2))
        streams = self.generator.integers(2**64, size=_LANES, dtype=np.uint64)

        def run(start: int, stop: int) -> None:
            for index in range(start, stop):
                state, settings = new_state(_LANES, len(tables.periods)), tables.scale * np.exp(candidates[index])
                found[index] = trial(tables, settings, state, streams.copy(), events // _LANES)

        in_parts(run, len(candidates), 2)
        excess = np.maximum(found[:, 1] / self._budget - 1, 0) if self._budget else 0.0
        return found[:, 0] / tables.scale + 1.5 * excess


def _starts(scenario: Scenario) -> Floats:
    """Settings built on the timeout that each route would have alone. Slower routes get longer gaps."""
    scale, budget = time_scale(scenario), scenario.max_sampling_rate
    timeouts, costs = np.full((2, len(scenario.routes)), _UNUSED)
    for index, route in enumerate(scenario.routes):
        if route.survival(100 * scale) < 1 - 1e-6:
            alone = scenario.model_copy(update={"routes": (route,)})
            found = best_timeout_rule(alone, 0.1 * scale / budget if budget else 0.0)
            # Where hardly any packet is that late, all longer timeouts are equal, and the search would find no slope.
            knots = route.knots()
            late = knots[route.survival(knots) - route.survival(1e300) < 1e-3]
            timeouts[index] = (
                min(
                    found.timeout,
                    np.inf if scenario.preemption_cost else 1.02 * late.min(initial=np.inf) + 1e-9 * scale,
                )
                / scale
            )
            costs[index] = found.performance.cost / scale
    period = blind_sender(scenario).period / scale
    starts = [
        [np.minimum(gap + lag * (costs - costs.min()), _UNUSED), timeouts * stretch]
        for gap in period * np.geomspace(0.05, 1.5, 12)
        for lag in (0.1, 0.4, 1.0, _UNUSED)
        for stretch in (1.0, 1.5)
    ]
    return np.log(starts)


def _evolve(trials: _Trials, mean: Floats, generations: int, events: int, report_progress: ProgressCallback) -> Floats:
    """The mean of the last generations."""
    routes = mean.shape[1]
    pairs, spread, path = 4 + 2 * routes, np.repeat([[0.3], [0.1]], routes, axis=1), []
    weights = np.log(pairs + 0.5) - np.log(np.arange(1, pairs + 1))
    weights /= weights.sum()
    for generation in range(generations):
        steps = trials.generator.standard_normal((pairs, *mean.shape))
        steps = np.concatenate([steps, -steps])
        best = steps[np.argsort(trials.costs(mean + spread * steps, events), kind="stable")[:pairs]]
        mean = mean + spread * np.tensordot(weights, best, 1)
        spread = np.minimum(spread * np.exp(0.2 * (np.tensordot(weights, best**2, 1) - 1)), 0.5)
        spread *= 0.2 ** (1 / generations)
        path.append(mean)
        report_progress(generation / generations)
    return np.mean(path[-generations // 6 :], axis=0)


def tune(scenario: Scenario) -> Floats:
    """A row of gaps and a row of timeouts. There are local optima, so short searches from several starts come first."""
    trials, routes, starts = _Trials(scenario), len(scenario.routes), _starts(scenario)
    events = 12_000 if routes < 3 else 20_000
    costs = trials.costs(starts, events)
    groups = np.array_split(np.arange(len(starts)), 3 if routes < 3 else 4)  # From short gaps to long ones.
    with working_on(f"Tuning the spacing rule for {scenario.name}") as report_progress:
        found = [starts[group[np.argmin(costs[group])]] for group in groups]
        found += [_evolve(trials, start, 6 + 2 * routes, events // 4, lambda _: None) for start in found]
        leader = found[np.argmin(trials.costs(np.array(found), 5 * events))]
        finalists = np.array([leader, _evolve(trials, leader, 6 + 7 * routes, events, report_progress)])
    return time_scale(scenario) * np.exp(finalists[np.argmin(trials.costs(finalists, 20 * events))])
