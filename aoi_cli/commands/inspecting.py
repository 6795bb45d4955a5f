"""`aoi plot` and `aoi regret`."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from matplotlib.figure import Figure

from aoi_cli import arguments
from aoi_cli.commands.comparing import with_shipped
from aoi_cli.figures import maps, paths, plots
from aoi_cli.figures.styles import line_styles
from aoi_cli.inputs import claim_picture, open_either, open_policy, open_scenario
from aoi_cli.scores import describe_real_order, has_horizon, row_name
from aoi_cli.terminal import explain, note, percent, print_json, print_table, say
from aoi_env import Family, InputError, load_family
from aoi_env.base.errors import choose
from aoi_env.scenarios import unknown
from aoi_env.scenarios.loading import single
from baselines import FamilyScore, regret_map, rule, solve
from baselines.rules.named import TUNED_RULES
from baselines.rules.simulated import EVENTS
from baselines.scoring.estimators import compare, reference_for
from baselines.scoring.real_order import optimum_in_real_order
from baselines.scoring.regret import Loss
from baselines.support import SOLVER
from baselines.trained.shipped import PRETRAINED_ON_FAMILY

_KINDS = ("map", "path", "ages", "regret")
_AGENTS_OF_UNKNOWN = {f"pretrained-{algo}": f"{unknown.NAME}:{algo}" for algo in PRETRAINED_ON_FAMILY}


def _regret_over_time(family: Family, names: list[str], seed: int) -> Figure:
    policies = with_shipped(family, names)
    _, scores = compare(family, policies, EVENTS // 2, seed)
    # Elsewhere, the shipped agents of Unknown must not pass for those that were trained on this scenario.
    guests = {} if family.name == unknown.NAME else _AGENTS_OF_UNKNOWN
    curves = {}
    for name, score in scores.items():
        if isinstance(score, FamilyScore) and score.regret:
            curves[guests.get(name) or row_name(name, family)] = score.regret
        else:
            note(f"warning: {name} is not drawn, because {score.diverged or score.warning}.")
    return plots.regret_over_time_figure(family, curves, line_styles(curves))


def plot(args: arguments.Plot) -> None:
    either, names = open_either(args.scenario, args.replay), args.policy or []
    kind = choose("--kind", args.kind or ("regret" if has_horizon(either) else "map"), _KINDS)
    if args.charge is not None and kind != "map":
        raise InputError(f"--charge is for --kind map, and this is {kind}; leave it out.")
    out = claim_picture(args.out or Path(f"{kind}.png"), args.overwrite)
    if kind == "regret":
        plots.save(_regret_over_time(load_family(either), names, args.seed), out)
        explain(
            "The curves show what it costs to learn a network while sending on it, as docs/unknown.md describes. "
            "Informed policies are told the delay laws. For the states in which one policy loses, use `aoi regret`."
        )
        return say(f"Wrote {out}")
    scenario = single(either)
    if kind == "path" and names[1:]:
        note(f"warning: a path shows one policy, so only {names[-1]} is drawn.")
    policies = {row_name(name, scenario): open_policy(name, scenario, args.replay) for name in names}
    if not names:
        best = reference_for(scenario)
        rules = TUNED_RULES if kind == "ages" else ()
        policies = {row_name(best.name, scenario): best.policy} | {name: rule(scenario, name) for name in rules}
    if kind == "map":
        figure = maps.policy_figure(scenario, policies, args.charge)
    elif kind == "ages":
        figure = plots.ages_figure(scenario, policies, args.seed)
    else:
        name, policy = policies.popitem()
        figure = paths.path_figure(scenario, policy, name, args.seed)
    plots.save(figure, out)
    say(f"Wrote {out}")


def regret(args: arguments.Regret) -> None:
    if args.plot:
        claim_picture(args.plot, args.overwrite)
    stated = open_scenario(args.scenario)
    scenario = stated.independent() if stated.replay else stated
    SOLVER.check(scenario)
    policy = open_policy(args.policy, scenario)
    regrets = regret_map(solve(scenario), policy, args.events, args.seed)
    gap, worst = float(regrets.gaps.sum()), regrets.losses[:10]
    if scenario.max_sampling_rate:
        note("Under a budget, regrets charge every sample at the optimum's price. Budget left unused adds to the gap.")
    if real_order := optimum_in_real_order(stated):
        note(f"Regrets are with independent delays, and from their optimum. {describe_real_order(real_order)}")
    if args.plot:
        plots.save(maps.regret_figure(scenario, regrets, args.policy), args.plot)
        note(f"Wrote {args.plot}")
    if args.json:
        return print_json({"scenario": scenario.name, "gap": gap, "losses": [asdict(loss) for loss in worst]})

    def decision(wait: float, routes: tuple[int, ...]) -> str:
        return f"{wait:.3g} then {'+'.join(map(str, routes))}"

    explain(f"{scenario.name}: the states in which {args.policy} loses most of its gap of {percent(gap)}")
    columns: dict[str, Callable[[Loss], str]] = {
        "loses": lambda loss: f"{loss.gap:.3%}",
        "visits": lambda loss: f"{loss.visits:.1%}",
        "age": lambda loss: f"{loss.age:.3g}",
        "service ages": lambda loss: ", ".join("idle" if age is None else f"{age:.3g}" for age in loss.service_ages),
        "beliefs": lambda loss: ", ".join("-" if belief is None else f"{belief:.2f}" for belief in loss.beliefs),
        "charge": lambda loss: str(loss.charge),
        "it does": lambda loss: decision(loss.wait, loss.routes),
        "the best": lambda loss: decision(loss.best_wait, loss.best_routes),
    }
    if not scenario.longest_memory:
        del columns["beliefs"]
    if not scenario.battery:
        del columns["charge"]
    print_table(list(columns), ([show(loss) for show in columns.values()] for loss in worst), left=())
    say()
    explain(
        "Each row is a group of like states, with the percentage points of the gap that are lost there, and its share "
        'of the decisions. A service age of 0 is a packet that has just been sent. "0.5 then 1+2" waits for 0.5, and '
        "then sends on routes 1 and 2."
    )
    if scenario.longest_memory:
        explain("A belief is the chance of the route's second part.")
