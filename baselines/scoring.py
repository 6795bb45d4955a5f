"""How far a policy is from the optimum, or from the best known policy where there is no optimum."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.policies.policy import Decisions, Policy
from aoi_env.policies.simulation import Performance, ratio_interval, simulate
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.observations import States
from baselines.optimum import TooLarge, bucket_optimum, solve
from baselines.rules import RULES, rule
from baselines.solution import Solution

EVENTS = 2_000_000
_REGRET_EVENTS = 200_000  # A regret costs about as much as ten simulated events.


@dataclass(frozen=True)
class Yardstick:
    """What gaps are measured from."""

    kind: Literal["optimum", "independent-optimum", "best-known"]
    name: str  # Of the policy that attains `cost`.
    cost: float
    error: float
    policy: Policy


@dataclass(frozen=True)
class Score:
    cost: float
    age: float
    gap: float  # (cost − the yardstick's cost) / the yardstick's cost, never clipped.
    ci95: float  # The half-width on `cost`. For the solver's results, their error estimate.
    route_shares: tuple[float, ...]
    method: Literal["solver", "formula", "simulation", "regret"]
    diverged: str | None = None


def _scored(
    found: Performance, against: Yardstick, method: Literal["solver", "formula", "simulation", "regret"]
) -> Score:
    gap = (found.cost - against.cost) / against.cost
    return Score(found.cost, found.age, gap, found.ci95, found.route_shares, method, found.diverged)


class _OnPair:
    """The optimum of the two routes that are best on their own. The others stay unused."""

    def __init__(self, scenario: Scenario) -> None:
        def only(routes: list[int]) -> Scenario:
            return scenario.model_copy(update={"routes": tuple(scenario.routes[route] for route in routes)})

        usable = [index for index, route in enumerate(scenario.routes) if route.survival(1e16) < 1 - 1e-9]
        self._routes = sorted(sorted(usable, key=lambda route: rule(only([route]), "timeout").performance.cost)[:2])
        self._solution = found = solve(only(self._routes))
        shares = np.zeros(len(scenario.routes))
        shares[self._routes] = found.route_shares
        self.performance = Performance(found.cost, found.age, tuple(shares.tolist()), found.error)

    def __call__(self, states: States) -> Decisions:
        wait, chosen = self._solution(
            States(states.age, states.busy[:, self._routes], states.service_age[:, self._routes])
        )
        activation = np.zeros_like(states.busy)
        activation[:, self._routes] = chosen
        return Decisions(wait, activation)


def yardstick(scenario: ScenarioLike) -> Yardstick:
    """The optimum; or, where the solver refuses, the best of the baselines and the optimum on two routes."""
    scenario = load_scenario(scenario)
    try:
        best = solve(scenario)
    except TooLarge:
        known = {name: rule(scenario, name) for name in RULES} | {"best-pair": _OnPair(scenario.independent())}
        name = min(known, key=lambda each: known[each].performance.cost)
        return Yardstick("best-known", name, known[name].performance.cost, known[name].performance.ci95, known[name])
    return Yardstick("independent-optimum" if scenario.replay else "optimum", "optimum", best.cost, best.error, best)


class _RegretSums:
    """Each lane's total regret and total expected duration, over a random part of its steps."""

    def __init__(self, solution: Solution, stride: int) -> None:
        self._solution, self._chance = solution, 1 / stride
        self._generator = np.random.default_rng(0)  # A fixed stride could fall in step with a periodic policy.
        self.sums: Floats = np.zeros((2, 1))

    def __call__(self, states: States, waits: Floats, masks: Ints) -> None:
        if self._generator.random() < self._chance:
            self.sums = self.sums + self._solution.regret_and_duration(states, waits, masks)


def score(
    scenario: ScenarioLike, policy: Policy, events: int = EVENTS, seed: int = 0, *, against: Yardstick | None = None
) -> Score:
    """Simulate `policy`, and measure its cost from the optimum.

    In the long run h telescopes, so cost − ρ* equals total regret over total time. The regrets hold none of the
    delays' luck, which makes that estimate far sharper. It is used when its interval, with the solver's error added,
    is the narrower one, and when it agrees with the plain total cost over total time.
    """
    scenario = load_scenario(scenario)
    against = against or yardstick(scenario)
    if against.kind != "optimum" or not isinstance(against.policy, Solution):
        return _scored(simulate(scenario, policy, events, seed), against, "simulation")
    regrets = _RegretSums(against.policy, max(int(events) // _REGRET_EVENTS, 1))
    plain = simulate(scenario, policy, events, seed, observer=regrets)
    if not plain.diverged:
        excess, spread = ratio_interval(*regrets.sums)
        cost, ci95 = against.policy.on_grid.cost_rate + excess, spread + against.error
        if ci95 < plain.ci95 and abs(cost - plain.cost) <= 2 * math.hypot(plain.ci95, ci95):
            return _scored(replace(plain, cost=cost, ci95=ci95), against, "regret")
    return _scored(plain, against, "simulation")


def score_baselines(scenario: Scenario, against: Yardstick, events: int = EVENTS, seed: int = 0) -> dict[str, Score]:
    """The optimum, the bucket optimum and the six rules. In replay they are simulated: no formula holds there."""
    known: dict[str, tuple[Policy, Performance, Literal["solver", "formula"]]] = {}
    if isinstance(against.policy, Solution):
        for name, found in (("optimum", against.policy), ("bucket-optimum", bucket_optimum(scenario))):
            known[name] = found, Performance(found.cost, found.age, found.route_shares, found.error), "solver"
    elif isinstance(against.policy, _OnPair):
        known[against.name] = against.policy, against.policy.performance, "solver"
    for name in RULES:
        known[name] = rule(scenario, name), rule(scenario, name).performance, "formula"
    if scenario.replay:
        return {name: score(scenario, entry[0], events, seed, against=against) for name, entry in known.items()}
    return {name: _scored(performance, against, method) for name, (_, performance, method) in known.items()}
