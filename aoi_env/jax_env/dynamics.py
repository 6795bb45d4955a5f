"""The semi-Markov transition of one copy. `kernel/dynamics.py` has it for numba, and a test holds the two together.

Routes are a tuple, and not an axis: under `vmap`, XLA on a CPU is about twice as slow over an axis this short.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from aoi_env.kernel.state import DELIVERY, RECHARGE, SEND
from aoi_env.scenarios.penalty import Penalty, PiecewiseLinear, Power, Saturating

# A packet has arrived once its service age reaches this fraction of its delay, so that float32 cannot split a tie.
_ARRIVED = 1 - 1e-6
_SERIES_BELOW = 0.3  # For a smaller x, x − (1 − exp(−x)) would lose its digits in float32, so its series is used.


class Params(struct.PyTreeNode):
    """One network. Times are in the scenario's unit."""

    sampling_cost: Array
    route_costs: Array  # [route]
    preemption_cost: Array
    laws: Array  # [route, part, cell, column]: see `sampling.py`. A route without a memory has one part.
    part_weights: Array  # [route, part]
    switching_rates: Array  # [route]: 1 / memory, or 0.
    max_steps_in_episode: Array
    penalty: Penalty | None = struct.field(pytree_node=False, default=None)  # It is compiled in.
    capacity: int = struct.field(pytree_node=False, default=0)  # So is a battery's. It is 0 without one.
    recharge_rate: Array | None = None


class Route(NamedTuple):
    busy: Array
    service_age: Array  # 0 if it is idle.
    delay: Array  # Of the packet under way; infinite if that is lost. It is hidden from agents.
    part: Array  # The state of a Markov-modulated route. It is hidden too.


class State(NamedTuple):
    age: Array
    routes: tuple[Route, ...]
    time: Array  # The steps of this episode, under gymnax's name for them.
    recent_cost: Array  # These two decay, and their ratio is the running cost rate that can center the reward.
    recent_time: Array
    network: Array  # This episode's, where the params are those of a whole family; else 0. It is hidden from agents.
    charge: Any = None  # The whole units in the battery; None without one.


class Outcome(NamedTuple):
    duration: Array
    age_area: Array
    penalty_area: Array  # Without a penalty, that of the age.
    impulse_cost: Array
    event: Array


def newest_sample_age(state: State) -> Array:
    """The age of the newest sample, delivered or under way."""
    return reduce(jnp.minimum, [jnp.where(route.busy, route.service_age, state.age) for route in state.routes])


def time_to_next_event(state: State, wait: Array, until_unit: Array | None) -> Array:
    """A step lasts for its wait, unless a packet or a unit of charge comes first. An empty battery cannot send."""
    if until_unit is not None:
        wait = jnp.where(state.charge > 0, jnp.minimum(wait, until_unit), until_unit)
    until_arrivals = [jnp.where(route.busy, route.delay - route.service_age, jnp.inf) for route in state.routes]
    return jnp.maximum(reduce(jnp.minimum, until_arrivals, wait), 0.0)


def age_area(age: Array, duration: Array) -> Array:
    """The area under the age, as it grows from `age` for this long."""
    return (age + duration / 2) * duration


def ageing_cost(penalty: Penalty | None, age: Array, duration: Array) -> Array:
    """The same under the penalty. No form takes a difference of two integrals, which float32 could not afford."""
    if isinstance(penalty, Power):
        end, power = age + duration, penalty.exponent + 1
        share = -jnp.expm1(power * jnp.log1p(-duration / jnp.where(end > 0, end, 1.0)))
        return share * end**power / power
    if isinstance(penalty, Saturating):
        x, so_far = penalty.rate * duration, -jnp.expm1(-penalty.rate * age)
        series = x**2 / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
        return so_far * duration + (1 - so_far) * jnp.where(x < _SERIES_BELOW, series, x + jnp.expm1(-x)) / penalty.rate
    if isinstance(penalty, PiecewiseLinear):
        starts, values, slopes, _ = (jnp.asarray(column, jnp.float32) for column in penalty.segments)
        entered, left = (jnp.clip(edges - age, 0, duration) for edges in (starts, jnp.append(starts[1:], jnp.inf)))
        return ((left - entered) * (values + slopes * (age - starts + (entered + left) / 2))).sum()
    return age_area(age, duration)


def send_cost(state: State, activation: Array, params: Params) -> Array:
    """The prices of a fresh sample, of its packet on each active route, and of each packet that is replaced."""
    cost = params.sampling_cost
    for index, route in enumerate(state.routes):
        cost += activation[index] * (params.route_costs[index] + route.busy * params.preemption_cost)
    return cost


def advance(
    state: State, duration: Array, activation: Array, delays: Sequence[Array], until_unit: Array | None, params: Params
) -> tuple[State, Outcome]:
    """Let the time pass. Then take in any delivery and any unit; or else send packets that get these `delays`."""
    age, delivered = state.age + duration, jnp.bool_(False)
    for route in state.routes:
        has_arrived = route.busy & (route.service_age + duration >= route.delay * _ARRIVED)
        age = jnp.where(has_arrived, jnp.minimum(age, route.service_age + duration), age)
        delivered |= has_arrived

    sent, event = ~delivered, jnp.where(delivered, DELIVERY, SEND)
    if until_unit is not None:
        has_stored_unit = until_unit <= duration
        sent, event = sent & ~has_stored_unit, jnp.where(sent & has_stored_unit, RECHARGE, event)
        activation &= activation.cumsum() <= state.charge  # The lowest routes go first.
        state = state._replace(charge=state.charge + has_stored_unit - sent * activation.sum(dtype=jnp.int32))

    routes = []
    for index, route in enumerate(state.routes):
        is_sent_on = sent & activation[index]
        # A delivery clears its own packet, and those that it makes stale.
        is_kept = route.busy & ~is_sent_on & (~delivered | (route.service_age + duration < age))
        service_age = jnp.where(is_kept, route.service_age + duration, 0.0)
        routes.append(
            Route(is_kept | is_sent_on, service_age, jnp.where(is_kept, route.delay, delays[index]), route.part)
        )

    after = state._replace(age=age, routes=tuple(routes), time=state.time + 1)
    areas = age_area(state.age, duration), ageing_cost(params.penalty, state.age, duration)
    return after, Outcome(duration, *areas, sent * send_cost(state, activation, params), event)
