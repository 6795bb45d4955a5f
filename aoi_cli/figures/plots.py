"""What the pictures share, and the small ones. They are drawn without pyplot, so they need no screen."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from aoi_cli.figures.styles import COLOURS, Styles, line_styles
from aoi_cli.terminal import plain
from aoi_env import Family, InputError, Policy, Scenario
from aoi_env.base.files import atomic
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.timescale import horizon_of, time_scale
from aoi_env.traces.recording import Recording

_AGE_LIMITS = np.linspace(0, 5, 200)  # In time scales.
_AGE_EVENTS = 1_000_000
_LEGEND_WIDTH, _LEGEND_LINES = 36, 6
_PRINTED_POINTS, _PRINTED_SMALL_POINTS = 8, 7  # The sizes of the text in a figure for a paper's column.
_PRINTED_SHAPE = 0.65  # Its height as a share of its width, without the legend.
_TRUETYPE = 42  # Publishers refuse the Type 3 fonts that a PDF gets by default.

# Decorates each function that builds or saves a figure, so that a user's matplotlibrc has no effect on it.
# Such a file may ask for another format, for LaTeX, or for colours and sizes that our layouts are not made for.
_STYLE = {"pdf.fonttype": _TRUETYPE, "legend.frameon": False, "legend.handlelength": 3, "grid.alpha": 0.25}
own_style = matplotlib.style.context(["default", _STYLE])
chart_style = matplotlib.style.context(["default", _STYLE, {"axes.grid": True}])  # The same, for a figure of curves.


def label(text: object) -> str:
    """Users' text for a picture, where dollars would start mathematics."""
    return plain(text).replace("$", r"\$")


def legend_label(name: str) -> str:
    """A method's whole name, in lines: its end may be all that tells it from another."""
    lines = "\n".join(map(label, textwrap.wrap(plain(name), _LEGEND_WIDTH, max_lines=_LEGEND_LINES)))
    return f" {lines}" if lines.startswith("_") else lines  # A legend leaves out labels that start so.


@own_style
def render(figure: Figure, target: Path | IO[bytes], dpi: int = 120) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script that the font lacks shows as boxes.
        figure.savefig(target, dpi=dpi, metadata={"Software": None} if str(target).endswith(".png") else None)


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        render(figure, scratch)


@own_style
def fit_to_width(chart: Figure, inches: float) -> None:
    """Lay out a figure of one panel for printing at this width, with its legend below."""
    (axes,), height = chart.axes, _PRINTED_SHAPE * inches
    chart.set_size_inches(inches, height)
    for text in chart.findobj(Text):
        text.set_fontsize(_PRINTED_POINTS)
    axes.tick_params(labelsize=_PRINTED_SMALL_POINTS)
    axes.title.set_wrap(True)
    if (beside := axes.get_legend()) is None:
        return
    beside.remove()
    below: dict[str, Any] = {"loc": "outside lower center", "fontsize": _PRINTED_SMALL_POINTS, "columnspacing": 0.8}
    for columns in (3, 2, 1):  # The most that fit.
        chart.legends.clear()
        box = chart.legend(ncols=columns, handletextpad=0.4, borderpad=0, **below).get_window_extent()
        if box.width <= 0.98 * chart.bbox.width:
            break
    chart.set_figheight(height + box.height / chart.dpi)


def shortened(name: str, length: int = 32) -> str:
    """A policy's name for a legend. A long one is a path, whose end tells most."""
    return label(name if len(name) <= length else f"…{name[1 - length :]}")


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers: the narrower its range, the more of them in each power of ten."""
    low, high = axis.get_view_interval()
    subs = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 6, 8)
    axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


@chart_style
def ages_figure(scenario: Scenario, policies: dict[str, Policy], seed: int) -> Figure:
    limits = time_scale(scenario) * _AGE_LIMITS
    figure = Figure(figsize=(7.4, 4.2), layout="constrained")
    axes, reach = figure.subplots(), time_scale(scenario) / 2
    for name, style in line_styles(policies).items():
        measured = run_policy(scenario, policies[name], _AGE_EVENTS, seed, age_limit=limits).performance
        if measured.violation is None:
            raise InputError(f"{name} has no shares to draw, because {measured.diverged or measured.warning}.")
        share, spread = np.array(measured.violation), np.array(measured.violation_ci95)
        is_clear = share > 2 * spread  # Smaller shares would be mostly noise.
        ages, share, spread = limits[is_clear], share[is_clear], spread[is_clear]
        axes.plot(ages, share, label=shortened(name), **style)
        axes.fill_between(ages, share - spread, share + spread, color=style["color"], alpha=0.2, linewidth=0)
        reach = max(reach, ages.max(initial=0.0))
    axes.set(yscale="log", xlim=(0, 1.03 * reach), xlabel="age limit", ylabel="share of time with the age above it")
    axes.set_title(label(f"{scenario.name}: how often the age is high"))
    axes.legend()
    return figure


@chart_style
def regret_over_time_figure(family: Family, curves: Mapping[str, Sequence[float]], styles: Styles) -> Figure:
    """One curve far above the others would flatten them, so it runs off the top."""
    figure = Figure(figsize=(8.4, 4.2), layout="constrained")
    axes, horizon = figure.subplots(), horizon_of(family)
    ranked = sorted(curves.items(), key=lambda item: -item[1][-1])
    for name, regret in ranked:
        times, text = np.linspace(0, horizon, len(regret) + 1), f"{shortened(name)}: {regret[-1] / horizon:.1%}"
        axes.plot(times, [0, *regret], label=text, **styles[name])
    ends = [regret[-1] for _, regret in ranked]
    if len(ends) > 2 and ends[0] > 2 * ends[1] > 0:
        axes.set_ylim(min(ends[-1], -0.03 * ends[1]), 1.5 * ends[1])
    axes.set(xlim=(0, horizon), xlabel="time since the reset", ylabel="regret ÷ the optimum's cost rate")
    networks = f", as a mean over {len(family.tests)} networks" if family.tests[1:] else ""
    axes.set_title(label(f"{family.name}: regret while learning{networks}"))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), title="gap at the end")
    return figure


@chart_style
def survival_figure(links: dict[str, Recording], name: str) -> Figure:
    """A curve for each of the first links that have replies. A file of one link has it under the name ""."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot(yscale="log")
    shown = [(link, recording) for link, recording in links.items() if len(recording.delivered)][: len(COLOURS)]
    for (link, recording), colour in zip(shown, COLOURS, strict=False):
        text = ", ".join(
            filter(None, [label(link), f"lost: {recording.lost / len(recording.delays):.2%}" * bool(recording.lost)])
        )
        if recording.survival is not None:
            axes.plot(recording.delays[:-1], recording.survival[:-1], color=colour)
            continue
        values, counts = np.unique(recording.delivered, return_counts=True)
        survival = np.append(1.0, 1 - np.cumsum(counts) / len(recording.delays))
        axes.step(np.append(values[0], values), survival, where="post", color=colour, label=text or None)
        axes.set_ylim(min(0.5 * max(recording.lost, 1) / len(recording.delays) for _, recording in shown), 1.2)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    unit, every = shown[0][1].unit, np.concatenate([recording.delivered for _, recording in shown])
    axes.set(
        title=label(name), xlabel=f"delay ({unit})" if unit else "delay", ylabel="fraction of probes not yet answered"
    )
    axes.set(xscale="log" if every.max() > 30 * every.min() > 0 else "linear")
    return figure
