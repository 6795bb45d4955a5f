"""One figure for each method over all its scenarios, after Agarwal et al., "Deep Reinforcement Learning at the Edge
of the Statistical Precipice" (2021): the interquartile mean of the gaps, and a performance profile."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from aoi_cli.figures.plots import chart_style, legend_label
from aoi_cli.report.curves import Styles
from aoi_cli.report.summary import ByName, Method
from aoi_env.base.arrays import Floats

_RESAMPLES = 2000


def _weights(scenarios: list[list[float]]) -> Floats:
    """Of each run. Each scenario counts the same, however many seeds it has."""
    return np.concatenate([np.full(len(seeds), 1 / len(seeds) / len(scenarios)) for seeds in scenarios])


def interquartile_mean(gaps: Floats, weights: Floats) -> Floats:
    """Along the last axis: the mean over the middle half of the weight. A run on the edge of that counts in part."""
    order = np.argsort(gaps, axis=-1)
    gaps, upper = np.take_along_axis(gaps, order, axis=-1), weights[order].cumsum(axis=-1)
    inside = upper.clip(0.25, 0.75) - (upper - weights[order]).clip(0.25, 0.75)
    counted = np.where(inside > 1e-12, gaps, 0.0)  # An infinite gap outside the middle half must add nothing.
    return (counted * inside).sum(axis=-1) / 0.5


def _resampled(scenarios: list[list[float]]) -> Floats | None:
    """[resample, run]: seeds drawn anew within each scenario. A lone seed would pass for one without any spread."""
    if min(map(len, scenarios)) < 2:
        return None
    generator = np.random.default_rng(0)
    return np.hstack([generator.choice(gaps, (_RESAMPLES, len(gaps))) for gaps in scenarios])


def _interval(values: Floats) -> Floats:
    return np.quantile(values, [0.025, 0.975], axis=0, method="inverted_cdf")  # This method can take infinities.


def _scores_noise(methods: list[Method]) -> float:
    """The half-width that the scores' own intervals leave. Seeds that happen to agree do not make a mean exact."""
    widths = [method.gap_ci95 for method in methods if math.isfinite(method.gap_ci95)]
    return float(np.median(widths)) / math.sqrt(sum(len(method.entries) for method in methods)) if widths else 0.0


def overview(methods: ByName) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for name, on_each_scenario in methods.items():
        scenarios = [method.gaps for method in on_each_scenario]
        resampled, weights = _resampled(scenarios), _weights(scenarios)
        mean = low = high = math.nan
        if all(method.has_gaps for method in on_each_scenario):
            mean = float(interquartile_mean(np.concatenate(scenarios), weights))
            if resampled is not None:
                low, high = _interval(interquartile_mean(resampled, weights)).tolist()
                noise = _scores_noise(on_each_scenario)
                low, high = min(low, mean - noise), max(high, mean + noise)
        rows.append(
            {
                "method": name,
                "scenarios": len(scenarios),
                "runs": len(weights),
                "iqm_gap": mean,
                "iqm_low": low,
                "iqm_high": high,
                "diverged": sum(method.diverged for method in on_each_scenario),
                "over_budget": sum(method.over_budget for method in on_each_scenario),
            }
        )
    return sorted(rows, key=lambda row: (-row["scenarios"], math.isnan(row["iqm_gap"]), row["iqm_gap"]))


@chart_style
def profile_figure(methods: ByName, styles: Styles) -> Figure:
    """For each gap, the share of runs that are within it. Each scenario counts the same."""
    known = {name: each for name, each in methods.items() if all(method.has_gaps for method in each)}
    gaps = {name: [method.gaps for method in on_each_scenario] for name, on_each_scenario in known.items()}
    every = np.array([gap for scenarios in gaps.values() for seeds in scenarios for gap in seeds])
    levels = np.geomspace(1e-4, 2 * every[np.isfinite(every)].max(initial=0.01), 300)
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes = picture.subplots()
    for name, scenarios in gaps.items():
        weights = _weights(scenarios)
        colour = styles[name]["color"]
        within = weights @ (np.concatenate(scenarios)[:, None] <= levels)
        axes.plot(levels, within, drawstyle="steps-post", label=legend_label(name), **styles[name])
        if (drawn := _resampled(scenarios)) is not None:
            band = _interval(np.column_stack([(drawn <= level) @ weights for level in levels]))
            axes.fill_between(levels, band[0], band[1], step="post", color=colour, alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="gap", ylabel="share of runs within that gap", ylim=(-0.02, 1.02))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    if gaps:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture
