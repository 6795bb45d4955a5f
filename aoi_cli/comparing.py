"""`aoi solve` and `aoi compare`."""

import math
from dataclasses import asdict

import baselines
from agents.policies import shipped
from aoi_cli.inputs import open_scenario, open_users_policy
from aoi_cli.terminal import figure, note, percent, print_json, print_table, say, shares
from aoi_env import InputError, Policy, Scenario
from baselines.scoring import score_baselines, score_quietly, yardstick


def solve(
    source: str, tolerance: float | None, step: float | None, max_age: float | None, waits: int, cache: bool, json: bool
) -> None:
    if (step is None) != (max_age is None):
        raise InputError("--step and --max-age go together; give both, or neither to let the solver choose.")
    scenario = open_scenario(source)
    grid = None if step is None or max_age is None else baselines.Grid(step, max_age, waits)
    announce_solve(scenario)
    best = baselines.solve(scenario, tolerance=tolerance, grid=grid, cache=cache)
    if json:
        figures = {name: getattr(best, name) for name in ("cost", "age", "route_shares", "error", "seconds")}
        return print_json({"scenario": scenario.name} | figures)
    say(f"{scenario.name}: the optimum" + " of the independent model, which is no bound in replay" * scenario.replay)
    row = figure(best.cost, 6), f"{best.error:.2g}", figure(best.age), shares(best.route_shares), f"{best.seconds:.1f}"
    print_table(["cost", "error", "age", "route shares", "seconds"], [row], left=())


def announce_solve(scenario: Scenario) -> None:
    if len(scenario.routes) == 3:
        note("Three routes take a minute or two to solve; the solution is then cached.")


def describe_reference(kind: str, name: str) -> str:
    """What a gap is measured from, in words."""
    return {
        "optimum": "the optimum",
        "independent-optimum": "the optimum of the independent model, which is no bound in replay",
        "best-known": f"the best known policy, {name}",
    }[kind]


def compare(source: str, paths: list[str], events: int, seed: int, replay: bool, json: bool) -> None:
    scenario = open_scenario(source, replay)
    policies: dict[str, Policy] = {f"pretrained-{algo}": found for algo, found in shipped(scenario).items()}
    taken = {"optimum", "bucket-optimum", "best-pair", *baselines.RULES, *policies}
    policies |= {f"./{path}" if path in taken else path: open_users_policy(path, scenario) for path in paths}
    announce_solve(scenario)
    show_comparison(scenario, policies, events, seed, json)


def show_comparison(scenario: Scenario, policies: dict[str, Policy], events: int, seed: int, json: bool) -> None:
    against = yardstick(scenario)
    scores = score_baselines(scenario, against, events, seed)
    for name, policy in policies.items():
        try:
            scores[name] = score_quietly(scenario, policy, events, seed, against)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    for name, each in scores.items():
        if each.warning:
            note(f"warning: {name}: {each.warning}.")
    if json:
        reference = {"kind": against.kind, "name": against.name, "cost": against.cost}
        found = {name: asdict(each) for name, each in scores.items()}
        return print_json({"scenario": scenario.name, "reference": reference, "policies": found})
    say(f"{scenario.name}: cost per unit time")
    print_table(
        ["policy", "cost", "±95%", "gap", "age", "route shares", "from"],
        (
            [
                name,
                figure(each.cost),
                figure(each.ci95 or None, 2),
                percent(each.gap),
                figure(each.age, 4),
                shares(each.route_shares),
                each.method,
            ]
            for name, each in sorted(scores.items(), key=lambda item: (math.isnan(item[1].cost), item[1].cost))
        ),
        left=(0, 6),
    )
    say()
    say(f"Gaps are from {figure(against.cost)}: {describe_reference(against.kind, against.name)}.")
    for reason in dict.fromkeys(each.diverged for each in scores.values() if each.diverged):
        say(f"Infinite for {', '.join(name for name, each in scores.items() if each.diverged == reason)}: {reason}.")
