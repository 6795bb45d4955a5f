"""The transition, for numba. It is that of a semi-Markov decision process: each step has a duration of its own.

Both Gymnasium envs and the simulator call `advance`; JAX has `jax_env/dynamics.py`.
"""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Bools
from aoi_env.kernel.battery import affordable, draw_next_unit, fill, recharge, spend_unit, until_send_or_unit
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.costs import age_area, ageing_cost, send_cost
from aoi_env.kernel.memory import draw_in_force, end_packet, pass_time, redraw_spells, start_spells
from aoi_env.kernel.real_network import advance_on_real_network, clear_network
from aoi_env.kernel.sampling import LONGEST_WAIT, RealNetwork, Tables, draw_delay, draw_delay_beyond, uniform
from aoi_env.kernel.state import ARRIVED, DELIVERY, IDLE, RECHARGE, SEND, CopyState, State

_REPLAY_ATTEMPTS = 1_000_000  # The random times of a trace that are tried, to find one that fits a given state.


@hot
def _random_trace_time(tables: Tables, streams: Array, copy: Any) -> float:
    """A time within the longest replayed trace. Without a replay it is 0, and no random number is used."""
    longest = max(tables.periods)
    return longest * uniform(streams, copy) if longest > 0 else 0.0


@hot
def restart(tables: Tables, state: State, streams: Array, copy: Any) -> None:
    """Age 0, all routes idle, and any battery full."""
    now = state[copy]
    for route in range(len(tables.periods)):
        now.service_age[route] = 0.0
        now.delay[route] = IDLE
    now.age = 0.0
    now.episode_step = 0.0
    now.clock = _random_trace_time(tables, streams, copy)
    start_spells(tables.spells, now, streams, copy)
    clear_network(tables.network, now)
    fill(tables.battery, now, streams, copy)


@routine
def restart_chosen(table_fields: Any, state: State, streams: Array, chosen: Bools) -> None:
    """`Tables` comes as a plain tuple, which crosses into compiled code much faster."""
    tables = Tables(*table_fields)
    for copy in range(len(state)):
        if chosen[copy]:
            restart(tables, state, streams, np.uint64(copy))


@hot
def newest_sample_age(now: CopyState) -> float:
    """The age of the newest sample, delivered or under way."""
    newest = now.age
    for route in range(len(now.delay)):
        newest = min(newest, now.service_age[route] if now.delay[route] < IDLE else np.inf)
    return newest


@hot
def advance(
    tables: Tables, network: RealNetwork | None, state: State, streams: Array, copy: Any, wait: float, mask: int
) -> tuple[float, float, float, float, int]:
    """One decision epoch. Returns its duration, areas under the age and under the penalty, impulse cost and event.

    `network` is `tables.network`. As an argument, its type settles the branch at compile time.
    """
    now, routes = state[copy], len(tables.periods)
    if network is not None:
        return advance_on_real_network(tables, network, now, streams, copy, wait, mask)
    duration = until_send_or_unit(tables.battery, now, min(wait, LONGEST_WAIT * tables.scale))
    for route in range(routes):
        duration = min(duration, now.delay[route] - now.service_age[route])
    duration = max(duration, 0.0)

    area, ageing = age_area(now.age, duration), ageing_cost(tables.penalty, now.age, duration)
    now.clock += duration
    pass_time(tables.spells, now, streams, copy, duration)
    has_stored_unit = recharge(tables.battery, now, streams, copy, duration)
    freshest_arrival = np.inf
    for route in range(routes):
        delay = now.delay[route]
        service_age = now.service_age[route] + duration
        now.service_age[route] = service_age if delay < IDLE else 0.0
        freshest_arrival = min(freshest_arrival, service_age if service_age >= delay * ARRIVED else np.inf)
    now.age = min(now.age + duration, freshest_arrival)

    if freshest_arrival < np.inf:
        for route in range(routes):
            # This clears the delivered packets and, by Lemma 1 of the paper, those that are now stale.
            is_stale = now.service_age[route] >= now.age
            if is_stale:
                end_packet(tables, tables.spells, now, route, now.service_age[route] >= now.delay[route] * ARRIVED)
            now.service_age[route] = 0.0 if is_stale else now.service_age[route]
            now.delay[route] = IDLE if is_stale else now.delay[route]
        return duration, area, ageing, 0.0, DELIVERY
    if has_stored_unit:
        return duration, area, ageing, 0.0, RECHARGE

    mask = affordable(tables.battery, now, mask)
    impulse = send_cost(tables, now, copy, mask)
    for route in range(routes):
        if mask >> route & 1:
            end_packet(tables, tables.spells, now, route, False)
            spend_unit(tables.battery, now)
            now.service_age[route] = 0.0
            now.delay[route] = draw_in_force(tables, tables.spells, now, route, streams, copy)
    return duration, area, ageing, impulse, SEND


@routine
def _redraw_copy(tables: Tables, state: State, streams: Array, copy: int) -> bool:
    """Returns whether every packet could still be under way."""
    now = state[copy]
    draw_next_unit(tables.battery, now, streams, copy)
    if tables.spells is not None:
        return redraw_spells(tables, tables.spells, now, streams, copy)
    for _ in range(_REPLAY_ATTEMPTS if max(tables.periods) > 0 else 1):
        fits = True
        now.clock = _random_trace_time(tables, streams, copy)
        for route in range(len(tables.periods)):
            service_age, period = now.service_age[route], tables.periods[route]
            if now.delay[route] == IDLE:
                continue
            if period > 0:
                now.delay[route] = draw_delay(tables, None, route, streams, copy, (now.clock - service_age) % period)
                fits &= now.delay[route] > service_age or service_age == 0
            else:
                now.delay[route] = draw_delay_beyond(tables, tables.own, route, streams, copy, service_age)
                fits &= now.delay[route] >= service_age
        if fits:
            return True
    return False


@routine
def redraw(tables: Tables, state: State, streams: Array) -> int:
    """Draw afresh all that the sender cannot see. Returns the first copy whose packets cannot be so old, or -1."""
    for copy in range(len(state)):
        if not _redraw_copy(tables, state, streams, copy):
            return copy
    return -1
