"""The informed baselines, the uninformed ones and other policies, side by side on a family."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_env import Family, InputError, simulate
from aoi_env.scenarios.timescale import horizon_of
from baselines.rules.adaptive import AdaptiveRule
from baselines.rules.named import rule
from baselines.rules.single_timeout import single_timeout_rule
from baselines.scoring.finite_horizon import Played, judge, run_policy
from baselines.scoring.reference import Reference, reference_for
from baselines.scoring.scores import FamilyScore

INFORMED = ("optimum", "best-known", "timeout")
UNINFORMED = ("single-timeout", "adaptive")


def uninformed(family: Family, name: str) -> Any:
    return AdaptiveRule() if name == "adaptive" else single_timeout_rule(family)


def compare(
    family: Family, policies: dict[str, Any], events: int, seed: int, age_limit: float | None = None
) -> tuple[Reference, dict[str, FamilyScore]]:
    """An informed policy has nothing to learn, so its long-run figures serve."""
    reference, plays = reference_for(family), dict[str, Played]()
    for name, policy in ({name: uninformed(family, name) for name in UNINFORMED} | policies).items():
        try:
            plays[name] = run_policy(family, family.tests, policy, events, seed, age_limit)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    optima, scores = judge(family.tests, horizon_of(family), plays)
    informed = {
        reference.kind: optima.steady(optima.performances, "solver" if reference.kind == "optimum" else "simulation"),
        "timeout": optima.steady([rule(each, "timeout").performance for each in family.tests], "formula"),
    }
    for name in informed if age_limit is not None else ():
        own = ((each, rule(each, name) if name == "timeout" else reference_for(each).policy) for each in family.tests)
        found = [simulate(*pair, events // len(family.tests) + 1, seed, age_limit=age_limit) for pair in own]
        shares, widths = np.array([(each.violation, each.violation_ci95) for each in found], dtype=float).T
        width = math.hypot(*widths) / len(found)
        informed[name] = replace(informed[name], violation=float(shares.mean()), violation_ci95=width)
    return reference, informed | scores
