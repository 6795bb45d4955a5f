"""The compiled step of the Gymnasium envs: decode the action, advance, reward, truncate, observe."""

from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.kernel.dynamics import advance, newest_sample_age, restart
from aoi_env.kernel.layout import AGE, BUSY, SERVICE_AGE, column
from aoi_env.kernel.sampling import Tables
from aoi_env.kernel.state import IDLE, RESET, CopyState, State

LARGEST_RAW = float(np.finfo(np.float32).max) / 4
LARGEST_SCALED = 10.0
SCALED_SLOPE = 3  # A scaled time is log(1 + 3x / time scale): nearly linear up to a third of a time scale.
RATE_DECAY = 1 - 1 / 500  # The running cost rate remembers about 500 steps.
RATE_PRIOR = 0.1  # In time scales. It keeps that rate finite while the clock stands still.
FIGURES = 6  # The rows that `step_all` fills in:
REWARD, DURATION, COST, IMPULSE_COST, AGE_AREA, PENALTY_AREA = range(FIGURES)
# The reward, the duration, the areas under the age and under the penalty, the impulse cost, and the event.
Outcome = tuple[float, float, float, float, float, int]


class StepOptions(NamedTuple):
    centered: bool
    reference_rate: float  # NaN for the running rate.
    cost_scale: float
    scaled: bool
    spaced: bool  # Whether an action holds a spacing in place of a wait.
    step_limit: float
    restart_next_step: bool
    continuing: bool  # Whether an episode starts where the last one ended, and not at age 0.


@hot
def pack_bits(waits: Floats, bits: Ints, masks: Ints) -> int:
    """Turn activation vectors into `masks`. Returns the first invalid copy, or -1."""
    for copy in range(len(waits)):
        mask = invalid_bits = 0
        for route in range(bits.shape[1]):
            mask |= bits[copy, route] << route
            invalid_bits |= bits[copy, route] >> 1
        if invalid_bits or not mask or not waits[copy] >= 0:
            return copy
        masks[copy] = mask
    return -1


@hot
def look_up(rows: Ints, buckets: Floats, choices: int, waits: Floats, masks: Ints) -> int:
    """Turn MultiDiscrete actions into `waits` and `masks`. Returns the first invalid copy, or -1.

    A row is a bucket and one of so many `choices`: a route mask less 1; or, if a bit for each route follows, a lead.
    """
    bits = rows.shape[1] - 2
    for copy in range(len(rows)):
        bucket, choice = rows[copy, 0], rows[copy, 1]
        mask, invalid_bits = 1 << choice if bits else choice + 1, 0
        for route in range(bits):
            mask |= rows[copy, 2 + route] << route
            invalid_bits |= rows[copy, 2 + route] >> 1
        # As an unsigned number a negative one is huge, so one comparison checks both ends.
        if invalid_bits or np.uint64(bucket) >= np.uint64(len(buckets)) or np.uint64(choice) >= np.uint64(choices):
            return copy
        waits[copy], masks[copy] = buckets[np.uint64(bucket)], mask
    return -1


@hot
def encode(time: float, scale: float, scaled: bool) -> float:
    """An age or a service age as an observation shows it."""
    return min(np.log1p(SCALED_SLOPE * time / scale), LARGEST_SCALED) if scaled else min(time, LARGEST_RAW)


@routine
def encode_states(age: Floats, busy: Bools, service_age: Floats, scale: float, scaled: bool, out: Array) -> None:
    """Fill the first columns of `out` with the observations of these states."""
    routes = busy.shape[1]
    for row in range(len(age)):
        out[row, AGE] = encode(age[row], scale, scaled)
        for route in range(routes):
            time = service_age[row, route]
            out[row, column(BUSY, route, routes)] = busy[row, route]
            shown = encode(time, scale, scaled) if time != 0 else 0.0  # It spares a logarithm.
            out[row, column(SERVICE_AGE, route, routes)] = shown


@hot
def _observe(tables: Tables, options: StepOptions, now: CopyState, copy: Any, observations: Array) -> None:
    routes = len(tables.periods)
    observations[copy, AGE] = encode(now.age, tables.scale, options.scaled)
    for route in range(routes):
        observations[copy, column(BUSY, route, routes)] = now.delay[route] < IDLE
        service_age = encode(now.service_age[route], tables.scale, options.scaled)
        observations[copy, column(SERVICE_AGE, route, routes)] = service_age


@hot
def _reward(tables: Tables, options: StepOptions, now: CopyState, duration: float, cost: float) -> float:
    if not options.centered:
        return -cost
    rate, scale, cost_scale = options.reference_rate, tables.scale, options.cost_scale
    if np.isnan(rate):
        rate = (now.recent_cost + RATE_PRIOR * scale * cost_scale) / (now.recent_time + RATE_PRIOR * scale)
        now.recent_cost = now.recent_cost * RATE_DECAY + cost
        now.recent_time = now.recent_time * RATE_DECAY + duration
    return (rate * duration - cost) * (1 / (scale * cost_scale))


@hot
def _step(
    tables: Tables, options: StepOptions, state: State, streams: Array, copy: Any, wait: float, mask: int
) -> Outcome:
    now = state[copy]
    if options.spaced:  # A spacing is the age of the newest sample at which to send.
        wait = max(wait - newest_sample_age(now), 0.0)
    duration, area, ageing, impulse, event = advance(tables, tables.network, state, streams, copy, wait, mask)
    now.episode_step += 1
    reward = _reward(tables, options, now, duration, ageing + impulse)
    return reward, duration, area, ageing, impulse, event


@hot
def step_one(setup: Any, state: State, streams: Array, wait: float, mask: int, observation: Array) -> Outcome:
    """`setup` holds Tables and StepOptions as plain tuples, which cross into compiled code much faster."""
    tables, options = Tables(*setup[0]), StepOptions(*setup[1])
    copy = np.uint64(0)
    outcome = _step(tables, options, state, streams, copy, wait, mask)
    _observe(tables, options, state[copy], copy, observation)
    return outcome


@hot
def step_all(
    setup: Any, state: State, streams: Array, waits: Floats, masks: Ints, out: tuple[Array, Floats, Ints, Bools]
) -> int:
    """Step every copy into `out`: observations, figures, events and truncations. Returns the count truncated."""
    tables, options = Tables(*setup[0]), StepOptions(*setup[1])
    observations, figures, events, truncated = out
    count = 0
    for index in range(len(state)):
        copy = np.uint64(index)  # An unsigned index spares the check for a negative one.
        now = state[copy]
        if options.restart_next_step and now.episode_step >= options.step_limit:
            now.episode_step = 0.0
            if not options.continuing:
                restart(tables, state, streams, copy)
            reward, duration, area, ageing, impulse, event = 0.0, 0.0, 0.0, 0.0, 0.0, RESET
        else:
            wait, mask = waits[copy], masks[copy]
            reward, duration, area, ageing, impulse, event = _step(tables, options, state, streams, copy, wait, mask)
        figures[REWARD, copy], figures[DURATION, copy], figures[COST, copy] = reward, duration, ageing + impulse
        figures[AGE_AREA, copy], figures[PENALTY_AREA, copy], figures[IMPULSE_COST, copy] = area, ageing, impulse
        events[copy] = event
        truncated[copy] = now.episode_step >= options.step_limit
        count += truncated[copy]
        _observe(tables, options, now, copy, observations)
    return count
