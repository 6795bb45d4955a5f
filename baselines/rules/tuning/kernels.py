"""The threshold rule's decision, and compiled trials of it. `rules/thresholds.py` states the rule."""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.kernel.battery import draw_next_unit, spend_unit
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.costs import ageing_cost
from aoi_env.kernel.dynamics import advance, newest_sample_age, restart
from aoi_env.kernel.real_network import true_age
from aoi_env.kernel.sampling import BatteryTerms, PenaltyTerms, RealNetwork, Tables, uniform
from aoi_env.kernel.state import IDLE, MOST_UNDER_WAY, RECHARGE, SEND, CopyState, State

# The rows of a rule's table of numbers, which has a column for each route. All but the backoff are times.
SPACING, TIMEOUT, BACKOFF, AGE, JOIN_AGE, JOIN_TIMEOUT = range(6)
ROWS = 6
TIMES = [SPACING, TIMEOUT, AGE, JOIN_AGE, JOIN_TIMEOUT]

_WARM_UP_PART = 20  # One step in so many, at the start of a trial, is not counted.
_LATEST_START = 4  # In time scales. A part starts at a random time up to this, so that no rule is tuned to one timing.
_MOST_STEPS = 1000  # For each time scale. A candidate that takes more is hopeless, and its trial might never end.
# On a real network. A candidate must leave room for more packets under way, since its score is longer than its trial.
_MOST_UNDER_WAY = MOST_UNDER_WAY * 7 // 8
_RECHARGES = 1  # The index of their random stream. The delays have the stream 0.
_LEAST_AGES = 8  # A trial must last so many times its final age. A shorter one has shown little but its start at 0.


@hot
def _until_free(now: CopyState, route: int, timeout: float, backoff: float) -> float:
    service_age = now.service_age[route]
    return timeout + backoff * (now.age - service_age) - service_age if now.delay[route] < IDLE else 0.0


@hot
def _decide(numbers: Floats, now: CopyState) -> tuple[float, int, int]:
    """The wait, the mask and the lead. Of several routes that are due at once, the one with the least spacing leads."""
    newest, wait, least_spacing, lead = newest_sample_age(now), np.inf, np.inf, 0
    for route in range(len(now.delay)):
        spacing = numbers[SPACING, route]
        until_free = _until_free(now, route, numbers[TIMEOUT, route], numbers[BACKOFF, route])
        due = max(spacing - newest, numbers[AGE, route] - now.age, until_free, 0.0)
        if due < wait or (due == wait and spacing < least_spacing):
            wait, least_spacing, lead = due, spacing, route
    mask = 1 << lead
    for route in range(len(now.delay)):
        if numbers[JOIN_AGE, route] - now.age <= wait < np.inf:
            mask |= (_until_free(now, route, numbers[JOIN_TIMEOUT, route], numbers[BACKOFF, route]) <= wait) << route
    return wait, mask, lead


@hot
def _decide_as_timeout(numbers: Floats, now: CopyState) -> tuple[float, int, int]:
    """The same for the timeout rule. Its table would act otherwise where a send is cut to the charge, and where a late
    acknowledgement lowers the age while the routes stay busy."""
    oldest, mask, lead = -np.inf, 0, 0
    for route in range(len(now.delay) - 1, -1, -1):
        oldest = max(oldest, now.service_age[route] if now.delay[route] < IDLE else -np.inf)
        if numbers[SPACING, route] == 0:
            mask, lead = mask | 1 << route, route
    timeout = numbers[TIMEOUT, 0] + numbers[BACKOFF, 0] * (now.age - oldest)
    return max(timeout - oldest if oldest >= 0 else numbers[AGE, 0] - now.age, 0.0), mask, lead


@routine
def decide_all(tables: Floats, chosen: Ints, routes: tuple[int, ...], state: State, waits: Floats, masks: Ints) -> None:
    """Each copy uses its `chosen` table. `routes` has an entry for each, for the reason in `kernel/state.py`."""
    for copy in range(len(state)):
        waits[copy], masks[copy], _ = _decide(tables[chosen[copy]], state[copy])


def by_charge(numbers: Floats, routes: int, capacity: int) -> Floats:
    """[..., charge, row, route]: the table for each charge from 0 up. Any columns after the routes' are savings."""
    charges = np.arange(capacity + 1).clip(1)[:, None, None]
    tables = numbers[..., None, :, :routes] + np.zeros(charges.shape)
    if numbers.shape[-1] > routes:
        tables += numbers[..., None, :, routes:] * np.sqrt(np.log(capacity / charges) / np.log(capacity))
        tables[..., :2, JOIN_AGE, :] = np.inf  # The last unit is for the lead, even if another route's number is lower.
    return tables


@hot
def _charge(battery: BatteryTerms | None, now: CopyState) -> int:
    if battery is None:
        return 0
    return int(now.charge)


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
    packets are under way at a delivery, so it is no fresh start. There a route's nth send always has the same draws.

    With a battery, the delays and the recharge times have a stream each. So for every candidate the nth unit takes as
    long to come, and the packet that spends it has the same draw.
    """
    (numbers, as_timeout), (streams, keys, turns), now = rule, luck, state[0]
    streams[0], streams[_RECHARGES], cycle = keys[-1], keys[0], keys[-1]
    restart(tables, state, streams, 0)
    for _ in range(_charge(tables.battery, now) // 2):  # A full battery would favour spending, so it starts half full.
        spend_unit(tables.battery, now)
    turns[:] = 0
    cost = samples = time = 0.0
    for step in range(steps):
        if step == steps // _WARM_UP_PART:
            cost, samples, time = -_debt(tables.penalty, tables.network, now, tables.scale), 0.0, 0.0
        table = numbers[_charge(tables.battery, now)]
        wait, mask, lead = _decide_as_timeout(table, now) if as_timeout else _decide(table, now)
        turns[lead] += keys[lead]
        streams[0] = stream = cycle + turns[lead] if tables.battery is None else streams[0]
        duration, _, area, impulse, event = advance(tables, tables.network, state, streams, 0, wait, mask)
        sent = event == SEND
        cost, samples, time = cost + (area + impulse), samples + sent, time + duration
        if _is_crowded(tables.network, now):
            return np.inf, np.nan
        if event == RECHARGE:  # The next unit was drawn from the delays' stream, so draw it again from its own.
            streams[0] = stream
            draw_next_unit(tables.battery, now, streams, _RECHARGES)
        elif not sent and tables.network is not None:
            turns[lead] -= keys[lead]
        elif not sent:
            cycle += keys[-1]
            for route in range(len(now.delay)):
                turns[route] = 0
    if tables.network is not None and time < _LEAST_AGES * true_age(tables.network, now):
        return np.inf, 0.0
    return (cost + _debt(tables.penalty, tables.network, now, tables.scale)) / time, samples / time


@hot
def _trial_of_parts(tables: Tables, rule: Any, state: State, luck: Any, parts: Any) -> tuple[float, float]:
    """Over parts of a replay, each with a start, an end and a weight. Parts that touch are run as one, but for no
    longer than a pass, since a sender meets a log once."""
    (numbers, as_timeout), (streams, keys, _), (starts, ends, weights), now = rule, luck, parts, state[0]
    streams[0] = keys[-1]
    cost = samples = time = began = 0.0
    for part in range(len(starts)):
        if part == 0 or starts[part] != ends[part - 1] or starts[part] - began >= max(tables.periods):
            restart(tables, state, streams, 0)
            began, now.clock = starts[part], starts[part] + _LATEST_START * tables.scale * uniform(streams, 0)
        steps_left, weight = _MOST_STEPS * (1 + (ends[part] - starts[part]) / tables.scale), weights[part]
        while now.clock < ends[part]:
            wait, mask, _ = _decide_as_timeout(numbers[0], now) if as_timeout else _decide(numbers[0], now)
            duration, _, area, impulse, event = advance(tables, tables.network, state, streams, 0, wait, mask)
            sent = event == SEND
            cost, samples, time = cost + weight * (area + impulse), samples + weight * sent, time + weight * duration
            steps_left -= 1
            if _is_crowded(tables.network, now):
                return np.inf, np.nan
            if steps_left < 0:
                return np.inf, 0.0
    return cost / time, samples / time


@routine
def run_trials(table_fields: Any, rules: Any, state: State, luck: Any, steps: int, parts: Any, out: Floats) -> None:
    """`out` gets each candidate's cost and samples per unit time. Those are ∞ and NaN if too much was under way.

    Each candidate has a table for each charge. A trial covers the `parts` of a replay, or else so many `steps`.
    """
    tables, (candidates, as_timeout) = Tables(*table_fields), rules
    for index in range(len(candidates)):
        if parts is None:
            out[index, 0], out[index, 1] = _trial_of_steps(tables, (candidates[index], as_timeout), state, luck, steps)
        else:
            out[index, 0], out[index, 1] = _trial_of_parts(tables, (candidates[index], as_timeout), state, luck, parts)
