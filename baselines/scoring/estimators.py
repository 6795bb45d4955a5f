"""A scenario is scored in the long run, and a family up to a horizon. This is where the two part ways.

Both estimators run policies and agents, and `judge` those runs. What a run holds is each estimator's own affair.
"""

from typing import Any

from aoi_env import Family
from aoi_env.rollout.measuring.samples import AgeLimit
from aoi_env.scenarios.loading import FamilyLike, load_either
from baselines.rules.simulated import EVENTS
from baselines.scoring.finite_horizon import FiniteHorizon
from baselines.scoring.long_run import LongRun
from baselines.scoring.reference import Reference
from baselines.scoring.scores import Score

Estimator = LongRun | FiniteHorizon


def estimator_for(source: FamilyLike, reference: Reference | None = None, events: int = EVENTS) -> Estimator:
    """For one scenario, a `reference` that is at hand spares loading it again. Without one, baselines whose usual
    runs are too short to give a cost get these `events`."""
    scenario = load_either(source)
    return FiniteHorizon(scenario) if isinstance(scenario, Family) else LongRun(scenario, reference, events)


def reference_for(source: FamilyLike) -> Reference:
    return estimator_for(source).reference


def score_policy(estimator: Estimator, policy: Any, events: int, seed: int, age_limit: AgeLimit = None) -> Score:
    """For callers that show a score's `warning` themselves."""
    run: Any = estimator.run_policy(policy, events, seed, age_limit)
    return estimator.judge([run])[0]
