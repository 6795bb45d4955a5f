"""What the single env and the vector env share: their copies' state, and the ways to read, set and log it."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from gymnasium import Wrapper
from gymnasium.error import ResetNeeded

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief, suggest, whole_number
from aoi_env.kernel.assignment import Seats
from aoi_env.kernel.dynamics import AGE, IDLE, RECENT_COST, RECENT_TIME, SERVICE, Event, new_state, redraw
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.stepping import reset_lanes
from aoi_env.rollout.driving import Log
from aoi_env.rollout.samples import DecisionLog
from aoi_env.rollout.wrapped import Frozen, wrappers_around
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.scenarios.loading import load_either, pick
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import to_masks
from aoi_env.spaces.knowledge import Knowledge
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
        self.task, self._options = task, options
        self._seats = Seats(task.scenario, lanes) if isinstance(task.scenario, Family) else None
        self._known = None if task.knowledge == "state" else Knowledge(task.knowledge, lanes, task.routes, task.scale)
        self._round: tuple[int, Sequence[Scenario]] | None = None
        self._buckets = task.actions.buckets.copy()
        self._state, self._streams = new_state(lanes, task.routes), np.zeros(lanes, dtype=np.uint64)
        self._shape = (lanes, task.observations.state_width)
        self._viewers = [] if render_mode is None else [Viewer(task, render_mode, fps) for _ in range(lanes)]
        self._started = self._is_copy = False
        self._budget = task.scenario.max_sampling_rate
        self._log: list[tuple[Any, ...]] | None = None
        self._frozen = Frozen([])
        self._set_up()

    def _set_up(self) -> None:
        self._tables = self._seats.tables if self._seats else tabulate(self.task.scenario)
        self._setup = tuple(self._tables), self.task.options(**self._options, continuing=self._log is not None)
        self._kernel: Any = None  # The step's, once it has been taken.
        self._looks_back = self._log is not None or self._known is not None  # At the state before each step.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernel": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _is_copy=True)

    @property
    def scenario(self) -> ScenarioOrFamily:
        """The env's `Scenario` or `Family`. It cannot be assigned."""
        return self.task.scenario

    @scenario.setter
    def scenario(self, _: Any) -> None:
        _refuse("scenario")

    @property
    def time_scale(self) -> float:
        """The cost rate of the best blind periodic sender: the unit of buckets, scaled observations and rewards."""
        return self.task.scale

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
        known += ("scenario",) * bool(self._seats)
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"options is {brief(options)}; it must be a dict.")
        for key in options or ():
            if key not in known:
                warnings.warn(f"the reset option {brief(key)} has no effect. {suggest(str(key), known)}", stacklevel=3)
        return {key: value for key, value in (options or {}).items() if key in known}

    def _check_labels(self) -> None:
        """DummyVecEnv's `set_attr` assigns to the outermost wrapper, which only a reset through it can see."""
        frame = inspect.currentframe()
        for _ in range(_MOST_FRAMES):
            if not (frame := frame and frame.f_back):
                return
            caller = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
            if isinstance(caller, Wrapper) and "scenario" in vars(caller):
                with suppress(InputError):
                    if not same_dynamics(load_either(vars(caller)["scenario"]), self.scenario):
                        warnings.warn(f"scenario was assigned to a wrapper, with no effect: {_NEW_ENV}", stacklevel=3)

    def _picks(self, chosen: Bools, given: Any, seeds: Sequence[int | None]) -> list[int | Scenario] | None:
        """The networks that a reset asks for, one for each chosen lane; None to draw them."""
        family, lanes = self.scenario, np.flatnonzero(chosen).tolist()
        if self._round and not self._started:
            first, networks = self._round
            places = [-1 if seed is None else seed - first for seed in seeds]
            if not places or not 0 <= min(places) <= max(places) < len(networks):
                raise InputError("a wrapper drops or changes the seed of reset, by which a score chooses the networks.")
            return [networks[places[lane]] for lane in lanes]
        if given is None or not isinstance(family, Family):
            return None
        if not isinstance(given, list | tuple | np.ndarray):
            return [pick(family, given, "options['scenario']")] * len(lanes)
        if len(given) != len(chosen):
            raise InputError(f"options['scenario'] has {len(given)} entries; give one, or one for each of the envs.")
        return [pick(family, given[lane], f"options['scenario'][{lane}]") for lane in lanes]

    def _meet_networks(self, lanes: Ints, picks: list[int | Scenario] | None = None) -> None:
        """Nothing of the last network stays, not even the running cost rate."""
        if self._seats:
            self._state[lanes, RECENT_COST] = self._state[lanes, RECENT_TIME] = 0.0
            if picks is None:
                self._seats.draw(lanes, self._streams)
            else:
                self._seats.place(lanes, picks)
                self._set_up()
        if self._known:
            self._known.begin(lanes, self._networks(lanes))

    def _networks(self, lanes: Ints) -> list[Scenario]:
        return self._seats.networks(lanes) if self._seats else [self.scenario] * len(lanes)  # type: ignore[list-item]

    def _with_knowledge(self, rows: Array) -> Array:
        if not self._known or self.task.knowledge == "state":
            return rows
        return np.hstack([rows, self._known.features(self._state[:, SERVICE : -self.task.routes])])

    def _restart(self, chosen: Bools, start: Any = None, picks: list[int | Scenario] | None = None) -> Array:
        """Begin an episode in the chosen lanes, at the state `start` if there is one, and observe all lanes."""
        rows = np.empty(self._shape, dtype=np.float32)
        is_new = self._log is None or not self._started
        states = check_states(start, len(chosen), self.task.routes) if is_new and start is not None else None
        if is_new and (self._seats or self._known):
            self._meet_networks(np.flatnonzero(chosen), picks)
        if states is not None:
            self._place(states, self._streams.copy(), chosen)
        options = self.task.options(**self._options, continuing=states is not None or not is_new)
        reset_lanes((self._setup[0], options), self._state, self._streams, chosen, rows)
        self._started = True
        for lane, viewer in enumerate(self._viewers):
            if chosen[lane]:
                viewer.record(self._state[lane : lane + 1], 0.0, Event.RESET)
        return self._with_knowledge(rows)

    def _place(self, states: States, streams: Array, chosen: Bools | slice = slice(None)) -> None:
        """Put the chosen lanes into these states, and draw their packets' delays from new streams."""
        routes, state, streams = self.task.routes, self._state[chosen].copy(), streams[chosen]
        state[:, AGE], state[:, SERVICE:-routes] = states.age[chosen], states.service_age[chosen]
        state[:, -routes:] = np.where(states.busy[chosen], 0.0, IDLE)
        lane = redraw(self._tables._replace(own=self._seats.own[chosen] if self._seats else None), state, streams)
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
        self._log, self._started = [], False
        self._set_up()
        self._frozen = Frozen(wrappers_around(self) if in_worker else [])

    def start_round(self, first_seed: int, networks: Sequence[Scenario]) -> None:
        """Internal: the next reset starts afresh, in the network that its seed, counted from `first_seed`, names."""
        self._log, self._started, self._round = [], False, (first_seed, networks)

    def keep_knowledge(self, known: Knowledge) -> None:
        """Internal: keep this up to date for a policy that reads it. The observations must be of the state alone."""
        self._known = known
        self._set_up()

    def take_log(self) -> Log:
        """Internal: the steps since the last call."""
        steps, self._log, lanes = self._log or [], [], len(self._state)
        state, chosen, masks, *outcome = (np.array([step[part] for step in steps]) for part in range(7))
        states = visible(state.reshape(-1, self._state.shape[1]))
        waits = self.task.actions.to_waits(chosen.ravel().astype(float), states)
        decisions = DecisionLog(np.tile(np.arange(lanes), len(steps)), *states, waits, masks.ravel().astype(np.int64))
        outcomes = np.column_stack([part.ravel() for part in outcome]).astype(float)
        acted = outcomes[:, 3] != Event.RESET
        return Log(decisions.rows(acted), outcomes[acted])

    def stop_log(self) -> None:
        """Internal: go back to episodes that start at age 0."""
        self._log = self._round = None
        self._set_up()
        self._frozen.thaw()
        self._frozen = Frozen([])
