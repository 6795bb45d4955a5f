"""How far a policy is from the optimum, or from the best known policy where there is no optimum."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aoi_env.base.errors import whole_number
from aoi_env.policies.measuring import MAX_EVENTS, Measurement, Performance, ratio_interval
from aoi_env.policies.policy import Decisions, Policy, check_policy
from aoi_env.policies.simulation import run_policy
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.observations import States
from baselines.optimum import TooLarge, bucket_optimum, solve
from baselines.rules import RULES, rule
from baselines.solution import Solution

EVENTS = 2_000_000
_REGRET_EVENTS = 200_000  # A regret costs about as much as ten simulated events.

Method = Literal["solver", "formula", "simulation", "regret"]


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
    """How far a policy is from the optimum. Costs and times are in the scenario's unit.

    Attributes:
        cost: The cost per unit time. Infinite if the policy diverges; NaN if the run was too short to tell.
        age: The average age.
        gap: `cost` over the reference's cost, minus 1. It is never clipped.
        ci95: The half-width of the 95% interval on `cost`; for the solver's results, their error estimate.
        route_shares: Each route's fraction of the transmissions.
        method: Where `cost` comes from: "solver", "formula", "simulation" or "regret".
        diverged: Why the cost is infinite, or None.
        warning: Why the figures are missing or not to be trusted, or None.
    """

    cost: float
    age: float
    gap: float
    ci95: float
    route_shares: tuple[float, ...]
    method: Method
    diverged: str | None = None
    warning: str | None = None


def _scored(found: Performance, against: Yardstick, method: Method) -> Score:
    gap, warning = (found.cost - against.cost) / against.cost, found.warning
    if against.kind == "optimum" and found.cost + found.ci95 < against.cost - against.error:
        warning = (
            f"fault: the cost is {-gap:.2%} below the optimum, which is beyond its interval, and no policy can be. "
            "If other seeds agree, the agent sees what a sender cannot, or aoi-env is wrong"
        )
    return Score(found.cost, found.age, gap, found.ci95, found.route_shares, method, found.diverged, warning)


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


def sample_size(against: Yardstick) -> int:
    """How many decisions `judge` can use."""
    return _REGRET_EVENTS if against.kind == "optimum" and isinstance(against.policy, Solution) else 0


def judge(measured: Measurement, against: Yardstick) -> Score:
    """The score of a measurement, sharpened by its regrets where they apply.

    In the long run h telescopes, so cost − ρ* equals total regret over total time. The regrets hold none of the
    delays' luck, which makes that estimate far sharper. It is used when its interval, with the solver's error added,
    is the narrower one, and when it agrees with the plain total cost over total time.
    """
    (plain, sample, is_heavy), best = measured, against.policy
    if (
        sample is None
        or is_heavy
        or against.kind != "optimum"
        or not isinstance(best, Solution)
        or against.error >= plain.ci95
    ):
        return _scored(plain, against, "simulation")
    sums, parts = np.zeros((2, sample.lane.max() + 1)), np.random.default_rng(0).integers(4, size=len(sample.lane))
    for part in (sample.rows(parts == index) for index in range(4)):
        found = best.regret_and_duration(part.states, part.wait, part.mask)
        sums += [np.bincount(part.lane, each, sums.shape[1]) for each in found]
        excess, spread = ratio_interval(*sums)
        if spread < against.error / 3:  # More regrets would narrow the interval but little.
            break
    cost, ci95 = best.on_grid.cost_rate + excess, spread + against.error
    if ci95 < plain.ci95 and abs(cost - plain.cost) <= 2 * math.hypot(plain.ci95, ci95):
        return _scored(replace(plain, cost=cost, ci95=ci95), against, "regret")
    return _scored(plain, against, "simulation")


def score_quietly(scenario: Scenario, policy: Policy, events: int, seed: int, against: Yardstick) -> Score:
    """For callers that show a score's `warning` themselves."""
    return judge(run_policy(scenario, policy, events, seed, kept=sample_size(against)), against)


def announce(found: Score) -> Score:
    if found.warning:
        warnings.warn(found.warning, stacklevel=3)
    return found


def score(
    scenario: ScenarioLike, policy: Policy, events: int = EVENTS, seed: int = 0, *, against: Yardstick | None = None
) -> Score:
    """Simulate a policy on states, and measure its gap. For an agent that acts on observations, use `evaluate`.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        policy: A `Policy`.
        events: About how many decisions to count, as in `aoi_env.simulate`.
        seed: The same seed gives the same result.
        against: Internal: what the gap is measured from.

    Returns:
        A `Score`. Its `warning`, if it has one, is also issued as a Python warning.

    Raises:
        InputError: If an argument, or an answer of the policy, is invalid.
        NotConverged: If the solver fails on the scenario.
    """
    scenario, policy = load_scenario(scenario), check_policy(policy)
    whole_number("events", events, 1, MAX_EVENTS)
    return announce(score_quietly(scenario, policy, events, seed, against or yardstick(scenario)))


def score_baselines(scenario: Scenario, against: Yardstick, events: int = EVENTS, seed: int = 0) -> dict[str, Score]:
    """The optimum, the bucket optimum and the six rules. In replay they are simulated: no formula holds there."""
    known: dict[str, tuple[Policy, Performance, Method]] = {}
    if isinstance(against.policy, Solution):
        for name, found in (("optimum", against.policy), ("bucket-optimum", bucket_optimum(scenario))):
            known[name] = found, Performance(found.cost, found.age, found.route_shares, found.error), "solver"
    elif isinstance(against.policy, _OnPair):
        known[against.name] = against.policy, against.policy.performance, "solver"
    for name in RULES:
        known[name] = rule(scenario, name), rule(scenario, name).performance, "formula"
    if scenario.replay:
        return {name: score_quietly(scenario, entry[0], events, seed, against) for name, entry in known.items()}
    return {name: _scored(performance, against, method) for name, (_, performance, method) in known.items()}
