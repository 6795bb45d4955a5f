"""The baselines and other policies, scored side by side."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from aoi_env import InputError, Policy
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines.scoring.estimators import estimator_for
from baselines.scoring.reference import Reference
from baselines.scoring.scores import Score


def compare(
    scenario: ScenarioOrFamily, policies: Mapping[str, Policy], events: int, seed: int, age_limit: float | None = None
) -> tuple[Reference, dict[str, Score]]:
    """What the gaps are measured from, and the scores by name. A best known policy is the best of these very rows."""
    estimator = estimator_for(scenario, events=events)
    known = estimator.known_scores(events, seed, age_limit)
    to_run = estimator.baselines_to_run() | {name: policy for name, policy in policies.items() if name not in known}

    def runs() -> Iterator[Any]:
        for name, policy in to_run.items():
            try:
                yield estimator.run_policy(policy, events, seed, age_limit)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None

    simulated = dict(zip(to_run, estimator.judge(runs()), strict=True))
    scores, reference = known | simulated, estimator.reference
    if not reference.is_provisional:
        return reference, scores
    best = reference.best_of(dict.fromkeys(scores) | to_run, scores)
    return best, {name: replace(row, **best.gaps(row)) for name, row in scores.items()}
