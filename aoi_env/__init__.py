"""Age-of-Information control over several routes with preemption. Importing this registers the env ids."""

import gymnasium

from aoi_env.base.errors import InputError
from aoi_env.base.renames import keep_importable
from aoi_env.env import AoIEnv
from aoi_env.kernel.state import Event
from aoi_env.moved import OLD_NAMES
from aoi_env.rollout.adapters import Predictor, from_predict
from aoi_env.rollout.figures import Performance
from aoi_env.rollout.policy import Decisions, Policy
from aoi_env.rollout.simulation import simulate
from aoi_env.scenarios.builtin import BUILT_IN, REFERENCE_RATES
from aoi_env.scenarios.family import Family
from aoi_env.scenarios.loading import load_family, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.observations import States
from aoi_env.spaces.task import EPISODE_STEPS
from aoi_env.vector import AoIVectorEnv

__all__ = [
    "SCENARIOS",
    "AoIEnv",
    "AoIVectorEnv",
    "Decisions",
    "Event",
    "Family",
    "InputError",
    "Performance",
    "Policy",
    "Predictor",
    "Scenario",
    "States",
    "from_predict",
    "load_family",
    "load_scenario",
    "simulate",
]

SCENARIOS = tuple(BUILT_IN)


def _register(env_id: str, **kwargs: object) -> None:
    gymnasium.register(
        env_id,
        entry_point="aoi_env:AoIEnv",
        vector_entry_point="aoi_env:AoIVectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs=kwargs,
    )


keep_importable(OLD_NAMES)
_register("AoI-v0")
_register("AoI-Unknown-v0", scenario="Unknown")
for _name in SCENARIOS:
    _register(f"AoI-{_name}-v0", scenario=_name, reference_rate=REFERENCE_RATES.get(_name), registered_as=_name)
