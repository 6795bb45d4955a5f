"""One figure for each method over all its scenarios, after Agarwal et al., "Deep Reinforcement Learning at the Edge
of the Statistical Precipice" (2021): the interquartile mean of the gaps, and a performance profile."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from aoi_cli.figures.plots import chart_style, legend_label
from aoi_cli.figures.styles import Styles
from aoi_cli.report.summary import ByName, Method
from aoi_env.base.arrays import Floats

_RESAMPLES = 2000
_TAIL, _NORMAL_FACTOR = 0.025, 1.96  # Of a 95% interval: the chance beyond each end, and its standard errors.


def _weights(scenarios: list[list[float]]) -> Floats:
    """Of each run. Each scenario counts the same, however many seeds it has."""
    return np.concatenate([np.full(len(seeds), 1 / len(seeds) / len(scenarios)) for seeds in scenarios])


def interquartile_mean(gaps: Floats, weights: Floats) -> Floats:
    """Along the last axis. A quarter of the runs, rounded down, is cut from each end, and the rest are averaged.

    With equal weights this is rliable's figure, `scipy.stats.trim_mean(gaps, 0.25)`. With others, that share of the
    weight is cut, so a run on the edge counts in part.
    """
    order, cut = np.argsort(gaps, axis=-1), len(weights) // 4 / len(weights)
    gaps, upper = np.take_along_axis(gaps, order, axis=-1), weights[order].cumsum(axis=-1)
    inside = upper.clip(cut, 1 - cut) - (upper - weights[order]).clip(cut, 1 - cut)
    counted = np.where(inside > 1e-12, gaps, 0.0)  # An infinite gap that is cut must add nothing.
    return (counted * inside).sum(axis=-1) / (1 - 2 * cut)


def marks(contestants: list[tuple[list[float], float]]) -> list[str]:
    """For each, given as its seeds' gaps and a score's half-width: "best" for the lowest median, "tied" for one that
    no other clearly beats, or "".

    A tie does as well as each rival in at least 2.5% of the bootstrap's resamples, in which the seeds are drawn anew
    and each score gets its noise. If it were compared with the best alone, one diverged seed there would tie them all.
    """
    generator, resampled = np.random.default_rng(0), []
    for gaps, ci95 in contestants:
        drawn = generator.choice(gaps, (_RESAMPLES, len(gaps)))
        resampled.append(np.median(generator.normal(drawn, np.nan_to_num(ci95) / _NORMAL_FACTOR), axis=1))
    medians = np.array([np.median(gaps) for gaps, _ in contestants])
    is_finite = np.isfinite(medians)
    best = np.where(is_finite, medians, np.inf).argmin()
    rivals = np.array(resampled)[is_finite]
    is_tied = [(np.mean(own <= rivals, axis=1) >= _TAIL).all() for own in resampled]
    return np.select([~is_finite, medians == medians[best], is_tied], ["", "best", "tied"], "").tolist()


def _resampled(scenarios: list[list[float]]) -> Floats | None:
    """[resample, run]: seeds drawn anew within each scenario. A lone seed would pass for one without any spread."""
    if min(map(len, scenarios)) < 2:
        return None
    generator = np.random.default_rng(0)
    return np.hstack([generator.choice(gaps, (_RESAMPLES, len(gaps))) for gaps in scenarios])


def _interval(values: Floats) -> Floats:
    return np.quantile(values, [_TAIL, 1 - _TAIL], axis=0, method="inverted_cdf")  # This method can take infinities.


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
    """For each gap, the share of runs that are within it. Each scenario counts the same.

    A method that ran on only some of the scenarios says so in the legend, since those may be the easier ones.
    """
    known = {name: each for name, each in methods.items() if all(method.has_gaps for method in each)}
    gaps = {name: [method.gaps for method in on_each_scenario] for name, on_each_scenario in known.items()}
    every = np.array([gap for scenarios in gaps.values() for seeds in scenarios for gap in seeds])
    levels = np.geomspace(1e-4, 2 * every[np.isfinite(every)].max(initial=0.01), 300)
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes = picture.subplots()
    scenario_count = len({method.scenario_name for each in methods.values() for method in each})
    for name, scenarios in gaps.items():
        coverage = f" (on {len(scenarios)} of {scenario_count})" if len(scenarios) < scenario_count else ""
        weights = _weights(scenarios)
        colour = styles[name]["color"]
        within = weights @ (np.concatenate(scenarios)[:, None] <= levels)
        axes.plot(levels, within, drawstyle="steps-post", label=legend_label(name + coverage), **styles[name])
        if (drawn := _resampled(scenarios)) is not None:
            band = _interval(np.column_stack([(drawn <= level) @ weights for level in levels]))
            axes.fill_between(levels, band[0], band[1], step="post", color=colour, alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="gap", ylabel="share of runs within that gap", ylim=(-0.02, 1.02))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    if gaps:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture
