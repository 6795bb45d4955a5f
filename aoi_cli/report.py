"""`aoi report`: one self-contained page, and the same figures as CSV."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, SymmetricalLogLocator

from agents.policies import load_policy
from aoi_cli.comparing import describe_reference
from aoi_cli.inputs import claim
from aoi_cli.maps import policy_figure
from aoi_cli.plots import COLOURS, label, render
from aoi_cli.sheets import FORMAT_VERSION, write_csv
from aoi_cli.summary import Method, gather
from aoi_cli.terminal import figure, note, percent, plain, print_json, print_table, progress_bar
from aoi_env import InputError, Scenario
from aoi_env.base.files import write_text
from baselines import rule, score
from baselines.scoring import Score, Yardstick, yardstick


def _embedded(picture: Figure) -> str:
    content = io.BytesIO()
    render(picture, content, dpi=90)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def curves_figure(methods: list[Method], against: Yardstick, timeout_gap: float) -> Figure:
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes = picture.subplots()
    for index, method in enumerate(methods):
        for run in method.runs:
            typical = run is method.typical
            axes.plot(
                [point.steps / 1e6 for point in run.curve],
                [point.gap for point in run.curve],
                ".-" if typical else "-",
                color=COLOURS[index % len(COLOURS)],
                alpha=1 if typical else 0.3,
                label=label(method.name[:40]) if typical else None,
            )
    names = {"optimum": "optimum", "independent-optimum": "independent optimum", "best-known": "best known"}
    axes.axhline(0, color="black", linewidth=1, label=names[against.kind])
    axes.axhline(timeout_gap, color="black", linewidth=1, linestyle="--", label="timeout rule")
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.7)
    axes.set_ylim(min(-0.003, 1.2 * min(p.gap for m in methods for run in m.runs for p in run.curve)), None)
    axes.set(xlabel="million env steps", ylabel="gap", xlim=(0, None))
    if axes.get_ylim()[1] < 1:
        axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=0.01, subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return picture


def _section(scenario: Scenario, methods: list[Method]) -> dict[str, Any]:
    against, timeout = yardstick(scenario), rule(scenario, "timeout")
    # No formula holds in replay, so there the rule is simulated.
    simple: Score | Any = score(scenario, timeout, against=against) if scenario.replay else timeout.performance
    timeout_gap = simple.cost / against.cost - 1
    policies = {against.name: against.policy} | {m.name: load_policy(m.typical.folder, scenario) for m in methods}
    shares = {against.name: getattr(against.policy, "performance", against.policy).route_shares}  # type: ignore[union-attr]
    shares["timeout"] = simple.route_shares
    shares |= {method.name: np.mean([each.route_shares for each in method.results], axis=0) for method in methods}
    return {
        "name": scenario.name + " (replay)" * scenario.replay,
        "reference": describe_reference(against.kind, against.name),
        "cost": against.cost,
        "timeout_gap": timeout_gap,
        "methods": [{"name": method.name} | method.statistics() for method in methods],
        "shares": {name: [float(share) for share in each if np.isfinite(share)] for name, each in shares.items()},
        "curves": _embedded(curves_figure(methods, against, timeout_gap)),
        "maps": _embedded(policy_figure(scenario, policies)),
        "commands": [method.typical.command for method in methods],
    }


def _run_rows(name: str, method: Method) -> list[dict[str, Any]]:
    return [
        {"scenario": name, "method": method.name, "seed": run.settings.seed}
        | result.model_dump(include={"cost", "gap", "ci95", "age", "diverged", "steps", "seconds"})
        | {"reference": result.reference.kind, "reference_cost": result.reference.cost}
        for run, result in zip(method.runs, method.results, strict=True)
    ]


def report(folders: list[Path], out: Path, overwrite: bool, json: bool) -> None:
    if out.suffix.lower() not in (".html", ".htm"):
        out /= "report.html"
    if out.parent.is_file():
        raise InputError(f"{out.parent}: this is a file; give a name that ends in .html, or a folder.")
    paths = [claim(path, overwrite) for path in (out, out.with_suffix(".csv"), out.with_name(f"{out.stem}-runs.csv"))]
    groups, left_out = gather(folders)
    for reason in left_out:
        note(f"warning: left out: {reason}")
    with progress_bar() as bar:
        sections = [_section(*group) for group in bar.track(groups, description="Solving and drawing")]
    summary = [
        {"scenario": section["name"], "method": method["name"]}
        | {key: value for key, value in method.items() if key != "name"}
        | {"timeout_gap": section["timeout_gap"]}
        for section in sections
        for method in section["methods"]
    ]
    runs = [
        row
        for s, (_, methods) in zip(sections, groups, strict=True)
        for m in methods
        for row in _run_rows(s["name"], m)
    ]
    pages = jinja2.Environment(loader=jinja2.PackageLoader("aoi_cli"), autoescape=True, finalize=plain)
    pages.filters |= {"percent": percent, "figure": figure}
    page = pages.get_template("report.html")
    write_text(out, page.render(sections=sections, left_out=len(left_out), colours=COLOURS, version=FORMAT_VERSION))
    write_csv(paths[1], summary)
    write_csv(paths[2], runs)
    note(f"Wrote {', '.join(map(str, paths))}")
    if json:
        return print_json({"summary": summary, "runs": runs})
    gaps = ("median_gap", "worst_gap", "timeout_gap")
    rows = (
        [row["scenario"], row["method"], str(row["seeds"]), *(percent(row[key]) for key in gaps)] for row in summary
    )
    print_table(["scenario", "method", "seeds", "median gap", "worst", "timeout rule"], rows, left=(0, 1))
