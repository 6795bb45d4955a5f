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
from agents.runs import StoredReference
from aoi_cli.figures.maps import policy_figure
from aoi_cli.figures.plots import COLOURS, label, path_figure, regret_over_time_figure, render
from aoi_cli.inputs import claim
from aoi_cli.report.overview import Gaps, overview, profile_figure
from aoi_cli.report.summary import Method, gather
from aoi_cli.scores import describe_gaps, row_name
from aoi_cli.sheets import FORMAT_VERSION, write_csv
from aoi_cli.terminal import figure, note, percent, plain, print_json, print_table, say, track
from aoi_env import Family, InputError, Policy, Scenario
from aoi_env.base.files import write_text
from aoi_env.rollout.policy import needs_knowledge
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines import rule, score
from baselines.rules.simulated import EVENTS
from baselines.scoring.family_comparison import compare
from baselines.scoring.reference import Reference, reference_for
from baselines.scoring.scores import Score


def _embedded(picture: Figure) -> str:
    content = io.BytesIO()
    render(picture, content, dpi=90)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def curves_figure(methods: list[Method], reference: Reference, timeout_gap: float) -> Figure:
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes = picture.subplots()
    for index, method in enumerate(methods):
        for rank, run in enumerate(method.runs):
            typical = rank == 0
            axes.plot(
                [point.steps / 1e6 for point in run.curve],
                [point.gap for point in run.curve],
                ".-" if typical else "-",
                color=COLOURS[index % len(COLOURS)],
                alpha=1 if typical else 0.3,
                label=label(method.name[:40]) if typical else None,
            )
    names = {"optimum": "optimum", "independent-optimum": "independent optimum", "best-known": "best known"}
    axes.axhline(0, color="black", linewidth=1, label=names[reference.kind])
    floor = reference.lower_bound / reference.cost - 1 if reference.lower_bound else 0.0
    if floor:
        axes.axhline(floor, color="black", linewidth=1, linestyle=":", label="lower bound")
    axes.axhline(timeout_gap, color="black", linewidth=1, linestyle="--", label="timeout rule")
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.7)
    axes.set_ylim(
        min([-0.003, 1.3 * floor, *(1.2 * p.gap for m in methods for run in m.runs for p in run.curve)]), None
    )
    axes.set(xlabel="million env steps", ylabel="gap", xlim=(0, None))
    if axes.get_ylim()[1] < 1:
        axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=0.01, subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return picture


def _mapped(scenario: Scenario, methods: list[Method]) -> dict[str, Policy]:
    """Each method's median policy. If its file is damaged, its score still counts, and the next one is drawn."""
    policies: dict[str, Policy] = {}
    for method in methods:
        for run in method.runs:
            try:
                policies.setdefault(method.name, load_policy(run.folder, scenario))
            except InputError as error:
                note(f"warning: not drawn: {error}")
    return policies


def _pictures(scenario: Scenario, policies: dict[str, Policy]) -> dict[str, Any]:
    """Maps show all the decision states of few routes. With many, or with knowledge, they would mislead."""
    if len(scenario.routes) <= 3 and not any(map(needs_knowledge, policies.values())):
        return {"maps": _embedded(policy_figure(scenario, policies))}
    return {"paths": [_embedded(path_figure(scenario, policy, name, 0)) for name, policy in policies.items()]}


def _of_scenario(scenario: Scenario, methods: list[Method], reference: Reference) -> tuple[float, Any, dict[str, Any]]:
    """The timeout rule's gap and figures, and the pictures."""
    timeout = rule(scenario, "timeout")
    # No formula holds in replay, so there the rule is simulated.
    simple: Score | Any = score(scenario, timeout, against=reference) if scenario.replay else timeout.performance
    policies = {row_name(reference.name, scenario): reference.policy} | _mapped(scenario, methods)
    return (
        reference.charged(simple.cost, simple.sampling_rate) / reference.cost - 1,
        simple,
        _pictures(scenario, policies),
    )


def _of_family(family: Family, methods: list[Method]) -> tuple[float, Any, dict[str, Any]]:
    scores = compare(family, {}, EVENTS // 4, 0)[1]
    curves: dict[str, Any] = {row_name(name, family): each.regret for name, each in scores.items()}
    for method in methods:
        ranked = sorted((entry.result for entry in method.entries), key=lambda result: result.gap)
        curves[method.name] = ranked[(len(ranked) - 1) // 2].regret
    picture = regret_over_time_figure(family, {name: curve for name, curve in curves.items() if curve})
    return scores["timeout"].gap, scores["timeout"], {"regret": _embedded(picture)}


def _section(scenario: ScenarioOrFamily, methods: list[Method], reference: Reference) -> dict[str, Any]:
    timeout_gap, simple, pictures = (
        _of_family(scenario, methods) if isinstance(scenario, Family) else _of_scenario(scenario, methods, reference)
    )
    shares: dict[str, Any] = {
        row_name(reference.name, scenario): reference.performance.route_shares,
        row_name("timeout", scenario): simple.route_shares,
    }
    shares |= {m.name: np.mean([entry.result.route_shares for entry in m.entries], axis=0) for m in methods}
    return pictures | {
        "name": scenario.name + " (replay)" * scenario.replay,
        "gaps": describe_gaps(scenario, StoredReference.of(reference)),
        "budget": reference.budget,
        "timeout_gap": timeout_gap,
        "methods": [{"name": method.name} | method.statistics() for method in methods],
        "shares": {name: [float(share) for share in each if np.isfinite(share)] for name, each in shares.items()},
        "curves": _embedded(curves_figure(methods, reference, timeout_gap)) if any(m.runs for m in methods) else "",
        "commands": [method.runs[0].command for method in methods if method.runs],
    }


def _run_rows(name: str, method: Method) -> list[dict[str, Any]]:
    return [
        {"scenario": name, "method": method.name, "seed": entry.seed}
        | entry.result.model_dump(include={"cost", "gap", "ci95", "age", "diverged", "steps", "seconds"})
        | {"reference": entry.result.reference.kind, "reference_cost": entry.result.reference.cost}
        | entry.result.model_dump(include={"gap_at_most", "sampling_rate", "over_budget", "peak_age", "worst_gap"})
        for entry in method.entries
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
    sections = []
    for scenario, methods in track(groups, "Solving and drawing"):
        reference = reference_for(scenario)
        if reference.kind == "best-known" and not isinstance(scenario, Family):
            methods[:] = [method.measured_from(reference) for method in methods]
        sections.append(_section(scenario, methods, reference))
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
    gaps: Gaps = {}
    for method in (method for _, methods in groups for method in methods):
        gaps.setdefault(method.name, []).append(method.gaps)
    overall = overview(gaps)
    pages = jinja2.Environment(loader=jinja2.PackageLoader("aoi_cli.report"), autoescape=True, finalize=plain)
    pages.filters |= {"percent": percent, "figure": figure}
    page = pages.get_template("report.html")
    content: dict[str, Any] = {"overview": overall, "profile": _embedded(profile_figure(gaps)), "sections": sections}
    content["bracketed"] = any(row["gap_at_most"] is not None for row in summary)
    write_text(out, page.render(content | {"left_out": len(left_out), "colours": COLOURS, "version": FORMAT_VERSION}))
    write_csv(paths[1], summary)
    write_csv(paths[2], runs)
    note(f"Wrote {', '.join(map(str, paths))}")
    if json:
        return print_json({"summary": summary, "runs": runs, "overview": overall})
    columns = ("median_gap", *["gap_at_most"] * content["bracketed"], "worst_gap", "timeout_gap")
    rows = (
        [row["scenario"], row["method"], str(row["seeds"]), *(percent(row[key]) for key in columns)] for row in summary
    )
    print_table(
        ["scenario", "method", "seeds", "median gap", *["at most"] * content["bracketed"], "worst", "timeout rule"],
        rows,
        left=(0, 1),
    )
    say()
    rows = (
        [row["method"], str(row["scenarios"]), *(percent(row[key]) for key in ("iqm_gap", "iqm_low", "iqm_high"))]
        for row in overall
    )
    print_table(["method", "scenarios", "interquartile mean gap", "95% from", "to"], rows)
