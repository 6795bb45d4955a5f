"""Scores and their references, as tables and pages put them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from agents.runs import StoredReference
from aoi_cli.terminal import figure, percent, shares
from aoi_env import Performance, Scenario, load_family
from aoi_env.rollout.measuring.figures import MEANS
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import single
from aoi_env.scenarios.penalty import Penalty
from aoi_env.scenarios.support import Feature
from aoi_env.scenarios.timescale import horizon_of
from baselines import Score
from baselines.rules.named import BASELINES, BEST_RULE
from baselines.scoring.finite_horizon import INFORMED
from baselines.scoring.real_order import optimum_in_real_order
from baselines.scoring.reference import AS_IDEALISED, AS_INDEPENDENT
from baselines.solver.plain_age import PLAIN_AGE_OPTIMUM
from baselines.support import LOWER_BOUND

_WIDE = 0.05  # A bracket wider than this says little about how near the optimum a policy is.
LEAST_SHOWN = 1e-4  # Gaps are shown to a hundredth of a percent.
WORTH_SHOWING = 0.005  # A narrow table leaves out a gap's half-width below this.
_IN_REPLAY = {"optimum": "solved as independent", "bucket-optimum": "solved as independent (buckets)"}
_SHORT_NAMES = {
    "bucket-optimum": "the best policy with the env's discrete waits",
    PLAIN_AGE_OPTIMUM: "the optimum if the age itself were the penalty, at the size that suits it best",
    AS_IDEALISED: "the solver's policy for the paper's model, which has neither ack nor replaced",
    f"{BEST_RULE}-idealised": f"{BEST_RULE}, as tuned for the paper's model",
    **{name: baseline.meaning for name, baseline in BASELINES.items() if baseline.meaning},
}
_METHODS = {
    "solver": "computed",
    "formula": "exact",
    "simulation": "total cost over total time",
    "regret": "a simulation that adds up what each decision loses against the optimum, which is less noisy",
}
Columns = dict[str, Callable[[Any], str]]


def has_horizon(scenario: ScenarioOrFamily) -> bool:
    """Whether its scores are means over test networks, up to a horizon. Those are shown with further figures."""
    return Feature.FAMILY in scenario.features


def describe_real_order(figures: Performance) -> str:
    """What the optimum of independent delays does in replay."""
    if math.isfinite(figures.cost):
        verdict = f"costs {figure(figures.cost)} ± {figure(figures.ci95, 2)}"
    else:
        verdict = "has an infinite cost" if figures.diverged else "has no known cost"
    reason = figures.diverged or figures.warning
    return f"In the real order of the log, that policy {verdict}{f': {reason}' if reason else ''}."


def real_order_json(figures: Performance | None) -> dict[str, Any]:
    keys = ("cost", "ci95", "age", "diverged", "warning")
    return {"real_order": {key: getattr(figures, key) for key in keys} if figures else None}


def _describe_bracket(scenario: Scenario, reference: StoredReference) -> str:
    if not reference.lower_bound:
        reason = LOWER_BOUND.refusal(scenario)
        doubt = "a far better policy may exist" if scenario.is_real_network else "a small gap may be far from optimal"
        return f"There is no lower bound, so {doubt}. {reason}" if reason else ""
    least = figure(reference.lower_bound)
    width = max(reference.cost / reference.lower_bound - 1, 0.0)  # Noise can put a simulated cost below a tight bound.
    if scenario.is_real_network:
        words = f"Even with instant acknowledgements, no policy costs less than {least}, the lower bound: "
    else:
        words = f"The optimum lies between that and {least}, a proved lower bound: "
    words += f"{width:.1%} apart."
    if scenario.replay:
        words += " The bound holds even for a sender that knows every delay in advance."
    if width > _WIDE:
        best = "the best possible" if scenario.is_real_network else "the optimum"
        words += f" This bracket is wide, so a small gap does not show that a policy is near {best}."
    return words


def _describe_reference(scenario: Scenario, reference: StoredReference) -> str:
    if reference.kind == "best-known":
        policy = f"the best known policy, {row_name(reference.name, scenario)}."
        return f"{policy} {_describe_bracket(scenario, reference)}".rstrip()
    if real_order := optimum_in_real_order(scenario):  # Earlier releases measured gaps from it in replay too.
        return f"the optimum of independent delays, which is no bound in replay. {describe_real_order(real_order)}"
    return "the best policy that sees only what the sender sees." if scenario.longest_memory else "the optimum."


def describe_gaps(scenario: ScenarioOrFamily, reference: StoredReference) -> str:
    if not has_horizon(scenario):
        return f"Gaps are from {figure(reference.cost)}: {_describe_reference(single(scenario), reference)}"
    best = "optimum" if reference.kind == "optimum" else "best known policy"
    return (
        f"Figures are means over {len(scenario.tests)} test network(s), from a reset to time "
        f"{horizon_of(load_family(scenario)):.4g}. Each gap is from that network's own {best}; "
        f"their mean cost is {figure(reference.cost)}."
    )


def row_name(name: str, scenario: ScenarioOrFamily) -> str:
    """In replay the solver's policies are just two more, and may well be beaten."""
    if name == AS_INDEPENDENT:
        return _IN_REPLAY["optimum"]
    if name in INFORMED and has_horizon(scenario):
        return f"{name} (informed)"
    return _IN_REPLAY.get(name, name) if scenario.replay else name


def half_width(share: float | None) -> str:
    """That of a gap, in percent. One that is too small to show is rounded up, so that it never reads as 0."""
    if not share or not math.isfinite(share):
        return "-"
    return f"{max(share, LEAST_SHOWN):.2%}" if share < 1 else f"{share:,.0%}"


def cost_cell(score: Any) -> str:
    """Of a `Score` or a stored one. Where the interval swamps the gap, only the top of that interval says anything."""
    has_no_gap = math.isfinite(score.cost) and math.isnan(score.gap)
    return f"< {score.cost + score.ci95:.2g}" if has_no_gap else figure(score.cost)


def _violation(score: Score) -> str:
    share, spread = score.violation, score.violation_ci95
    return f"{100 * share:.3g} ± {100 * spread:.1g}%" if isinstance(share, float) and isinstance(spread, float) else "-"


def _mean(name: str, score: Score) -> str:
    value = figure(getattr(score, name), 4)
    return f"over: {value}" if name == "sampling_rate" and score.over_budget else value


def penalty_in_words(penalty: Penalty) -> str:
    return f'"penalty" is the {penalty.in_words}'


def legend(scenario: ScenarioOrFamily, scores: Mapping[str, Score]) -> list[str]:
    """Sentences on those short names that the table has."""
    names = [f"{name}: {meaning}." for name, meaning in _SHORT_NAMES.items() if name in scores]
    if "jsr-cost" in scores:
        alone = "penalty" if scenario.penalty else "age"
        names.append(f"With -cost, rules are tuned to the whole cost, and not to the {alone} alone.")
    methods = {score.method for score in scores.values()}
    sources = [f"{method} ({meaning})" for method, meaning in _METHODS.items() if method in methods]
    columns = (
        'A column with "±" is the 95% uncertainty of the figure to its left. "peak" is the mean age just before a '
        'delivery, and "shares" are the routes\' shares of the packets.'
    )
    if Feature.REAL_NETWORK in scenario.features:
        columns += " All ages in the table are the receiver's true ones."
    if Feature.BATTERY in scenario.features:
        names.append("Of the rules, only thresholds looks at the battery's charge.")
    if scenario.penalty:
        columns += f" {penalty_in_words(scenario.penalty)}, and the rest of a cost is for the sends."
        if any(math.isinf(score.age) and math.isfinite(score.cost) for score in scores.values()):
            columns += " A policy's age can be infinite while its penalty is not, as when it waits for a lost packet."
    return [*filter(None, [" ".join(names)]), f'"from" tells where a cost comes from: {", ".join(sources)}. {columns}']


def score_columns(
    scenario: ScenarioOrFamily, reference: StoredReference, age_limit: float | None = None, with_method: bool = False
) -> Columns:
    """How each figure of a score is shown, by its heading. Only those that matter here have a column."""
    columns: Columns = {"cost": cost_cell}
    if has_horizon(scenario):
        columns["gap"] = lambda score: percent(score.gap)
        columns["±95%"] = lambda score: half_width(score.gap_ci95)
        columns["worst"] = lambda score: percent(score.worst_gap)
        columns["on"] = lambda score: score.worst_network if score.worst_gap and score.worst_network else "-"
    else:
        columns["±95%"] = lambda score: figure(score.ci95 or None, 2)
        columns["gap"] = lambda score: percent(score.gap)
        columns["gap ±"] = lambda score: half_width(score.gap_ci95)
    if reference.lower_bound:
        columns["at most"] = lambda score: percent(score.gap_at_most)
    if with_method:
        columns["from"] = lambda score: score.method
    has_battery = Feature.BATTERY in scenario.features
    matters = {"sampling_rate": scenario.max_sampling_rate or has_battery, "penalty": scenario.penalty}
    for name, mean in MEANS.items():
        if matters.get(name, True):
            columns[mean.heading] = partial(_mean, name)
    if age_limit is not None:
        columns[f"age > {age_limit:g}"] = _violation
    heading = "shares (%)" if scenario.route_count > 3 else "shares"
    columns[heading] = lambda score: shares(score.route_shares)
    return columns
