"""One figure for each method over all its scenarios, after Agarwal et al., "Deep Reinforcement Learning at the Edge
of the Statistical Precipice" (2021): the interquartile mean of the gaps, and a performance profile."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy import stats

from aoi_cli.figures.plots import COLOURS, label
from aoi_env.base.arrays import Floats

_RESAMPLES = 2000
Gaps = dict[str, list[list[float]]]  # For each method: for each of its scenarios, the gap of each seed.


def _resampled(scenarios: list[list[float]]) -> Floats | None:
    """[resample, run]: seeds drawn anew within each scenario. A lone seed would pass for one without any spread."""
    if min(map(len, scenarios)) < 2:
        return None
    generator = np.random.default_rng(0)
    return np.hstack([generator.choice(gaps, (_RESAMPLES, len(gaps))) for gaps in scenarios])


def _interval(values: Floats) -> Floats:
    return np.quantile(values, [0.025, 0.975], axis=0, method="inverted_cdf")  # This method can take infinities.


def overview(gaps: Gaps) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for name, scenarios in gaps.items():
        drawn, pooled = _resampled(scenarios), np.concatenate(scenarios)
        low, high = (math.nan,) * 2 if drawn is None else _interval(stats.trim_mean(drawn, 0.25, axis=1)).tolist()
        counts = {"method": name, "scenarios": len(scenarios), "runs": len(pooled)}
        rows.append(counts | {"iqm_gap": float(stats.trim_mean(pooled, 0.25)), "iqm_low": low, "iqm_high": high})
    return sorted(rows, key=lambda row: (-row["scenarios"], row["iqm_gap"]))


def profile_figure(gaps: Gaps) -> Figure:
    """For each gap, the share of runs that are within it. Each scenario counts the same."""
    every = np.concatenate([each for scenarios in gaps.values() for each in scenarios])
    levels = np.geomspace(1e-4, 2 * every[np.isfinite(every)].max(initial=0.01), 300)
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes = picture.subplots()
    for index, (name, scenarios) in enumerate(gaps.items()):
        weights = np.concatenate([np.full(len(each), 1 / len(each) / len(scenarios)) for each in scenarios])
        colour, dashes = COLOURS[index % len(COLOURS)], ("-", "--", ":")[index // len(COLOURS) % 3]
        within = weights @ (np.concatenate(scenarios)[:, None] <= levels)
        axes.plot(levels, within, dashes, color=colour, drawstyle="steps-post", label=label(name[:40]))
        if (drawn := _resampled(scenarios)) is not None:
            band = _interval(np.column_stack([(drawn <= level) @ weights for level in levels]))
            axes.fill_between(levels, band[0], band[1], step="post", color=colour, alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="gap", ylabel="share of runs within that gap", ylim=(-0.02, 1.02))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return picture
