"""What all grids of a scenario share. Their reach follows the best open-loop periodic policy."""

import math
import sys
from itertools import product
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.penalty import PiecewiseLinear
from aoi_env.scenarios.scenario import Mixture, Scenario
from aoi_env.scenarios.timescale import OpenLoopPolicy, best_open_loop, best_open_loop_among, cost_scale, time_scale
from baselines.rules.renewal import waiting_rule
from baselines.rules.timeout import best_timeout_rule
from baselines.solver.acoe.grid import Basis, SurvivalCurve, survival_curve
from baselines.solver.tails import longest_timeout, within_horizon

_LONG_REACH = 4  # Where preempting is expensive, the axes reach this many times further, for the longer waits.
_HOPELESS_BUCKETS = 1e6  # In time scales. Buckets with which a delivery takes longer deliver next to nothing.
_LONGEST_TRANSIT = 1e6  # In time scales. Under a bounded penalty, the best open-loop policy may never deliver.
_URGENT_TIMEOUTS = 3  # The grid is even up to about this multiple of the most urgent timeout.
_USUAL_PERIOD = 2  # In time scales. The axes reach far enough for a spell whose best period is up to this.
# In mean times between units. Longer waits for one add next to nothing to the cost, even under a power of the age.
_RECHARGES, _RECHARGES_PER_POWER = 9, 3


def _open_loop_on_buckets(scenario: Scenario, buckets: Floats) -> OpenLoopPolicy:
    """The best open-loop policy with a bucket as period. Poor buckets mean large ages, which the grid must reach."""
    sender = best_open_loop_among(scenario, buckets[buckets > 0])
    if sender.transit > _HOPELESS_BUCKETS * best_open_loop(scenario).time_scale:
        raise InputError(f"wait_buckets end at {buckets[-1]:g}, too soon for any packet to arrive; add a longer wait.")
    return sender


def preempting_is_expensive(scenario: Scenario) -> bool:
    return scenario.preemption_cost > time_scale(scenario) * cost_scale(scenario)


def _patient_sender(scenario: Scenario, open_loop: OpenLoopPolicy) -> tuple[OpenLoopPolicy, float]:
    """The figures and the timeout of a rule that waits for its packets, in the open-loop policy's place. That one
    avoids expensive preemptions only by sending rarely, so a grid scaled to its cost would be far too coarse."""
    if scenario.penalty:
        figures = waiting_rule(scenario, 0.0, on_all_routes=False, counts_costs=True, waits=True).performance
        mask, timeout = 1 << int(np.argmax(figures.route_shares)), open_loop.period
    else:
        rule = best_timeout_rule(scenario)
        figures, mask, timeout = rule.performance, rule.mask, rule.timeout
    if figures.cost >= min(open_loop.cost_rate, scenario.ageing.ceiling):
        return open_loop, open_loop.period
    period, transit = 1 / figures.sampling_rate, min(open_loop.transit, figures.peak_age)
    return OpenLoopPolicy.of(scenario, figures.cost, period, mask, transit), max(timeout, period)


def _in_the_worst_spells(scenario: Scenario, open_loop: OpenLoopPolicy) -> tuple[float, float]:
    """The longest period between sends, and the longest mean time to a delivery, over all sets of parts in force.

    In a spell the sender can do what suits its parts, or else probe now and then until the spell is over.
    """
    spell = max(
        1 / (route.switching_rate * (1 - weight))
        for route in scenario.routes
        if route.switching_rate
        for weight, _ in route.spells()
    )
    probing = math.sqrt(2 * scenario.least_impulse * spell / open_loop.cost_scale) + open_loop.period
    period, transit = open_loop.period, open_loop.transit
    for parts in product(*([law for _, law in route.spells()] for route in scenario.routes)):
        if all(law.survival(spell) > 1 - 1e-9 for law in parts):
            period, transit = max(period, probing), max(transit, spell)
        else:
            within = best_open_loop(scenario.model_copy(update={"routes": parts}))
            period, transit = max(period, min(within.period, spell)), max(transit, min(within.transit, spell))
    return period, transit


def _urgent_period(scenario: Scenario, curves: list[SurvivalCurve]) -> float:
    """From the timeout that gets a delivery most cheaply on one route, while a deadline or a table is at its top."""
    if not isinstance(penalty := scenario.penalty, PiecewiseLinear):
        return math.inf
    price_as_time, best = scenario.least_impulse / (penalty.ceiling - penalty.at(0.0)), []
    for curve in curves:
        costs = (curve.areas[1:] + price_as_time) / np.maximum(1 - curve.survival[1:], sys.float_info.epsilon)
        best.append((costs.min(), curve.times[1 + costs.argmin()]))
    return _URGENT_TIMEOUTS * min(best)[1]


def _evenly_mixed(route: Law) -> Law:
    parts: Any = tuple(law.model_copy(update={"weight": 0.5}) for _, law in route.spells())
    return Mixture(parts=parts)


def with_price(scenario: Scenario, price: float) -> Scenario:
    """What a grid solves: a further `price` on each sample. The budget stays for `basis_for` alone."""
    return scenario.model_copy(update={"sampling_cost": scenario.sampling_cost + price})


def basis_for(scenario: Scenario, buckets: Floats | None) -> Basis:
    """A budget does not enter the grid's costs. But it may ask for waits far beyond what a bounded penalty does."""
    budget, scenario = scenario.max_sampling_rate, scenario.priced(0.0)
    open_loop = best_open_loop(scenario) if buckets is None else _open_loop_on_buckets(scenario, buckets)
    timeout = open_loop.period
    if preempting_is_expensive(scenario):
        open_loop, timeout = _patient_sender(scenario, open_loop)
    if budget and math.isfinite(scenario.ageing.ceiling):
        timeout = max(timeout, 1 / budget)
    if scenario.battery:
        recharges = _RECHARGES + _RECHARGES_PER_POWER * scenario.ageing.growth
        timeout = max(timeout, recharges / scenario.battery.recharge_rate)
    scale = open_loop.time_scale

    def curve_of(law: Law, route: int) -> SurvivalCurve:
        return within_horizon(survival_curve(law, scale), scenario, route, scale)

    curves = [curve_of(law, route) for route, law in enumerate(scenario.routes)]
    if scenario.penalty and scenario.preemption_cost:
        timeout = max(timeout, longest_timeout(scenario, scale))
    parts, shapes = [], curves.copy()
    for route, law in enumerate(scenario.routes):
        if law.switching_rate:
            parts += [curve_of(part, route) for _, part in law.spells()]
            shapes[route] = survival_curve(_evenly_mixed(law), scale)
    reach: float = _LONG_REACH if preempting_is_expensive(scenario) else 1
    transit = min(open_loop.transit, _LONGEST_TRANSIT * scale)
    if parts:
        period, transit = _in_the_worst_spells(scenario, open_loop)
        reach *= max(period / scale / _USUAL_PERIOD, 1)
    urgent_period, has_battery = _urgent_period(scenario, curves), scenario.battery is not None
    return Basis(
        open_loop, curves, parts, shapes, reach, timeout, transit, scenario.penalty, urgent_period, has_battery
    )
