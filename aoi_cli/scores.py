"""Scores and their references, as tables and pages put them."""

import math
from collections.abc import Callable
from typing import Any

from agents.runs import StoredReference
from aoi_cli.terminal import figure, percent, shares
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines import Score
from baselines.scoring.estimators import estimator_for
from baselines.scoring.finite_horizon import INFORMED

_WIDE = 0.05  # A bracket wider than this says little about how near the optimum a policy is.
_IN_REPLAY = {"optimum": "solved as independent", "bucket-optimum": "solved as independent (buckets)"}
Columns = dict[str, Callable[[Any], str]]


def has_horizon(scenario: ScenarioOrFamily) -> bool:
    """Whether its scores are means over test networks, up to a horizon. Those are shown with further figures."""
    return math.isfinite(estimator_for(scenario).horizon)


def describe_reference(reference: StoredReference) -> str:
    """What a gap is measured from, in words."""
    words = {
        "optimum": "the optimum",
        "independent-optimum": "the optimum of the independent model, which is no bound in replay",
        "best-known": f"the best known policy, {reference.name}",
    }[reference.kind]
    if reference.lower_bound is None:
        return words
    width = reference.cost / reference.lower_bound - 1
    words += (
        f". The optimum lies between that and {figure(reference.lower_bound)}, a proved lower bound: {width:.1%} apart"
    )
    if width > _WIDE:
        words += ". This bracket is wide, so a small gap does not show that a policy is near the optimum"
    return words


def describe_gaps(scenario: ScenarioOrFamily, reference: StoredReference) -> str:
    if not has_horizon(scenario):
        return f"Gaps are from {figure(reference.cost)}: {describe_reference(reference)}."
    best = "optimum" if reference.kind == "optimum" else "best known policy"
    return (
        f"Figures are means over {len(scenario.tests)} test network(s), from a reset to time "
        f"{estimator_for(scenario).horizon:.4g}. Each gap is from that network's own {best}; "
        f"their mean cost is {figure(reference.cost)}."
    )


def row_name(name: str, scenario: ScenarioOrFamily) -> str:
    """In replay the solver's policies are just two more, and may well be beaten."""
    if name in INFORMED and has_horizon(scenario):
        return f"{name} (informed)"
    return _IN_REPLAY.get(name, name) if scenario.replay else name


def _violation(score: Score) -> str:
    share, spread = score.violation, score.violation_ci95
    return f"{100 * share:.3g} ± {100 * spread:.1g}%" if isinstance(share, float) and isinstance(spread, float) else "-"


def _sampling_rate(score: Score) -> str:
    rate = figure(score.sampling_rate, 4)
    return f"over: {rate}" if score.over_budget else rate


def score_columns(scenario: ScenarioOrFamily, reference: StoredReference, age_limit: float | None = None) -> Columns:
    """How each figure of a score is shown, by its heading. Only those that matter here have a column."""
    columns: Columns = {"cost": lambda score: figure(score.cost)}
    if has_horizon(scenario):
        columns["gap"] = lambda score: percent(score.gap)
        columns["±95%"] = lambda score: percent(score.gap_ci95 or None).lstrip("+")
        columns["worst"] = lambda score: percent(score.worst_gap)
        columns["on"] = lambda score: score.worst_network if score.worst_gap and score.worst_network else "-"
    else:
        columns["±95%"] = lambda score: figure(score.ci95 or None, 2)
        columns["gap"] = lambda score: percent(score.gap)
    if reference.lower_bound:
        columns["at most"] = lambda score: percent(score.gap_at_most)
    columns["age"] = lambda score: figure(score.age, 4)
    columns["peak"] = lambda score: figure(score.peak_age, 4)
    if scenario.max_sampling_rate:
        columns["rate"] = _sampling_rate
    if age_limit is not None:
        columns[f"age > {age_limit:g}"] = _violation
    columns["route shares (%)" if scenario.route_count > 3 else "route shares"] = lambda score: shares(
        score.route_shares
    )
    return columns
