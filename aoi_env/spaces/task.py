"""The keywords that the single env and the vector env share, validated once."""

import math
from numbers import Real
from typing import Any

from aoi_env.base.errors import InputError, brief, choose
from aoi_env.scenarios.builtin import REFERENCE_RATES
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.scenarios.loading import FamilyLike, load_either, load_scenario
from aoi_env.scenarios.support import KNOWLEDGE
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.actions import ACTION_MODES, WaitBuckets, make_buckets
from aoi_env.spaces.knowledge import KNOWLEDGE_LEVELS
from aoi_env.spaces.observations import OBSERVATION_MODES, Observations

EPISODE_STEPS = 1000
RENDER_MODES = ["rgb_array", "human", "ansi"]


def built_in_rate(scenario: ScenarioOrFamily) -> float | None:
    return next((rate for name, rate in REFERENCE_RATES.items() if same_dynamics(load_scenario(name), scenario)), None)


class Task:
    """A scenario or a family, with its action, observation and reward modes."""

    def __init__(
        self,
        scenario: FamilyLike | None,
        actions: str = "pair",
        wait_buckets: WaitBuckets = None,
        observation: str = "raw",
        reward: str = "centered",
        reference_rate: float | None = None,
        registered_as: str | None = None,
        knowledge: str = "state",
    ) -> None:
        if scenario is None:
            raise InputError('scenario is missing; give a name such as "S3", a path, a dict or a Scenario.')
        if reference_rate is not None and not (isinstance(reference_rate, Real) and math.isfinite(reference_rate)):
            raise InputError(f"reference_rate is {brief(reference_rate)}; it must be a finite number or None.")
        self.scenario = load_either(scenario)
        self.routes, self.scale = self.scenario.route_count, time_scale(self.scenario)
        self.knowledge = choose("knowledge", knowledge, KNOWLEDGE_LEVELS)
        if knowledge == "belief" and not self.scenario.longest_memory:
            raise InputError(
                f'knowledge is "belief", which needs a route with a memory; {self.scenario.name} has none.'
            )
        if knowledge != "state":
            KNOWLEDGE.check(self.scenario)
        self.action_mode = choose("actions", actions, ACTION_MODES)
        mode = ACTION_MODES[actions]
        self.actions = mode(make_buckets(wait_buckets, self.scenario, mode.spaced), self.routes)
        observation = choose("observation", observation, OBSERVATION_MODES)
        self.observations = Observations(observation, self.scenario, self.scale, knowledge)
        self.is_centered = choose("reward", reward, ("centered", "cost")) == "centered"
        came_with_the_id = registered_as in REFERENCE_RATES and reference_rate == REFERENCE_RATES[registered_as]
        if came_with_the_id and scenario != registered_as:  # The user has put another scenario in the id's place.
            reference_rate = built_in_rate(self.scenario)
        self.reference_rate = math.nan if reference_rate is None else float(reference_rate)  # NaN: the running one.

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Earlier releases pickled two attributes under other names, and `Observations` in another form."""
        renamed = {"_centered": "is_centered", "_reference_rate": "reference_rate"}
        vars(self).update({renamed.get(name, name): value for name, value in attributes.items()})
        stored = self.observations
        if not hasattr(stored, "_columns"):
            self.observations = Observations(stored.mode, self.scenario, stored.scale, self.knowledge)

    def keywords(self) -> dict[str, Any]:
        """Those that make an env of these modes, ready for JSON. The default grid of buckets is given by its count."""
        buckets = self.actions.buckets.tolist()
        grid = make_buckets(max(len(buckets), 2), self.scenario, self.actions.spaced).tolist()
        return {
            "actions": self.action_mode,
            "wait_buckets": len(buckets) if buckets == grid else buckets,
            "observation": self.observations.mode,
            "knowledge": self.knowledge,
            "reward": "centered" if self.is_centered else "cost",
            "reference_rate": None if math.isnan(self.reference_rate) else self.reference_rate,
        }
