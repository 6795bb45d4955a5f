"""The six baselines, by name."""

from functools import lru_cache
from typing import Protocol

from aoi_env.base.errors import choose
from aoi_env.policies.measuring import Performance
from aoi_env.policies.policy import Decisions
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.observations import States
from baselines.renewal import waiting_rule
from baselines.timeout import best_timeout_rule

RULES = ("timeout", "jsr", "jsr-cost", "uowv", "uowv-cost", "zw")


class Rule(Protocol):
    """A policy that knows its exact performance."""

    @property
    def performance(self) -> Performance: ...

    def __call__(self, states: States, /) -> Decisions: ...


def rule(scenario: ScenarioLike, name: str) -> Rule:
    """The baseline `name`, one of RULES, tuned to the scenario. Its formulas assume independent delays."""
    return _tuned(load_scenario(scenario).independent(), choose("name", name, RULES))


@lru_cache(maxsize=256)
def _tuned(scenario: Scenario, name: str) -> Rule:
    if name == "timeout":
        return best_timeout_rule(scenario)
    return waiting_rule(scenario, replicate="uowv" in name, waits=name != "zw", count_costs=name.endswith("-cost"))
