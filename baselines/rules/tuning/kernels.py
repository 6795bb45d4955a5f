"""The threshold rule's decision, and compiled trials of it. `rules/thresholds.py` states the rule."""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.battery import draw_next_unit
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.costs import ageing_cost
from aoi_env.kernel.dynamics import advance, newest_sample_age, restart
from aoi_env.kernel.real_network import true_age
from aoi_env.kernel.sampling import PenaltyTerms, RealNetwork, Tables, uniform
from aoi_env.kernel.state import IDLE, MOST_UNDER_WAY, SEND, CopyState, State

# The rows of a rule's table of numbers, which has a column for each route. All but the backoff are times.
SPACING, TIMEOUT, BACKOFF, AGE, JOIN_AGE, JOIN_TIMEOUT = range(6)
ROWS = 6
TIMES = [SPACING, TIMEOUT, AGE, JOIN_AGE, JOIN_TIMEOUT]

_WARM_UP_PART = 20  # One step in so many, at the start of a trial, is not counted.
_LATEST_START = 4  # In time scales. A part starts at a random time up to this, so that no rule is tuned to one timing.
_MOST_STEPS = 1000  # For each time scale. A candidate that takes more is hopeless, and its trial might never end.
# On a real network. A candidate must leave room for more packets under way, since its score is longer than its trial.
_MOST_UNDER_WAY = MOST_UNDER_WAY * 7 // 8
_LEAST_AGES = 8  # A trial must last so many times its final age. A shorter one has shown little but its start at 0.


@hot
def _until_free(now: CopyState, route: int, timeout: float, backoff: float) -> float:
    service_age = now.service_age[route]
    return timeout + backoff * (now.age - service_age) - service_age if now.delay[route] < IDLE else 0.0


@hot
def _decide(numbers: Floats, now: CopyState, as_timeout: bool) -> tuple[float, int, int]:
    """The wait, the mask and the lead. Of several routes that are due at once, the one with the least spacing leads.

    With `as_timeout` a busy route waits for no age, as in the timeout rule. That matters only on a real network, where
    an older packet's acknowledgement can lower the age while the route stays busy.
    """
    newest, wait, least_spacing, lead = newest_sample_age(now), np.inf, np.inf, 0
    for route in range(len(now.delay)):
        spacing = numbers[SPACING, route]
        until_free = _until_free(now, route, numbers[TIMEOUT, route], numbers[BACKOFF, route])
        until_old = 0.0 if as_timeout and now.delay[route] < IDLE else numbers[AGE, route] - now.age
        due = max(spacing - newest, until_old, until_free, 0.0)
        if due < wait or (due == wait and spacing < least_spacing):
            wait, least_spacing, lead = due, spacing, route
    mask = 1 << lead
    for route in range(len(now.delay)):
        if numbers[JOIN_AGE, route] - now.age <= wait < np.inf:
            mask |= (_until_free(now, route, numbers[JOIN_TIMEOUT, route], numbers[BACKOFF, route]) <= wait) << route
    return wait, mask, lead


@routine
def decide_all(tables: Floats, chosen: Ints, routes: tuple[int, ...], state: State, waits: Floats, masks: Ints) -> None:
    """Each copy uses its `chosen` table. `routes` has an entry for each, for the reason in `kernel/state.py`."""
    for copy in range(len(state)):
        waits[copy], masks[copy], _ = _decide(tables[chosen[copy]], state[copy], False)


def by_charge(numbers: Floats, routes: int, capacity: int) -> Floats:
    """[..., charge, row, route]: the table for each charge from 0 up. Any columns after the routes' are savings."""
    charges = np.arange(capacity + 1).clip(1)[:, None, None]
    tables = numbers[..., None, :, :routes] + np.zeros(charges.shape)
    if numbers.shape[-1] > routes:
        tables += numbers[..., None, :, routes:] * (1 - np.log(charges) / np.log(capacity))
        tables[..., :2, JOIN_AGE, :] = np.inf  # The last unit is for the lead, even if another route's number is lower.
    return tables


@hot
def _is_crowded(network: RealNetwork | None, now: CopyState) -> bool:
    if network is None:
        return False
    return now.under_way_count > _MOST_UNDER_WAY


@hot
def _debt(penalty: PenaltyTerms | None, network: RealNetwork | None, now: CopyState, scale: float) -> float:
    """An age costs for about a time scale to come. Without that debt, a candidate could gain by stopping the clock.

    On a real network the ages may be far from the time scale, so each stands in for it.
    """
    age = true_age(network, now)
    if network is not None:
        scale = age
    if penalty is None:
        return age * scale
    return ageing_cost(penalty, age, scale) - ageing_cost(penalty, 0.0, scale)


@hot
def _trial_of_steps(tables: Tables, rule: Any, state: State, luck: Any, steps: int) -> tuple[float, float]:
    """Each draw is fixed by the deliveries so far, the lead route, and that route's turns since the last delivery. So
    two candidates that part ways for a while soon meet the same luck again. On a real network several
    packets are under way at a delivery, so it is no fresh start. There a route's nth send always has the same draws."""
    (numbers, as_timeout), (streams, keys, turns), now = rule, luck, state[0]
    streams[0], cycle = keys[-1], keys[-1]
    restart(tables, state, streams, 0)
    turns[:] = 0
    cost = samples = time = 0.0
    for step in range(steps):
        if step == steps // _WARM_UP_PART:
            cost, samples, time = -_debt(tables.penalty, tables.network, now, tables.scale), 0.0, 0.0
        wait, mask, lead = _decide(numbers, now, as_timeout)
        turns[lead] += keys[lead]
        streams[0] = cycle + turns[lead]
        duration, area, impulse, event = advance(tables, tables.network, state, streams, 0, wait, mask)
        sent = event == SEND
        cost, samples, time = cost + (area + impulse), samples + sent, time + duration
        if _is_crowded(tables.network, now):
            return np.inf, np.nan
        if not sent and tables.network is not None:
            turns[lead] -= keys[lead]
        elif not sent:
            cycle += keys[-1]
            for route in range(len(now.delay)):
                turns[route] = 0
    if tables.network is not None and time < _LEAST_AGES * true_age(tables.network, now):
        return np.inf, 0.0
    return (cost + _debt(tables.penalty, tables.network, now, tables.scale)) / time, samples / time


@routine
def trials_of_steps(table_fields: Any, rules: Any, state: State, luck: Any, steps: int, out: Floats) -> None:
    """`out` gets each candidate's cost and samples per unit time. Those are ∞ and NaN if too much was under way."""
    tables, (candidates, as_timeout) = Tables(*table_fields), rules
    for index in range(len(candidates)):
        out[index, 0], out[index, 1] = _trial_of_steps(tables, (candidates[index], as_timeout), state, luck, steps)


@hot
def _decide_as_timeout(numbers: Floats, now: CopyState) -> tuple[float, int]:
    """Where a send can be cut to the charge, a table no longer acts as the timeout rule does."""
    oldest, mask = -np.inf, 0
    for route in range(len(now.delay)):
        oldest = max(oldest, now.service_age[route] if now.delay[route] < IDLE else -np.inf)
        mask |= (numbers[SPACING, route] == 0) << route
    return max(numbers[TIMEOUT, 0] - oldest if oldest >= 0 else numbers[AGE, 0] - now.age, 0.0), mask


@hot
def _trial_with_battery(tables: Tables, rule: Any, state: State, luck: Any, steps: int) -> tuple[float, float]:
    """The delays and the recharge times have a stream each. So for every candidate the nth unit takes as long to come,
    and the packet that spends it has the same draw. A full battery would favour spending, so it starts half full."""
    (numbers, as_timeout), (streams, keys, recharge_streams), now = rule, luck, state[0]
    streams[0], recharge_streams[0] = keys[-1], keys[0]
    restart(tables, state, streams, 0)
    now.charge = np.ceil(now.charge / 2)
    cost = samples = time = 0.0
    for step in range(steps):
        if step == steps // _WARM_UP_PART:
            cost, samples, time = -_debt(tables.penalty, tables.network, now, tables.scale), 0.0, 0.0
        charge, stream = now.charge, streams[0]
        table = numbers[int(charge)]
        wait, mask = _decide_as_timeout(table, now) if as_timeout else _decide(table, now, False)[:2]
        duration, area, impulse, event = advance(tables, tables.network, state, streams, 0, wait, mask)
        cost, samples, time = cost + (area + impulse), samples + (event == SEND), time + duration
        if now.charge > charge:
            streams[0] = stream
            draw_next_unit(tables.battery, now, recharge_streams, 0)
    return (cost + _debt(tables.penalty, tables.network, now, tables.scale)) / time, samples / time


@routine
def trials_with_battery(table_fields: Any, rules: Any, state: State, luck: Any, steps: int, out: Floats) -> None:
    """The same, where each candidate has a table for each charge."""
    tables, (candidates, as_timeout) = Tables(*table_fields), rules
    for index in range(len(candidates)):
        out[index, 0], out[index, 1] = _trial_with_battery(tables, (candidates[index], as_timeout), state, luck, steps)


@hot
def _trial_of_parts(tables: Tables, rule: Any, state: State, streams: Array, parts: Any) -> tuple[float, float]:
    """Parts that touch are run as one, but for no longer than a pass, since a sender meets a log once."""
    (numbers, as_timeout), (starts, ends, weights), now = rule, parts, state[0]
    cost = samples = time = began = 0.0
    for part in range(len(starts)):
        if part == 0 or starts[part] != ends[part - 1] or starts[part] - began >= max(tables.periods):
            restart(tables, state, streams, 0)
            began, now.clock = starts[part], starts[part] + _LATEST_START * tables.scale * uniform(streams, 0)
        steps_left, weight = _MOST_STEPS * (1 + (ends[part] - starts[part]) / tables.scale), weights[part]
        while now.clock < ends[part]:
            wait, mask, _ = _decide(numbers, now, as_timeout)
            duration, area, impulse, event = advance(tables, tables.network, state, streams, 0, wait, mask)
            sent = event == SEND
            cost, samples, time = cost + weight * (area + impulse), samples + weight * sent, time + weight * duration
            steps_left -= 1
            if _is_crowded(tables.network, now):
                return np.inf, np.nan
            if steps_left < 0:
                return np.inf, 0.0
    return cost / time, samples / time


@routine
def trials_of_parts(table_fields: Any, rules: Any, state: State, luck: Any, parts: Any, out: Floats) -> None:
    """The same over parts of a replay, each with a start, an end and a weight."""
    tables, (candidates, as_timeout), (streams, keys, _) = Tables(*table_fields), rules, luck
    for index in range(len(candidates)):
        streams[0] = keys[-1]
        out[index, 0], out[index, 1] = _trial_of_parts(tables, (candidates[index], as_timeout), state, streams, parts)
