"""Each route's survival curve as a life table of what the sender has seen, and the features that describe a curve.

A packet that is preempted or discarded shows only that its delay was longer, so it counts as at risk up to its age.
The bins are equally wide in the scaled time of the observations.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.dynamics import IDLE, SAME, SERVICE, Event
from aoi_env.kernel.sampling import Tables, prices
from aoi_env.kernel.stepping import encode

BINS, _WIDTH = 96, 0.04  # They reach to 15 time scales.
EDGES = np.expm1(_WIDTH * np.arange(BINS + 1)) / 3  # In time scales.
_PRIOR_PACKETS, _PRIOR_HAZARD = 0.3, 0.06  # In each bin. Without data, the median delay is 0.2 time scales.
_ABOVE_FLOOR = (0.04, 0.09, 0.18, 0.35, 0.7, 1.4)  # In time scales.
_SOON = 0.25
# The facts of a route, in the scenario's unit. IMPULSE is the price of a send on it alone, with that of the SAMPLE.
LEAST, LATEST, DELIVERED, SAMPLE, IMPULSE, PREEMPTION = range(6)
FEATURES = 15
BLIND_COST = 2  # The feature by which routes are ranked.
_SEND, _RESET = Event.SEND.value, Event.RESET.value


class Memory(NamedTuple):
    """Each is by [lane, route, ...]."""

    at_risk: Array  # The packets that were watched through each bin.
    delivered: Array  # Those that arrived in it.
    survival: Floats  # At the edges.
    facts: Floats
    features: Array


@hot
def _position(time: float, scale: float) -> float:
    return min(np.log1p(3 * time / scale) / _WIDTH, BINS - 1e-9)


@hot
def _survival_at(memory: Memory, lane: Any, route: int, time: float, scale: float) -> float:
    position = _position(time, scale)
    below = int(position)
    low, high = memory.survival[lane, route, below], memory.survival[lane, route, below + 1]
    return low + (position - below) * (high - low)


@hot
def _summarise(memory: Memory, lane: Any, route: int, scale: float, is_estimate: bool) -> None:
    facts, survival, out = memory.facts[lane, route], memory.survival[lane, route], memory.features[lane, route]
    if is_estimate:
        survival[0] = 1.0
        for index in range(BINS):
            arrivals = memory.delivered[lane, route, index] + _PRIOR_PACKETS * _PRIOR_HAZARD
            survival[index + 1] = survival[index] * (
                1 - arrivals / (memory.at_risk[lane, route, index] + _PRIOR_PACKETS)
            )
    # The best blind periodic sender on this route alone, as in `timescale`.
    capped, least_cost, best = 0.0, np.inf, BINS
    for edge in range(1, BINS + 1):
        capped += (survival[edge - 1] + survival[edge]) / 2 * (EDGES[edge] - EDGES[edge - 1])
        impulse = (facts[IMPULSE] + facts[PREEMPTION] * survival[edge]) * (1 / scale**2)
        cost = impulse / EDGES[edge] + EDGES[edge] / 2 + capped / max(1 - survival[edge], 1e-3)
        if cost < least_cost:
            least_cost, best = cost, edge
    out[0], out[1] = encode(facts[LEAST], scale, True), _WIDTH * best
    out[BLIND_COST], out[3] = encode(least_cost, 1.0, True), encode(np.sqrt(facts[IMPULSE]), scale, True)
    for index in range(len(_ABOVE_FLOOR)):
        out[4 + index] = _survival_at(memory, lane, route, facts[LEAST] + scale * _ABOVE_FLOOR[index], scale)
    out[10] = encode(facts[LATEST], scale, True)
    out[11] = is_estimate / np.sqrt(1 + facts[DELIVERED])
    out[12] = is_estimate / np.sqrt(1 + memory.at_risk[lane, route, min(best + 3, BINS - 1)])


@routine
def summarise(memory: Memory, lanes: Ints, scale: float, is_estimate: bool) -> None:
    for lane in lanes:
        for route in range(memory.facts.shape[1]):
            _summarise(memory, lane, route, scale, is_estimate)


@hot
def _count(memory: Memory, lane: int, route: int, age: float, arrived: bool, scale: float) -> None:
    position, facts = _position(age, scale), memory.facts[lane, route]
    last = int(position)
    for index in range(last):
        memory.at_risk[lane, route, index] += 1
    memory.at_risk[lane, route, last] += 1.0 if arrived else position - last
    memory.delivered[lane, route, last] += arrived
    if not facts[DELIVERED]:  # Until something arrives, the floor is at least the longest age that was watched.
        facts[LEAST] = age if arrived else max(facts[LEAST], age)
    elif arrived:
        facts[LEAST] = min(facts[LEAST], age)
    facts[LATEST] = age if arrived else max(facts[LATEST], age)
    facts[DELIVERED] += arrived


@routine
def learn(
    fields: Any, memory: Memory, before: Floats, after: Floats, step: tuple[Floats, Ints, Ints], scale: float
) -> None:
    """Count the packets that one step ended. A drawn delay is read only to tell which route acknowledged a packet."""
    tables, (durations, events, masks) = Tables(*fields), step
    routes = len(tables.periods)
    for lane in range(len(after)):
        for route in range(routes):
            delay, age = before[lane, SERVICE + routes + route], before[lane, SERVICE + route] + durations[lane]
            is_replaced = events[lane] == _SEND and masks[lane] >> route & 1 == 1
            has_ended = is_replaced or after[lane, SERVICE + routes + route] == IDLE
            if events[lane] == _RESET or delay == IDLE or not has_ended:
                continue
            _count(memory, lane, route, age, not is_replaced and age >= delay * SAME, scale)
            sample, copy, preemption = prices(tables, tables.own, lane, route)
            memory.facts[lane, route, SAMPLE], memory.facts[lane, route, IMPULSE] = sample, sample + copy
            if is_replaced:
                memory.facts[lane, route, PREEMPTION] = preemption
            _summarise(memory, lane, route, scale, True)


@routine
def describe(memory: Memory, service_ages: Floats, scale: float, out: Array) -> None:
    """Fill [lane, feature, route]. The last two are the survival at the service age, and the chance to arrive soon."""
    for lane in range(len(out)):
        for route in range(out.shape[2]):
            for feature in range(FEATURES - 2):
                out[lane, feature, route] = memory.features[lane, route, feature]
            lasted = _survival_at(memory, lane, route, service_ages[lane, route], scale)
            later = _survival_at(memory, lane, route, service_ages[lane, route] + _SOON * scale, scale)
            out[lane, FEATURES - 2, route] = lasted
            out[lane, FEATURES - 1, route] = min(max(1 - later / max(lasted, 1e-30), 0.0), 1.0)
