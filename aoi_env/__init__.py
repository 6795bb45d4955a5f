"""Age-of-Information control over several routes with preemption. Importing this registers the env ids.

Every public name is here. The solver, the scores and training are loaded on first use, so the env starts without them.
"""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import gymnasium

from aoi_env.base.errors import InputError
from aoi_env.base.packages import import_ours
from aoi_env.base.renames import keep_importable
from aoi_env.env import AoIEnv
from aoi_env.kernel.state import Event
from aoi_env.moved import OLD_NAMES
from aoi_env.rollout.calling.adapters import Predictor, from_predict
from aoi_env.rollout.calling.converter import Converter
from aoi_env.rollout.calling.policy import Decisions, Policy
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.rollout.measuring.simulation import simulate
from aoi_env.scenarios.builtin import BUILT_IN, REFERENCE_RATES
from aoi_env.scenarios.family import Family
from aoi_env.scenarios.loading import load_family, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.states import States
from aoi_env.spaces.task import EPISODE_STEPS
from aoi_env.vector import AoIVectorEnv

if TYPE_CHECKING:
    from agents.callbacks import GapCallback as GapCallback
    from agents.policies import load_policy, pretrained
    from agents.results import save_result
    from agents.runs import load_run
    from agents.sb3.semi_markov import SemiMarkovBuffer as SemiMarkovBuffer
    from agents.settings import Settings
    from agents.training import train
    from agents.vec_env import SB3VecEnv as SB3VecEnv
    from aoi_cli.figures.any_agent import plot_policy, plot_regret
    from baselines import (
        RULES,
        FamilyScore,
        Grid,
        NotConverged,
        Score,
        Solution,
        TooLarge,
        bucket_optimum,
        evaluate,
        lower_bound,
        regret_map,
        rule,
        score,
        solve,
        true_values,
    )

__version__ = "0.2.0"

# The three names that need torch are left out, so that `from aoi_env import *` works without it.
__all__ = [
    "RULES",
    "SCENARIOS",
    "AoIEnv",
    "AoIVectorEnv",
    "Converter",
    "Decisions",
    "Event",
    "Family",
    "FamilyScore",
    "Grid",
    "InputError",
    "NotConverged",
    "Performance",
    "Policy",
    "Predictor",
    "Scenario",
    "Score",
    "Settings",
    "Solution",
    "States",
    "TooLarge",
    "bucket_optimum",
    "evaluate",
    "from_predict",
    "load_family",
    "load_policy",
    "load_run",
    "load_scenario",
    "lower_bound",
    "plot_policy",
    "plot_regret",
    "pretrained",
    "regret_map",
    "rule",
    "save_result",
    "score",
    "simulate",
    "solve",
    "train",
    "true_values",
]

_NEEDING_TORCH = {
    "GapCallback": "agents.callbacks",
    "SemiMarkovBuffer": "agents.sb3.semi_markov",
    "SB3VecEnv": "agents.vec_env",
}
_MODULES_BY_NAME = {
    "Settings": "agents.settings",
    "load_policy": "agents.policies",
    "load_run": "agents.runs",
    "plot_policy": "aoi_cli.figures.any_agent",
    "plot_regret": "aoi_cli.figures.any_agent",
    "pretrained": "agents.policies",
    "save_result": "agents.results",
    "train": "agents.training",
    **_NEEDING_TORCH,
}

if not TYPE_CHECKING:  # A type checker that saw these would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        if name not in __all__ and name not in _NEEDING_TORCH:
            raise AttributeError(f"module 'aoi_env' has no attribute {name!r}")
        if name in _NEEDING_TORCH:
            import_ours("agents.requirements").require("train", f"aoi_env.{name}")
        globals()[name] = getattr(import_ours(_MODULES_BY_NAME.get(name, "baselines")), name)
        return globals()[name]

    def __dir__() -> list[str]:
        """`help` reads every name that is listed, so those that would fail are not."""
        return sorted({*globals(), *__all__, *(_NEEDING_TORCH if find_spec("stable_baselines3") else ())})


SCENARIOS = tuple(BUILT_IN)


def _register(env_id: str, **kwargs: object) -> None:
    gymnasium.register(
        env_id,
        entry_point="aoi_env:AoIEnv",
        vector_entry_point="aoi_env:AoIVectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs=kwargs,
    )


keep_importable(__name__, OLD_NAMES)
_register("AoI-v0")
_register("AoI-Unknown-v0", scenario="Unknown")
for _name in SCENARIOS:
    _register(f"AoI-{_name}-v0", scenario=_name, reference_rate=REFERENCE_RATES.get(_name), registered_as=_name)
