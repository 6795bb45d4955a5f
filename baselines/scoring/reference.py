"""What gaps are measured from: the optimum, or the best known policy with a lower bound."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from aoi_env.base.progress import listening, working_on
from aoi_env.rollout.measuring import Performance
from aoi_env.rollout.policy import Decisions
from aoi_env.scenarios.family import Family
from aoi_env.scenarios.loading import FamilyLike, load_either
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.observations import States
from baselines.bounds.search import bound
from baselines.errors import TooLarge
from baselines.rules.named import RULES, rule
from baselines.rules.simulated import simulated_performance
from baselines.solver.optimum import solve
from baselines.trained.shipped import shipped


@dataclass(frozen=True)
class Reference:
    kind: Literal["optimum", "independent-optimum", "best-known"]
    name: str  # Of the policy that attains `cost`.
    cost: float
    error: float
    policy: Any
    performance: Performance  # That policy's.
    lower_bound: float | None = None  # Only without an optimum, and never in replay.
    budget: float | None = None
    price: float = 0.0  # Of each sample over the budget.

    @property
    def least(self) -> float:
        """No policy costs less."""
        return self.cost - self.error if self.kind == "optimum" else self.lower_bound or -math.inf

    def charged(self, cost: float, sampling_rate: float) -> float:
        """The cost on which gaps are measured, so that breaking the budget earns nothing."""
        return cost + self.price * max(sampling_rate - self.budget, 0.0) if self.budget and cost < math.inf else cost

    def is_over(self, sampling_rate: float, noise: float = 0.0) -> bool:
        return bool(self.budget and sampling_rate - noise > 1.001 * self.budget)


class BestPair:
    """The optimum of the two routes that are best on their own. The others stay unused."""

    takes_states = True

    def __init__(self, scenario: Scenario) -> None:
        def only(routes: list[int]) -> Scenario:
            return scenario.model_copy(update={"routes": tuple(scenario.routes[route] for route in routes)})

        usable = [i for i, route in enumerate(scenario.routes) if route.survival(1e4 * time_scale(scenario)) < 1 - 1e-9]
        self._routes = sorted(sorted(usable, key=lambda route: rule(only([route]), "timeout").performance.cost)[:2])
        self._solution = solve(only(self._routes))
        shares = np.zeros(len(scenario.routes))
        shares[self._routes] = self._solution.route_shares
        self.performance = replace(self._solution.performance, route_shares=tuple(shares.tolist()))

    def __call__(self, states: States) -> Decisions:
        wait, chosen = self._solution(
            States(states.age, states.busy[:, self._routes], states.service_age[:, self._routes])
        )
        activation = np.zeros_like(states.busy)
        activation[:, self._routes] = chosen
        return Decisions(wait, activation)


def _best_known(scenario: Scenario) -> Reference:
    independent = scenario.independent()
    policies: dict[str, Any] = {name: rule(scenario, name) for name in RULES} | {"best-pair": BestPair(independent)}
    found: dict[str, Performance] = {name: policy.performance for name, policy in policies.items()}
    for algo, policy in shipped(scenario).items():
        name = f"pretrained-{algo}"
        policies[name], found[name] = policy, simulated_performance(independent, policy, name)
    least = bound(independent)
    terms = Reference(
        "best-known", "", math.inf, 0.0, None, found["timeout"], None, scenario.max_sampling_rate, least.price
    )
    costs = {
        name: terms.charged(each.cost, each.sampling_rate)
        for name, each in found.items()
        if math.isfinite(each.cost) and not terms.is_over(each.sampling_rate)
    }
    name = min(costs, key=costs.__getitem__)
    best = {"cost": costs[name], "error": found[name].ci95, "performance": found[name]}
    return replace(terms, name=name, policy=policies[name], lower_bound=None if scenario.replay else least.cost, **best)  # type: ignore[arg-type]


def _means_over(family: Family) -> Reference:
    """For reports. A family's gap is the mean of its networks' gaps, and not a gap between means."""
    kinds, figures = set(), []
    with working_on(f"Solving the networks of {family.name}") as report_progress, listening(None):
        for network in family.tests:
            each = reference_for(network)
            kinds.add(each.kind)
            figures.append([each.cost, each.error, each.least, *each.performance.route_shares])
            report_progress(len(figures) / len(family.tests))
    cost, error, least, *shares = np.mean(figures, axis=0).tolist()
    means = Performance(cost, math.nan, tuple(shares), error)
    if kinds == {"optimum"}:
        return Reference("optimum", "optimum", cost, error, None, means)
    return Reference("best-known", "each network's own", cost, error, None, means, least)


def reference_for(source: FamilyLike) -> Reference:
    """The optimum; or, where the solver refuses, the best of the rules, the best pair and the pretrained agents."""
    scenario = load_either(source)
    if isinstance(scenario, Family):
        return _means_over(scenario)
    try:
        best = solve(scenario)
    except TooLarge:
        return _best_known(scenario)
    kind: Any = "independent-optimum" if scenario.replay else "optimum"
    terms = best.performance, None, scenario.max_sampling_rate, best.price
    return Reference(kind, "optimum", best.cost, best.error, best, *terms)
