"""The model behind gymnax's interface, with the actions, observations and rewards of the Gymnasium env."""

import math
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnax.environments import environment, spaces
from jax import Array
from jax.scipy.ndimage import map_coordinates

from aoi_env.base.errors import InputError, choose, suggest, whole_number
from aoi_env.jax_env import sampling
from aoi_env.jax_env.dynamics import Outcome, Params, Route, State, advance, newest_sample_age, time_to_next_event
from aoi_env.kernel.state import BASIC, FIELDS, SEND, Kind
from aoi_env.kernel.stepping import LARGEST_SCALED, RATE_DECAY, RATE_PRIOR, SCALED_SLOPE
from aoi_env.scenarios.loading import FamilyLike, load_either
from aoi_env.scenarios.support import JAX_ENV, Feature
from aoi_env.scenarios.timescale import cost_scale
from aoi_env.spaces.actions import SpacingBoxActions
from aoi_env.spaces.task import EPISODE_STEPS, Task, built_in_rate

_CHOICES = {"actions": ("flat", "box", "spacing-box"), "observation": ("raw", "scaled"), "knowledge": ("state",)}
_KEYWORDS = (*_CHOICES, "wait_buckets", "reward", "reference_rate", "max_episode_steps")
_MOST_STEPS = 2**31 - 1
_AXES_OF_LAWS = 4  # In the params of one network.

Info = dict[str, Array]


def _is_family(params: Params) -> bool:
    return jnp.ndim(params.laws) > _AXES_OF_LAWS


def _of_network(params: Params, network: Array) -> Params:
    """The params of one episode. A family's tables stay whole: to copy out a network's would take most of a step."""

    def in_float32(field: Array) -> Array:
        return jnp.asarray(field, jnp.float32 if jnp.issubdtype(jnp.result_type(field), jnp.floating) else None)

    params = jax.tree.map(in_float32, params)
    if not _is_family(params):
        return params
    of_one = jax.tree.map(lambda field: field[network] if field.ndim else field, params.replace(laws=None))
    return of_one.replace(laws=params.laws)


class JaxEnv(environment.Environment):
    """`step` returns five values, as Rejax, PureJaxRL and Stoix expect. `six_values` has gymnax 1.1's form."""

    def __init__(self, task: Task, default_params: Params) -> None:
        self.task, self._default_params = task, default_params

    @property
    def default_params(self) -> Params:
        return self._default_params

    @property
    def name(self) -> str:
        return f"AoI-{self.task.scenario.name}"

    @cached_property
    def six_values(self) -> "SixValueEnv":
        """Always the same one, since compiled methods belong to their env."""
        return SixValueEnv(self.task, self._default_params)

    @property
    def num_actions(self) -> int:
        space: Any = self.task.actions.space
        return int(space.shape[0] if space.shape else space.n)

    def action_space(self, params: Params | None = None) -> Any:
        if self.task.action_mode == "flat":
            return spaces.Discrete(self.num_actions)
        return spaces.Box(-1.0, 1.0, (self.num_actions,))

    def observation_space(self, params: Params | None = None) -> Any:
        space: Any = self.task.observations.space
        return spaces.Box(space.low, space.high, space.shape)

    def state_space(self, params: Params | None = None) -> Any:
        def number(highest: float = jnp.inf, dtype: Any = jnp.float32) -> Any:
            return spaces.Box(0, highest, (), dtype)

        parts = max(self.task.scenario.part_weights.shape[1], 1)
        route = Route(number(1, jnp.bool_), number(), number(), spaces.Discrete(parts))
        routes = spaces.Tuple([spaces.Dict(route._asdict())] * self.task.routes)
        network = spaces.Discrete(len(self.task.scenario.networks))
        charge = spaces.Discrete(self._default_params.capacity + 1) if self._default_params.capacity else None
        state = State(number(), routes, number(_MOST_STEPS, jnp.int32), number(), number(), network, charge)
        return spaces.Dict({name: space for name, space in state._asdict().items() if space is not None})

    def reset_env(self, key: Array, params: Params) -> tuple[Array, State]:
        """Age 0, idle routes, any battery full, each part drawn from its weights, and one of a family's networks."""
        zero, count = jnp.float32(0), self.task.routes
        network = sampling.draw_network(key, len(params.laws), count) if _is_family(params) else jnp.int32(0)
        params = _of_network(params, network)
        routes = (Route(zero > 0, zero, zero, sampling.first_part(key, params, index)) for index in range(count))
        charge = jnp.int32(params.capacity) if params.capacity else None
        state = State(zero, tuple(routes), jnp.int32(0), zero, zero, network, charge)
        return self.get_obs(state), state

    def step_env(self, key: Array, state: State, action: Array, params: Params) -> Any:
        """A step that no limit truncates: the observation, the state, the reward, false, and `info`."""
        network = (state.network,) if _is_family(params) else ()
        params = _of_network(params, state.network)
        wait, activation = self.decode(action, state)
        until_unit = sampling.draw_until_unit(key, params, state.charge) if params.capacity else None
        duration = time_to_next_event(state, wait, until_unit)
        routes = tuple(
            route._replace(part=sampling.part_after(key, params, index, route.part, duration))
            for index, route in enumerate(state.routes)
        )
        delays = [sampling.draw_delay(key, params, index, route.part, *network) for index, route in enumerate(routes)]
        state, outcome = advance(state._replace(routes=routes), duration, activation, delays, until_unit, params)
        state, reward = self.reward(state, outcome)
        return self.get_obs(state), state, reward, self.is_terminated(state, params), self._info(outcome)

    def is_terminated(self, state: State, params: Params) -> Array:
        return jnp.bool_(False)

    def is_truncated(self, state: State, params: Params) -> Array:
        return state.time >= _of_network(params, state.network).max_steps_in_episode

    @partial(jax.jit, static_argnums=0)
    def reset(self, key: Array, params: Params | None = None) -> tuple[Array, State]:
        """The first observation and the first state."""
        return self.reset_env(key, self._default_params if params is None else params)

    @partial(jax.jit, static_argnums=0)
    def step(self, key: Array, state: State, action: Array, params: Params | None = None) -> Any:
        """The observation, the state, the reward, whether the episode has ended, and `info`.

        After a truncation, the first two are those of the next episode, and `info["final_observation"]` is the last.
        """
        params = self._default_params if params is None else params
        observation, state, reward, _, info = self.step_env(key, state, action, params)
        truncated = self.is_truncated(state, params)
        info |= {"final_observation": observation, "truncated": truncated}
        # It makes other draws from the key than a step does. A wrapper may have replaced `reset` by a batched one.
        first_observation, start = self.reset_env(key, params)
        if not _is_family(params):  # In a family, the running cost rate would tell of the last network.
            start = start._replace(recent_cost=state.recent_cost, recent_time=state.recent_time)
        observation, state = jax.tree.map(
            partial(jnp.where, truncated), (first_observation, start), (observation, state)
        )
        return observation, state, reward, truncated, info

    def decode(self, action: Array, state: State) -> tuple[Array, Array]:
        """The wait and the activation vector. Compiled code cannot raise, so an invalid flat action gives NaN."""
        buckets = jnp.asarray(self.task.actions.buckets, jnp.float32)
        routes = jnp.arange(self.task.routes, dtype=jnp.uint32)
        if self.task.action_mode == "flat":
            flat = jnp.asarray(action).reshape(()).astype(jnp.uint32)  # A negative one becomes too large.
            bucket, index = jnp.divmod(flat, self.task.actions.sets)
            return buckets.at[bucket].get(mode="fill"), (index + 1) >> routes & 1 == 1

        def along_buckets(position: Array) -> Array:
            return map_coordinates(buckets, [(position + 1) / 2 * (len(buckets) - 1)], order=1, mode="nearest")

        action = jnp.asarray(action, jnp.float32).reshape(self.num_actions).clip(-1, 1)
        if self.task.action_mode == "box":
            is_chosen = action[1:] > 0
            return along_buckets(action[0]), jnp.where(is_chosen.any(), is_chosen, routes == action[1:].argmax())
        positions, bids, joins = action.reshape(3, -1)
        lead = bids.argmax()
        wait = jnp.maximum(along_buckets(positions[lead]) - newest_sample_age(state), 0.0)
        return wait, (routes == lead) | (joins > SpacingBoxActions.JOINS_ABOVE)

    def get_obs(self, state: State, params: Params | None = None, key: Array | None = None) -> Array:
        def shown(time: Array) -> Array:
            if self.task.observations.mode == "raw":
                return time
            return jnp.minimum(jnp.log1p(time * (SCALED_SLOPE / self.task.scale)), LARGEST_SCALED)

        columns = []
        for name in BASIC:
            for owner in state.routes if FIELDS[name].axes else [state]:
                value = getattr(owner, name)
                columns.append(shown(value) if FIELDS[name].kind is Kind.TIME else value.astype(jnp.float32))
        if capacity := self._default_params.capacity:
            columns.append(state.charge.astype(jnp.float32) / (1 if self.task.observations.mode == "raw" else capacity))
        return jnp.stack(columns)

    def reward(self, state: State, outcome: Outcome) -> tuple[State, Array]:
        """The state comes back with its running cost rate brought up to date."""
        cost, scale = outcome.penalty_area + outcome.impulse_cost, self.task.scale
        unit = scale * cost_scale(self.task.scenario)
        if not self.task.is_centered:
            return state, -cost
        rate: Any = self.task.reference_rate
        if math.isnan(rate):
            rate = (state.recent_cost + RATE_PRIOR * unit) / (state.recent_time + RATE_PRIOR * scale)
            state = state._replace(
                recent_cost=state.recent_cost * RATE_DECAY + cost,
                recent_time=state.recent_time * RATE_DECAY + outcome.duration,
            )
        return state, (rate * outcome.duration - cost) / unit

    def _info(self, outcome: Outcome) -> Info:
        info = outcome._asdict() | {
            "cost": outcome.penalty_area + outcome.impulse_cost,
            "terminated": jnp.bool_(False),
            "discount": jnp.float32(1),  # The task never ends, so a learner should always bootstrap.
        }
        if not self.task.scenario.penalty:
            del info["penalty_area"]
        if budget := self.task.scenario.max_sampling_rate:
            info["excess_samples"] = (outcome.event == SEND) - budget * outcome.duration
        return info


class SixValueEnv(JaxEnv):
    """`step` returns `terminated`, which is always false, and `truncated` in the place of their union."""

    def step(self, key: Array, state: State, action: Array, params: Params | None = None) -> Any:
        observation, state, reward, truncated, info = super().step(key, state, action, params)
        return observation, state, reward, info["terminated"], truncated, info


def make(scenario: FamilyLike, **modes: Any) -> tuple[JaxEnv, Params]:
    """The env and its parameters, in gymnax's form. It computes in float32.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`. For a family, the parameters are a batch, with one
            entry for each of its `scenarios`. Without a `vmap` over them, each episode draws one.
        modes: Keywords of `gym.make` for this env: `actions` ("flat", the default here, "box" or "spacing-box"),
            `wait_buckets`, `observation` ("raw" or "scaled"), `reward`, `reference_rate` and `max_episode_steps`. As
            with a built-in id, `reference_rate` defaults to the optimum's cost where that is built in.

    Returns:
        `(env, params)`, for `env.reset(key, params)` and `env.step(key, state, action, params)`.

    Raises:
        InputError: If the scenario or a keyword is invalid, or is one that only the Gymnasium env has.
    """
    for key, value in modes.items():
        if key not in _KEYWORDS:
            raise InputError(f"the JAX env has no keyword {key}. {suggest(key, _KEYWORDS)}")
        if key in _CHOICES:
            choose(f"in the JAX env, {key}", value, _CHOICES[key])
    loaded, steps = load_either(scenario), modes.pop("max_episode_steps", EPISODE_STEPS)
    JAX_ENV.check(loaded)
    modes = {"actions": "flat", "reference_rate": built_in_rate(loaded)} | modes
    task = Task(loaded, **modes)
    steps = _MOST_STEPS if steps in (None, -1) else whole_number("max_episode_steps", steps, 1, _MOST_STEPS)
    networks = task.scenario.networks

    def of_each(values: Any) -> Array:
        return jnp.asarray(np.array(values), jnp.float32)

    has_memory = task.scenario.longest_memory > 0
    batch = Params(
        sampling_cost=of_each([network.sampling_cost for network in networks]),
        route_costs=of_each([network.route_costs for network in networks]),
        preemption_cost=of_each([network.preemption_cost for network in networks]),
        laws=jnp.asarray(sampling.tabulate(networks)),
        part_weights=of_each(
            [network.part_weights if has_memory else np.ones((task.routes, 1)) for network in networks]
        ),
        switching_rates=of_each([[law.switching_rate for law in network.routes] for network in networks]),
        max_steps_in_episode=jnp.full(len(networks), steps, jnp.int32),
        penalty=task.scenario.penalty,
    )
    if Feature.FAMILY in task.scenario.features:  # Trainers read the step limit of the default params as one number.
        return JaxEnv(task, batch.replace(max_steps_in_episode=jnp.int32(steps))), batch
    only = jax.tree.map(lambda field: field[0], batch)
    if battery := networks[0].battery:
        only = only.replace(capacity=battery.capacity, recharge_rate=jnp.float32(battery.recharge_rate))
    return JaxEnv(task, only), only
