"""The compiled step of the Gymnasium envs: decode the action, advance, reward, truncate, observe."""

from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.kernel.compiling import hot
from aoi_env.kernel.dynamics import AGE, IDLE, RECENT_COST, RECENT_TIME, SERVICE, STEPS, advance, restart
from aoi_env.kernel.sampling import Tables

LARGEST_RAW = float(np.finfo(np.float32).max) / 4
LARGEST_SCALED = 10.0
_RETAINED = 1 - 1 / 500  # The running cost rate remembers about 500 steps.
_PRIOR = 0.1  # In time scales. It keeps that rate finite while the clock stands still.
REWARD, DURATION, COST, AGE_AREA, IMPULSE_COST = range(5)


class StepOptions(NamedTuple):
    centered: bool
    reference_rate: float  # NaN for the running rate.
    scaled: bool
    spaced: bool  # Whether an action holds a spacing in place of a wait.
    step_limit: float
    restart_next_step: bool
    continuing: bool  # Whether an episode starts where the last one ended, and not at age 0.


@hot
def encode(time: float, scale: float, scaled: bool) -> float:
    """An age or a service age as an observation shows it."""
    return min(np.log1p(3 * time / scale), LARGEST_SCALED) if scaled else min(time, LARGEST_RAW)


@hot
def _observe(tables: Tables, options: StepOptions, state: Floats, lane: Any, observations: Array) -> None:
    routes = len(tables.periods)
    observations[lane, 0] = encode(state[lane, AGE], tables.scale, options.scaled)
    for route in range(routes):
        observations[lane, 1 + route] = state[lane, SERVICE + routes + route] < IDLE
        observations[lane, 1 + routes + route] = encode(state[lane, SERVICE + route], tables.scale, options.scaled)


@hot
def _reward(tables: Tables, options: StepOptions, state: Floats, lane: Any, duration: float, cost: float) -> float:
    if not options.centered:
        return -cost
    rate, scale = options.reference_rate, tables.scale
    if np.isnan(rate):
        rate = (state[lane, RECENT_COST] + _PRIOR * scale * scale) / (state[lane, RECENT_TIME] + _PRIOR * scale)
        state[lane, RECENT_COST] = state[lane, RECENT_COST] * _RETAINED + cost
        state[lane, RECENT_TIME] = state[lane, RECENT_TIME] * _RETAINED + duration
    return (rate * duration - cost) * (1 / (scale * scale))


@hot
def _wait(tables: Tables, options: StepOptions, state: Floats, lane: Any, chosen: float) -> float:
    """A spacing is the age of the newest sample, delivered or under way, at which to send."""
    if not options.spaced:
        return chosen
    routes, newest = len(tables.periods), state[lane, AGE]
    for route in range(routes):
        newest = min(newest, state[lane, SERVICE + route] if state[lane, SERVICE + routes + route] < IDLE else np.inf)
    return max(chosen - newest, 0.0)


@hot
def _next_episode(tables: Tables, options: StepOptions, state: Floats, streams: Array, lane: Any) -> None:
    state[lane, STEPS] = 0.0
    if not options.continuing:
        restart(tables, state, streams, lane)


@hot
def step_one(
    setup: Any, state: Floats, streams: Array, wait: float, mask: int, observation: Array
) -> tuple[float, float, float, float, bool]:
    """`setup` holds Tables and StepOptions as plain tuples, which cross into compiled code much faster."""
    tables, options = Tables(*setup[0]), StepOptions(*setup[1])
    wait = _wait(tables, options, state, 0, wait)
    duration, area, impulse, sent = advance(tables, state, streams, 0, wait, mask)
    _observe(tables, options, state, 0, observation)
    return _reward(tables, options, state, 0, duration, area + impulse), duration, area, impulse, sent


@hot
def step_all(
    setup: Any, state: Floats, streams: Array, waits: Floats, masks: Ints, out: tuple[Array, Floats, Ints, Bools]
) -> int:
    """Step every lane into `out`: observations, figures, events and truncations. Returns the count truncated."""
    tables, options = Tables(*setup[0]), StepOptions(*setup[1])
    observations, figures, events, truncated = out
    count = 0
    for index in range(len(state)):
        lane = np.uint64(index)
        if options.restart_next_step and state[lane, STEPS] >= options.step_limit:
            _next_episode(tables, options, state, streams, lane)
            reward = duration = area = impulse = 0.0
            events[lane] = 0
        else:
            wait = _wait(tables, options, state, lane, waits[lane])
            duration, area, impulse, sent = advance(tables, state, streams, lane, wait, masks[lane])
            reward = _reward(tables, options, state, lane, duration, area + impulse)
            state[lane, STEPS] += 1
            events[lane] = 1 if sent else 2
        figures[REWARD, lane], figures[DURATION, lane], figures[COST, lane] = reward, duration, area + impulse
        figures[AGE_AREA, lane], figures[IMPULSE_COST, lane] = area, impulse
        truncated[lane] = state[lane, STEPS] >= options.step_limit
        count += truncated[lane]
        _observe(tables, options, state, lane, observations)
    return count


@hot
def reset_lanes(setup: Any, state: Floats, streams: Array, chosen: Bools, observations: Array) -> None:
    """Restart the chosen lanes, and observe all of them."""
    tables, options = Tables(*setup[0]), StepOptions(*setup[1])
    for lane in range(len(state)):
        if chosen[lane]:
            _next_episode(tables, options, state, streams, lane)
        _observe(tables, options, state, lane, observations)
