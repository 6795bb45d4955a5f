"""`aoi plot` and `aoi regret`."""

from dataclasses import asdict
from pathlib import Path

from matplotlib.figure import Figure

from aoi_cli.commands.comparing import with_shipped
from aoi_cli.figures import maps, plots
from aoi_cli.inputs import claim_picture, open_either, open_policy, open_scenario
from aoi_cli.scores import describe_real_order, has_horizon, row_name
from aoi_cli.terminal import note, percent, print_json, print_table, say
from aoi_env import Family, load_family
from aoi_env.base.errors import choose
from aoi_env.scenarios.loading import single
from baselines import FamilyScore, regret_map, rule, solve
from baselines.rules.simulated import EVENTS
from baselines.scoring.comparison import compare
from baselines.scoring.estimators import reference_for
from baselines.scoring.finite_horizon import INFORMED, UNINFORMED
from baselines.scoring.real_order import optimum_in_real_order
from baselines.trained.shipped import PRETRAINED_ON_FAMILY

_ALWAYS = (*INFORMED, *UNINFORMED, *(f"pretrained-{algo}" for algo in PRETRAINED_ON_FAMILY))  # Drawn for any family.


def _regret_over_time(family: Family, names: list[str], seed: int) -> Figure:
    policies = with_shipped(family, [name for name in names if name not in _ALWAYS])
    _, scores = compare(family, policies, EVENTS // 2, seed)
    curves = {}
    for name, score in scores.items():
        if isinstance(score, FamilyScore) and score.regret:
            curves[row_name(name, family)] = score.regret
        else:
            note(f"warning: {name} is not drawn, because {score.diverged or score.warning}.")
    return plots.regret_over_time_figure(family, curves)


def plot(
    source: str, kind: str | None, names: list[str], out: Path | None, seed: int, replay: bool, overwrite: bool
) -> None:
    either = open_either(source, replay)
    kind = choose("--kind", kind or ("regret" if has_horizon(either) else "map"), ("map", "path", "ages", "regret"))
    out = claim_picture(out or Path(f"{kind}.png"), overwrite)
    if kind == "regret":
        plots.save(_regret_over_time(load_family(either), names, seed), out)
        return say(f"Wrote {out}")
    scenario = single(either)
    if kind == "path" and names[1:]:
        note(f"warning: a path shows one policy, so only {names[-1]} is drawn.")
    policies = {row_name(name, scenario): open_policy(name, scenario, replay) for name in names}
    if not names:
        best = reference_for(scenario)
        rules = ("timeout", "spacing") if kind == "ages" else ()
        policies = {row_name(best.name, scenario): best.policy} | {name: rule(scenario, name) for name in rules}
    if kind == "map":
        figure = maps.policy_figure(scenario, policies)
    elif kind == "ages":
        figure = plots.ages_figure(scenario, policies, seed)
    else:
        name, policy = policies.popitem()
        figure = plots.path_figure(scenario, policy, name, seed)
    plots.save(figure, out)
    say(f"Wrote {out}")


def regret(source: str, name: str, picture: Path | None, events: int, seed: int, overwrite: bool, json: bool) -> None:
    if picture:
        claim_picture(picture, overwrite)
    stated = open_scenario(source)
    scenario = stated.independent()
    policy = open_policy(name, scenario)
    regrets = regret_map(solve(scenario), policy, events, seed)
    gap, worst = float(regrets.gaps.sum()), regrets.losses[:10]
    if scenario.max_sampling_rate:
        note("Under a budget, regrets charge every sample at the optimum's price. Budget left unused adds to the gap.")
    if real_order := optimum_in_real_order(stated):
        note(f"Regrets are with independent delays, and from their optimum. {describe_real_order(real_order)}")
    if picture:
        plots.save(maps.regret_figure(scenario, regrets, name), picture)
        note(f"Wrote {picture}")
    if json:
        return print_json({"scenario": scenario.name, "gap": gap, "losses": [asdict(loss) for loss in worst]})

    def decision(wait: float, routes: tuple[int, ...]) -> str:
        return f"{wait:.3g} then {'+'.join(map(str, routes))}"

    say(f"{scenario.name}: the states in which {name} loses most of its gap of {percent(gap)}")
    print_table(
        ["loses", "visits", "age", "service ages", "its wait, routes", "best wait, routes"],
        (
            [
                f"{loss.gap:.3%}",
                f"{loss.visits:.1%}",
                f"{loss.age:.3g}",
                ", ".join("idle" if age is None else f"{age:.3g}" for age in loss.service_ages),
                decision(loss.wait, loss.routes),
                decision(loss.best_wait, loss.best_routes),
            ]
            for loss in worst
        ),
        left=(),
    )
