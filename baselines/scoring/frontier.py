"""The trade between age and sampling rate. All other costs are set aside, and a price on samples traces each curve."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_env import Scenario
from aoi_env.scenarios.timescale import blind_sender
from baselines.bounds.lower_bound import lower_bound
from baselines.rules.named import rule
from baselines.scoring.real_order import optimum_in_real_order
from baselines.scoring.reference import true_optimum
from baselines.support import LOWER_BOUND

_RULES = {name: name for name in ("thresholds", "timeout", "spacing", "zw")} | {"jsr": "jsr-cost", "uowv": "uowv-cost"}
IN_REAL_ORDER = "optimum-in-real-order"  # The curve of the policies that were solved as independent, and then replayed.


class Point(NamedTuple):
    policy: str
    sampling_rate: float
    age: float
    price: float | None = None


def _ages_alone(scenario: Scenario, price: float, budget: float | None = None) -> Scenario:
    routes = tuple(route.model_copy(update={"transmission_cost": None}) for route in scenario.routes)
    costs = {"sampling_cost": price, "transmission_cost": 0.0, "preemption_cost": 0.0, "max_sampling_rate": budget}
    return scenario.model_copy(update=costs | {"routes": routes})


def prices(scenario: Scenario, count: int) -> list[float]:
    """They span the rates around the one that the scenario's own costs or budget lead to."""
    blind = blind_sender(scenario)
    highest = 3 * blind.cost_rate**2
    return np.geomspace(blind.period**2 / 30 / len(scenario.routes), highest, count).tolist()


def points_at(scenario: Scenario, price: float) -> Iterator[Point]:
    """A rule whose age is infinite has no point. Where the optimum is not known, the lower bound stands in for it."""
    priced = _ages_alone(scenario, price)
    figures = {label: rule(priced, name).performance for label, name in _RULES.items()}
    if real_order := optimum_in_real_order(priced):
        figures[IN_REAL_ORDER] = real_order
    figures = {label: point for label, point in figures.items() if math.isfinite(point.cost) and not point.warning}
    if optimum := true_optimum(priced):
        figures = {"optimum": optimum.performance} | figures
    elif figures and LOWER_BOUND.covers(scenario):
        rate = min(figures.values(), key=lambda point: point.cost).sampling_rate
        yield Point("lower-bound", rate, lower_bound(_ages_alone(scenario, 0.0, rate)))
    yield from (Point(label, point.sampling_rate, point.age, price) for label, point in figures.items())
