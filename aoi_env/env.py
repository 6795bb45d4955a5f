"""The single Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from aoi_env.kernel.dynamics import new_state
from aoi_env.kernel.sampling import stream_key
from aoi_env.kernel.stepping import reset_lanes, step_one
from aoi_env.scenarios.loading import ScenarioLike
from aoi_env.spaces.actions import WaitBuckets
from aoi_env.spaces.task import RENDER_MODES, Task
from aoi_env.views.render import Viewer


class AoIEnv(gym.Env[Any, Any]):
    """Keep a receiver's information fresh over N routes, at a cost for each sample and each transmission.

    A step is one decision epoch. The agent chooses a wait and a set of routes. If a packet arrives first, or just as
    the wait ends, the step ends there and nothing is sent. Otherwise a fresh sample goes out on the chosen routes and
    replaces the packets on them. The step's cost is the area under the age, plus the cost of the send.

    Actions, by `actions`:
        "pair"   MultiDiscrete: the wait bucket, and k for the routes in the bit mask k + 1 (route 1 is the lowest bit)
        "flat"   Discrete: bucket * (2^N - 1) + k
        "box"    Box in [-1, 1]: a position along the buckets, then a number for each route, which is used if that
                 number is above 0; if none is, the route with the largest is used
        "exact"  Tuple: the wait itself, and a bit for each route

    Observations, by `observation`:
        "raw"     float32 Box: the age, N busy flags, N service ages
        "scaled"  the same, with log(1 + 3x / time_scale) for each time x
        "dict"    the raw values under "age", "busy" and "service_age"

    Reward, by `reward`:
        "centered"  (reference_rate * duration - cost) / time_scale²; None stands for the running cost rate
        "cost"      -cost

    An episode starts at age 0 with all routes idle. It never terminates; `gym.make` truncates it after 1000 steps.
    `info` holds `duration`, `cost`, `age_area`, `impulse_cost` and `event`. `wait_buckets` is a count, or the waits.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        actions: str = "pair",
        wait_buckets: WaitBuckets = None,
        observation: str = "raw",
        reward: str = "centered",
        reference_rate: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.task = task = Task(scenario, actions, wait_buckets, observation, reward, reference_rate)
        self.scenario, self.time_scale = task.scenario, task.tables.scale
        self.wait_buckets = task.actions.buckets.copy()
        self.action_space, self.observation_space = task.actions.space, task.observations.space
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else Viewer(task, render_mode, self.metadata["render_fps"])
        self._setup = task.setup()
        self._state = new_state(1, task.routes)
        self._streams = np.zeros(1, dtype=np.uint64)
        self._shape = (1, task.observations.width)
        self._keyed_from: np.random.Generator | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if self._keyed_from is not self.np_random:  # A seed, or a generator that the user has set, starts afresh.
            self._keyed_from = self.np_random
            self._streams[0] = stream_key(self.np_random)
            self._state = new_state(1, self.task.routes)
        rows = np.empty(self._shape, dtype=np.float32)
        reset_lanes(self._setup, self._state, self._streams, np.ones(1, dtype=bool), rows)
        if self._viewer:
            self._viewer.record(self._state, 0.0, 0)
        info = {"duration": 0.0, "cost": 0.0, "age_area": 0.0, "impulse_cost": 0.0, "event": 0}
        return self.task.observations.present(rows[0]), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._keyed_from is None:
            raise ResetNeeded("call reset before step")
        wait, mask = self.task.actions.decode_one(action)
        rows = np.empty(self._shape, np.float32)
        reward, duration, area, impulse, sent = step_one(self._setup, self._state, self._streams, wait, mask, rows)
        event = 1 if sent else 2
        if self._viewer:
            self._viewer.record(self._state, duration, event)
        info = {"duration": duration, "cost": area + impulse, "age_area": area, "impulse_cost": impulse, "event": event}
        return self.task.observations.present(rows[0]), reward, False, False, info

    def render(self) -> Any:
        return self._viewer.render() if self._viewer else None

    def close(self) -> None:
        if self._viewer:
            self._viewer.close()
