"""The spacing rule's settings, from starts that rest on what each route would do alone."""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import working_on
from aoi_env.kernel.sampling import LOST
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import blind_sender, time_scale
from baselines.rules.timeout import best_timeout_rule
from baselines.rules.tuning.evolution import search
from baselines.rules.tuning.kernels import ONE_AT_A_TIME
from baselines.rules.tuning.polishing import polished
from baselines.rules.tuning.trials import Trials

_UNUSED = 1e6  # As a spacing, in time scales.
_NEVER = 100  # In time scales. A route that has delivered nothing by then stays unused.
_RARELY_LATE = 1e-3  # A timeout starts at the latest just past the time when this share of the packets is still due.
_JUST_PAST = 1.02
_BUDGET_PRICE = 0.1  # A first guess at a sample's price, in time scales times the time between samples.
_START_SPACINGS = np.geomspace(0.05, 1.5, 12)  # In periods of the best blind sender.
_START_LAGS = (0.1, 0.4, 1.0, _UNUSED)  # A route's further spacing, for each unit by which it costs more than the best.
_START_STRETCHES = (1.0, 1.5)  # Of the timeouts.
# Where a resend meets the same congestion, timeouts may be far longer: pairs of a further stretch and a backoff.
_STARTS_WITH_BACKOFF = ((1.0, 0.3), (2.5, 0.1))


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
    """From short spacings to long ones. Slower routes get longer spacings."""
    timeouts, costs = np.array([_timeout_and_cost_alone(scenario, route) for route in scenario.routes]).T
    period = blind_sender(scenario).period / time_scale(scenario)
    starts = [
        [np.minimum(spacing + lag * (costs - costs.min()), _UNUSED), timeouts * stretch]
        for spacing in period * _START_SPACINGS
        for lag in _START_LAGS
        for stretch in _START_STRETCHES
    ]
    if not scenario.has_independent_delays:
        starts = [
            [spacings, start_timeouts * stretch, np.full(len(spacings), backoff)]
            for spacings, start_timeouts in starts
            for stretch, backoff in _STARTS_WITH_BACKOFF
        ]
    return np.log(starts)


def tune_spacing(scenario: Scenario) -> Floats:
    """A row of spacings, a row of timeouts and a row of backoffs."""
    trials = Trials(scenario)
    with working_on(f"Tuning the spacing rule for {scenario.name}") as report_progress:
        best = search(trials, _starts(scenario), ONE_AT_A_TIME, report_progress)
        return trials.values(polished(trials, best, ONE_AT_A_TIME))
