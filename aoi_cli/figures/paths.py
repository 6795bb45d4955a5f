"""A sample path under a policy. On routes with a memory it also shows the hidden spells, and the sender's belief."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_cli.figures.plots import own_style
from aoi_cli.figures.styles import COLOURS
from aoi_cli.terminal import plain
from aoi_env import Event, Policy, Scenario
from aoi_env.base.arrays import Floats
from aoi_env.laws.parametric import Law
from aoi_env.rollout.measuring.simulation import Simulation
from aoi_env.scenarios.penalty import Deadline
from aoi_env.scenarios.timescale import time_scale
from aoi_env.views.history import Moment, sample_path
from aoi_env.views.render import draw_path

_STEPS, _STEPS_PER_ROUTE = 45, 11  # Enough for a few packets on each route, and few enough to tell apart.
# A battery gets twice as many, since each unit of charge ends a step too.
_MEMORIES, _MOST_STEPS = 4, 400  # With a memory, a path goes on for so many times that, to show some spells.
_COMPARED_DELAYS = np.linspace(0, 10, 200)  # In time scales.


def bad_part(law: Law, scale: float) -> int:
    """The part whose packets take longest, where a lost or very late one counts as ten time scales."""
    return int(np.argmax([spell.survival(scale * _COMPARED_DELAYS).sum() for _, spell in law.spells()]))


def _moments(scenario: Scenario, policy: Policy, seed: int) -> list[Moment]:
    simulation = Simulation(scenario, policy, 1, seed)
    moments = [Moment(0.0, Event.RESET, simulation.state[0].copy())]
    least_steps = max(_STEPS, _STEPS_PER_ROUTE * scenario.route_count) * (2 if scenario.battery else 1)
    least_time = _MEMORIES * scenario.longest_memory
    while len(moments) <= least_steps or (moments[-1].time < least_time and len(moments) <= _MOST_STEPS):
        step = simulation.run(1).totals
        event = Event.SEND if step.samples.item() else Event.DELIVERY  # A path only tells sends from other events.
        moments.append(Moment(moments[-1].time + step.time.item(), event, simulation.state[0].copy()))
    return moments


def _belief_now(law: Law, at_send: Floats, service_ages: Floats) -> Floats:
    """[moment, part]. A busy route's belief is that at the send, and its packet has lasted since."""
    weights, spells = zip(*law.spells(), strict=True)
    lasted = np.column_stack([np.where(service_ages > 0, spell.survival(service_ages), 1.0) for spell in spells])
    chances = at_send[:, : len(spells)] * lasted
    kept = np.exp(-law.switching_rate * service_ages)[:, None]
    return kept * chances / chances.sum(axis=1, keepdims=True) + (1 - kept) * np.array(weights)


def _draw_spells(beliefs: Axes, packets: Axes, scenario: Scenario, moments: Sequence[Moment]) -> None:
    times, states = [moment.time for moment in moments], np.array([moment.state for moment in moments])
    for route, law in enumerate(scenario.routes):
        if law.switching_rate:
            bad, colour = bad_part(law, time_scale(scenario)), COLOURS[route]
            is_bad = states["part"][:, route] == bad
            packets.fill_between(times, route - 0.45, route + 0.45, is_bad, step="mid", color=colour, alpha=0.25, lw=0)
            belief = _belief_now(law, states["belief"][:, route], states["service_age"][:, route])
            beliefs.plot(times, belief[:, bad], color=colour, linewidth=1.2, label=f"route {route + 1}")
    beliefs.set(ylabel="belief in a\nbad spell", ylim=(-0.05, 1.05))
    beliefs.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    packets.text(1.015, 0.5, "bad spells\nare shaded", transform=packets.transAxes, verticalalignment="center")


@own_style
def path_figure(scenario: Scenario, policy: Policy, name: str, seed: int) -> Figure:
    moments, has_memory = _moments(scenario, policy, seed), bool(scenario.longest_memory)
    width, height = (13, 4.8) if has_memory else (9, 4.6 if scenario.battery else 3.6)
    figure = Figure(figsize=(width, height + 0.3 * scenario.route_count))
    path = sample_path(moments, scenario.replaced)
    draw_path(figure, path, plain(f"{scenario.name}: {name}"), further_panels=int(has_memory))
    if isinstance(scenario.penalty, Deadline):
        figure.axes[0].axhline(scenario.penalty.limit, color="grey", linestyle=":")
        figure.axes[0].annotate(
            "deadline", (0, scenario.penalty.limit), (4, -11), textcoords="offset points", color="grey"
        )
    if has_memory:
        _, beliefs, packets = figure.axes
        _draw_spells(beliefs, packets, scenario, moments)
        figure.subplots_adjust(left=0.07, right=0.91, bottom=0.16)
    return figure
