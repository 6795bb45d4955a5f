"""The baselines and other policies, scored side by side."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aoi_env import InputError, Policy, Scenario
from aoi_env.rollout.simulation import run_policy
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from baselines.rules.named import RULES, rule
from baselines.scoring import family_comparison as families
from baselines.scoring.long_run import score_quietly, scored
from baselines.scoring.reference import BestPair, Reference, reference_for
from baselines.scoring.scores import Method, Score
from baselines.solver.optimum import bucket_optimum


def _baselines(scenario: Scenario, reference: Reference) -> dict[str, tuple[Any, Method]]:
    known: dict[str, tuple[Any, Method]] = {}
    if reference.kind == "best-known":
        known["best-pair"] = BestPair(scenario.independent()), "solver"
    else:
        known |= {"optimum": (reference.policy, "solver"), "bucket-optimum": (bucket_optimum(scenario), "solver")}
    return known | {name: (rule(scenario, name), "simulation" if name == "spacing" else "formula") for name in RULES}


def _from_the_best(reference: Reference, scores: dict[str, Score]) -> tuple[Reference, dict[str, Score]]:
    """Without an optimum, the best known policy is the best of these very rows."""
    rivals = {
        name: each.gap
        for name, each in scores.items()
        if math.isfinite(each.gap) and not (each.over_budget or each.warning)
    }
    name = min(rivals, key=rivals.__getitem__)
    best = replace(
        reference,
        name=name,
        cost=reference.charged(scores[name].cost, scores[name].sampling_rate),
        error=scores[name].ci95,
    )
    return best, {
        key: replace(each, gap=best.charged(each.cost, each.sampling_rate) / best.cost - 1)
        for key, each in scores.items()
    }


def compare(
    scenario: ScenarioOrFamily, policies: dict[str, Policy], events: int, seed: int, age_limit: float | None = None
) -> tuple[Reference, Mapping[str, Score]]:
    """In replay every baseline is simulated, since no formula holds there. So are the shares above an age limit."""
    if isinstance(scenario, Family):
        return families.compare(scenario, policies, events, seed, age_limit)
    reference, scores = reference_for(scenario), {}
    for name, (policy, method) in _baselines(scenario, reference).items():
        found = policy.performance
        if scenario.replay:
            scores[name] = score_quietly(scenario, policy, events, seed, reference, age_limit)
            continue
        if age_limit is not None and math.isfinite(found.cost):
            measured = run_policy(scenario, policy, events, seed, age_limit=age_limit).performance
            found = replace(found, violation=measured.violation, violation_ci95=measured.violation_ci95)
        scores[name] = scored(found, reference, method)
    for name, policy in policies.items():
        try:
            scores[name] = score_quietly(scenario, policy, events, seed, reference, age_limit)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return _from_the_best(reference, scores) if reference.kind == "best-known" else (reference, scores)
