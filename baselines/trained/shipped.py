"""The pretrained policies."""

from pathlib import Path

from aoi_env import SCENARIOS, Scenario, load_scenario
from aoi_env.scenarios.identity import same_problem
from baselines.trained.perceptron import PerceptronPolicy

PRETRAINED_ALGOS = ("ppo", "sac")
PRETRAINED_FOLDER = Path(__file__).parent / "policies"


def shipped(scenario: Scenario) -> dict[str, PerceptronPolicy]:
    """The pretrained policies that fit a scenario, by algorithm."""
    names = [name for name in SCENARIOS if same_problem(load_scenario(name), scenario)]
    paths = {algo: PRETRAINED_FOLDER / f"{name}-{algo}.npz" for name in names for algo in PRETRAINED_ALGOS}
    return {algo: PerceptronPolicy.load(path) for algo, path in paths.items() if path.exists()}
