"""The three rules whose numbers come from an evolution search. Those numbers are cached, and so are the scores."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import to_masks
from baselines.cache import remembered
from baselines.rules.periodic import PeriodicRule, periodic_table
from baselines.rules.simulated import UNSCORED, scored
from baselines.rules.thresholds import ThresholdRule
from baselines.rules.timeout import TimeoutRule
from baselines.rules.tuning.kernels import AGE, BACKOFF, SPACING, TIMEOUT
from baselines.rules.tuning.search import SETTLING, search, within_limits
from baselines.rules.tuning.simplifying import LEAST_WORTH, simplified
from baselines.rules.tuning.starts import (
    spacing_starts,
    spacing_table,
    threshold_starts,
    timeout_starts,
    timeout_table,
    with_no_savings,
)
from baselines.rules.tuning.trials import Trials

_LONGEST_SPACING = 1e6  # In time scales. The spacing rule has it for a route that it never uses.
_FIRST_VARIED = 0.25  # The share of the first search's starts that vary the tuned rules.
_LONG_SETTLING = 10  # Only long trials tell the points of a flat valley apart.
_MOST_SIMPLIFIED = 2 * LEAST_WORTH  # What all the dropped clauses together may be worth.
_MOST_ABOVE_KNOWN = LEAST_WORTH / 5  # By how much dropping them may leave the rule above those that it contains.


def _table(scenario: Scenario, name: str, tune: Callable[[Trials], Floats]) -> Floats:
    def numbers() -> list[list[float]]:
        trials = Trials(scenario, as_timeout=name == "timeout")
        return trials.numbers(tune(trials)).tolist()

    return np.array(remembered(scenario, f"{name} numbers", numbers))


def timeout_rule(scenario: Scenario, periodic: PeriodicRule | None) -> TimeoutRule:
    """Tuned by simulation, for the scenarios in which its formulas do not hold. A `periodic` rule is one more start."""

    def tune(trials: Trials) -> Floats:
        starts = timeout_starts(scenario)
        if periodic:  # It replaces the first start of its route set.
            starts.candidates[periodic.mask - 1, 0, [AGE, TIMEOUT]] = np.log(periodic.period / trials.scale)
        return search(trials, "timeout", starts)

    table = _table(scenario, "timeout", tune)
    timeout, threshold, backoff = table[[TIMEOUT, AGE, BACKOFF], 0].tolist()
    rule = TimeoutRule(int(to_masks(table[SPACING] == 0)), timeout, threshold, UNSCORED, backoff)
    return scored(scenario, rule, "timeout")


def tune_spacing(trials: Trials) -> Floats:
    found = np.array([search(trials, "spacing", each) for each in spacing_starts(trials.scenario, trials.generator)])
    best = found[trials.draw_long()(found).costs.argmin()]
    best[SPACING] = np.minimum(best[SPACING], np.log(_LONGEST_SPACING))
    return best


def spacing_rule(scenario: Scenario) -> ThresholdRule:
    table = spacing_table(*_table(scenario, "spacing", tune_spacing)[[SPACING, TIMEOUT, BACKOFF]])
    return scored(scenario, ThresholdRule.of(table, "spacing", UNSCORED), "spacing")


def _further_searches(scenario: Scenario) -> tuple[int, ...]:
    """The last trials' length in each further search, which varies the best rule so far. Such searches help, since a
    condition that is switched off may gain nothing until all of its numbers are right."""
    if scenario.route_count == 1:
        return ()
    is_worth_two = scenario.route_count == 2 and not scenario.replay
    return (SETTLING, _LONG_SETTLING) if is_worth_two else (SETTLING,)


def threshold_rule(
    scenario: Scenario, timeout: TimeoutRule, spacing: ThresholdRule, periodic: PeriodicRule
) -> ThresholdRule:
    """It starts from the tuned rules too, and is one of them unless it has found something better."""
    routes = scenario.route_count
    as_timeout = timeout_table(routes, timeout.mask, timeout.threshold, timeout.timeout, timeout.backoff)
    as_periodic = periodic_table(scenario, periodic.mask, periodic.period)
    # In the paper's model, the periodic rule would add nothing to the timeout rule as a start.
    simpler = [as_timeout, spacing.table, *([as_periodic] if scenario.is_real_network else [])]

    def tune(trials: Trials) -> Floats:
        known = trials.candidate(with_no_savings(scenario, np.array(simpler)))
        trial = trials.draw_long()
        found = search(trials, "threshold", threshold_starts(scenario, trials.generator, known, _FIRST_VARIED))
        *known_costs, cost = trial(np.array([*known, found])).costs
        for settling in _further_searches(scenario):
            variations = threshold_starts(scenario, trials.generator, found[None], 1.0)
            varied = search(trials, "threshold", variations, settling)
            if (its_cost := trial(varied).costs) < cost:
                found, cost = varied, its_cost
        if cost > min(known_costs) * (1 - LEAST_WORTH):
            found, cost = known[np.argmin(known_costs)], min(known_costs)
        most_cost = min(cost * (1 + _MOST_SIMPLIFIED), min(known_costs) * (1 + _MOST_ABOVE_KNOWN))
        return within_limits(trials, simplified(scenario, trial, found, most_cost))

    table = _table(scenario, "thresholds", tune)
    tuned = ThresholdRule.of(table[:, :routes], "thresholds", UNSCORED)
    if scenario.battery and table.shape[1] > routes:
        tuned = replace(tuned, savings=table[:, routes:], capacity=scenario.battery.capacity)
    tuned = scored(scenario, tuned, "thresholds")
    if periodic.performance.cost < tuned.performance.cost:  # The score is longer than any trial, so it decides.
        return ThresholdRule.of(as_periodic, "thresholds", periodic.performance)
    return tuned
