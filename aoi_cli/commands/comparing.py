"""`aoi solve` and `aoi compare`."""

import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from agents.runs import StoredReference
from aoi_cli import arguments
from aoi_cli.commands.policy_table import RULE, PolicyTable
from aoi_cli.inputs import (
    IDEALISED_RULES,
    POLICY_NAMES,
    claim,
    open_either,
    open_policy,
    open_scenario,
    open_users_policy,
    with_notes,
)
from aoi_cli.rules import rule_in_words, rule_numbers, spell_out
from aoi_cli.scores import (
    WORTH_SHOWING,
    cost_cell,
    describe_gaps,
    describe_real_order,
    half_width,
    has_horizon,
    legend,
    penalty_in_words,
    real_order_json,
    row_name,
    score_columns,
)
from aoi_cli.sheets import write_csv
from aoi_cli.terminal import explain, figure, note, percent, print_json, print_table, say, shares
from aoi_env import InputError, Policy, Scenario, load_family
from aoi_env.rollout.measuring.figures import MEANS
from aoi_env.rollout.measuring.samples import age_limits
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import single
from aoi_env.scenarios.support import Feature
from aoi_env.scenarios.timescale import start_bias
from baselines import Grid, Score, Solution, rule
from baselines import solve as solve_optimum
from baselines.rules.named import BEST_RULE, TUNED_RULES
from baselines.scoring import estimators
from baselines.scoring.finite_horizon import INFORMED, UNINFORMED
from baselines.scoring.long_run import LongRun
from baselines.scoring.preference import alike_routes
from baselines.scoring.real_order import optimum_in_real_order
from baselines.scoring.reference import AS_IDEALISED, Reference
from baselines.trained.shipped import shipped

_TABLE_EVENTS = 1_000_000


def _tell_of_alike_routes(scenario: ScenarioOrFamily) -> None:
    for routes in () if has_horizon(scenario) else alike_routes(single(scenario)):
        note(f"Routes {' and '.join(map(str, routes))} are equally good, so the split between them is arbitrary.")


def _write_table(best: Solution, path: Path) -> dict[str, float]:
    table = PolicyTable(best)
    write_csv(path, table.rows)
    found = estimators.score_policy(LongRun(best.scenario, Reference.of_optimum(best)), table, _TABLE_EVENTS, seed=0)
    cost = (
        f"{figure(found.cost)} ± {figure(found.ci95, 2)}, a gap of {percent(found.gap)} ± {half_width(found.gap_ci95)}"
    )
    doubt = found.diverged or found.warning
    note(f"Wrote {path}, with {len(table.rows):,} rows. To act on it, {RULE}.")
    note(f"warning: the table is no good policy: {doubt}." if doubt else f"As a policy, the table costs {cost}.")
    return {name: getattr(found, name) for name in ("cost", "ci95", "gap", "gap_ci95", "sampling_rate")}


def solve(args: arguments.Solve) -> None:
    if (args.step is None) != (args.max_age is None):
        raise InputError("--step and --max-age go together; give both, or neither to let the solver choose.")
    if args.table:
        claim(args.table, args.overwrite)
    scenario = open_scenario(args.scenario)
    grid = None if args.step is None or args.max_age is None else Grid(args.step, args.max_age, args.waits)
    best = solve_optimum(scenario, tolerance=args.tolerance, grid=grid, cache=args.cache)
    real_order = optimum_in_real_order(scenario, args.tolerance, grid)
    _tell_of_alike_routes(scenario)
    of_table = _write_table(best, args.table) if args.table else None
    if args.json:
        figures = {name: getattr(best, name) for name in ("cost", *MEANS, "route_shares", "error", "seconds", "price")}
        return print_json({"scenario": scenario.name} | figures | real_order_json(real_order) | {"table": of_table})
    model = " of independent delays, which is no bound in replay" if real_order else ""
    explain(f"{scenario.name}: the optimum{model}")
    row = {"cost": figure(best.cost, 6), "error": f"{best.error:.2g}"}
    if scenario.penalty:
        row["penalty"] = figure(best.penalty)
    row |= {"age": figure(best.age), "route shares": shares(best.route_shares), "seconds": f"{best.seconds:.1f}"}
    print_table(list(row), [list(row.values())], left=())
    if scenario.penalty:
        say()
        explain(f"{penalty_in_words(scenario.penalty)}.")
    if scenario.max_sampling_rate:
        say()
        verdict = f"binds: one more sample would be worth {best.price:.3g}" if best.price else "does not bind"
        explain(f"It takes {best.sampling_rate:.4g} samples per unit time. The budget {verdict}.")
    if real_order:
        say()
        explain(describe_real_order(real_order))
        say("For rules that are tuned on that order, run:")
        say(f"  aoi compare {args.scenario}{'' if scenario.replay else ' --replay'}")
    else:
        say()
        _show_in_short(scenario, Reference.of_optimum(best))


def _show_in_short(scenario: Scenario, optimum: Reference) -> None:
    thresholds = rule(scenario, "thresholds")
    figures = thresholds.performance
    if doubt := figures.diverged or figures.warning:
        return explain(f"No rule can stand for the optimum here. The threshold rule's cost is in doubt: {doubt}.")
    if optimum.is_near_zero or math.isnan((gaps := optimum.gaps(figures))["gap"]):
        merit = f"cost is {figure(figures.cost, 2)} ± {figure(figures.ci95, 2)}"
    else:
        merit = f"gap is {percent(gaps['gap'])} ± {half_width(gaps['gap_ci95'])}"
    spell_out(f"The optimum in short is this threshold rule, whose {merit}:", thresholds)


def compare(args: arguments.Compare) -> None:
    age_limits(args.age_limit)
    scenario = open_either(args.scenario, args.replay)
    idealised = [f"{BEST_RULE}-idealised"] if Feature.REAL_NETWORK in scenario.features else []
    policies = with_shipped(scenario, [*(args.policy or ()), *idealised], args.replay)
    show_comparison(scenario, policies, args.events, args.seed, args.json, args.age_limit)


def with_shipped(scenario: ScenarioOrFamily, paths: list[str], replay: bool = False) -> dict[str, Policy]:
    """The pretrained policies and the user's, by the names of their rows."""
    policies = {
        f"pretrained-{algo}": with_notes(f"pretrained-{algo}", policy) for algo, policy in shipped(scenario).items()
    }
    of_families = (*INFORMED, *UNINFORMED)
    for path in paths:
        if path in (*POLICY_NAMES, *of_families) and os.path.exists(path):  # A file wins, and gets a row of its own.
            policies[f"./{path}"] = open_users_policy(path, scenario, replay)
        elif path not in policies and not (has_horizon(scenario) and path in of_families):
            policies[path] = open_policy(path, scenario, replay)
    return policies


def _promises(scenario: ScenarioOrFamily, scores: dict[str, Score]) -> dict[str, dict[str, float]]:
    """For the rows of a real network that were made for the paper's model: what they cost in that model."""
    if Feature.REAL_NETWORK not in scenario.features:
        return {}
    names = (name for name in (*IDEALISED_RULES, AS_IDEALISED, "best-pair") if name in scores)
    policies: dict[str, Any] = {name: open_policy(name, scenario) for name in names}
    return {name: {"cost": each.performance.cost, "ci95": each.performance.ci95} for name, each in policies.items()}


def _show_promises(promises: dict[str, dict[str, float]], scores: dict[str, Score]) -> None:
    explain("What policies that were made for the paper's model promise there, and what they cost on this network:")
    rows = []
    for name, promise in promises.items():
        score, promised = scores[name], promise["cost"]
        change = f"{score.cost / promised - 1:+,.1%}" if math.isfinite(score.gap) and 0 < promised < math.inf else "-"
        rows.append([name, figure(promised), cost_cell(score), change])
    print_table(["policy", "promised", "here", "change"], rows)
    say()


def show_comparison(
    scenario: ScenarioOrFamily,
    policies: dict[str, Policy],
    events: int,
    seed: int,
    json: bool,
    age_limit: float | None = None,
) -> dict[str, Score]:
    reference, scores = estimators.compare(scenario, policies, events, seed, age_limit)
    stored = StoredReference.of(reference)
    _tell_of_alike_routes(scenario)
    for name, score in scores.items():
        if score.warning:
            note(f"warning: {name}: {score.warning}.")
    rules: dict[str, Policy] = (
        {} if has_horizon(scenario) else {name: rule(single(scenario), name) for name in TUNED_RULES}
    )
    rules |= policies
    promises = _promises(scenario, scores)
    if json:
        if stored.kind == "best-known" and not stored.lower_bound:
            note(describe_gaps(scenario, stored))
        rows_json = {name: asdict(score) | {"rule": rule_numbers(rules.get(name))} for name, score in scores.items()}
        for name, promise in promises.items():
            rows_json[name]["promised"] = promise
        content = {"scenario": scenario.name, "reference": stored.model_dump(), "policies": rows_json}
        print_json(content | real_order_json(optimum_in_real_order(scenario)))
        return scores
    say(f"{scenario.name}: cost per unit time")
    columns = score_columns(scenario, stored, age_limit, with_method=True)
    ranked = sorted(scores.items(), key=lambda item: (math.isnan(item[1].gap), item[1].gap))
    shown = {name: score for name, score in ranked if name in policies or not score.diverged}
    if not any(score.gap_ci95 >= WORTH_SHOWING for score in shown.values()):
        columns.pop("gap ±", None)  # The cost has its interval anyway, and without this the table fits in one part.
    rows = ([row_name(name, scenario), *(show(score) for show in columns.values())] for name, score in shown.items())
    print_table(["policy", *columns], rows, left=(0, 1 + list(columns).index("from")))
    say()
    explain(describe_gaps(scenario, stored))
    if has_horizon(scenario):
        explain("An informed policy is told each network's laws. `aoi plot` on a family draws regret against time.")
        if any(score.method == "simulation" and math.isfinite(score.cost) for score in scores.values()):
            bias = start_bias(load_family(scenario))
            explain(f"A gap from simulation is too low by about {bias:.1%}: an episode starts at age 0.")
    if reference.budget:
        explain(
            f"Budget: {reference.budget:g} samples per unit time. In a gap, each extra one costs {reference.price:.3g}."
        )
    if age_limit is not None:
        tuning = "Policies are tuned to the penalty." if scenario.penalty else "No policy here is tuned for them."
        explain(f"The peak age and the share of time above {age_limit:g} are measured. {tuning}")
    for reason in dict.fromkeys(score.diverged for score in scores.values() if score.diverged):
        explain(
            f"Infinite for {', '.join(name for name, score in scores.items() if score.diverged == reason)}: {reason}."
        )
    say()
    if promises:
        _show_promises(promises, scores)
    for sentence in legend(scenario, scores):
        explain(sentence)
    in_words = [name for name in rules if rule_in_words(rules[name]) and name not in promises]
    if tuned := [name for name in in_words if math.isfinite(scores[name].gap)]:
        # At the top of its interval, so that luck does not beat an exact cost.
        best = min(tuned, key=lambda name: scores[name].gap + scores[name].ci95 / reference.cost)
        say()
        view = ". Its age is the known age" if Feature.REAL_NETWORK in scenario.features else ""
        spell_out(f"The best tuned rule is {best}{view}:", rules[best])
    return scores
