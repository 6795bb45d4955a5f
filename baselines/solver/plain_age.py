"""A baseline for a scenario with a penalty: the policy that is optimal for the plain age.

Prices are in the penalty's unit, and the plain age needs them as times squared. No rate of exchange is the right one,
so the policy gets the one that suits it best. That is judged by the timeout rule, which is quick to tune.
"""

import math

from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import typical_slope
from baselines.cache import remembered
from baselines.rules.named import rule
from baselines.solver.optimum import solve
from baselines.solver.solution import Solution

PLAIN_AGE_OPTIMUM = "plain-age-optimum"
_SLOPES = tuple(2 ** (step / 2) for step in range(-4, 7))  # Those that are tried, in the penalty's typical slope.
_EVENTS, _SEED = 100_000, 2**42


def _best_slope(scenario: Scenario) -> float:
    def cost(slope: float) -> float:
        timeout = rule(scenario.with_plain_age(slope), "timeout")
        figure = run_policy(scenario, timeout, _EVENTS, _SEED, patient=False).performance.cost
        return figure if math.isfinite(figure) else math.inf

    return min((factor * typical_slope(scenario) for factor in _SLOPES), key=cost)


def plain_age_optimum(scenario: Scenario) -> Solution:
    """Its own figures are for the plain age, so it must be simulated."""
    independent = scenario.independent()
    return solve(scenario.with_plain_age(remembered(independent, "best slope", lambda: _best_slope(independent))))
