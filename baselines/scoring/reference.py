"""What gaps are measured from: the optimum, or the best known policy with a lower bound."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from aoi_env.base.errors import InputError
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.scenario import Scenario
from baselines.bounds.independent import Bound
from baselines.bounds.lower_bound import bound
from baselines.errors import NeverSend, NotConverged, TooLarge
from baselines.rules.named import BEST_RULE, RULES, rule
from baselines.rules.simulated import EVENTS, UNSCORED, simulated_performance, with_more_events
from baselines.scoring.scores import is_swamped
from baselines.solver.best_pair import BestPair
from baselines.solver.optimum import solve
from baselines.solver.solution import Solution
from baselines.support import LOWER_BOUND, SOLVER
from baselines.trained.shipped import shipped

# A sampling rate up to this multiple of the budget keeps to it. The solver meets a budget on its grid, and between the
# nodes the rate of its policy is off by up to about 0.3%.
_BUDGET_SLACK = 1.004
_BEYOND_NOISE = 1.6  # In 95% half-widths: chance puts a rate so far above its mean about once in a thousand runs.
_BUDGET_CUT = 0.2  # On a real network, a budget's price is the slope of the cost over a cut by this share.
_NEAR_ZERO = 0.25  # With an error of this share of the cost, a gap from that cost would mean little.

AS_INDEPENDENT = "as-independent"  # The row of the policy that was solved as if no route had a memory.
AS_IDEALISED = "as-idealised"  # That of the policy that was solved as if there were neither `ack` nor `replaced`.

Kind = Literal["optimum", "best-known"]


@dataclass(frozen=True)
class Reference:
    kind: Kind
    name: str = ""  # Of the policy that attains `cost`. These five defaults stand until `best_of` has chosen one.
    cost: float = math.inf
    error: float = 0.0
    policy: Any = None  # It stays None for a family, in which each network has its own.
    performance: Performance = UNSCORED  # That policy's.
    lower_bound: float | None = None  # Only without an optimum, and only where one is known.
    budget: float | None = None
    price: float = 0.0  # Of each sample over the budget.

    @classmethod
    def of_optimum(cls, optimum: Solution) -> "Reference":
        return cls(
            "optimum",
            name="optimum",
            cost=optimum.cost,
            error=optimum.error,
            policy=optimum,
            performance=optimum.performance,
            budget=optimum.scenario.max_sampling_rate,
            price=optimum.price,
        )

    @property
    def least(self) -> float:
        """No policy costs less."""
        if self.kind == "optimum":
            return self.cost - self.error
        return self.lower_bound or -math.inf

    @property
    def is_near_zero(self) -> bool:
        """Whether its error is a large part of its cost, as where a deadline can be met all but always."""
        return self.error >= _NEAR_ZERO * self.cost

    @property
    def is_provisional(self) -> bool:
        """Whether it is only the best policy known so far, which a better one may replace."""
        return self.kind == "best-known" and self.policy is not None

    def charged(self, figures: Performance) -> float:
        """The cost on which gaps are measured, so that breaking the budget earns nothing."""
        if not self.budget or not math.isfinite(figures.cost):
            return figures.cost
        return figures.cost + self.price * max(figures.sampling_rate - self.budget, 0.0)

    def gaps(self, figures: Performance, has_own_error: bool = False) -> dict[str, Any]:
        """A score's `gap`, `gap_ci95` and `gap_at_most`. There is no gap where the interval swamps it.

        The half-width adds those of the cost, of the samples at the budget's price, and of the reference's cost. With
        `has_own_error`, the last is a part of the first already.
        """
        charged = self.charged(figures)
        charged_ci95 = figures.ci95 + self.price * figures.sampling_rate_ci95
        own_error = 0.0 if has_own_error else self.error * charged / self.cost
        least = min(self.least, self.cost)  # Noise can put a simulated cost below a tight bound.
        has_gap = not is_swamped(figures.cost, figures.ci95, self.cost)
        return {
            "gap": (charged - self.cost) / self.cost if has_gap else math.nan,
            "gap_ci95": (charged_ci95 + own_error) / self.cost,
            "gap_at_most": charged / least - 1 if has_gap and least > 0 else None,
        }

    def is_over_budget(self, figures: Performance) -> bool:
        least_rate = figures.sampling_rate - _BEYOND_NOISE * figures.sampling_rate_ci95
        return bool(self.budget and least_rate > _BUDGET_SLACK * self.budget)

    def best_of(self, policies: Mapping[str, Any], performances: Mapping[str, Performance]) -> "Reference":
        """The cheapest of these. One that breaks the budget, or whose cost is in doubt, only if there is no other."""
        costs = {name: self.charged(figures) for name, figures in performances.items() if math.isfinite(figures.cost)}
        if not costs:
            reason = next((figures.warning for figures in performances.values() if figures.warning), "all diverge")
            raise NotConverged(f"no baseline has a known cost, so a gap has nothing to start from: {reason}")

        def is_flawed(name: str) -> bool:
            return bool(performances[name].warning) or self.is_over_budget(performances[name])

        name = min(costs, key=lambda name: (is_flawed(name), costs[name]))
        best = performances[name]
        return replace(self, name=name, cost=costs[name], error=best.ci95, policy=policies[name], performance=best)


def solved_as_independent(scenario: Scenario) -> dict[str, Solution | BestPair]:
    """The optimum of independent delays; or, where the solver refuses, that of the best pair. By its row's name.

    There is none where that policy would never send, which says nothing of the scenario itself. Nor is there one on a
    real network: acknowledgements lead it into states in which it may be trapped, and is very slow to decide.
    """
    if scenario.is_real_network:
        return {}
    with suppress(NeverSend, TooLarge):  # A battery may be too large for a pair of routes too.
        try:
            return {AS_INDEPENDENT if scenario.longest_memory else "optimum": solve(scenario.independent())}
        except TooLarge:
            return {"best-pair": BestPair(scenario.independent())}
    return {}


def true_optimum(scenario: Scenario) -> Solution | None:
    """None in replay, on a real network, and where the solver refuses."""
    with suppress(TooLarge):  # Its grid may still need too much memory.
        return solve(scenario) if SOLVER.covers(scenario) else None
    return None


def _lower_bound(scenario: Scenario) -> Bound | None:
    """The best that is known, for a scenario without an optimum.

    If replaced packets are dropped, instant acknowledgements can only help: a sender that has them could delay and lose
    them by itself. It would pay no more for preemption, since a route that is truly busy looks busy too.
    """
    if scenario.is_real_network and scenario.replaced == "dropped":
        with suppress(NotConverged):
            if ideal := true_optimum(scenario.idealised()):
                return Bound(max(ideal.cost - ideal.error, 0.0), ideal.price)
    return bound(scenario) if LOWER_BOUND.covers(scenario) else None


def _budget_price(scenario: Scenario, least: Bound | None, solved: Iterable[Solution | BestPair]) -> float:
    """What one more sample is worth. It is never below the price with which the bound holds."""
    if not (budget := scenario.max_sampling_rate):
        return 0.0
    if least:
        price = least.price
    elif scenario.penalty:
        price = max((optimum.price for optimum in solved), default=0.0)
    else:
        price = bound(scenario.idealised().independent()).price
    if not scenario.is_real_network:
        return price
    # Here a sample can be worth far more than in the paper's model, where it would only destroy the one before it.
    tighter = scenario.model_copy(update={"max_sampling_rate": (1 - _BUDGET_CUT) * budget})
    rise = rule(tighter, BEST_RULE).performance.cost - rule(scenario, BEST_RULE).performance.cost
    return max(price, rise / (_BUDGET_CUT * budget)) if math.isfinite(rise) else price


def _best_known(scenario: Scenario, events: int) -> Reference:
    rules, solved = {name: rule(scenario, name) for name in RULES}, solved_as_independent(scenario)
    agents = {f"pretrained-{algo}": policy for algo, policy in shipped(scenario).items()}
    policies: dict[str, Any] = {**rules, **solved, **agents}
    performances = {}
    for name, policy in policies.items():
        knows_its_figures = name in rules or (name in solved and scenario.has_independent_delays)
        figures = policy.performance if knows_its_figures else simulated_performance(scenario, policy, name)
        # A warning says that its run was too short.
        performances[name] = with_more_events(scenario, policy, figures, events) if figures.warning else figures
    least = _lower_bound(scenario)
    price = _budget_price(scenario, least, solved.values())
    unchosen = Reference(
        "best-known", lower_bound=least.cost if least else None, budget=scenario.max_sampling_rate, price=price
    )
    best, ceiling = unchosen.best_of(policies, performances), scenario.ageing.ceiling
    if best.cost >= ceiling - best.error:
        raise NeverSend(
            f"{scenario.name}: never sending is the best known policy, at the cost {ceiling:g}, which is the penalty's "
            "ceiling. Lower the prices, or make the penalty rise later."
        )
    return best


def reference_of_network(scenario: Scenario, events: int = EVENTS) -> Reference:
    """The optimum, where it is known; or the best of the rules, the solved policy and the pretrained agents."""
    optimum = true_optimum(scenario)
    reference = _best_known(scenario, events) if optimum is None else Reference.of_optimum(optimum)
    if scenario.penalty and reference.is_near_zero:
        raise InputError(
            f"{scenario.name}: the least cost found is {reference.cost:.2g} ± {reference.error:.2g}, too near 0 for "
            "a gap to be measured from it. Give the samples a price, or tighten the budget or the penalty."
        )
    return reference


def best_rule(scenario: Scenario, reference: Reference) -> str:
    """The name of the rule that a learner stands beside. A simulated cost counts at the top of its interval, so that
    luck does not beat an exact one. A budget is priced as in the `reference`."""
    rules = {name: rule(scenario, name) for name in RULES}
    figures = {name: policy.performance for name, policy in rules.items()}
    at_most = {name: replace(each, cost=each.cost + each.ci95) for name, each in figures.items()}
    return reference.best_of(rules, at_most).name
