"""The trade between age and sampling rate. All other costs are set aside, and a price on samples traces each curve."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_env import Scenario
from aoi_env.scenarios.timescale import blind_sender
from baselines.bounds.search import lower_bound
from baselines.rules.named import rule
from baselines.solver.optimum import MAX_ROUTES, solve

_RULES = {"timeout": "timeout", "spacing": "spacing", "jsr": "jsr-cost", "uowv": "uowv-cost", "zw": "zw"}


class Point(NamedTuple):
    policy: str
    sampling_rate: float
    age: float
    price: float | None = None


def _ages_alone(scenario: Scenario, price: float, budget: float | None = None) -> Scenario:
    routes = tuple(route.model_copy(update={"transmission_cost": None}) for route in scenario.routes)
    costs = {"sampling_cost": price, "transmission_cost": 0.0, "preemption_cost": 0.0, "max_sampling_rate": budget}
    return scenario.independent().model_copy(update=costs | {"routes": routes})


def prices(scenario: Scenario, count: int) -> list[float]:
    """They span the rates around the one that the scenario's own costs or budget lead to."""
    blind = blind_sender(scenario)
    highest = 3 * blind.cost_rate**2
    return np.geomspace(blind.period**2 / 30 / len(scenario.routes), highest, count).tolist()


def points_at(scenario: Scenario, price: float) -> Iterator[Point]:
    """A rule whose age is infinite has no point. Beyond three routes, the lower bound stands in for the optimum."""
    priced = _ages_alone(scenario, price)
    found = {label: rule(priced, name).performance for label, name in _RULES.items()}
    found = {label: each for label, each in found.items() if math.isfinite(each.cost)}
    if len(scenario.routes) <= MAX_ROUTES:
        found = {"optimum": solve(priced).performance} | found
    else:
        rate = min(found.values(), key=lambda each: each.cost).sampling_rate
        yield Point("lower-bound", rate, lower_bound(_ages_alone(scenario, 0.0, rate)))
    yield from (Point(name, each.sampling_rate, each.age, price) for name, each in found.items())
