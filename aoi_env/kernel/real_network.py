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
from aoi_env.kernel.sampling import LONGEST_WAIT, LOST, PenaltyTerms, RealNetwork, Tables, draw_delay, quantile, uniform
from aoi_env.kernel.state import ARRIVED, DELIVERY, IDLE, MOST_UNDER_WAY, SEND, CopyState, State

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
    for packet in range(np.uint64(now.under_way_count)):  # An unsigned index spares the check for a negative one.
        soonest = min(soonest, now.under_way[packet, ACKNOWLEDGED_AT] - now.under_way[packet, SAMPLE_AGE])
    return soonest


@hot
def _pass_time(now: CopyState, duration: float) -> tuple[float, float]:
    """Move the packets and the true age on, and list the arrivals that lower it, the latest first.

    Returns the area under the true age, and the age of the freshest sample that is acknowledged at the end, or
    infinity. The loop goes from the freshest sample back, so a packet counts if it arrives before all so far.
    """
    packets, count, area = np.uint64(now.under_way_count), np.uint64(0), 0.0
    first_time, first_age, received, acknowledged = np.inf, np.inf, now.true_age, np.inf
    for from_last in range(packets):
        packet = packets - from_last - np.uint64(1)
        age, arrives_at = now.under_way[packet, SAMPLE_AGE], now.under_way[packet, ARRIVES_AT]
        now.under_way[packet, SAMPLE_AGE] = later = age + duration
        acknowledged = min(acknowledged, later if later >= now.under_way[packet, ACKNOWLEDGED_AT] * ARRIVED else np.inf)

        time = min(max(arrives_at - age, 0.0), duration)
        counts = (age < now.true_age) & (later >= arrives_at * ARRIVED) & (time + _TIE * arrives_at < first_time)
        count -= np.uint64(counts & (age == first_age))  # The same sample, sooner on another route.
        now.arrivals[count, TIME], now.arrivals[count, AGE_AFTER] = time, age + time
        count += np.uint64(counts)
        area += age_area(age + time, min(first_time, duration) - time) if counts else 0.0
        first_time, first_age = time if counts else first_time, age if counts else first_age
        received = min(received, first_age)
    area += age_area(now.true_age, min(first_time, duration))
    now.arrival_count, now.true_age = count, received + duration
    return area, acknowledged


@hot
def _penalty_area(penalty: PenaltyTerms | None, now: CopyState, age: float, duration: float, plain: float) -> float:
    """Of the step just taken, which began at this `age`. `plain` is its area under the age itself."""
    if penalty is None:
        return plain
    area, end = 0.0, duration
    for arrival in range(int(now.arrival_count)):
        area += ageing_cost(penalty, now.arrivals[arrival, AGE_AFTER], end - now.arrivals[arrival, TIME])
        end = now.arrivals[arrival, TIME]
    return area + ageing_cost(penalty, age, end)


@hot
def _update_senders_view(now: CopyState, duration: float, acknowledged: float) -> None:
    now.age = min(now.age + duration, acknowledged)
    for route in range(len(now.delay)):
        is_busy = (now.delay[route] < IDLE) & (now.service_age[route] + duration < acknowledged)
        now.service_age[route] = now.service_age[route] + duration if is_busy else 0.0
        now.delay[route] = now.delay[route] if is_busy else IDLE
        now.blocked_for[route] = max(now.blocked_for[route] - duration, 0.0)


@hot
def _forget_acknowledgements(now: CopyState) -> None:
    """Those of samples that are no fresher than the known one would tell the sender nothing."""
    for packet in range(np.uint64(now.under_way_count)):
        is_news = now.under_way[packet, SAMPLE_AGE] < now.age
        now.under_way[packet, ACKNOWLEDGED_AT] = now.under_way[packet, ACKNOWLEDGED_AT] if is_news else np.inf


@hot
def _prune(now: CopyState, destroyed: int, arrives_at: float, acknowledged_at: float) -> None:
    """Keep only the entries that can still lower an age after a send.

    The send destroys the packets on the routes of the mask `destroyed`, and is sure to arrive and to be acknowledged
    within these times. Either may be infinite.
    """
    kept = np.uint64(0)
    for packet in range(np.uint64(now.under_way_count)):
        age, route = now.under_way[packet, SAMPLE_AGE], now.under_way[packet, ROUTE]
        arrival, acknowledgement = now.under_way[packet, ARRIVES_AT], now.under_way[packet, ACKNOWLEDGED_AT]
        is_destroyed = ((destroyed >> int(route)) & 1 == 1) & (age < arrival * ARRIVED)
        arrival = arrival if arrival - age < arrives_at else np.inf
        acknowledgement = acknowledgement if acknowledgement - age < acknowledged_at else np.inf
        now.under_way[kept, SAMPLE_AGE], now.under_way[kept, ROUTE] = age, route
        now.under_way[kept, ARRIVES_AT], now.under_way[kept, ACKNOWLEDGED_AT] = arrival, acknowledgement
        kept += np.uint64((((age < now.true_age) & (arrival < LOST)) | (acknowledgement < LOST)) & (not is_destroyed))
    now.under_way_count = kept


@hot
def _append(now: CopyState, route: int, arrives_at: float, acknowledged_at: float) -> None:
    if arrives_at < LOST:
        if now.under_way_count == MOST_UNDER_WAY:  # The freshest entry gives way, and `check_for_overflow` says so.
            now.under_way_count, now.overflows = MOST_UNDER_WAY - 1, now.overflows + 1
        last = np.uint64(now.under_way_count)
        now.under_way[last, SAMPLE_AGE], now.under_way[last, ROUTE] = 0.0, route
        now.under_way[last, ARRIVES_AT], now.under_way[last, ACKNOWLEDGED_AT] = arrives_at, acknowledged_at
        now.under_way_count += 1


@hot
def _send(tables: Tables, network: RealNetwork, now: CopyState, streams: Array, copy: Any, mask: int) -> None:
    """A packet that may be destroyed needs an entry of its own. Otherwise one entry stands for all with that sample."""
    if network.drops:
        _prune(now, mask, np.inf, np.inf)
    first_arrival = first_acknowledgement = np.inf
    for route in range(len(now.delay)):
        if mask >> route & 1:
            delay = draw_delay(tables, None, route, streams, copy, now.clock)
            if network.keeps_order and delay < LOST:
                delay = now.blocked_for[route] = max(delay, now.blocked_for[route])
            drawn = quantile(tables, network.ack_rows[route], uniform(streams, copy))
            acknowledged_at = delay + delay * network.ack_echoes[route] + drawn
            now.service_age[route], now.delay[route] = 0.0, delay  # It stays busy until the sender hears of an arrival.
            first_arrival = min(first_arrival, delay)
            first_acknowledgement = min(first_acknowledgement, acknowledged_at)
            if network.drops:
                _append(now, route, delay, acknowledged_at)
    if not network.drops:
        _prune(now, 0, first_arrival, first_acknowledgement)
        _append(now, 0, first_arrival, first_acknowledgement)


@hot
def advance_on_real_network(
    tables: Tables, network: RealNetwork, now: CopyState, streams: Array, copy: Any, wait: float, mask: int
) -> tuple[float, float, float, float, int]:
    """As `advance` in `dynamics.py`."""
    duration = max(min(wait, LONGEST_WAIT * tables.scale, _time_to_acknowledgement(now)), 0.0)
    age = now.true_age
    area, acknowledged = _pass_time(now, duration)
    ageing = _penalty_area(tables.penalty, now, age, duration, area)
    now.clock += duration
    _update_senders_view(now, duration, acknowledged)
    if acknowledged < np.inf:
        _forget_acknowledgements(now)
        return duration, area, ageing, 0.0, DELIVERY

    impulse = send_cost(tables, now, copy, mask)
    _send(tables, network, now, streams, copy, mask)
    return duration, area, ageing, impulse, SEND


def is_real(state: State) -> bool:
    return "true_age" in (state.dtype.names or ())


def true_ages(state: State) -> Floats:
    return state["true_age" if is_real(state) else "age"].copy()


def last_arrivals(state: State) -> Floats:
    """[copy, arrival, column] of the step just taken, the latest first. Short lists end in infinite times.

    In the paper's model the lists have no room at all, since an arrival there is the event that ends a step.
    """
    if not is_real(state):
        return np.empty((len(state), 0, 2))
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
