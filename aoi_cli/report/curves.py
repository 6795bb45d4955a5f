"""A scenario's learning curves, as a figure and as rows of a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, SymmetricalLogLocator

from aoi_cli.figures.plots import chart_style, label, legend_label
from aoi_cli.figures.styles import Styles
from aoi_cli.report.summary import Method
from aoi_env.base.arrays import Floats
from baselines.scoring.reference import Reference

_BOLD: dict[str, Any] = {"linewidth": 2, "marker": "."}
_BEHIND: dict[str, Any] = {"linewidth": 1.1, "zorder": 1.9}  # A reference must not hide the user's.
_MILLION = 1e6
_FEW_STEPS = 1000  # A user's curve that starts sooner needs a logarithmic axis to be seen.
# One wild checkpoint would flatten all the curves. So the axis ends at this multiple of the highest last gap, or at
# the second number if that is higher.
_HEADROOM, _LEAST_CUT = 5, 1.0
_BRIEF = 0.05  # A reference that ends within this share of a linear axis is drawn as a level line, at its last gap.


def _gaps_by_seed(method: Method) -> tuple[Floats, Floats]:
    """The steps at which any seed was scored, and the gaps by [seed, step]. Each seed counts with its latest score."""
    curves = [
        np.array([(point.steps, point.gap) for point in entry.curve]).T for entry in method.entries if entry.curve
    ]
    steps = np.unique(np.concatenate([own for own, _ in curves]))
    steps = steps[steps >= max(own[0] for own, _ in curves)]
    return steps, np.array([gaps[np.searchsorted(own, steps, side="right") - 1] for own, gaps in curves])


def curve_rows(method: Method) -> Iterator[dict[str, Any]]:
    steps, gaps = _gaps_by_seed(method)
    for step, of_seeds in zip(steps, gaps.T, strict=True):
        names = {"scenario": method.scenario_name, "method": method.name, "steps": int(step), "seeds": len(gaps)}
        yield names | {"median_gap": np.median(of_seeds), "best_gap": of_seeds.min(), "worst_gap": of_seeds.max()}


@chart_style
def curves_figure(
    methods: list[Method], styles: Styles, reference: Reference, rule_name: str, rule_gap: float
) -> Figure:
    """Each method's median over its seeds, in a band from the best seed to the worst. All of them must have a curve."""
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes, curves = picture.subplots(), [_gaps_by_seed(method) for method in methods]
    own_steps = [steps for method, (steps, _) in zip(methods, curves, strict=True) if not method.is_shipped]
    is_log = any(((steps > 0) & (steps < _FEW_STEPS)).any() for steps in own_steps)
    last_step, unit = max(steps[-1] for steps, _ in curves), 1 if is_log else _MILLION
    for method, (steps, gaps) in zip(methods, curves, strict=True):
        if method.is_shipped and not is_log and steps[-1] < _BRIEF * last_step:
            steps, gaps = np.array([steps[-1], last_step]), gaps[:, [-1, -1]]
        style = styles[method.name] | (_BEHIND if method.is_shipped else _BOLD)
        axes.plot(steps / unit, np.median(gaps, axis=0), label=legend_label(method.name), **style)
        axes.fill_between(steps / unit, gaps.min(axis=0), gaps.max(axis=0), color=style["color"], alpha=0.15, lw=0)
    axes.axhline(0, color="black", linewidth=1, label="optimum" if reference.kind == "optimum" else "best known")
    floor = reference.lower_bound / reference.cost - 1 if reference.lower_bound else 0.0
    if floor:
        axes.axhline(floor, color="black", linewidth=1, linestyle=":", label="lower bound")
    axes.axhline(rule_gap, color="black", linewidth=1, linestyle="--", label=f"best rule: {rule_name}")
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.7)
    axes.margins(y=0.05)  # On this scale, or the highest point lies on the frame.
    last_gaps = np.concatenate([[_LEAST_CUT / _HEADROOM, rule_gap], *(gaps[:, -1] for _, gaps in curves)])
    top = min(axes.get_ylim()[1], _HEADROOM * last_gaps[np.isfinite(last_gaps)].max())
    axes.set_ylim(min(-0.003, 1.3 * floor, *(1.2 * gaps.min() for _, gaps in curves)), top)
    axes.set(title=label(methods[0].scenario_name), ylabel="gap (logarithmic above 1%)")
    axes.set(**{"xscale": "log", "xlabel": "env steps"} if is_log else {"xlim": 0, "xlabel": "million env steps"})
    if axes.get_ylim()[1] < 1:
        axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=0.01, subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture
