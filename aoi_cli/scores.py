"""Scores and their references, as tables and pages put them."""

from collections.abc import Callable
from typing import Any

from agents.runs import StoredReference
from aoi_cli.terminal import figure, percent, shares
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.timescale import horizon_of
from baselines import Score
from baselines.scoring.family_comparison import INFORMED

_WIDE = 0.05
Columns = dict[str, Callable[[Any], str]]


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
    return words + ". This bracket is wide, so a small gap does not show that a policy is near the optimum" * (
        width > _WIDE
    )


def describe_gaps(scenario: ScenarioOrFamily, reference: StoredReference) -> str:
    if not isinstance(scenario, Family):
        return f"Gaps are from {figure(reference.cost)}: {describe_reference(reference)}."
    best = "optimum" if reference.kind == "optimum" else "best known policy"
    return (
        f"Figures are means over {len(scenario.tests)} test network(s), from a reset to time "
        f"{horizon_of(scenario):.4g}. Each gap is from that network's own {best}; "
        f"their mean cost is {figure(reference.cost)}."
    )


def row_name(name: str, scenario: ScenarioOrFamily) -> str:
    """In replay the solver's policies are just two more, and may well be beaten."""
    if isinstance(scenario, Family) and name in INFORMED:
        return f"{name} (informed)"
    if not (scenario.replay and name in ("optimum", "bucket-optimum")):
        return name
    return "solved as independent" + " (buckets)" * (name != "optimum")


def _violation(found: Score) -> str:
    share, spread = found.violation, found.violation_ci95
    return f"{100 * share:.3g} ± {100 * spread:.1g}%" if isinstance(share, float) and isinstance(spread, float) else "-"


def score_columns(scenario: ScenarioOrFamily, reference: StoredReference, age_limit: float | None = None) -> Columns:
    """How each figure of a score is shown, by its heading. Only those that matter here have a column."""
    columns: Columns = {
        "cost": lambda each: figure(each.cost),
        "±95%": lambda each: figure(each.ci95 or None, 2),
        "gap": lambda each: percent(each.gap),
    }
    if isinstance(scenario, Family):
        del columns["±95%"]
        columns["±95%"] = lambda each: percent(each.gap_ci95 or None).lstrip("+")
        columns["worst"] = lambda each: percent(each.worst_gap)
        columns["on"] = lambda each: each.worst_network if each.worst_gap and each.worst_network else "-"
    if reference.lower_bound:
        columns["at most"] = lambda each: percent(each.gap_at_most)
    columns |= {"age": lambda each: figure(each.age, 4), "peak": lambda each: figure(each.peak_age, 4)}
    if scenario.max_sampling_rate:
        columns["rate"] = lambda each: "over: " * each.over_budget + figure(each.sampling_rate, 4)
    if age_limit is not None:
        columns[f"age > {age_limit:g}"] = _violation
    return columns | {"route shares" + " (%)" * (scenario.route_count > 3): lambda each: shares(each.route_shares)}
