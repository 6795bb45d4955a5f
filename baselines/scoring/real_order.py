"""What the optimum of independent delays costs when a correlated log is played in its real order."""

from aoi_env.rollout.figures import Performance
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import single
from aoi_env.scenarios.scenario import Scenario
from aoi_env.traces.law import Trace
from baselines.rules.simulated import simulated_performance
from baselines.solver.acoe.grid import Grid
from baselines.solver.optimum import solve
from baselines.support import SOLVER


def _in_real_order(scenario: Scenario) -> Scenario | None:
    if scenario.replay:
        return scenario
    traces = [route for route in scenario.routes if isinstance(route, Trace)]
    can_be_replayed = all(trace.has_times and trace.data.survival is None for trace in traces)
    if can_be_replayed and not scenario.longest_memory and any(trace.data.is_correlated for trace in traces):
        return scenario.model_copy(update={"replay": True})
    return None


def optimum_in_real_order(
    scenario: ScenarioOrFamily, tolerance: float | None = None, grid: Grid | None = None
) -> Performance | None:
    """None unless it has an optimum, and either replays its traces or has a correlated one that could be replayed."""
    if SOLVER.refusal(scenario) or not (replayed := _in_real_order(single(scenario))):
        return None
    name = "optimum" if tolerance is None and grid is None else f"optimum at {tolerance} on {grid}"
    return simulated_performance(replayed, solve(replayed, tolerance=tolerance, grid=grid), name)
