"""The spacings and timeouts, by an evolution strategy on their logarithms. A generation shares its random numbers."""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import ProgressCallback, working_on
from aoi_env.base.threads import in_parts
from aoi_env.kernel.sampling import LOST, tabulate
from aoi_env.kernel.state import new_state
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import blind_sender, time_scale
from baselines.rules.spacing.kernels import trial
from baselines.rules.timeout import best_timeout_rule

_LANES = 8
_UNUSED = 1e6  # As a spacing, in time scales.
_TUNING_STREAM = 4  # This spawn key keeps the trials' random numbers apart from those of any score.
_BUDGET_PENALTY = 1.5  # In time scales, for twice the budget. That is more than any samples can save.

# The starts.
_NEVER = 100  # In time scales. A route that has delivered nothing by then stays unused.
_RARELY_LATE = 1e-3  # A timeout starts at the latest just past the time when this share of the packets is still due.
_JUST_PAST = 1.02
_BUDGET_PRICE = 0.1  # A first guess at a sample's price, in time scales times the time between samples.
_START_SPACINGS = np.geomspace(0.05, 1.5, 12)  # In periods of the best blind sender.
_START_LAGS = (0.1, 0.4, 1.0, _UNUSED)  # A route's further spacing, for each unit by which it costs more than the best.
_START_STRETCHES = (1.0, 1.5)  # Of the timeouts.

# The evolution strategy. Spreads are of logarithms.
_FIRST_SPREADS = [[0.3], [0.1]]  # Of the spacings and of the timeouts, to which the cost is more sensitive.
_WIDEST_SPREAD = 0.5
_SPREAD_LEARNING_RATE = 0.2
_FINAL_SHRINKING = 0.2  # Over all generations, the spreads are also drawn down by this factor.
_AVERAGED_PART = 6  # The result is the mean over the last sixth of the generations.


class _Trials:
    def __init__(self, scenario: Scenario) -> None:
        self._tables, self._budget = tabulate(scenario), scenario.max_sampling_rate
        self.generator = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(_TUNING_STREAM,)))

    def costs(self, candidates: Floats, events: int) -> Floats:
        """In time scales, of settings that are given as logarithms in time scales."""
        tables, (costs, sampling_rates) = self._tables, np.empty((2, len(candidates)))
        streams = self.generator.integers(2**64, size=_LANES, dtype=np.uint64)

        def run(start: int, stop: int) -> None:
            for index in range(start, stop):
                state = new_state(_LANES, len(tables.periods))
                spacings, timeouts = (tables.scale * np.exp(candidates[index])).tolist()
                settings = tuple(spacings), tuple(timeouts)
                costs[index], sampling_rates[index] = trial(tables, settings, state, streams.copy(), events // _LANES)

        in_parts(run, len(candidates), 2)
        excess = np.maximum(sampling_rates / self._budget - 1, 0) if self._budget else 0.0
        return costs / tables.scale + _BUDGET_PENALTY * excess


def _timeout_and_cost_alone(scenario: Scenario, route: Law) -> tuple[float, float]:
    """Those of the best timeout rule on this route alone, in time scales."""
    scale, budget = time_scale(scenario), scenario.max_sampling_rate
    if route.survival(_NEVER * scale) >= 1 - 1e-6:
        return _UNUSED, _UNUSED
    alone = scenario.model_copy(update={"routes": (route,)})
    best = best_timeout_rule(alone, _BUDGET_PRICE * scale / budget if budget else 0.0)
    timeout = best.timeout
    if not scenario.preemption_cost:
        # Where hardly any packet is that late, all longer timeouts are equal, and the search would find no slope.
        knots = route.knots()
        late = knots[route.survival(knots) - route.survival(LOST) < _RARELY_LATE]
        timeout = min(timeout, _JUST_PAST * late.min(initial=np.inf) + 1e-9 * scale)
    return timeout / scale, best.performance.cost / scale


def _starts(scenario: Scenario) -> Floats:
    """Settings built on the timeout that each route would have alone. Slower routes get longer spacings."""
    timeouts, costs = np.array([_timeout_and_cost_alone(scenario, route) for route in scenario.routes]).T
    period = blind_sender(scenario).period / time_scale(scenario)
    starts = [
        [np.minimum(spacing + lag * (costs - costs.min()), _UNUSED), timeouts * stretch]
        for spacing in period * _START_SPACINGS
        for lag in _START_LAGS
        for stretch in _START_STRETCHES
    ]
    return np.log(starts)


def _evolve(trials: _Trials, mean: Floats, generations: int, events: int, report_progress: ProgressCallback) -> Floats:
    """Each generation tries mirrored pairs of steps from the mean, and moves towards the better half."""
    routes = mean.shape[1]
    pairs, spread, means = 4 + 2 * routes, np.repeat(_FIRST_SPREADS, routes, axis=1), []
    weights = np.log(pairs + 0.5) - np.log(np.arange(1, pairs + 1))  # By rank, as in CMA-ES.
    weights /= weights.sum()
    for generation in range(generations):
        steps = trials.generator.standard_normal((pairs, *mean.shape))
        steps = np.concatenate([steps, -steps])
        best = steps[np.argsort(trials.costs(mean + spread * steps, events), kind="stable")[:pairs]]
        mean = mean + spread * np.tensordot(weights, best, 1)
        growth = np.exp(_SPREAD_LEARNING_RATE * (np.tensordot(weights, best**2, 1) - 1))
        spread = np.minimum(spread * growth, _WIDEST_SPREAD) * _FINAL_SHRINKING ** (1 / generations)
        means.append(mean)
        report_progress(generation / generations)
    return np.mean(means[-generations // _AVERAGED_PART :], axis=0)


def tune(scenario: Scenario) -> Floats:
    """A row of spacings and a row of timeouts. There are local optima, so short searches from several starts go first.

    More routes mean more settings and smaller differences between them, so they get more generations and events.
    """
    trials, routes, starts = _Trials(scenario), scenario.route_count, _starts(scenario)
    events, searches = (12_000, 3) if routes < 3 else (20_000, 4)
    short_generations, long_generations = 6 + 2 * routes, 6 + 7 * routes
    costs = trials.costs(starts, events)
    groups = np.array_split(np.arange(len(starts)), searches)  # From short spacings to long ones.
    with working_on(f"Tuning the spacing rule for {scenario.name}") as report_progress:
        candidates = [starts[group[np.argmin(costs[group])]] for group in groups]
        candidates += [_evolve(trials, start, short_generations, events // 4, lambda _: None) for start in candidates]
        # The fewer the candidates, the longer each is tried.
        leader = candidates[np.argmin(trials.costs(np.array(candidates), 5 * events))]
        finalists = np.array([leader, _evolve(trials, leader, long_generations, events, report_progress)])
    return time_scale(scenario) * np.exp(finalists[np.argmin(trials.costs(finalists, 20 * events))])
