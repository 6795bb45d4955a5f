"""The pictures of a scan: curves against one number, and maps of the most used route over two."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter

from aoi_cli.figures.plots import chart_style, label, own_style, plain_log_ticks, shortened
from aoi_cli.figures.styles import COLOURS, line_styles
from aoi_cli.scores import row_name
from aoi_env import Scenario
from aoi_env.scenarios.varying import numbers_of
from baselines.scoring.scan import Axis, Scan, ScanPoint

_COST = "cost"
_MARKERS = "osD^vP<>X"
_ROUTE_COLOURS = [*COLOURS[:7], "#882255"]
_TIE, _SHARED, _NO_COST, _FAILED = "#BBBBBB", "#B8A9D9", "#FFFFFF", "#555555"
_OUTLINED = [withStroke(linewidth=3, foreground="black")]
_LEADING: dict[str, Any] = {"linewidth": 2.4, "zorder": 1.9}  # The best policy's line is wide, and behind the others.
_WIDE_RANGE = 8  # Costs that differ by more than this factor get a logarithmic axis.
_PANELS_IN_A_ROW = 4
_LONGEST_NAME = 22


def axis_label(scenario: Scenario, key: str) -> str:
    """The words on any axis: for the cost, or for one of the scenario's keys, as "route 1, part 2: mean"."""
    if key == _COST:
        return "cost per unit time"
    words, places = key.split("."), []
    while words[0] in ("routes", "parts"):
        places.append(f"{words[0].removesuffix('s')} {words[1]}")
        words = words[2:]
    return label(": ".join(filter(None, [", ".join(places), " ".join(words).replace("_", " ")])))


def _title(name: str, scenario: Scenario) -> str:
    return shortened(row_name(name, scenario), _LONGEST_NAME)


def _series(scan: Scan, name: str, figure: str, missing: Any = math.nan) -> tuple[list[float], Any]:
    """The values that were tried, and a figure at each. A cost that is infinite or in doubt leaves a hole."""
    trials = scan.trials[name]
    figures = [getattr(trial.figures, figure) if trial.preference.routes else missing for trial in trials]
    return [trial.value for trial in trials], np.array(figures)


def _draw_costs(axes: Axes, scenario: Scenario, scan: Scan) -> None:
    (axis,) = scan.axes
    for name, style in line_styles(scan.names).items():
        (values, costs), (_, spread) = _series(scan, name, "cost"), _series(scan, name, "ci95")
        text, weight = _title(name, scenario), _LEADING if name == scan.names[0] else {"linewidth": 1.2}
        if any(trial.figures and trial.figures.diverged for trial in scan.trials[name]):
            text += " (infinite)" if np.isnan(costs).all() else " (infinite in part)"
        axes.plot(values, costs, marker=".", label=text, **style | weight)
        axes.fill_between(values, costs - spread, costs + spread, color=style["color"], alpha=0.2, linewidth=0)
    scores = [(point.values[axis.key], score) for point in scan.points for score in point.scores.values()]
    if over := [(value, score.cost) for value, score in scores if score.over_budget]:
        axes.plot(*zip(*over, strict=True), "o", ms=11, mfc="none", mec="red", label="over the budget")
    bounds = [point.reference and point.reference.lower_bound for point in scan.points]
    if any(bounds):
        axes.plot(axis.values, [bound or math.nan for bound in bounds], ":", color="black", label="lower bound")
    if failed := [point.values[axis.key] for point in scan.points if point.error]:
        on_the_floor = axes.get_xaxis_transform()
        axes.plot(failed, [0.03] * len(failed), "x", color=COLOURS[5], transform=on_the_floor, label="not solved")
    if axes.dataLim.y1 > _WIDE_RANGE * axes.dataLim.y0 > 0:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)
    axes.set_ylabel(axis_label(scenario, _COST))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _draw_shares(axes: Axes, scenario: Scenario, scan: Scan, name: str) -> dict[str, Any]:
    """Returns what it drew, for the legend."""
    (axis,) = scan.axes
    drawn: dict[str, Any] = {}
    values, shares = _series(scan, name, "route_shares", (math.nan,) * scenario.route_count)
    is_arbitrary = np.array([trial.preference.equally_good for trial in scan.trials[name]])
    for route, column in enumerate(shares.T):
        style: dict[str, Any] = {"color": _ROUTE_COLOURS[route], "marker": _MARKERS[route], "ms": 3.5}
        style["linestyle"] = "--" if route % 2 else "-"  # Equal shares would hide each other.
        (drawn[f"route {route + 1}"],) = axes.plot(values, np.where(is_arbitrary, np.nan, column), **style)
        axes.plot(values, np.where(is_arbitrary, column, np.nan), alpha=0.3, **style)
    for stretch in scan.stretches:
        if stretch.policy == name and stretch.equally_good:
            band = axes.axvspan(stretch.low, stretch.high, color="#DDDDDD", linewidth=4, zorder=0)
            drawn["equally good routes:\nthe split is arbitrary"] = band
    crossings = [
        crossing.value for crossing in scan.crossings if crossing.policy == name and not math.isnan(crossing.value)
    ]
    for value in crossings:
        drawn["the most used\nroute changes"] = axes.axvline(value, color="black", linestyle=":", linewidth=1.2)
    where = f"\nchanges at {' and '.join(map(axis.text, crossings))}" if 0 < len(crossings) < 3 else ""
    axes.set_title(_title(name, scenario) + where, fontsize=9)
    axes.set_ylim(-0.05, 1.05)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.tick_params(labelsize=8)
    return drawn


def _grid(count: int) -> tuple[int, int]:
    rows = math.ceil(count / _PANELS_IN_A_ROW)
    return rows, math.ceil(count / rows)


def _panels(parent: Any, count: int) -> list[Axes]:
    panels = list(parent.subplots(*_grid(count), squeeze=False, sharey=True).flat)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


@chart_style
def curves_figure(scenario: Scenario, scan: Scan, asked: Sequence[str]) -> Figure:
    """The costs; and below them the shares of the main policies that have a choice of route and a finite cost."""
    (axis,) = scan.axes
    choosers = [
        name
        for name in scan.names
        if scenario.route_count > 1
        and (name in asked or not (name == "uowv" or name.endswith("-cost")))
        and any(point.preference(name).routes for point in scan.points)
    ]
    heights = [3.8, 2.3 * _grid(len(choosers))[0]] if choosers else [3.8]
    figure = Figure(figsize=(9, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    costs = parts[0].subplots()
    costs.set_title(label(scenario.name))
    _draw_costs(costs, scenario, scan)
    panels = _panels(parts[1], len(choosers)) if choosers else []
    drawn: dict[str, Any] = {}
    for panel, name in zip(panels, choosers, strict=True):
        drawn |= _draw_shares(panel, scenario, scan, name)
    for axes in (costs, *panels):
        axes.set_xscale("log" if axis.is_log else "linear")
        axes.set_xlabel(axis_label(scenario, axis.key), fontsize=None if axes is costs else 8)
        if len(axis.values) > 1:  # Also where the points at an end have no figures.
            margin = (len(axis.values) - 1) / 40
            axes.set_xlim(axis.at(-margin), axis.at(len(axis.values) - 1 + margin))
        if axis.is_log:
            plain_log_ticks(axes.xaxis)
        elif axis.is_whole:
            axes.locator_params(axis="x", integer=True)
    if choosers:
        parts[1].supylabel("share of the packets", fontsize=10)
        parts[1].legend(drawn.values(), drawn.keys(), loc="outside right center", fontsize=9)
    return figure


def _cell(point: ScanPoint, name: str) -> tuple[str, str]:
    """Its words in the legend, and its colour."""
    preference = point.preference(name)
    if point.error:
        return "not solved", _FAILED
    if not preference.routes:
        return "infinite cost" if point.scores[name].diverged else "cost in doubt", _NO_COST
    if len(preference.routes) == 1:
        return f"route {preference.routes[0]}", _ROUTE_COLOURS[preference.routes[0] - 1]
    return ("routes equally good", _TIE) if preference.equally_good else ("routes used equally", _SHARED)


def _edges(axis: Axis) -> list[float]:
    """The outer cells are halves, so that the map shows no value beyond those asked for, such as a loss below 0."""
    return [axis.values[0], *(axis.at(step + 0.5) for step in range(len(axis.values) - 1)), axis.values[-1]]


def _mark_the_scenario(axes: Axes, scenario: Scenario, scan: Scan) -> dict[str, Any]:
    """Its own values; and those of the other route, beyond which the varied one is the worse on paper."""
    numbers, marks = numbers_of(scenario), {}
    keys = [axis.key for axis in scan.axes]
    for key, draw, (low, high) in zip(
        keys, (axes.axvline, axes.axhline), (axes.get_xlim(), axes.get_ylim()), strict=True
    ):
        table, _, rest = key.partition(".")
        route, _, rest = rest.partition(".")
        if table == "routes" and scenario.route_count == 2:
            other = f"routes.{3 - int(route)}.{rest}"
            if other not in keys and (value := numbers.get(other)) and low < value < high:
                marks["the other route's value"] = draw(value, color="white", linestyle="--", path_effects=_OUTLINED)
    x, y = (numbers[key] for key in keys)
    if x is not None and y is not None and axes.viewLim.contains(x, y):
        (marks[f"{shortened(scenario.name, _LONGEST_NAME)} itself"],) = axes.plot(
            x, y, "*w", ms=15, mec="black", clip_on=False, zorder=3
        )
    return marks


@own_style
def map_figure(scenario: Scenario, scan: Scan, names: Sequence[str], disagree: Sequence[bool]) -> Figure:
    """A panel for each of `names`. The points at which the first two `disagree` are hatched in both."""
    across, up = scan.axes
    xs, ys, shape = _edges(across), _edges(up), (len(across.values), len(up.values))
    rows, columns = _grid(len(names))
    figure = Figure(figsize=(3.5 * columns + 2.2, 3.6 * rows + 0.4), layout="constrained")
    figure.suptitle(label(f"{scenario.name}: the most used route"))
    fills: dict[str, Any] = {}
    marks: dict[str, Any] = {}
    for index, (axes, name) in enumerate(zip(_panels(figure, len(names)), names, strict=True)):
        cells = [_cell(point, name) for point in scan.points]
        fills |= {words: Patch(facecolor=colour, edgecolor="grey", linewidth=0.5) for words, colour in cells}
        axes.pcolormesh(xs, ys, np.reshape([to_rgb(colour) for _, colour in cells], (*shape, 3)).swapaxes(0, 1))
        hatched: dict[str, Any] = {"fill": False, "hatch": "//", "linewidth": 0}
        for x, y in np.argwhere(np.reshape(disagree, shape)) if index < 2 else ():
            axes.add_patch(Rectangle((xs[x], ys[y]), xs[x + 1] - xs[x], ys[y + 1] - ys[y], **hatched))
            marks[f"{_title(names[0], scenario)} and {names[1]}\ndisagree"] = Patch(**hatched)
        axes.set(
            xlabel=axis_label(scenario, across.key), ylabel="" if index % columns else axis_label(scenario, up.key)
        )
        axes.set(xscale="log" if across.is_log else "linear", yscale="log" if up.is_log else "linear")
        axes.set(title=_title(name, scenario), xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))
        marks |= _mark_the_scenario(axes, scenario, scan)
        for axis, plotted in ((across, axes.xaxis), (up, axes.yaxis)):
            if axis.is_log:
                plain_log_ticks(plotted)
            elif axis.is_whole:
                axes.locator_params(axis="x" if axis is across else "y", integer=True)
    drawn = dict(sorted(fills.items(), key=lambda item: (not item[0].startswith("route"), item[0]))) | marks
    figure.legend(drawn.values(), drawn.keys(), loc="outside right center")
    return figure
