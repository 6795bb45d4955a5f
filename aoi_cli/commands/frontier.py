"""`aoi frontier`."""

from itertools import cycle
from typing import Any

from matplotlib.figure import Figure

from aoi_cli import arguments
from aoi_cli.figures.plots import chart_style, label, plain_log_ticks, save, shortened
from aoi_cli.figures.styles import line_styles
from aoi_cli.inputs import claim_picture_and_data, open_policy, open_scenario
from aoi_cli.scores import penalty_in_words
from aoi_cli.sheets import FORMAT_VERSION, write_csv
from aoi_cli.terminal import explain, figure, note, print_json, print_table, track
from aoi_env import InputError, Scenario
from aoi_env.base.files import strict_json, write_text
from aoi_env.rollout.measuring.simulation import run_policy
from baselines import RULES
from baselines.rules.named import TUNED_RULES
from baselines.scoring.frontier import IN_REAL_ORDER, FrontierPoint, points_at, prices

_AT_ITS_COSTS = " (at the scenario's costs)"  # It tells a baseline's one point from its curve.
_MARKERS = "*DsP^v"
_LEAST_DRAWN = 1e-6  # Of the highest point. A deadline that is always met has no place on a logarithmic axis.


def _quantity(scenario: Scenario) -> str:
    return "penalty" if scenario.penalty else "age"


def _mark_label(name: str) -> str:
    return name.replace(" (", "\n(") if name.endswith(_AT_ITS_COSTS) else shortened(name)


def _cell(value: float, ci95: float) -> str:
    return f"{figure(value, 4)} ± {figure(ci95, 2)}" if ci95 else figure(value, 4)


@chart_style
def _draw(scenario: Scenario, curves: dict[str, list[FrontierPoint]], marks: list[FrontierPoint]) -> Figure:
    picture = Figure(figsize=(8, 4.4), layout="constrained")
    axes, highest = picture.subplots(), max(point.penalty for points in curves.values() for point in points)
    styles = line_styles([*curves, *(mark.policy.removesuffix(_AT_ITS_COSTS) for mark in marks)])

    def draw(points: list[FrontierPoint], **style: Any) -> None:
        rates, penalties, rate_widths, widths = (
            [getattr(point, name) for point in points]
            for name in ("sampling_rate", "penalty", "sampling_rate_ci95", "penalty_ci95")
        )
        axes.plot(rates, penalties, **style)
        axes.errorbar(rates, penalties, widths, rate_widths, "none", ecolor=style["color"], elinewidth=0.8)

    for index, (name, points) in enumerate(curves.items()):
        drawn = [point for point in points if point.penalty > _LEAST_DRAWN * highest]
        draw(drawn, marker=".", label=name, linewidth=1.2 if index else 3, **styles[name])
    for mark, marker in zip(marks, cycle(_MARKERS)):
        colour = styles[mark.policy.removesuffix(_AT_ITS_COSTS)]["color"]
        draw([mark], marker=marker, linestyle="none", color=colour, mec="white", ms=9, label=_mark_label(mark.policy))
    if scenario.max_sampling_rate:
        axes.axvline(scenario.max_sampling_rate, color="grey", linestyle=":", label="budget")
    average = scenario.penalty.in_words if scenario.penalty else "average age"
    axes.set(xscale="log", yscale="log", xlabel="samples per unit time", ylabel=average)
    axes.set_title(label(f"{scenario.name}: {_quantity(scenario)} against sampling rate, other costs aside"))
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture


def frontier(args: arguments.Frontier) -> None:
    paths = claim_picture_and_data(args.out, "frontier.png", args.scenario, args.overwrite)
    scenario, marks = open_scenario(args.scenario), []
    for name in args.policy or ():
        measured = run_policy(scenario, open_policy(name, scenario), args.events, args.seed).performance
        if measured.diverged or measured.warning:
            raise InputError(f"{name} has no point to draw, because {measured.diverged or measured.warning}.")
        mark = name + _AT_ITS_COSTS if name in ("optimum", *RULES) else name
        marks.append(FrontierPoint.of(mark, measured))
    curves: dict[str, list[FrontierPoint]] = {}
    for price in track(prices(scenario, args.points)[::-1], "Solving and tuning"):
        for point in points_at(scenario, price):
            curve = curves.setdefault(point.policy, [])
            if (point.sampling_rate, point.age) not in [(earlier.sampling_rate, earlier.age) for earlier in curve]:
                curve.append(point)
    if not curves:
        raise InputError(f"{scenario.name}: a pass of its traces takes too many decisions to simulate; set a part.")
    rows = [point._asdict() for points in [*curves.values(), marks] for point in points]
    content = {"scenario": scenario.name, "points": rows}
    save(_draw(scenario, curves, marks), paths[0])
    write_csv(paths[1], rows)
    write_text(paths[2], strict_json({"format_version": FORMAT_VERSION} | content) + "\n")
    note(f"Wrote {', '.join(map(str, paths))}")
    if args.json:
        return print_json(content)
    order = " in the real order" if scenario.replay else ""
    explain(f"{scenario.name}: {_quantity(scenario)} against sampling rate{order}, with all other costs set aside")
    listed = {next(iter(curves)), IN_REAL_ORDER, *(TUNED_RULES if scenario.replay or scenario.is_real_network else ())}
    shown = [point for name, points in curves.items() if name in listed for point in points] + marks
    table = (
        [point.policy, _cell(point.sampling_rate, point.sampling_rate_ci95), _cell(point.penalty, point.penalty_ci95)]
        for point in shown
    )
    print_table(["policy", "sampling rate", _quantity(scenario)], table)
    if scenario.penalty:
        explain(f"{penalty_in_words(scenario.penalty)}.")
    explain(f"{paths[1]} has the points of every curve. Simulated ones have 95% intervals, drawn as bars.")
