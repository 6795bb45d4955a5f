"""What the single env and the vector env share: their copies' state, and the ways to read, set and log it."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from gymnasium import Wrapper
from gymnasium.error import ResetNeeded

from aoi_env.base.arrays import Array, Bools, Floats
from aoi_env.base.errors import InputError, brief, suggest, whole_number
from aoi_env.kernel.dynamics import AGE, IDLE, SERVICE, Event, new_state, redraw
from aoi_env.kernel.stepping import reset_lanes
from aoi_env.policies.driving import Log
from aoi_env.policies.windows import Sample
from aoi_env.policies.wrapped import Frozen, wrappers_around
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.scenarios.loading import load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import to_masks
from aoi_env.spaces.observations import States, check_states, visible
from aoi_env.spaces.task import Task
from aoi_env.views.render import Viewer

_NEW_ENV = "the spaces and the dynamics rest on it. Make a new env with gym.make."
_MOST_FRAMES = 16


def _refuse(name: str) -> NoReturn:
    raise InputError(f"{name} cannot be assigned: {_NEW_ENV}")


class Core:
    """Each copy is a lane of the kernels. The methods that are not in the manual serve `baselines.evaluate`."""

    np_random: np.random.Generator
    _keyed_from: np.random.Generator | None  # The generator from which the streams come.

    def _begin(self, task: Task, lanes: int, render_mode: str | None, fps: int, **options: Any) -> None:
        self.task, self._options, self._setup = task, options, task.setup(**options)
        self._buckets = task.actions.buckets.copy()
        self._state, self._streams = new_state(lanes, task.routes), np.zeros(lanes, dtype=np.uint64)
        self._shape = (lanes, task.observations.width)
        self._viewers = [] if render_mode is None else [Viewer(task, render_mode, fps) for _ in range(lanes)]
        self._started = self._is_copy = False
        self._budget = task.scenario.max_sampling_rate
        self._log: list[tuple[Any, ...]] | None = None
        self._frozen = Frozen([])

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _is_copy=True)

    @property
    def scenario(self) -> Scenario:
        """The env's `Scenario`. It cannot be assigned."""
        return self.task.scenario

    @scenario.setter
    def scenario(self, _: Any) -> None:
        _refuse("scenario")

    @property
    def time_scale(self) -> float:
        """The cost rate of the best blind periodic sender: the unit of buckets, scaled observations and rewards."""
        return self.task.tables.scale

    @time_scale.setter
    def time_scale(self, _: Any) -> None:
        _refuse("time_scale")

    @property
    def wait_buckets(self) -> Floats:
        """The waits or spacings that actions choose from, in the scenario's unit."""
        return self._buckets

    @wait_buckets.setter
    def wait_buckets(self, _: Any) -> None:
        _refuse("wait_buckets")

    def _visible(self) -> States:
        if not self._started:
            raise ResetNeeded("call reset first")
        return visible(self._state)

    def _allowed(self) -> Bools:
        states = self._visible()
        return self.task.actions.allowed(to_masks(states.busy & (states.service_age == 0)))

    def _checked_options(self, options: Any, known: tuple[str, ...]) -> Mapping[str, Any]:
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"options is {brief(options)}; it must be a dict.")
        for key in options or ():
            if key not in known:
                warnings.warn(f"the reset option {brief(key)} has no effect. {suggest(str(key), known)}", stacklevel=3)
        return options or {}

    def _check_labels(self) -> None:
        """DummyVecEnv's `set_attr` assigns to the outermost wrapper, which only a reset through it can see."""
        frame = inspect.currentframe()
        for _ in range(_MOST_FRAMES):
            if not (frame := frame and frame.f_back):
                return
            caller = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
            if isinstance(caller, Wrapper) and "scenario" in vars(caller):
                with suppress(InputError):
                    if not same_dynamics(load_scenario(vars(caller)["scenario"]), self.scenario):
                        warnings.warn(f"scenario was assigned to a wrapper, with no effect: {_NEW_ENV}", stacklevel=3)

    def _restart(self, chosen: Bools, start: Any = None) -> Array:
        """Begin an episode in the chosen lanes, at the state `start` if there is one, and observe all lanes."""
        rows = np.empty(self._shape, dtype=np.float32)
        is_logging = self._log is not None
        setup = self._setup if self._started or not is_logging else self.task.setup(**self._options)
        if start is not None and not (is_logging and self._started):
            self._place(check_states(start, len(chosen), self.task.routes), self._streams.copy(), chosen)
            setup = self.task.setup(**self._options, continuing=True)
        reset_lanes(setup, self._state, self._streams, chosen, rows)
        self._started = True
        for lane, viewer in enumerate(self._viewers):
            if chosen[lane]:
                viewer.record(self._state[lane : lane + 1], 0.0, Event.RESET)
        return rows

    def _place(self, states: States, streams: Array, chosen: Bools | slice = slice(None)) -> None:
        """Put the chosen lanes into these states, and draw their packets' delays from new streams."""
        routes, state, streams = self.task.routes, self._state[chosen].copy(), streams[chosen]
        state[:, AGE], state[:, SERVICE:-routes] = states.age[chosen], states.service_age[chosen]
        state[:, -routes:] = np.where(states.busy[chosen], 0.0, IDLE)
        lane = redraw(self.task.tables, state, streams)
        if lane >= 0:
            ages = state[lane, SERVICE:-routes].tolist()
            raise InputError(f"state has the service ages {ages}, but no packet is under way for so long; lower them.")
        self._state[chosen], self._streams[chosen] = state, streams

    def _redraw(self, states: States, generator: np.random.Generator) -> None:
        self._place(states, generator.integers(2**64, size=len(self._state), dtype=np.uint64))

    def _set_state(self, state: Any, seed: int | None) -> Array:
        self._visible()
        states = check_states(state, len(self._state), self.task.routes)
        if seed is not None or self._is_copy:  # Left to their generators, all copies of one env would draw alike.
            entropy = None if seed is None else whole_number("seed", seed, 0)
            generator = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(3,)))
        else:
            generator = self.np_random
        self._redraw(states, generator)
        self.np_random = self._keyed_from = generator
        self._is_copy = False
        for lane, viewer in enumerate(self._viewers):
            viewer.record(self._state[lane : lane + 1], 0.0, Event.RESET)
        return self._restart(np.zeros(len(self._state), dtype=bool))

    def get_task(self) -> Task:
        """Internal: the scenario with its modes."""
        return self.task

    def wrapper_names(self) -> list[str]:
        """Internal: the classes of the wrappers around this env."""
        return [type(each).__name__ for each in wrappers_around(self)]

    def start_log(self, in_worker: bool) -> None:
        """Internal: log each step. After the next reset, an episode starts where the last one ended."""
        self._log, self._started, self._setup = [], False, self.task.setup(**self._options, continuing=True)
        self._frozen = Frozen(wrappers_around(self) if in_worker else [])

    def take_log(self) -> Log:
        """Internal: the steps since the last call."""
        steps, self._log, lanes = self._log or [], [], len(self._state)
        state, chosen, masks, *outcome = (np.array([step[part] for step in steps]) for part in range(7))
        states = visible(state.reshape(-1, self._state.shape[1]))
        waits = self.task.actions.to_waits(chosen.ravel().astype(float), states)
        decisions = Sample(np.tile(np.arange(lanes), len(steps)), *states, waits, masks.ravel().astype(np.int64))
        outcomes = np.column_stack([part.ravel() for part in outcome]).astype(float)
        acted = outcomes[:, 3] != Event.RESET
        return Log(decisions.rows(acted), outcomes[acted])

    def stop_log(self) -> None:
        """Internal: go back to episodes that start at age 0."""
        self._log, self._setup = None, self.task.setup(**self._options)
        self._frozen.thaw()
        self._frozen = Frozen([])
