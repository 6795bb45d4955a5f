"""The performance of a baseline that has no formula."""

import math
from dataclasses import asdict, replace
from typing import Any

from aoi_env.rollout.calling.policy import Policy
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.scenario import Scenario
from baselines.cache import remembered

EVENTS = 2_000_000
_REPLAY_EVENTS = 500_000  # Whole passes leave little noise, and in replay every baseline is simulated.
_SEED = 2**40  # Apart from the seeds of users and of training.
UNSCORED = Performance(math.nan, math.nan, ())


def simulated_performance(scenario: Scenario, policy: Policy, name: str) -> Performance:
    """It is cached under `name`, which must tell this policy from all others."""
    events = _REPLAY_EVENTS if scenario.replay else EVENTS
    figures = remembered(scenario, name, lambda: asdict(run_policy(scenario, policy, events, _SEED).performance))
    return Performance(**figures | {"route_shares": tuple(figures["route_shares"])})


def with_more_events(scenario: Scenario, policy: Policy, figures: Performance, events: int) -> Performance:
    """A baseline's simulated `figures`, measured anew if the user asks for more events than they had."""
    if events <= EVENTS or figures.diverged:
        return figures
    return run_policy(scenario, policy, events, _SEED).performance


def scored(scenario: Scenario, rule: Any, name: str) -> Any:
    """The rule, with its simulated performance in this scenario."""
    return replace(rule, performance=simulated_performance(scenario, rule, name))
