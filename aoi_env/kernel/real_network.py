"""The transition on a real network: acknowledgements are late or lost, and a replaced packet may travel on.

The task is then partly observable. `age`, `service_age` and the busy flags are the sender's view: `age` is that of the
freshest sample that has been acknowledged. The cost follows `true_age`, that of the freshest sample that has arrived.

A packet's delay and its acknowledgement's are both drawn at the send. They are kept in the list `under_way`, the oldest
sample first, for as long as they may still lower one of the two ages. A step ends only at a send or an acknowledgement,
so packets can arrive within it. The step lists those in `arrivals`, from which others can retrace the true age.
"""

import warnings
from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.kernel.compiling import hot
from aoi_env.kernel.costs import age_area, ageing_cost, send_cost
from aoi_env.kernel.sampling import (
    DROPPED,
    IN_ORDER,
    LONGEST_WAIT,
    LOST,
    PenaltyTerms,
    RealNetwork,
    Tables,
    draw_delay,
    quantile,
    uniform,
)
from aoi_env.kernel.state import ARRIVED, IDLE, MOST_UNDER_WAY, CopyState, State

# The columns of `under_way`. The second and third are the ages that the sample will have at those events.
SAMPLE_AGE, ARRIVES_AT, ACKNOWLEDGED_AT, ROUTE = range(4)
TIME, AGE_AFTER = range(2)  # The columns of `arrivals`. The time counts from the start of the step.
_TIE = 1e-12  # Relative. Packets that wait for each other arrive together, whatever rounding has added up since.


@hot
def clear_network(network: RealNetwork | None, now: CopyState) -> None:
    if network is not None:
        now.true_age = now.under_way_count = now.arrival_count = 0.0
        for route in range(len(now.delay)):
            now.blocked_for[route] = 0.0


@hot
def true_age(network: RealNetwork | None, now: CopyState) -> float:
    if network is None:
        return now.age
    return now.true_age


@hot
def _time_to_acknowledgement(now: CopyState) -> float:
    soonest = np.inf
    for packet in range(int(now.under_way_count)):
        soonest = min(soonest, now.under_way[packet, ACKNOWLEDGED_AT] - now.under_way[packet, SAMPLE_AGE])
    return soonest


@hot
def _next_arrival(now: CopyState, age: float, duration: float) -> tuple[float, float]:
    """The time within the step at which the first sample fresher than `age` arrives, and that sample's age.

    Both ages are as of the start of the step. If none arrives, the time is infinite.
    """
    first, its_age = np.inf, age
    for packet in range(int(now.under_way_count)):
        sample_age, arrives_at = now.under_way[packet, SAMPLE_AGE], now.under_way[packet, ARRIVES_AT]
        if sample_age < age and sample_age + duration >= arrives_at * ARRIVED:
            time = min(max(arrives_at - sample_age, 0.0), duration)
            if time <= first + _TIE * arrives_at:  # In a tie the fresher sample wins, and it is listed later.
                first, its_age = time, sample_age
    return first, its_age


@hot
def _receive(now: CopyState, duration: float) -> None:
    """The receiver's side of a step: list the arrivals that lower the true age, and move that age on."""
    count = 0
    time, age = _next_arrival(now, now.true_age, duration)
    while time < np.inf:
        now.arrivals[count, TIME], now.arrivals[count, AGE_AFTER] = time, age + time
        count += 1
        time, age = _next_arrival(now, age, duration)
    now.arrival_count, now.true_age = count, age + duration


@hot
def _area_of_step(penalty: PenaltyTerms | None, now: CopyState, age: float, duration: float) -> float:
    """Under the penalty of the true age, or that age itself, over the step just taken. It began at `age`."""
    area, start = 0.0, 0.0
    for arrival in range(int(now.arrival_count)):
        time = now.arrivals[arrival, TIME]
        area += ageing_cost(penalty, age, time - start)
        start, age = time, now.arrivals[arrival, AGE_AFTER]
    return area + ageing_cost(penalty, age, duration - start)


@hot
def true_age_area(network: RealNetwork | None, now: CopyState, age: float, duration: float) -> float:
    if network is None:
        return age_area(age, duration)
    return _area_of_step(None, now, age, duration)


@hot
def _acknowledge(now: CopyState, duration: float) -> bool:
    """The sender's side of a step: move its ages on. Returns whether an acknowledgement has come at its end."""
    freshest = np.inf
    for packet in range(int(now.under_way_count)):
        sample_age = now.under_way[packet, SAMPLE_AGE] + duration
        now.under_way[packet, SAMPLE_AGE] = sample_age
        freshest = sample_age if sample_age >= now.under_way[packet, ACKNOWLEDGED_AT] * ARRIVED else freshest
    now.age = min(now.age + duration, freshest)
    for route in range(len(now.delay)):
        is_busy = now.delay[route] < IDLE and now.service_age[route] + duration < freshest
        now.service_age[route] = now.service_age[route] + duration if is_busy else 0.0
        now.delay[route] = now.delay[route] if is_busy else IDLE
        now.blocked_for[route] = max(now.blocked_for[route] - duration, 0.0)
    if freshest == np.inf:
        return False
    for packet in range(int(now.under_way_count)):
        if now.under_way[packet, SAMPLE_AGE] >= freshest:  # Its acknowledgement would tell the sender nothing new.
            now.under_way[packet, ACKNOWLEDGED_AT] = np.inf
    return True


@hot
def _make_room(network: RealNetwork, now: CopyState, route: int, arrives_at: float, acknowledged_at: float) -> int:
    """Remove what a new packet destroys or overtakes, and what is spent. Returns how many entries are left."""
    kept = 0
    for packet in range(int(now.under_way_count)):
        age, its_route = now.under_way[packet, SAMPLE_AGE], now.under_way[packet, ROUTE]
        its_arrival, its_acknowledgement = now.under_way[packet, ARRIVES_AT], now.under_way[packet, ACKNOWLEDGED_AT]
        if network.replaced == DROPPED:  # The new packet may be destroyed in its turn, so it overtakes nothing yet.
            if its_route == route and age < its_arrival * ARRIVED:
                continue
        else:
            its_arrival = np.inf if its_arrival - age >= arrives_at else its_arrival
            its_acknowledgement = np.inf if its_acknowledgement - age >= acknowledged_at else its_acknowledgement
        if (age < now.true_age and its_arrival < LOST) or its_acknowledgement < LOST:
            now.under_way[kept, SAMPLE_AGE], now.under_way[kept, ROUTE] = age, its_route
            now.under_way[kept, ARRIVES_AT], now.under_way[kept, ACKNOWLEDGED_AT] = its_arrival, its_acknowledgement
            kept += 1
    return kept


@hot
def _launch(
    tables: Tables, network: RealNetwork, now: CopyState, route: int, delay: float, streams: Array, copy: Any
) -> None:
    """Put a fresh sample on a route, where it has drawn this `delay`."""
    acknowledged_at = np.inf
    if delay < LOST:
        if network.replaced == IN_ORDER:
            delay = now.blocked_for[route] = max(delay, now.blocked_for[route])
        drawn = quantile(tables, network.ack_rows[route], uniform(streams, copy))
        acknowledged_at = delay + delay * network.ack_echoes[route] + drawn
    now.service_age[route], now.delay[route] = 0.0, delay  # The route stays busy until the sender hears of an arrival.
    count = _make_room(network, now, route, delay, acknowledged_at)
    if delay < LOST:
        if count == MOST_UNDER_WAY:  # The freshest entry gives way. `check_for_overflow` tells the user.
            count, now.overflows = count - 1, now.overflows + 1
        now.under_way[count, SAMPLE_AGE], now.under_way[count, ROUTE] = 0.0, route
        now.under_way[count, ARRIVES_AT], now.under_way[count, ACKNOWLEDGED_AT] = delay, acknowledged_at
        count += 1
    now.under_way_count = count


@hot
def advance_on_real_network(
    tables: Tables, network: RealNetwork, now: CopyState, streams: Array, copy: Any, wait: float, mask: int
) -> tuple[float, float, float, bool]:
    """As `advance` in `dynamics.py`."""
    duration = max(min(wait, LONGEST_WAIT * tables.scale, _time_to_acknowledgement(now)), 0.0)
    age = now.true_age
    _receive(now, duration)
    area = _area_of_step(tables.penalty, now, age, duration)
    now.clock += duration
    if _acknowledge(now, duration):
        return duration, area, 0.0, False

    impulse = send_cost(tables, now, copy, mask)
    for route in range(len(now.delay)):
        if mask >> route & 1:
            delay = draw_delay(tables, None, route, streams, copy, now.clock)
            _launch(tables, network, now, route, delay, streams, copy)
    return duration, area, impulse, True


def is_real(state: State) -> bool:
    return "true_age" in (state.dtype.names or ())


def true_ages(state: State) -> Floats:
    return state["true_age" if is_real(state) else "age"].copy()


def last_arrivals(state: State) -> Floats:
    """[copy, arrival, column] of the step just taken. Shorter lists are filled up with infinite times."""
    counts = state["arrival_count"]
    arrivals = state["arrivals"][:, : max(int(counts.max()), 1)].copy()
    arrivals[np.arange(arrivals.shape[1]) >= counts[:, None]] = np.inf
    return arrivals


def check_for_overflow(state: State) -> None:
    if state["overflows"].any():
        state["overflows"] = 0
        warnings.warn(
            f"a sender had more than {MOST_UNDER_WAY} packets and acknowledgements under way, which is the limit. "
            "Some were treated as lost, so its cost is too high. Let it send less often.",
            stacklevel=1,  # From one line, so it is shown once.
        )
