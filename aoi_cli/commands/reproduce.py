"""`aoi reproduce`: the comparison in Atasayar, Li and Uysal, "Worse Routes, Fresher Information", recomputed."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_cli import arguments
from aoi_cli.figures.plots import own_style, save
from aoi_cli.figures.styles import COLOURS, line_styles
from aoi_cli.inputs import claim
from aoi_cli.sheets import write_csv
from aoi_cli.terminal import explain, figure, note, percent, print_json, print_table, say, track
from aoi_env import simulate
from baselines import Grid, rule, solve

Rows = list[dict[str, Any]]

SCENARIOS = ("S1", "S2", "S3", "S4", "S5")
# The paper's costs and ages, for S1 to S5. They are only ever shown.
PUBLISHED = {
    "optimum": ((2.456, 2.207, 1.300, 2.480, 4.106), (1.270, 1.421, 0.831, 1.525, 2.145)),
    "jsr": ((32.65, 4.966, 4.709, 4.966, 8.139), (32.59, 4.652, 4.652, 4.652, 6.759)),
    "uowv": ((4.964, 2.638, 1.878, 3.399, 6.279), (4.184, 1.624, 1.624, 1.624, 1.996)),
    "zw": ((131.5, 6.05, 5.6, 6.05, 8.75), (131.0, 5.5, 5.5, 5.5, 7.25)),
}
# Route 1's share, where the paper's text states it; its figure gives no numbers.
PUBLISHED_SHARES = {("S1", "optimum"): 1.0, ("S1", "jsr"): 0.0} | {(name, "jsr"): 1.0 for name in ("S2", "S3", "S4")}
PAPER_GRID, HALF_STEP, LONGER = Grid(0.1, 10, 60), Grid(0.05, 10, 60), Grid(0.1, 15, 60)
_FILES = ("comparison.csv", "grid-check.csv", "cost-and-age.png", "route-shares.png")


def _comparison(name: str) -> Rows:
    rows = []
    for policy, published in PUBLISHED.items():
        ours = solve(name) if policy == "optimum" else rule(name, policy).performance
        cost, age = (figures[SCENARIOS.index(name)] for figures in published)
        rows.append(
            {"scenario": name, "policy": policy, "cost": ours.cost, "published_cost": cost}
            | {"difference": ours.cost / cost - 1, "age": ours.age, "published_age": age}
            | {"route_1_share": ours.route_shares[0], "published_route_1_share": PUBLISHED_SHARES.get((name, policy))}
        )
    return rows


def _grid_check(name: str, events: int) -> dict[str, Any]:
    theirs = solve(name, grid=PAPER_GRID)
    simulated = simulate(name, theirs, events)
    return {
        "scenario": name,
        "optimum": solve(name).cost,
        "paper_grid": theirs.cost,
        "simulated": simulated.cost,
        "ci95": simulated.ci95,
        "half_step": solve(name, grid=HALF_STEP).cost / theirs.cost - 1,
        "longer_range": solve(name, grid=LONGER).cost / theirs.cost - 1,
    }


@own_style
def _cost_and_age(rows: Rows) -> Figure:
    picture = Figure(figsize=(10, 4), layout="constrained")
    for axes, key in zip(picture.subplots(1, 2), ("cost", "age"), strict=True):
        for index, (policy, style) in enumerate(line_styles(PUBLISHED).items()):
            chosen = [row for row in rows if row["policy"] == policy]
            places = np.arange(len(chosen)) + 0.2 * (index - 1.5)
            axes.bar(places, [row[key] for row in chosen], 0.19, color=style["color"], label=policy)
            published = [row[f"published_{key}"] for row in chosen]
            axes.plot(places, published, "kD", markersize=4, mfc="white", label="published" if index == 0 else None)
        axes.set(yscale="log", ylabel=f"average {key}", ylim=(0.5, 200))
        axes.set_xticks(range(len(SCENARIOS)), SCENARIOS)
        axes.legend()
    return picture


@own_style
def _route_shares(rows: Rows) -> Figure:
    picture = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, policy in zip(picture.subplots(1, 2, sharey=True), ("optimum", "jsr"), strict=True):
        chosen = [row for row in rows if row["policy"] == policy]
        first = np.array([row["route_1_share"] for row in chosen])
        axes.bar(SCENARIOS, first, color=COLOURS[0], label="route 1 (gamma)")
        axes.bar(SCENARIOS, 1 - first, bottom=first, color=COLOURS[1], label="route 2 (log-normal)")
        published = np.array([row["published_route_1_share"] for row in chosen], dtype=float)
        axes.plot(SCENARIOS, published, "kD", clip_on=False, label="route 1, where the paper states it")
        axes.set(title=policy, ylim=(0, 1.04))
    picture.axes[0].set_ylabel("share of transmissions")
    picture.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return picture


def _comparison_cells(row: dict[str, Any]) -> list[str]:
    costs = figure(row["cost"]), f"{row['published_cost']:g}", percent(row["difference"])
    return [row["scenario"], row["policy"], *costs, figure(row["age"], 4), f"{row['published_age']:g}"]


def _check_cells(check: dict[str, Any]) -> list[str]:
    costs = (figure(check[key]) for key in ("optimum", "paper_grid", "simulated"))
    changes = f"{check['half_step']:+.3%}", f"{check['longer_range']:+.4%}"
    return [check["scenario"], *costs, figure(check["ci95"], 2), *changes]


def reproduce(args: arguments.Reproduce) -> None:
    paths = [claim(args.out / name, args.overwrite) for name in _FILES]
    rows: Rows = []
    checks: Rows = []
    for name in track(SCENARIOS, "Solving and simulating"):
        rows += _comparison(name)
        checks.append(_grid_check(name, args.events))
    write_csv(paths[0], rows)
    write_csv(paths[1], checks)
    save(_cost_and_age(rows), paths[2])
    save(_route_shares(rows), paths[3])
    note(f"Wrote {', '.join(_FILES)} in {args.out}")
    if args.json:
        return print_json({"comparison": rows, "grid_check": checks})
    headings = ["scenario", "policy", "cost", "published", "difference", "age", "published"]
    print_table(headings, map(_comparison_cells, rows), left=(0, 1))
    say()
    explain(f"The paper's settings: step 0.1, largest age 10, 60 waits; {args.events:,} simulated events.")
    headings = ["scenario", "optimum", "on that grid", "simulated", "±95%", "step 0.05", "largest age 15"]
    print_table(headings, map(_check_cells, checks))
    say()
    explain("Published: simulation within 2%; at most 0.34% for half the step; under 0.01% for the larger range.")
