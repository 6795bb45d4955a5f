"""What the optimum of independent delays costs when a correlated log is played in its real order."""

from pydantic import ValidationError

from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import single, warn_of_replay
from aoi_env.scenarios.scenario import Scenario
from aoi_env.traces.law import Trace
from baselines.rules.simulated import simulated_performance
from baselines.solver.acoe.grid import Grid
from baselines.solver.optimum import solve
from baselines.support import SOLVER


def why_no_replay(scenario: Scenario) -> str | None:
    """What keeps the scenario from being replayed, as the scenario's own check puts it."""
    try:
        Scenario.model_validate(dict(scenario) | {"replay": True})
    except ValidationError as error:
        return str(error.errors()[0]["ctx"]["error"])
    return None


def optimum_in_real_order(
    scenario: ScenarioOrFamily, tolerance: float | None = None, grid: Grid | None = None
) -> Performance | None:
    """None unless it has an optimum, and either replays its traces or has a correlated one that could be replayed."""
    if SOLVER.refusal(scenario):
        return None
    replayed = single(scenario)
    if not replayed.replay:
        is_correlated = any(isinstance(route, Trace) and route.data.is_correlated for route in replayed.routes)
        if not is_correlated or why_no_replay(replayed):
            return None
        warn_of_replay(replayed := replayed.model_copy(update={"replay": True}))
    name = "optimum" if tolerance is None and grid is None else f"optimum at {tolerance} on {grid}"
    return simulated_performance(replayed, solve(replayed, tolerance=tolerance, grid=grid), name)
