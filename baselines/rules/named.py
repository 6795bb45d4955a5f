"""The simple baselines, by name. `BASELINES` has one entry for each, and every other list of rules follows from it."""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

from aoi_env.base.errors import InputError, choose
from aoi_env.base.threads import one_blas_thread
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.support import Support
from aoi_env.scenarios.timescale import cost_scale
from baselines.rules.periodic import PeriodicRule, periodic_rule
from baselines.rules.renewal import WaitingRule, waiting_rule
from baselines.rules.simulated import scored
from baselines.rules.thresholds import ThresholdRule
from baselines.rules.timeout import TimeoutRule, best_timeout_rule
from baselines.rules.tuned import spacing_rule, threshold_rule, timeout_rule
from baselines.support import SIMPLE_RULES, TIMEOUT_FORMULA, WAITING_FORMULAS

# The search for a budget's price. Under a bounded penalty, all long waits belong to very nearly the same price.
_PRICE_TOLERANCE, _PRICE_TOLERANCE_IF_BOUNDED, _MOST_PRICES = 1e-7, 1e-9, 60
_LARGEST_CAPACITY = 100  # A larger battery forgets its start too slowly for the trials of a search.

Rule = PeriodicRule | ThresholdRule | TimeoutRule | WaitingRule  # Each is a policy that knows its `performance`.


class Baseline(NamedTuple):
    """How a rule is tuned: by a formula, by a search, or by each where it applies."""

    at_price: Callable[[Scenario, float], Rule] | None = None  # The best by its formula, at a further price on samples.
    formula: Support | None = None  # Where its cost is exact. Without `at_price`, its search uses the formula there.
    search: Callable[[Scenario], Rule] | None = None  # For elsewhere. Without one, the formula's rule is simulated.
    counts_costs: bool = True  # Whether it is tuned to the whole cost, and not to the age or its penalty alone.
    keeps_budget: bool = True
    on_all_routes: bool = False  # Whether each of its sends takes a unit of charge for every route.
    meaning: str = ""  # What a table's legend says of its name.


def _waiting(on_all_routes: bool, counts_costs: bool, waits: bool = True, meaning: str = "") -> Baseline:
    """A rule that never preempts. Only by waiting can it keep to a budget."""
    at_price = partial(waiting_rule, on_all_routes=on_all_routes, counts_costs=counts_costs, waits=waits)
    return Baseline(at_price, WAITING_FORMULAS, None, counts_costs, waits, on_all_routes, meaning)


def _timeout(scenario: Scenario) -> Rule:
    return timeout_rule(scenario, _tuned(scenario, "periodic") if scenario.is_real_network else None)


def _thresholds(scenario: Scenario) -> Rule:
    return threshold_rule(scenario, *(_tuned(scenario, name) for name in ("timeout", "spacing", "periodic")))


_JSR = "joint sampling and routing, which after each delivery chooses a route and a wait"
_UOWV = "update-or-wait, which after each delivery waits, and then sends on all routes"
BASELINES = {
    "timeout": Baseline(best_timeout_rule, TIMEOUT_FORMULA, search=_timeout),
    "jsr": _waiting(on_all_routes=False, counts_costs=False, meaning=_JSR),
    "jsr-cost": _waiting(on_all_routes=False, counts_costs=True),
    "uowv": _waiting(on_all_routes=True, counts_costs=False, meaning=_UOWV),
    "uowv-cost": _waiting(on_all_routes=True, counts_costs=True),
    "zw": _waiting(on_all_routes=False, counts_costs=True, waits=False, meaning="zero wait, on the best route"),
    "periodic": Baseline(formula=TIMEOUT_FORMULA, search=periodic_rule),
    "spacing": Baseline(search=spacing_rule),
    "thresholds": Baseline(search=_thresholds),
}
RULES = tuple(BASELINES)
BEST_RULE = "thresholds"  # It contains the other tuned rules.
TUNED_RULES = tuple(name for name in RULES if BASELINES[name].search)  # Their numbers can be spelled out.


def rule(scenario: ScenarioLike, name: str) -> Rule:
    """A baseline, tuned to the scenario's delays and penalty and, but for "zw", to its budget.

    "periodic", "timeout", "spacing" and "thresholds" are tuned on the network as it is stated. In replay and with a
    memory, the last three get a backoff. The others are tuned for the paper's model, with independent delays.

    With a battery, only "thresholds" looks at the charge. The rules that never preempt are tuned as if the recharge
    rate were a budget.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        name: One of `RULES`.

    Returns:
        A policy with a `performance`. It is simulated, and has an interval, for "spacing" and "thresholds", for
        "timeout" and "periodic" with a penalty, on a real network, with a battery, and wherever the delays are not
        independent. Otherwise it is exact.

    Raises:
        InputError: If the scenario or the name is invalid, or a battery holds more than 100 units.
    """
    return _tuned(load_scenario(scenario), choose("name", name, RULES))


def has_formula(scenario: Scenario, name: str) -> bool:
    """Whether this rule's cost is exact here. If not, it is simulated."""
    formula = BASELINES[name].formula if name in BASELINES else None
    return formula is not None and formula.covers(scenario)


@lru_cache(maxsize=256)
def _tuned(scenario: Scenario, name: str) -> Any:
    SIMPLE_RULES.check(scenario)
    if scenario.battery and scenario.battery.capacity > _LARGEST_CAPACITY:
        raise InputError(
            f"{scenario.name}: battery.capacity is {scenario.battery.capacity}, and the rules can be tuned for at most "
            f"{_LARGEST_CAPACITY}. Lower it; so large a battery is much like max_sampling_rate."
        )
    baseline = BASELINES[name]
    if baseline.at_price and has_formula(scenario, name):
        return _by_formula(scenario, baseline)
    if baseline.search:
        return baseline.search(scenario)
    packets = scenario.route_count if baseline.on_all_routes else 1
    return scored(scenario, _by_formula(scenario.independent().idealised().battery_as_budget(packets), baseline), name)


def _by_formula(scenario: Scenario, baseline: Baseline) -> Rule:
    @cache
    def at_price(price: float) -> Rule:
        assert baseline.at_price, "a baseline without a search needs a formula"
        with one_blas_thread():
            return baseline.at_price(scenario, price)

    budget = scenario.max_sampling_rate
    if not (budget and baseline.keeps_budget):
        return at_price(0.0)
    tolerance = _PRICE_TOLERANCE if math.isinf(scenario.ageing.ceiling) else _PRICE_TOLERANCE_IF_BOUNDED
    return _within(at_price, budget, cost_scale(scenario) / budget, tolerance)


def _within(at_price: Callable[[float], Rule], budget: float, typical: float, tolerance: float) -> Rule:
    """The rule at the lowest price on samples, a Lagrange multiplier, that keeps it within the budget."""
    from scipy.optimize import brentq

    kept = [0.0]

    def excess(root: float) -> float:
        """In the root of the price, the time between samples is nearly linear."""
        rate = at_price(root**2).performance.sampling_rate
        if rate <= budget:
            kept.append(root)
        return 1 - budget / rate if math.isfinite(rate) else 1.0

    low, high = 1e-4 * math.sqrt(typical), math.sqrt(2 * typical)
    if at_price(0.0).performance.sampling_rate <= budget or at_price(high**2).performance.diverged:
        return at_price(0.0)
    if excess(low) > 0:
        while excess(high) > 0:
            high *= 2
        brentq(excess, low, high, xtol=tolerance * math.sqrt(typical), rtol=tolerance, maxiter=_MOST_PRICES, disp=False)
    return at_price(min(kept[1:]) ** 2)
