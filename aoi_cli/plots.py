"""What the pictures share, and the small ones. They are drawn without pyplot, so they need no screen."""

import warnings
from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.figure import Figure

from aoi_cli.terminal import plain
from aoi_env import InputError, Policy, Scenario
from aoi_env.base.files import atomic
from aoi_env.policies.simulation import Lanes, run_policy
from aoi_env.scenarios.timescale import time_scale
from aoi_env.traces.recording import Recording
from aoi_env.views.history import Moment, sample_path
from aoi_env.views.render import draw_path

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000"]


def label(text: object) -> str:
    """Users' text for a picture, where dollars would start mathematics."""
    return plain(text).replace("$", r"\$")


def render(figure: Figure, target: Path | IO[bytes], dpi: int = 120) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script that the font lacks shows as boxes.
        figure.savefig(target, dpi=dpi, metadata={"Software": None} if str(target).endswith(".png") else None)


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        render(figure, scratch)


def path_figure(scenario: Scenario, policy: Policy, name: str, seed: int) -> Figure:
    lanes, steps = Lanes(scenario, policy, 1, seed), max(45, 11 * len(scenario.routes))
    moments = [Moment(0.0, 0, lanes.state[0].copy())]
    for _ in range(steps):
        duration, event = lanes.step_first()
        moments.append(Moment(moments[-1].time + duration, event, lanes.state[0].copy()))
    figure = Figure(figsize=(9, 3.6 + 0.3 * len(scenario.routes)))
    draw_path(figure, sample_path(moments), plain(f"{scenario.name}: {name}"))
    return figure


def ages_figure(scenario: Scenario, policies: dict[str, Policy], seed: int) -> Figure:
    limits = time_scale(scenario) * np.linspace(0, 5, 200)
    figure = Figure(figsize=(7.4, 4.2), layout="constrained")
    axes, reach = figure.subplots(), limits[20]
    for index, (name, policy) in enumerate(policies.items()):
        found = run_policy(scenario, policy, 1_000_000, seed, age_limit=limits).performance
        if found.violation is None:
            raise InputError(f"{name} has no shares to draw, because {found.diverged or found.warning}.")
        curve = np.array([limits, found.violation, found.violation_ci95])
        (ages, share, spread), colour = curve[:, curve[1] > 2 * curve[2]], COLOURS[index % len(COLOURS)]
        axes.plot(ages, share, color=colour, label=label(name[-40:]))
        axes.fill_between(ages, share - spread, share + spread, color=colour, alpha=0.2, linewidth=0)
        reach = max(reach, ages.max(initial=0.0))
    axes.set(yscale="log", xlim=(0, 1.03 * reach), xlabel="age limit", ylabel="share of time with the age above it")
    axes.set_title(label(f"{scenario.name}: measured, not optimised"))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return figure


def survival_figure(recording: Recording, name: str) -> Figure:
    values, counts = np.unique(recording.delivered, return_counts=True)
    survival = 1 - np.cumsum(counts) / len(recording.delays)
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.step(np.append(values[0], values), np.append(1.0, survival), where="post", color=COLOURS[0])
    if recording.lost:
        axes.axhline(survival[-1], color=COLOURS[5], linestyle="--", label=f"lost: {survival[-1]:.2%}")
        axes.legend(frameon=False)
    axes.set(title=label(name), xlabel=f"delay ({recording.unit})" if recording.unit else "delay", yscale="log")
    axes.set(
        ylabel="fraction of probes not yet answered", ylim=(max(recording.lost, 1) / 2 / len(recording.delays), 1.2)
    )
    if values[-1] > 30 * values[0] > 0:
        axes.set_xscale("log")
    axes.grid(alpha=0.25)
    return figure
