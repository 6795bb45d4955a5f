"""The periodic rule: send on one set of routes at a fixed period, whatever has arrived. It needs no acknowledgement.

In the paper's model, with independent delays and the plain age, its cost has the formula of `scenarios/timescale.py`.
Elsewhere it is tuned by successive halving over route sets and periods, and its cost is simulated.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.state import MOST_UNDER_WAY
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.rollout.calling.policy import Decisions, StatePolicy
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import best_open_loop, cost_scale, quadrature
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States
from baselines.cache import remembered
from baselines.rules.simulated import UNSCORED, scored
from baselines.rules.timeout import Renewal
from baselines.rules.tuning.kernels import SPACING, TIMEOUT
from baselines.rules.tuning.search import with_room
from baselines.rules.tuning.starts import timeout_table
from baselines.rules.tuning.trials import Trials
from baselines.support import TIMEOUT_FORMULA

_FINE_FACTORS = 2.0 ** (np.arange(-16, 17) / 128)  # The formula is tried at these multiples of its best node.
# The search starts from these multiples of the formula's period. On a real network the best may be far from that one.
_FIRST_FACTORS = 2.0 ** np.arange(-16, 64, 0.5)
_LONGEST_PERIOD = 8  # In time scales. The formula's own is 2 at most.
_MOST_FOR_SENDS = 4  # In cost scales. A period whose sends alone cost more is not tried.
_FIRST_EVENTS, _LAST_EVENTS = 2000, 120_000
# Each round's survivors, the step from a survivor's period to its neighbours', as a logarithm, and its trial's events.
_ROUNDS = ((32, 0.12, 4000), (10, 0.06, 16_000), (4, 0.03, 50_000), (2, 0.01, _LAST_EVENTS))
_NEIGHBOURS = np.array([0, 1, -1, 2, -2])  # In those steps. A tie goes to the first.
_SHORTER = 0.8  # If this multiple of the best period has too many packets under way, the limit has held it back.


@dataclass(frozen=True)
class PeriodicRule(StatePolicy):
    mask: int
    period: float
    performance: Performance

    def __call__(self, states: States) -> Decisions:
        wait = np.maximum(self.period - states.newest, 0.0)  # The newest sample is that of the last send.
        return Decisions(wait, to_activation(np.full(len(wait), self.mask), states.busy.shape[1]))


def periodic_table(scenario: Scenario, mask: int, period: float) -> Floats:
    """The periodic rule as a threshold rule. It is the timeout rule whose threshold and timeout are both the period."""
    table = timeout_table(scenario.route_count, mask, period, period)
    if scenario.battery:  # A route that a send had no charge for must wait out the period too.
        table[SPACING] += period
    return table


def _shortest_period(scenario: Scenario) -> float:
    budget = scenario.max_sampling_rate
    return float(np.nextafter(1 / budget, np.inf)) if budget else 0.0


def _by_formula(scenario: Scenario) -> PeriodicRule:
    rough = best_open_loop(scenario)
    mask, periods = rough.mask, np.maximum(rough.period * _FINE_FACTORS, _shortest_period(scenario))
    fails, capped_mean, _ = FirstDelivery(quadrature(scenario), mask).capped(periods)
    with np.errstate(divide="ignore"):
        transit = capped_mean / np.maximum(1 - fails, 0.0)  # From a send to the next delivery.
    age, impulse = periods / 2 + transit, scenario.impulse_cost(mask) + scenario.resend_cost(mask) * fails
    figures = Renewal(age + impulse / periods, age, periods, periods, 1 / periods, peak_age=periods + transit)
    best = figures.best_rule(scenario.route_count, mask)
    return PeriodicRule(mask, best.timeout, best.performance)


def _search(scenario: Scenario) -> tuple[int, float, bool]:
    """The mask, the period, and whether the limit on packets under way has held it back.

    The formula's choice runs in every round, so that noise cannot lose it early.
    """
    trials, rough, shortest = Trials(scenario), best_open_loop(scenario), _shortest_period(scenario)

    def ranked(groups: list[list[tuple[int, float]]], events: int) -> list[tuple[int, float]]:
        """The best member of each group, from the best group to the worst."""
        tables = [[periodic_table(scenario, *member) for member in group] for group in groups]
        costs = trials.costs(trials.candidate(np.array(tables)), events)
        return [groups[index][costs[index].argmin()] for index in np.argsort(costs.min(axis=1), kind="stable")]

    periods = np.unique(np.clip(rough.period * _FIRST_FACTORS, shortest, _LONGEST_PERIOD * rough.time_scale)).tolist()
    first = [
        [(mask, period)]
        for mask in range(1, 1 << scenario.route_count)
        for period in periods
        if scenario.impulse_cost(mask) / period <= _MOST_FOR_SENDS * cost_scale(scenario) or period > rough.period
    ]
    best = ranked(first, _FIRST_EVENTS)
    for survivors, step, events in _ROUNDS:
        factors, entrants = np.exp(step * _NEIGHBOURS).tolist(), [(rough.mask, rough.period), *best[:survivors]]
        groups = [[(mask, max(period * factor, shortest)) for factor in factors] for mask, period in entrants]
        best = list(dict.fromkeys(ranked(groups, events)))
    mask, period = best[0]
    candidate = with_room(trials, trials.candidate(periodic_table(scenario, mask, period)))
    period = max(period, float(trials.numbers(candidate)[TIMEOUT, 0]))
    shorter = trials.candidate(periodic_table(scenario, mask, max(_SHORTER * period, shortest)))
    return mask, period, scenario.is_real_network and bool(trials.draw(_LAST_EVENTS)(shorter).are_crowded)


def periodic_rule(scenario: Scenario) -> PeriodicRule:
    if TIMEOUT_FORMULA.covers(scenario):  # It is a timeout rule, so its formula holds where that one does.
        return _by_formula(scenario)
    mask, period, is_held_back = remembered(scenario, "periodic numbers", lambda: _search(scenario))
    if is_held_back:
        warnings.warn(
            f"{scenario.name}: the rules were tuned to keep fewer than {MOST_UNDER_WAY} packets and acknowledgements "
            "under way, which is the limit. Their costs are true, but a rule that sends more often may cost less.",
            stacklevel=1,
        )
    return scored(scenario, PeriodicRule(mask, period, UNSCORED), "periodic")
