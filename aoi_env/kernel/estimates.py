"""Each route's survival curve as a life table of what the sender has seen, and the features that describe a curve.

A packet that is preempted or discarded shows only that its delay was longer, so it is right-censored at its age.
The bins are equally wide in the scaled time of the observations.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.sampling import Tables, prices
from aoi_env.kernel.state import ARRIVED, IDLE, RESET, SEND, State
from aoi_env.kernel.stepping import SCALED_SLOPE, encode

BINS, _BIN_WIDTH = 96, 0.04  # They reach to 15 time scales.
EDGES = np.expm1(_BIN_WIDTH * np.arange(BINS + 1)) / SCALED_SLOPE  # In time scales.
_PRIOR_PACKETS, _PRIOR_HAZARD = 0.3, 0.06  # In each bin. Without data, the median delay is 0.2 time scales.
_LEAST_SUCCESS = 1e-3  # It keeps the blind sender's cost finite on a route that seems to deliver nothing.
_ABOVE_FLOOR = (0.04, 0.09, 0.18, 0.35, 0.7, 1.4)  # In time scales: where the features read the survival curve.
_SOON = 0.25  # In time scales.
_BINS_BEYOND_PERIOD = 3  # Packets watched this far beyond the blind period show whether a longer one would be better.

# The facts of a route, in the scenario's unit. SEND_PRICE is that of a send on it alone, the sample's price included.
LEAST_DELAY, LATEST_DELAY, DELIVERED, SAMPLE_PRICE, SEND_PRICE, PREEMPTION_PRICE = range(6)
FACTS = 6

# The features of a route, in the order of the table in docs/unknown.md. Routes are ranked by BLIND_COST.
_FLOOR, _BLIND_PERIOD, BLIND_COST, _PRICE, _FIRST_SURVIVAL = range(5)
_LATEST, _FEW_DELIVERED, _FEW_WATCHED, _LASTED, _ARRIVES_SOON = range(10, 15)
FEATURES = 15


class LifeTables(NamedTuple):
    """Each is by [copy, route, ...]. Checkpoints store them under these names."""

    at_risk: Array  # The packets that were watched through each bin.
    delivered: Array  # Those that arrived in it.
    survival: Floats  # At the edges.
    facts: Floats
    features: Array


@hot
def _position(time: float, scale: float) -> float:
    """The bin of a time, with the fraction of that bin. Times beyond the last edge stay just inside it."""
    return min(np.log1p(SCALED_SLOPE * time / scale) / _BIN_WIDTH, BINS - 1e-9)


@hot
def _survival_at(life: LifeTables, copy: Any, route: int, time: float, scale: float) -> float:
    position = _position(time, scale)
    below = int(position)
    low, high = life.survival[copy, route, below], life.survival[copy, route, below + 1]
    return low + (position - below) * (high - low)


@hot
def _summarise(life: LifeTables, copy: Any, route: int, scale: float, is_estimate: bool) -> None:
    """Bring the survival curve up to date, and the features that do not depend on the state."""
    facts, survival, features = life.facts[copy, route], life.survival[copy, route], life.features[copy, route]
    if is_estimate:
        survival[0] = 1.0
        for index in range(BINS):
            arrivals = life.delivered[copy, route, index] + _PRIOR_PACKETS * _PRIOR_HAZARD
            hazard = arrivals / (life.at_risk[copy, route, index] + _PRIOR_PACKETS)
            survival[index + 1] = survival[index] * (1 - hazard)

    # The best open-loop periodic (blind) sender on this route alone, as in `timescale`.
    capped_delay, least_cost, best_edge = 0.0, np.inf, BINS
    for edge in range(1, BINS + 1):
        capped_delay += (survival[edge - 1] + survival[edge]) / 2 * (EDGES[edge] - EDGES[edge - 1])
        impulse = (facts[SEND_PRICE] + facts[PREEMPTION_PRICE] * survival[edge]) * (1 / scale**2)
        cost = impulse / EDGES[edge] + EDGES[edge] / 2 + capped_delay / max(1 - survival[edge], _LEAST_SUCCESS)
        if cost < least_cost:
            least_cost, best_edge = cost, edge

    features[_FLOOR] = encode(facts[LEAST_DELAY], scale, True)
    features[_BLIND_PERIOD] = _BIN_WIDTH * best_edge
    features[BLIND_COST] = encode(least_cost, 1.0, True)
    features[_PRICE] = encode(np.sqrt(facts[SEND_PRICE]), scale, True)
    for index in range(len(_ABOVE_FLOOR)):
        time = facts[LEAST_DELAY] + scale * _ABOVE_FLOOR[index]
        features[_FIRST_SURVIVAL + index] = _survival_at(life, copy, route, time, scale)
    features[_LATEST] = encode(facts[LATEST_DELAY], scale, True)
    watched = life.at_risk[copy, route, min(best_edge + _BINS_BEYOND_PERIOD, BINS - 1)]
    features[_FEW_DELIVERED] = 1 / np.sqrt(1 + facts[DELIVERED]) if is_estimate else 0.0
    features[_FEW_WATCHED] = 1 / np.sqrt(1 + watched) if is_estimate else 0.0


@routine
def summarise(life: LifeTables, copies: Ints, scale: float, is_estimate: bool) -> None:
    for copy in copies:
        for route in range(life.facts.shape[1]):
            _summarise(life, copy, route, scale, is_estimate)


@hot
def _count(life: LifeTables, copy: int, route: int, service_age: float, arrived: bool, scale: float) -> None:
    """Enter a packet that has ended at this service age."""
    position, facts = _position(service_age, scale), life.facts[copy, route]
    last = int(position)
    for index in range(last):
        life.at_risk[copy, route, index] += 1
    life.at_risk[copy, route, last] += 1.0 if arrived else position - last
    life.delivered[copy, route, last] += arrived
    if not facts[DELIVERED]:  # Until something arrives, the floor is at least the longest age that was watched.
        facts[LEAST_DELAY] = service_age if arrived else max(facts[LEAST_DELAY], service_age)
    elif arrived:
        facts[LEAST_DELAY] = min(facts[LEAST_DELAY], service_age)
    facts[LATEST_DELAY] = service_age if arrived else max(facts[LATEST_DELAY], service_age)
    facts[DELIVERED] += arrived


@routine
def learn(
    table_fields: Any, life_fields: Any, before: State, after: State, step: Any, scale: float, slope: float
) -> None:
    """Count the packets that one step ended. A drawn delay is read only to tell which route acknowledged a packet.

    The tables come as plain tuples, which cross into compiled code much faster than named ones.
    A price over the penalty's `slope` is a time squared.
    """
    tables, life = Tables(*table_fields), LifeTables(*life_fields)
    durations, events, masks = step
    for copy in range(len(after)):
        for route in range(len(tables.periods)):
            delay, service_age = before[copy].delay[route], before[copy].service_age[route] + durations[copy]
            is_replaced = events[copy] == SEND and masks[copy] >> route & 1 == 1
            has_ended = is_replaced or after[copy].delay[route] == IDLE
            if events[copy] == RESET or delay == IDLE or not has_ended:
                continue
            _count(life, copy, route, service_age, not is_replaced and service_age >= delay * ARRIVED, scale)
            sampling_cost, route_cost, preemption_cost = prices(tables, tables.own, copy, route)
            life.facts[copy, route, SAMPLE_PRICE] = sampling_cost / slope
            life.facts[copy, route, SEND_PRICE] = (sampling_cost + route_cost) / slope
            if is_replaced:
                life.facts[copy, route, PREEMPTION_PRICE] = preemption_cost / slope
            _summarise(life, copy, route, scale, True)


@routine
def describe(life_fields: Any, service_ages: Floats, scale: float, out: Array) -> None:
    """Fill `out[copy, feature, route]`. The last two features depend on the present service age."""
    life = LifeTables(*life_fields)
    for copy in range(len(out)):
        for route in range(out.shape[2]):
            for feature in range(_LASTED):
                out[copy, feature, route] = life.features[copy, route, feature]
            lasted = _survival_at(life, copy, route, service_ages[copy, route], scale)
            lasts_longer = _survival_at(life, copy, route, service_ages[copy, route] + _SOON * scale, scale)
            out[copy, _LASTED, route] = lasted
            out[copy, _ARRIVES_SOON, route] = min(max(1 - lasts_longer / max(lasted, 1e-30), 0.0), 1.0)
