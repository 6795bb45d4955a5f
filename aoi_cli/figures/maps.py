"""Maps over the states in which decisions are made: what a policy does there, and what it loses.

There is a panel for the idle system, and two for each route: its packet is the only one, or fresh packets have just
gone out on all the other routes. With one or two routes, those are all the states that follow a send or a delivery.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from aoi_cli.figures.paths import bad_part
from aoi_cli.figures.plots import label, own_style, shortened
from aoi_cli.figures.styles import COLOURS
from aoi_env import InputError, Policy, Scenario, States
from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.base.errors import whole_number
from aoi_env.kernel.battery import lowest_routes
from aoi_env.rollout.calling.policy import bind, decide
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.actions import route_numbers, to_masks
from baselines import Solution
from baselines.scoring.regret import RegretMap
from baselines.scoring.scores import KeptDecisions

_REACH = 2.0  # In time scales.
_CELLS = 90
MAX_PANEL_ROUTES = 3
_LONGEST_NAME = 21  # That fits beside a panel.
_FAIRLY_SURE = 0.9
_MOST_VARIED_BELIEFS = 2  # Each doubles the height. Further routes keep their weights.
_DOT_AREA = 12  # In square points.
_MARGIN = 0.05  # Of the reach. It keeps the dots of packets that have just been sent off the axis.
_ON_DOTS = "\nDots are the decisions of a run, each in the panel of its oldest packet."

Drawn = Policy | KeptDecisions


class Panel(NamedTuple):
    route: int | None
    others_fresh: bool

    def title(self, routes: int) -> str:
        if self.route is None:
            return "all idle"
        others = f"route {2 - self.route}" if routes == 2 else "others"
        title = f"route {self.route + 1} busy"
        return f"{title},\n{others} {'just sent' if self.others_fresh else 'idle'}" if routes > 1 else title

    def states(self, routes: int, age: Floats, service_age: Floats) -> States:
        busy, ages = np.full((len(age), routes), self.others_fresh), np.zeros((len(age), routes))
        if self.route is not None:
            busy[:, self.route], ages[:, self.route] = True, service_age
        return States(age, busy, ages)

    def holds(self, states: States) -> Bools:
        """Which states this panel shows: those whose oldest packet is on its route. Each state has one panel."""
        count = states.busy.sum(axis=1)
        if self.route is None:
            return count == 0
        oldest = np.where(states.busy, states.service_age, -1).argmax(axis=1)
        return (oldest == self.route) & ((count > 1) if self.others_fresh else (count == 1))


def _panels(routes: int) -> list[Panel]:
    shown = range(min(routes, MAX_PANEL_ROUTES))
    others_fresh = (False, True) if routes > 1 else (False,)
    return [Panel(None, False)] + [Panel(route, fresh) for fresh in others_fresh for route in shown]


def _frame(axes: Axes, panel: Panel, reach: float, titled: str | None) -> None:
    axes.set(xlim=(0, reach), ylim=(-_MARGIN * reach if axes.collections else 0, reach))
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7)
    if panel.route is None:
        axes.set_yticks([])
    else:
        axes.set_ylabel(f"service age $b_{panel.route + 1}$", fontsize=8, labelpad=1)
    if titled:
        axes.set_title(titled, fontsize=9)


def _charge_to_draw(scenario: Scenario, charge: int | None) -> int | None:
    """A battery is half full by default, since a good policy seldom lets it fill up."""
    if scenario.battery:
        capacity = scenario.battery.capacity
        return math.ceil(capacity / 2) if charge is None else whole_number("charge", charge, 0, capacity)
    if charge is not None:
        raise InputError(f"charge is {charge}, but {scenario.name} has no battery; leave it out.")
    return None


class _Block(NamedTuple):
    """A row of waits and a row of routes."""

    name: str
    policy: Drawn
    belief: Floats | None = None  # [route, part]


def _typical_beliefs(scenario: Scenario) -> dict[str, Floats]:
    """By their description: those of a sender that is fairly sure, for each route, whether its spell is bad."""
    weights, scale, beliefs = scenario.part_weights, time_scale(scenario), {}
    routes = [route for route, law in enumerate(scenario.routes) if law.switching_rate][:_MOST_VARIED_BELIEFS]
    for are_bad in product((False, True), repeat=len(routes)):
        belief = weights.copy()
        for route, is_bad in zip(routes, are_bad, strict=True):
            bad, chance = bad_part(scenario.routes[route], scale), _FAIRLY_SURE if is_bad else 1 - _FAIRLY_SURE
            belief[route] *= (1 - chance) / (1 - belief[route, bad])
            belief[route, bad] = chance
        words = (f"{route + 1} {'bad' if is_bad else 'good'}" for route, is_bad in zip(routes, are_bad, strict=True))
        beliefs[", ".join(words)] = belief
    return beliefs


def _blocks(scenario: Scenario, name: str, policy: Drawn) -> list[_Block]:
    short = shortened(name, _LONGEST_NAME)
    if isinstance(policy, tuple):
        return [_Block(short, policy)]
    actor = bind(policy, scenario, 1)
    if actor.knowledge is not None:
        raise InputError(
            f"{name} acts on {actor.knowledge.level} as well as on the state, so it has no decision for a state "
            "alone. Draw its path instead, with --kind path."
        )
    acting = policy.main_policy if isinstance(policy, Solution) else actor.policy
    if not actor.needs_belief:
        return [_Block(short, acting)]
    return [_Block(f"{short}\n{words}", acting, belief) for words, belief in _typical_beliefs(scenario).items()]


def _decisions(block: _Block, panel: Panel, routes: int, reach: float, charge: int | None) -> tuple[Any, Floats, Ints]:
    """Those in a panel: where they go, their waits and their masks. A policy is asked in the cells that can occur."""
    if isinstance(block.policy, tuple):
        states, (waits, activation) = block.policy
        shown = panel.holds(states) & (states.charge == charge)
        heights = np.random.default_rng(0).uniform(0, reach, len(waits))  # They keep the dots of idle states apart.
        heights = heights if panel.route is None else states.service_age[:, panel.route]
        return (states.age[shown], heights[shown]), waits[shown], to_masks(activation[shown])
    age, service_age = np.meshgrid(*[(np.arange(_CELLS) + 0.5) / _CELLS * reach] * 2)
    possible = (service_age <= age) | (panel.route is None)
    states = panel.states(routes, age[possible], service_age[possible])
    fields = {"belief": block.belief, "charge": charge}
    states = states._replace(
        **{name: np.array([each] * len(states.age)) for name, each in fields.items() if each is not None}
    )
    return possible, *decide(block.policy, states)


def _paint(axes: Axes, where: Any, colours: Floats, reach: float) -> None:
    """`where` has the coordinates of dots, or marks the cells of the grid."""
    if isinstance(where, tuple):
        axes.scatter(where[0], where[1], s=_DOT_AREA, c=colours, linewidths=0, rasterized=True)
        return
    image = np.ones((_CELLS, _CELLS, 3))
    image[where] = colours
    axes.imshow(image, origin="lower", extent=(0, reach, 0, reach), aspect="auto", interpolation="nearest")


@own_style
def policy_figure(scenario: Scenario, policies: Mapping[str, Drawn], charge: int | None = None) -> Figure:
    """For each policy, a row of waits and a row of routes; for one that acts on a belief, at several of them."""
    blocks = [block for name, policy in policies.items() for block in _blocks(scenario, name, policy)]
    routes, scale, charge = len(scenario.routes), time_scale(scenario), _charge_to_draw(scenario, charge)
    panels, reach = _panels(routes), _REACH * scale
    figure = Figure(figsize=(2.1 * len(panels) + 1.6, 3.7 * len(blocks) + 0.7), layout="constrained")
    has_beliefs = any(block.belief is not None for block in blocks)
    legend = f": the sender is {_FAIRLY_SURE:.0%} sure that a route's spell is good, or bad" if has_beliefs else ""
    at_charge = f", at a charge of {charge} out of {scenario.battery.capacity}" if scenario.battery else ""
    figure.suptitle(label(scenario.name) + at_charge + legend)
    rows = figure.subplots(2 * len(blocks), len(panels), squeeze=False, sharex=True)
    palette = np.array([to_rgb(COLOURS[(mask - 1) % len(COLOURS)]) for mask in range(1 << routes)])
    decided = [[_decisions(block, panel, routes, reach, charge) for panel in panels] for block in blocks]
    longest = max(waits.max(initial=0.05 * scale) for _, waits, _ in decided[0])
    shades = ScalarMappable(Normalize(0, 1.1 * min(longest, scale)))  # One range for all, fitted to the first policy.
    for index, block in enumerate(blocks):
        top, bottom = rows[2 * index], rows[2 * index + 1]
        used: set[int] = set()
        for column, (panel, (where, waits, masks)) in enumerate(zip(panels, decided[index], strict=True)):
            if charge is not None:  # Show what is truly sent. An empty battery waits for its next unit.
                masks, waits = lowest_routes(masks, charge, routes), np.where(charge, waits, np.inf)
            used |= set(masks.tolist())
            _paint(top[column], where, shades.to_rgba(np.minimum(waits, reach))[:, :3], reach)
            _paint(bottom[column], where, palette[masks], reach)
            _frame(top[column], panel, reach, panel.title(routes) if index == 0 else None)
            _frame(bottom[column], panel, reach, None)
        top[0].set_ylabel(f"{block.name}\nthe wait")
        bottom[0].set_ylabel(f"{block.name}\nthe routes")
        bar = top[-1].inset_axes((1.08, 0, 0.08, 1))
        figure.colorbar(shades, cax=bar, label="wait τ before sending", extend="max")
        names = {mask: "+".join(map(str, route_numbers(mask))) or "none" for mask in sorted(used)[:8]}
        handles = [Patch(color=palette[mask], label=routes_sent) for mask, routes_sent in names.items()]
        bottom[-1].legend(
            handles=handles, title="routes", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8
        )
    for axes in rows[-1]:
        axes.set_xlabel("known age" if scenario.is_real_network else "age Δ", fontsize=8)
    dots = _ON_DOTS if any(isinstance(block.policy, tuple) for block in blocks) else ""
    figure.supxlabel(
        f"States above the diagonal cannot occur: no packet under way is older than the age.{dots}", fontsize=8
    )
    return figure


@own_style
def regret_figure(scenario: Scenario, regrets: RegretMap, name: str) -> Figure:
    """With a battery, the losses at one `charge`, or by default at all together."""
    routes, reach = len(scenario.routes), _REACH * time_scale(scenario)
    panels, edges = _panels(routes), np.linspace(0, reach, 21)
    figure = Figure(figsize=(2.2 * len(panels) + 1.6, 3), layout="constrained")
    charges = ", over all charges" if scenario.battery else ""
    figure.suptitle(label(f"{scenario.name}: where {name} loses its gap of {regrets.gaps.sum():.2%}{charges}"))
    tables = []
    for panel in panels:
        chosen = panel.holds(regrets.states)
        ages = np.minimum([regrets.states.age[chosen], regrets.states.service_age[chosen].max(axis=1)], reach)
        bins = edges, edges[[0, -1]] if panel.route is None else edges
        visits, *_ = np.histogram2d(ages[0], ages[1], bins)
        percentages, *_ = np.histogram2d(ages[0], ages[1], bins, weights=100 * regrets.gaps[chosen])
        tables.append(np.where(visits > 0, percentages, np.nan).T)
    largest = max(max(np.nan_to_num(table).max() for table in tables), 1e-3)
    for axes, panel, table in zip(figure.subplots(1, len(panels)), panels, tables, strict=True):
        image = axes.imshow(
            table, "YlOrRd", vmin=0, vmax=largest, origin="lower", extent=(0, reach, 0, reach), aspect="auto"
        )
        title = panel.title(routes).replace("just sent", "busy") + f"\n{np.nansum(table):.2f}%"
        _frame(axes, panel, reach, title)
        axes.set_xlabel("age Δ", fontsize=8)
    figure.colorbar(image, ax=figure.axes, label="part of the gap (%)")
    return figure
