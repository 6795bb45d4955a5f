"""The performance of a baseline that has no formula."""

from dataclasses import asdict

from aoi_env.rollout.measuring import Performance
from aoi_env.rollout.policy import Policy
from aoi_env.rollout.simulation import run_policy
from aoi_env.scenarios.scenario import Scenario
from baselines.cache import remembered

EVENTS = 2_000_000
_SEED = 2**40  # Apart from the seeds of users and of training.


def simulated_performance(scenario: Scenario, policy: Policy, name: str) -> Performance:
    """It is cached under `name`, which must tell this policy from all others."""
    found = remembered(scenario, name, lambda: asdict(run_policy(scenario, policy, EVENTS, _SEED).performance))
    return Performance(**found | {"route_shares": tuple(found["route_shares"])})
