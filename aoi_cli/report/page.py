"""`aoi report`: one self-contained page, the same figures as CSV, and if asked a LaTeX table and PDFs."""

import base64
import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from agents.policies import load_policy
from agents.results import load_decisions
from agents.runs import DECISIONS, StoredReference
from agents.sweep.naming import file_name
from aoi_cli import arguments
from aoi_cli.figures.maps import MAX_PANEL_ROUTES, Drawn, policy_figure
from aoi_cli.figures.paths import path_figure
from aoi_cli.figures.plots import fit_to_width, regret_over_time_figure, render, save
from aoi_cli.figures.styles import COLOURS, Styles, line_styles
from aoi_cli.inputs import claim
from aoi_cli.report.curves import curve_rows, curves_figure
from aoi_cli.report.entries import Entry
from aoi_cli.report.latex import latex_table
from aoi_cli.report.overview import marks, overview, profile_figure
from aoi_cli.report.remarks import cautions, on_references, set_ups
from aoi_cli.report.summary import Method, gather
from aoi_cli.scores import WORTH_SHOWING, describe_gaps, half_width, has_horizon, row_name
from aoi_cli.sheets import FORMAT_VERSION, write_csv
from aoi_cli.terminal import explain, figure, note, percent, plain, print_json, print_table, say, track
from aoi_env import Family, InputError, Performance, Scenario, load_family
from aoi_env.base.files import write_text
from aoi_env.rollout.calling.policy import bind
from aoi_env.rollout.measuring.figures import MEANS
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import single
from baselines import rule
from baselines.rules.simulated import EVENTS
from baselines.scoring.estimators import compare, reference_for
from baselines.scoring.finite_horizon import INFORMED, UNINFORMED
from baselines.scoring.reference import Reference, best_rule

_RELEASED_COLUMNS = (  # Of the runs' CSV, in the order that they keep. New figures follow them.
    *("cost", "gap", "ci95", "age", "diverged", "steps", "seconds", "reference", "reference_cost", "gap_at_most"),
    *("sampling_rate", "over_budget", "peak_age", "worst_gap", "gap_ci95", "scored_steps", "scored_copies"),
)
_PROFILE = "profile.pdf"
_TEMPLATES = Path(__file__).with_name("templates")


def _embedded(picture: Figure) -> str:
    content = io.BytesIO()
    render(picture, content, dpi=90)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _mapped(scenario: Scenario, methods: list[Method]) -> dict[str, Drawn]:
    """Each method's median policy. If its file is damaged, its score still counts, and the next one is drawn."""
    policies: dict[str, Drawn] = {}
    for method in methods:
        for entry in method.from_the_median:
            try:
                if entry.run:
                    policies.setdefault(method.name, load_policy(entry.run.folder, scenario))
                elif entry.folder and (entry.folder / DECISIONS).exists():
                    policies.setdefault(method.name, load_decisions(entry.folder, scenario))
            except InputError as error:
                note(f"warning: not drawn: {error}")
    return policies


def _pictures(scenario: Scenario, drawn: dict[str, Drawn]) -> dict[str, Figure]:
    """Maps show all the decision states of few routes. With many, or with knowledge, they would mislead."""
    policies = {name: each for name, each in drawn.items() if not isinstance(each, tuple)}
    actors = [bind(policy, scenario, 1) for policy in policies.values()]
    has_few_routes = scenario.route_count <= MAX_PANEL_ROUTES
    if has_few_routes and not any(actor.knowledge or actor.needs_belief for actor in actors):
        return {"maps": policy_figure(scenario, drawn)}
    pictures = {f"path-{n}": path_figure(scenario, policies[name], name, 0) for n, name in enumerate(policies, 1)}
    kept = {name: each for name, each in drawn.items() if name not in policies}  # These can give no path.
    return pictures | ({"maps": policy_figure(scenario, kept)} if kept and has_few_routes else {})


def _regret_figure(family: Family, methods: list[Method], baselines: dict[str, Any], styles: Styles) -> Figure:
    curves = {row_name(name, family): score.regret for name, score in baselines.items()}
    curves |= {method.name: method.from_the_median[0].result.regret for method in methods}
    return regret_over_time_figure(family, {name: curve for name, curve in curves.items() if curve}, styles)


def _section(scenario: ScenarioOrFamily, methods: list[Method], reference: Reference, styles: Styles) -> dict[str, Any]:
    """One scenario's part of the report. Its `rows` are those of the CSV, and its `pictures` are named as the PDFs."""
    reference_name = row_name(reference.name, scenario)
    best: Performance
    if has_horizon(scenario):
        _, scores = compare(scenario, {}, EVENTS // 4, 0)
        rule_name, best = row_name("timeout", scenario), scores["timeout"]  # The best rule that a family has.
        gaps = timeout_gaps = asdict(best)
        pictures = {"regret": _regret_figure(load_family(scenario), methods, scores, styles)}
    else:
        network = single(scenario)
        rule_name = best_rule(network, reference)
        best, timeout = (rule(network, name).performance for name in (rule_name, "timeout"))
        gaps, timeout_gaps = reference.gaps(best), reference.gaps(timeout)
        pictures = _pictures(network, {reference_name: reference.policy} | _mapped(network, methods))
    if with_curves := [method for method in methods if method.has_curve]:
        pictures["curves"] = curves_figure(with_curves, styles, reference, rule_name, gaps["gap"])
    shares: dict[str, Any] = {reference_name: reference.performance.route_shares, rule_name: best.route_shares}
    for method in methods:
        of_runs = [entry.result.route_shares for entry in method.entries]
        complete = [each for each in of_runs if len(each) == scenario.route_count]
        shares[method.name] = np.mean(complete, axis=0) if complete else ()
    commands = (next(filter(None, (entry.command for entry in m.from_the_median)), None) for m in methods)
    rules = {"timeout_gap": timeout_gaps["gap"], "best_rule": rule_name, "best_rule_gap": gaps["gap"]}
    *of_methods, rule_mark = marks([*((m.gaps, m.gap_ci95) for m in methods), ([gaps["gap"]], gaps["gap_ci95"])])
    more_columns = ({"best_rule_gap_ci95": gaps["gap_ci95"], "mark": mark} for mark in of_methods)
    return {
        "name": methods[0].scenario_name,
        "reference": reference,
        "gaps": describe_gaps(scenario, StoredReference.of(reference)),
        "rows": [method.row(rules) | more for method, more in zip(methods, more_columns, strict=True)],
        "rule_mark": rule_mark,
        "shares": {name: [float(share) for share in row if np.isfinite(share)] for name, row in shares.items()},
        "pictures": pictures,
        "commands": [*filter(None, commands)],
    }


def _run_row(scenario_name: str, entry: Entry) -> dict[str, Any]:
    reference = entry.result.reference
    figures = entry.result.model_dump() | {"reference": reference.kind, "reference_cost": reference.cost}
    names = {"scenario": scenario_name, "method": entry.method, "seed": entry.seed}
    columns = {name: figures[name] for name in (*_RELEASED_COLUMNS, *MEANS)}
    return names | columns | entry.set_up_columns()


def _print_tables(summary: list[dict[str, Any]], overall: list[dict[str, Any]], is_bracketed: bool) -> None:
    """Seeds that diverged or broke a budget get a column wherever there are any."""
    failures = {
        heading: key
        for heading, key in (("diverged", "diverged"), ("over budget", "over_budget"))
        if any(row[key] for row in overall)
    }

    def print_rows(rows: list[dict[str, Any]], columns: dict[str, str], left: tuple[int, ...], keys: int) -> None:
        def cell(key: str, value: Any) -> str:
            if key.endswith("gap_ci95"):
                return half_width(value)
            return str(value) if isinstance(value, str | int) else percent(value)

        print_table(list(columns), ([cell(key, row[key]) for key in columns.values()] for row in rows), left, keys=keys)

    columns = {"scenario": "scenario", "method": "method", "seeds": "seeds"} | failures
    columns |= {"median gap": "median_gap", "score ±": "gap_ci95"}
    if is_bracketed:
        columns["at most"] = "gap_at_most"
    columns |= {"worst": "worst_gap", "best rule": "best_rule", "its gap": "best_rule_gap"}
    if any(row["best_rule_gap_ci95"] >= WORTH_SHOWING for row in summary):
        columns["its ±"] = "best_rule_gap_ci95"
    print_rows(summary, columns, left=(0, 1, list(columns).index("best rule")), keys=2)
    say()
    gaps = {"interquartile mean gap": "iqm_gap", "95% low": "iqm_low", "95% high": "iqm_high"}
    columns = {"method": "method", "scenarios": "scenarios", "runs": "runs"} | failures | gaps
    print_rows(overall, columns, left=(0,), keys=1)


def _figure_files(folder: Path, profile: Figure, sections: list[dict[str, Any]]) -> dict[Path, Figure]:
    files, stems = {folder / _PROFILE: profile}, set()
    for number, section in enumerate(sections, 1):
        stem = file_name(section["name"], "scenario")
        while stem.lower() in stems:  # Different names may be alike without their signs, or their case.
            stem += f"-{number}"
        stems.add(stem.lower())
        files |= {folder / f"{stem}-{kind}.pdf": picture for kind, picture in section["pictures"].items()}
    return files


def report(args: arguments.Report) -> None:
    with_references = args.references or bool(args.reference)
    if args.width and not args.figures:
        raise InputError("--width is for the files of --figures; give that too, with a folder.")
    folders = args.folders or ([] if with_references and not Path("runs").exists() else [Path("runs")])
    out = args.out if args.out.suffix.lower() in (".html", ".htm") else args.out / "report.html"
    if out.parent.is_file():
        raise InputError(f"{out.parent}: this is a file; give a name that ends in .html, or a folder.")
    groups, left_out = gather(folders, with_references, args.rename or (), args.reference or ())
    endings = ["", "-runs"] + ["-curves"] * any(method.has_curve for _, methods in groups for method in methods)
    sheets = [out.with_name(f"{out.stem}{ending}.csv") for ending in endings]
    paths = [claim(path, args.overwrite) for path in (out, *sheets)]
    if latex := args.latex:
        if latex.suffix.lower() != ".tex":
            raise InputError(f"--latex {latex}: give a name that ends in .tex.")
        paths.append(claim(latex, args.overwrite))
    if figures := args.figures:
        if figures.is_file():
            raise InputError(f"--figures {figures}: this is a file; give a folder.")
        claim(figures / _PROFILE, args.overwrite)  # The other names are known only after the work.
    for reason in left_out:
        note(f"warning: left out: {reason}")
    names = dict.fromkeys(method.name for _, methods in groups for method in methods if not method.is_shipped)
    names |= dict.fromkeys(method.name for _, methods in groups for method in methods)  # The references come last.
    families = [scenario for scenario, _ in groups if has_horizon(scenario)]  # Their figures show baselines too.
    baselines = [row_name(name, family) for family in families for name in (*INFORMED, *UNINFORMED)]
    sections, styles = [], line_styles([*names, *baselines])
    for scenario, methods in track(groups, "Solving and drawing"):
        reference = reference_for(scenario)
        if not has_horizon(scenario):  # A family's gap needs the cost in each network, which is not stored.
            methods[:] = [method.measured_from(reference) for method in methods]
        sections.append(_section(scenario, methods, reference, styles))
    summary = [row for section in sections for row in section["rows"]]
    every = [method for _, methods in groups for method in methods]
    runs = [_run_row(method.scenario_name, entry) for method in every for entry in method.entries]
    by_name = {name: [method for method in every if method.name == name] for name in names}
    overall, profile = overview(by_name), profile_figure(by_name, styles)
    remarks = [*cautions(by_name), *(on_references(by_name) if with_references else ()), *set_ups(by_name)]
    if left_out:
        remarks.insert(0, f"{len(left_out)} run(s) were left out as unfinished, failed, damaged or repeated.")
    pdfs = _figure_files(figures, profile, sections) if figures else {}
    for path in pdfs:
        claim(path, args.overwrite)
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(_TEMPLATES), autoescape=True, finalize=plain)
    pages.filters |= {"percent": percent, "half_width": half_width, "figure": figure, "embedded": _embedded}
    page = pages.get_template("report.html")
    content: dict[str, Any] = {"overview": overall, "profile": profile, "sections": sections}
    content["bracketed"] = any(row["gap_at_most"] is not None for row in summary)
    write_text(out, page.render(content | {"remarks": remarks, "colours": COLOURS, "version": FORMAT_VERSION}))
    curves = [row for method in every if method.has_curve for row in curve_rows(method)]
    for sheet, rows in zip(sheets, (summary, runs, curves), strict=False):
        write_csv(sheet, rows)
    if latex:
        write_text(latex, latex_table([*names], sections, overall, out.name))
    for path, picture in pdfs.items():
        if args.width and len(picture.axes) == 1:  # Maps and paths have several panels, and need the width of a page.
            fit_to_width(picture, args.width)
        save(picture, path)
    note(f"Wrote {', '.join(map(str, paths))}" + (f", and {len(pdfs)} figure(s) in {figures}" if pdfs else ""))
    if args.json:
        return print_json({"summary": summary, "runs": runs, "overview": overall, "remarks": remarks})
    _print_tables(summary, overall, content["bracketed"])
    say()
    for remark in remarks:
        explain(remark)
