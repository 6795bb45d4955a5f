"""The pretrained policies."""

from pathlib import Path

from aoi_env import SCENARIOS, load_scenario
from aoi_env.scenarios import unknown
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_problem
from aoi_env.scenarios.support import Feature
from baselines.trained.mlp import TrainedPolicy

PRETRAINED_ALGOS = ("ppo", "sac")
PRETRAINED_ON_FAMILY = ("ppo", "ppo-laws")
PRETRAINED_FOLDER = Path(__file__).parent / "policies"


def shipped(scenario: ScenarioOrFamily) -> dict[str, TrainedPolicy]:
    """The pretrained policies that fit a scenario, by algorithm. Those of Unknown fit every family of two routes."""
    if Feature.FAMILY in scenario.features:
        names, algos = [unknown.NAME] if scenario.route_count == 2 else [], PRETRAINED_ON_FAMILY
    else:
        names, algos = [name for name in SCENARIOS if same_problem(load_scenario(name), scenario)], PRETRAINED_ALGOS
    paths = {algo: PRETRAINED_FOLDER / f"{name}-{algo}.npz" for name in names for algo in algos}
    return {algo: TrainedPolicy.load(path).fitted_to(scenario, algo) for algo, path in paths.items() if path.exists()}
