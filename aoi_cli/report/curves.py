"""A scenario's learning curves, and the line that stands for a method in every figure of a report."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, SymmetricalLogLocator

from agents.runs import Checkpoint
from aoi_cli.figures.plots import COLOURS, chart_style, label, legend_label
from aoi_cli.report.summary import Method
from aoi_env.base.arrays import Floats
from baselines.scoring.reference import Reference

Styles = dict[str, dict[str, Any]]  # For each method's name, keywords of matplotlib's `plot`.
_DASHES = ("-", "--", ":")  # For when the colours have run out.
_LINE_COLOURS = [colour.replace("#F0E442", "#808080") for colour in COLOURS]  # A yellow line is hard to see.
_BOLD: dict[str, Any] = {"linewidth": 2.2}
_PALE: dict[str, Any] = {"linewidth": 1, "alpha": 0.25}
_BEHIND: dict[str, Any] = {"linewidth": 1, "markersize": 3, "zorder": 1.9}  # A reference must not hide the user's.
_MILLION = 1e6
_FEW_STEPS = 1000  # A curve that starts sooner, as the planner's does, needs a logarithmic axis to be seen.


def line_styles(names: Iterable[str]) -> Styles:
    styles = itertools.cycle(itertools.product(_DASHES, _LINE_COLOURS))
    return {name: {"linestyle": dashes, "color": colour} for name, (dashes, colour) in zip(names, styles, strict=False)}


def _median_curve(curves: list[list[Checkpoint]]) -> tuple[Floats, Floats]:
    """The median over the seeds, at each step where one was scored. The others count with their latest score."""
    own_steps = [[point.steps for point in curve] for curve in curves]
    steps = np.unique(np.concatenate(own_steps))
    steps = steps[steps >= max(each[0] for each in own_steps)]
    gaps = [
        np.array([point.gap for point in curve])[np.searchsorted(each, steps, side="right") - 1]
        for curve, each in zip(curves, own_steps, strict=True)
    ]
    return steps, np.median(gaps, axis=0)


def _draw(axes: Axes, method: Method, style: dict[str, Any]) -> None:
    """The references' single seeds are left out: they would be thirty more lines."""
    curves = [entry.curve for entry in method.entries if entry.curve]
    if not curves:
        return
    steps, gaps = _median_curve(curves)
    weight = _BEHIND if method.is_shipped else _BOLD
    axes.plot(steps / _MILLION, gaps, marker=".", label=legend_label(method.name), **style, **weight)
    if method.is_shipped:
        return
    for curve in curves:
        axes.plot([point.steps / _MILLION for point in curve], [point.gap for point in curve], **style, **_PALE)


@chart_style
def curves_figure(
    methods: list[Method], styles: Styles, reference: Reference, rule_name: str, rule_gap: float
) -> Figure:
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes = picture.subplots()
    for method in methods:
        _draw(axes, method, styles[method.name])
    names = {"optimum": "optimum", "best-known": "best known"}
    axes.axhline(0, color="black", linewidth=1, label=names[reference.kind])
    floor = reference.lower_bound / reference.cost - 1 if reference.lower_bound else 0.0
    if floor:
        axes.axhline(floor, color="black", linewidth=1, linestyle=":", label="lower bound")
    axes.axhline(rule_gap, color="black", linewidth=1, linestyle="--", label=f"best rule: {rule_name}")
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.7)
    axes.margins(y=0.05)  # On this scale, or the highest point lies on the frame.
    axes.set_ylim(
        min([-0.003, 1.3 * floor, *(1.2 * p.gap for m in methods for run in m.entries for p in run.curve)]), None
    )
    axes.set(xlabel="million env steps", ylabel="gap (logarithmic above 1%)")
    starts_early = any(0 < p.steps < _FEW_STEPS for m in methods for run in m.entries for p in run.curve)
    axes.set(**{"xscale": "log"} if starts_early else {"xlim": (0, None)})
    axes.set_title(
        f"{label(methods[0].scenario_name)}: medians over the seeds; pale lines are single seeds", fontsize=10
    )
    if axes.get_ylim()[1] < 1:
        axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=0.01, subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture
