"""A scenario is scored in the long run, and a family up to a horizon. This is where the two part ways.

Both estimators run policies and agents, and `judge` those runs. What a run holds is each estimator's own affair.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aoi_env import Family, InputError, Policy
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


def compare(
    scenario: FamilyLike, policies: Mapping[str, Policy], events: int, seed: int, age_limit: float | None = None
) -> tuple[Reference, dict[str, Score]]:
    """What the gaps are measured from, and the scores of the baselines and of these policies, by name."""
    estimator = estimator_for(scenario, events=events)
    scores = estimator.score_all_baselines(events, seed, age_limit)
    others = {name: policy for name, policy in policies.items() if name not in scores}
    runs: list[Any] = []
    for name, policy in others.items():
        try:
            runs.append(estimator.run_policy(policy, events, seed, age_limit))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    scores |= zip(others, estimator.judge(runs), strict=True)
    if not estimator.reference.is_provisional:
        return estimator.reference, scores
    best = estimator.reference.best_of(dict.fromkeys(scores) | others, scores)  # The best of these very rows.
    return best, {name: replace(row, **best.gaps(row)) for name, row in scores.items()}
