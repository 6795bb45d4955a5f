"""The single Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_env.base.arrays import Bools
from aoi_env.core import Core
from aoi_env.kernel.compiling import for_types_of
from aoi_env.kernel.real_network import check_for_overflow
from aoi_env.kernel.state import RESET, SEND
from aoi_env.kernel.stepping import step_one
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import WaitBuckets
from aoi_env.spaces.knowledge import Transition
from aoi_env.spaces.states import States
from aoi_env.spaces.task import RENDER_MODES, Task


class AoIEnv(Core, gym.Env[Any, Any]):
    """Keep a receiver's information fresh over N routes, at a cost for each sample and each transmission.

    A step is one decision epoch of a semi-Markov decision process. The agent chooses a wait and a set of routes. If a
    packet arrives first, or just as the wait ends, the step ends there and nothing is sent. Otherwise a fresh sample
    goes out on the chosen routes and replaces the packets on them. The step's cost is the area under the age, or under
    the scenario's `penalty` of the age, plus the cost of the send.

    With the scenario's keys `ack` and `replaced`, the task is partly observable. A step then ends at a send or at an
    acknowledgement, the observation holds the age that the sender knows of, and the cost follows the true age.

    With a `battery`, each packet takes one unit of charge, and a unit that is stored also ends the step. A send uses as
    many of its routes as there is charge for, the lowest numbers first. With no charge, the action has no effect.

    Actions, by `actions`::

        "pair"   MultiDiscrete: the wait bucket, and k for the routes in the bit mask k + 1 (route 1 is the lowest bit)
        "flat"   Discrete: bucket * (2^N - 1) + k
        "box"    Box in [-1, 1]: a position along the buckets, then a number for each route, which is used if that
                 number is above 0; if none is, the route with the largest is used
        "exact"  Tuple: the wait itself, and a bit for each route
        "spacing"      MultiDiscrete: a spacing bucket, a lead route, and a bit for each route that joins it. A spacing
                       is the age of the newest sample, delivered or under way, at which to send.
        "spacing-box"  Box in [-1, 1]: N positions along the spacings, N bids, and N numbers. The highest bid leads, at
                       its own spacing, and a route joins if its number is above 0.5.

    Observations, by `observation`::

        "raw"     float32 Box: the age, N busy flags, N service ages; with a battery, then the charge
        "scaled"  the same, with log(1 + 3x / time_scale) for each time x, and the charge over the capacity
        "dict"    the raw values under "age", "busy", "service_age" and any "charge"

    What follows the state in an observation, by `knowledge`::

        "state"       nothing
        "estimates"   15 features of each route's law, estimated from what the sender has seen in this episode
        "laws"        the same features of the true laws
        "deliveries"  N flags: the routes that delivered in the last step
        "belief"      for each route with a memory, the chance of each part but the first; on a busy route, at the send

    Reward, by `reward`::

        "centered"  (reference_rate * duration - cost) / (time_scale * cost_scale); None stands for the running rate
        "cost"      -cost

    An episode starts at age 0 with all routes idle and any battery full. It never terminates; `gym.make` truncates it
    after 1000 steps. `info` holds `duration`, `cost`, `age_area`, `impulse_cost` and `event`. Under a budget it also
    has `excess_samples`, and with a penalty `penalty_area`. Times and costs are in the scenario's units.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`; or a family, as `load_family` takes it. Then each
            episode draws one of its networks, and nothing but `knowledge="laws"` tells which.
        wait_buckets: How many waits or spacings there are (32), or their values.
        reference_rate: The cost rate on which the reward is centered.
        render_mode: "rgb_array", "ansi", "human" or None.
        registered_as: Internal: the scenario of the id from which `reference_rate` came.

    Raises:
        InputError: If the scenario or a keyword is invalid.

    Example:
        >>> env = gym.make("aoi_env:AoI-S3-v0", actions="exact")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step((1.0, [1, 0]))  # Wait 1, then send on route 1.
        >>> observation.tolist(), info["cost"]  # The area under the age is 0.5, and the send costs 0.2.
        ([1.0, 1.0, 0.0, 0.0, 0.0], 0.7)
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: FamilyLike | None = None,
        *,
        actions: str = "pair",
        wait_buckets: WaitBuckets = None,
        observation: str = "raw",
        reward: str = "centered",
        reference_rate: float | None = None,
        render_mode: str | None = None,
        registered_as: str | None = None,
        knowledge: str = "state",
    ) -> None:
        task = Task(scenario, actions, wait_buckets, observation, reward, reference_rate, registered_as, knowledge)
        self._begin(task, 1, render_mode)
        self.action_space, self.observation_space = task.actions.space, task.observations.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode at age 0, or at `options["state"]` as `set_state` takes it. A `seed` fixes all draws.

        In a family, `options["scenario"]` picks this episode's network: by its index or its name, or as any scenario
        with as many routes. Returns the observation and an `info` of zeros. Any other option draws a warning.
        """
        options, chosen = self._checked_options(options, ("state",)), np.ones(1, dtype=bool)
        picks = self._picks(chosen, options.get("scenario"))
        if not self.unbroken_run:
            super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
            if self._streams_source is not self.np_random:  # A seed, or a generator that the user has set.
                self._draw_streams(self.np_random)
                self._forget_running_rate(0)
        observations = self._start_episodes(chosen, options.get("state"), picks)
        info = {"duration": 0.0, "cost": 0.0, "age_area": 0.0, "impulse_cost": 0.0, "event": RESET}
        if self._has_penalty:
            info["penalty_area"] = 0.0
        if self._budget:
            info["excess_samples"] = 0.0
        return self.task.observations.present(observations[0]), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take one decision. An invalid `action` raises `InputError`, and leaves the state as it was."""
        wait, mask = self.task.actions.decode_one(action)
        if self._streams_source is not self._np_random or not self._has_started:
            self._check_started()
            self._follow_generator()
        state, observations = self._state, np.empty(self._observation_shape, np.float32)
        before = state.copy() if self._needs_transitions else None
        kernel = self._step_kernel
        if kernel is None:
            kernel = self._step_kernel = for_types_of(step_one, self._setup, state, self._streams, 0.0, 0, observations)
        outcome = kernel(self._setup, state, self._streams, wait, mask, observations)
        reward, duration, area, ageing, impulse, event = outcome
        if before is not None:
            self._after_step(Transition(before, state, wait, mask, duration, impulse, event))
            observations = self._with_knowledge(observations)
        if self._is_real:
            check_for_overflow(state)
        if self._viewers:
            self._viewers[0].record(state[0], duration, event)
        cost = ageing + impulse
        info = {"duration": duration, "cost": cost, "age_area": area, "impulse_cost": impulse, "event": event}
        if self._has_penalty:
            info["penalty_area"] = ageing
        if self._budget:
            info["excess_samples"] = (event == SEND) - self._budget * duration
        return self.task.observations.present(observations[0]), reward, False, False, info

    def get_network(self) -> Scenario:
        """This episode's network, for curricula and logs. An agent that reads it is no longer learning it."""
        self._check_started()
        return self._networks(np.arange(1))[0]

    def get_state(self) -> States:
        """What the sender knows, as `States` without the batch axis: an age, N flags, N service ages, and so on."""
        return self._visible().rows(0)

    def set_state(self, state: Any, seed: int | None = None) -> Any:
        """Go to a state, and draw each packet's delay afresh, given that it has not arrived yet. It may be lost.

        Args:
            state: What `get_state` returned, or a dict with `age`, `busy` and `service_age`. On routes with a memory,
                the parts in force are drawn from its `belief`, which by default is their weights. A battery's `charge`
                is by default full. A state that seems to have lost its belief or its charge draws a warning.
            seed: Fixes these draws and all later ones. Without it, the env's generator goes on; a copy takes a new one.

        Returns:
            The observation of that state.

        Raises:
            InputError: If the state is malformed, or cannot occur.
        """
        return self.task.observations.present(self._set_state(state, seed)[0])

    def action_masks(self) -> Bools:
        """Flags as MaskablePPO takes them. They rule out resending at once on a route that has just been sent on.

        Raises `InputError` unless the actions are discrete.
        """
        return self.task.actions.action_masks(self._visible())[0]

    def render(self) -> Any:
        """The last 40 steps, in the form of `render_mode`."""
        return self._viewers[0].render() if self._viewers else None
