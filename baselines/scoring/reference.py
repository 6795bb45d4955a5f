"""What gaps are measured from: the optimum, or the best known policy with a lower bound."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from aoi_env.rollout.measuring import Performance
from aoi_env.scenarios.scenario import Scenario
from baselines.bounds.search import bound
from baselines.errors import TooLarge
from baselines.rules.named import RULES, rule
from baselines.rules.simulated import simulated_performance
from baselines.solver.best_pair import BestPair
from baselines.solver.optimum import solve
from baselines.trained.shipped import shipped

_BUDGET_SLACK = 1.001  # A sampling rate up to this multiple of the budget keeps to it.

Kind = Literal["optimum", "independent-optimum", "best-known"]


@dataclass(frozen=True)
class Reference:
    kind: Kind
    name: str  # Of the policy that attains `cost`.
    cost: float
    error: float
    policy: Any  # None for a family, in which each network has its own.
    performance: Performance  # That policy's.
    lower_bound: float | None = None  # Only without an optimum, and never in replay.
    budget: float | None = None
    price: float = 0.0  # Of each sample over the budget.

    @property
    def least(self) -> float:
        """No policy costs less."""
        if self.kind == "optimum":
            return self.cost - self.error
        return self.lower_bound or -math.inf

    @property
    def is_provisional(self) -> bool:
        """Whether it is one policy that a better one may replace."""
        return self.kind == "best-known" and self.policy is not None

    def charged(self, cost: float, sampling_rate: float) -> float:
        """The cost on which gaps are measured, so that breaking the budget earns nothing."""
        if not self.budget or not math.isfinite(cost):
            return cost
        return cost + self.price * max(sampling_rate - self.budget, 0.0)

    def gap(self, cost: float, sampling_rate: float) -> float:
        return (self.charged(cost, sampling_rate) - self.cost) / self.cost

    def gap_at_most(self, cost: float, sampling_rate: float) -> float | None:
        return self.charged(cost, sampling_rate) / self.least - 1 if self.least > 0 else None

    def is_over_budget(self, sampling_rate: float, noise: float = 0.0) -> bool:
        return bool(self.budget and sampling_rate - noise > _BUDGET_SLACK * self.budget)

    def best_of(self, policies: Mapping[str, Any], performances: Mapping[str, Performance]) -> "Reference":
        """The best known policy among these: the cheapest that keeps to the budget, and whose cost is not in doubt."""
        costs = {
            name: self.charged(figures.cost, figures.sampling_rate)
            for name, figures in performances.items()
            if math.isfinite(figures.cost) and not figures.warning and not self.is_over_budget(figures.sampling_rate)
        }
        name = min(costs, key=costs.__getitem__)
        best = performances[name]
        return replace(self, name=name, cost=costs[name], error=best.ci95, policy=policies[name], performance=best)


def _best_known(scenario: Scenario) -> Reference:
    independent = scenario.independent()
    policies: dict[str, Any] = {name: rule(scenario, name) for name in RULES} | {"best-pair": BestPair(independent)}
    performances = {name: policy.performance for name, policy in policies.items()}
    for algo, policy in shipped(scenario).items():
        name = f"pretrained-{algo}"
        policies[name], performances[name] = policy, simulated_performance(independent, policy, name)
    lower = bound(independent)
    unchosen = Reference(
        "best-known",
        name="",
        cost=math.inf,
        error=0.0,
        policy=None,
        performance=Performance.infinite(scenario.route_count, "no policy is chosen yet"),
        lower_bound=None if scenario.replay else lower.cost,
        budget=scenario.max_sampling_rate,
        price=lower.price,
    )
    return unchosen.best_of(policies, performances)


def reference_of_network(scenario: Scenario) -> Reference:
    """The optimum; or, where the solver refuses, the best of the rules, the best pair and the pretrained agents."""
    try:
        optimum = solve(scenario)
    except TooLarge:
        return _best_known(scenario)
    return Reference(
        "independent-optimum" if scenario.replay else "optimum",
        name="optimum",
        cost=optimum.cost,
        error=optimum.error,
        policy=optimum,
        performance=optimum.performance,
        budget=scenario.max_sampling_rate,
        price=optimum.price,
    )
