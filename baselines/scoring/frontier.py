"""The trade between the age, or its penalty, and the sampling rate.

All other costs are set aside, and a price on samples traces each curve.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_env import Performance, Scenario
from aoi_env.scenarios.timescale import best_open_loop, typical_slope
from aoi_env.scenarios.units import converted
from baselines.bounds.lower_bound import lower_bound
from baselines.errors import NeverSend
from baselines.rules.named import BASELINES, BEST_RULE, TUNED_RULES, rule
from baselines.scoring.real_order import optimum_in_real_order
from baselines.scoring.reference import true_optimum
from baselines.support import LOWER_BOUND

# The rules that heed a price. The best comes first, since it leads the plot where there is no optimum and no bound.
_RULES = sorted(
    (name for name, baseline in BASELINES.items() if baseline.counts_costs),
    key=lambda name: (name != BEST_RULE, name not in TUNED_RULES, BASELINES[name].keeps_budget),
)
_LEAST_SPAN = 10  # The highest price is at least so many times the lowest.
_PRICE_STEP, _PRICE_STEPS = 0.8, 60  # The search for the highest price goes down to about a millionth of its start.
IN_REAL_ORDER = "optimum-in-real-order"  # The curve of the policies that were solved as independent, and then replayed.


class FrontierPoint(NamedTuple):
    policy: str
    sampling_rate: float
    age: float
    price: float | None = None
    penalty: float = math.nan
    penalty_ci95: float = 0.0  # These two are 0 unless the point is simulated.
    sampling_rate_ci95: float = 0.0

    @classmethod
    def of(cls, policy: str, figures: Performance, price: float | None = None) -> "FrontierPoint":
        half_widths = figures.penalty_ci95, figures.sampling_rate_ci95
        return cls(policy, figures.sampling_rate, figures.age, price, figures.penalty, *half_widths)


def _ages_alone(scenario: Scenario, price: float, budget: float | None = None) -> Scenario:
    """With this price on samples, this budget, and no other price."""
    free = converted(scenario, "price", lambda _: 0.0)
    return free.model_copy(update={"sampling_cost": price, "max_sampling_rate": budget})


def _highest_worthwhile_price(scenario: Scenario) -> float:
    """Under a bounded penalty: about the highest at which an open-loop policy still does better than never sending."""
    penalty = scenario.ageing
    price = penalty.ceiling * penalty.age_at(penalty.ceiling)
    for _ in range(_PRICE_STEPS):
        if best_open_loop(_ages_alone(scenario, price)).cost_rate < penalty.ceiling:
            return price
        price *= _PRICE_STEP
    raise NeverSend(f"{scenario.name}: never sending is best at any price, since no packet arrives in time to help.")


def _has_a_point(scenario: Scenario, figures: Performance) -> bool:
    """Not a rule that does no better than never sending, nor a simulated share of violations that is mostly noise."""
    return figures.cost < scenario.ageing.ceiling and not figures.warning and figures.ci95 <= figures.penalty / 2


def prices(scenario: Scenario, count: int) -> list[float]:
    """They span the rates around the one that the scenario's own costs or budget lead to."""
    open_loop = best_open_loop(scenario)
    lowest = typical_slope(scenario) * open_loop.period**2 / 30 / len(scenario.routes)
    highest = 3 * open_loop.time_scale * open_loop.cost_scale
    if scenario.penalty and math.isfinite(scenario.penalty.ceiling):
        highest = _highest_worthwhile_price(scenario)
    return np.geomspace(min(lowest, highest / _LEAST_SPAN), highest, count).tolist()


def points_at(scenario: Scenario, price: float) -> Iterator[FrontierPoint]:
    """Where the optimum is not known, the lower bound stands in for it."""
    priced = _ages_alone(scenario, price)
    figures = {name.removesuffix("-cost"): rule(priced, name).performance for name in _RULES}
    if real_order := optimum_in_real_order(priced):
        figures[IN_REAL_ORDER] = real_order
    figures = {label: point for label, point in figures.items() if _has_a_point(priced, point)}
    if optimum := true_optimum(priced):
        figures = {"optimum": optimum.performance} | figures
    elif figures and LOWER_BOUND.covers(scenario):
        rate = min(figures.values(), key=lambda point: point.cost).sampling_rate
        least = lower_bound(_ages_alone(scenario, 0.0, rate))
        yield FrontierPoint("lower-bound", rate, least, penalty=least)
    yield from (FrontierPoint.of(label, point, price) for label, point in figures.items())
