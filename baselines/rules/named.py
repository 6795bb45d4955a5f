"""The simple baselines, by name."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, Protocol

from aoi_env.base.errors import choose
from aoi_env.base.threads import one_blas_thread
from aoi_env.rollout.figures import Performance
from aoi_env.rollout.policy import Decisions
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import cost_scale
from aoi_env.spaces.states import States
from baselines.rules.renewal import WAITING_RULES, waiting_rule
from baselines.rules.simulated import scored
from baselines.rules.timeout import best_timeout_rule
from baselines.rules.tuned import spacing_rule, threshold_rule, timeout_rule
from baselines.support import SIMPLE_RULES, TIMEOUT_FORMULA, WAITING_FORMULAS

RULES = ("timeout", *WAITING_RULES, "spacing", "thresholds")
_FORMULAS = {"timeout": TIMEOUT_FORMULA} | dict.fromkeys(WAITING_RULES, WAITING_FORMULAS)

# The search for a budget's price. Under a bounded penalty, all long waits belong to very nearly the same price.
_PRICE_TOLERANCE, _PRICE_TOLERANCE_IF_BOUNDED, _MOST_PRICES = 1e-7, 1e-9, 60


class Rule(Protocol):
    """A policy that knows its performance."""

    @property
    def performance(self) -> Performance: ...

    def __call__(self, states: States, /) -> Decisions: ...


def rule(scenario: ScenarioLike, name: str) -> Rule:
    """A baseline, tuned to the scenario's delays and penalty and, but for "zw", to its budget.

    In replay and with a memory, "timeout", "spacing" and "thresholds" are tuned on the true dynamics, and get a
    backoff. The others are tuned as if the delays were independent.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        name: One of `RULES`.

    Returns:
        A policy with a `performance`. It is simulated, and has an interval, for "spacing" and "thresholds", for
        "timeout" with a penalty, and wherever the delays are not independent. Otherwise it is exact.

    Raises:
        InputError: If the scenario or the name is invalid.
    """
    return _tuned(load_scenario(scenario), choose("name", name, RULES))


def has_formula(scenario: Scenario, name: str) -> bool:
    """Whether this rule's cost is exact here. If not, it is simulated."""
    return name in _FORMULAS and _FORMULAS[name].covers(scenario)


@lru_cache(maxsize=256)
def _tuned(scenario: Scenario, name: str) -> Any:
    SIMPLE_RULES.check(scenario)
    if name == "thresholds":
        return threshold_rule(scenario, _tuned(scenario, "timeout"), _tuned(scenario, "spacing"))
    if name == "spacing":
        return spacing_rule(scenario)
    if has_formula(scenario, name):
        return _by_formula(scenario, name)
    if name == "timeout":
        return timeout_rule(scenario)
    return scored(scenario, _by_formula(scenario.independent(), name), name)


def _by_formula(scenario: Scenario, name: str) -> Rule:
    @cache
    def at_price(price: float) -> Rule:
        with one_blas_thread():
            if name == "timeout":
                return best_timeout_rule(scenario, price)
            return waiting_rule(scenario, WAITING_RULES[name], price)

    budget = scenario.max_sampling_rate
    if not budget or name == "zw":
        return at_price(0.0)
    tolerance = _PRICE_TOLERANCE if math.isinf(scenario.ageing.ceiling) else _PRICE_TOLERANCE_IF_BOUNDED
    return _within(at_price, budget, cost_scale(scenario) / budget, tolerance)


def _within(at_price: Callable[[float], Rule], budget: float, typical: float, tolerance: float) -> Rule:
    """The rule at the lowest price that keeps it within the budget."""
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
