"""What the single env and the vector env share: the state of their copies, and the ways to start, read and set it."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief, suggest, whole_number
from aoi_env.kernel.assignment import NetworkAssignment
from aoi_env.kernel.dynamics import redraw, restart_chosen
from aoi_env.kernel.sampling import new_streams, tabulate
from aoi_env.kernel.state import RESET, State, new_state
from aoi_env.kernel.stepping import StepOptions, encode_states
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.loading import pick
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.support import GYMNASIUM_ENV
from aoi_env.scenarios.timescale import cost_scale
from aoi_env.spaces.knowledge import LAW_LEVELS, Deliveries, Knowledge, Transition
from aoi_env.spaces.specs import storable
from aoi_env.spaces.states import States, check_states, visible, write_visible
from aoi_env.spaces.task import Task
from aoi_env.views.render import Viewer

_SET_STATE_STREAM = 3  # This spawn key keeps the draws of `set_state` apart from those of a reset with the same seed.
_CHANGED_IN_PLACE = ("_state", "_streams", "_assignment", "_knowledge")
PLANS_IN_THE_ENV = (
    "so its trial steps cannot be told from real ones, and it cannot be scored. "
    "Let a planner try its moves on a copy.deepcopy of the env, and call set_state on that copy."
)
_Value = TypeVar("_Value")


def _fixed(getter: Callable[[Any], _Value]) -> _Value:
    """Like `property`, with an error that says what to do in place of an assignment."""

    def refuse(env: Any, value: Any) -> NoReturn:
        raise InputError(
            f"{getter.__name__} cannot be assigned: the spaces and the dynamics rest on it. "
            "Make a new env with gym.make."
        )

    return cast(_Value, property(getter, refuse))


class Core:
    """The base of both envs. `lanes` is the number of copies that it runs."""

    metadata: dict[str, Any]
    np_random: np.random.Generator
    unbroken_run: Any = None  # Internal: see `join_episodes`.
    step_limit: float = math.inf  # Internal: only a vector env truncates by itself.
    _spec: Any = None
    _viewers: Sequence[Viewer] = ()  # Older Gymnasium also closes an env whose __init__ failed.

    def _begin(self, task: Task, copies: int, render_mode: str | None) -> None:
        GYMNASIUM_ENV.check(task.scenario)
        self.task, self.lanes, self.render_mode = task, copies, render_mode
        self.metadata = deepcopy(self.metadata)  # Some versions of Gymnasium's vector envs write into it.
        self._state = new_state(copies, task.scenario)
        self._streams = np.zeros(copies, dtype=np.uint64)
        self._streams_source: np.random.Generator | None = None  # The generator from which the streams were drawn.
        self._assignment = NetworkAssignment(task.scenario, copies) if isinstance(task.scenario, Family) else None
        self._knowledge: Knowledge | Deliveries | None = None
        if task.knowledge == "deliveries":
            self._knowledge = Deliveries(copies, task.routes)
        elif task.knowledge in LAW_LEVELS:
            self._knowledge = Knowledge(task.knowledge, copies, task.routes, task.scale)
        if render_mode is not None:
            self._viewers = [Viewer(task, render_mode, self.metadata["render_fps"]) for _ in range(copies)]
        self._buckets = task.actions.buckets.copy()
        self._budget = task.scenario.max_sampling_rate
        self._observation_shape = (copies, task.observations.state_width)
        self._has_started = self._is_copy = False
        self._prepare_kernels()

    def _prepare_kernels(self) -> None:
        self.tables = self._assignment.tables if self._assignment else tabulate(self.scenario)
        task, penalty, is_unbroken = self.task, self.tables.penalty, self.unbroken_run is not None
        self._is_real, self._has_penalty = self.tables.network is not None, penalty is not None
        cost_unit = penalty.cost_scale if penalty else self.tables.scale
        modes = task.is_centered, task.reference_rate, cost_unit, task.observations.mode == "scaled"
        restart_next_step = getattr(self, "autoreset_mode", None) is AutoresetMode.NEXT_STEP
        options = StepOptions(*modes, task.actions.spaced, float(self.step_limit), restart_next_step, is_unbroken)
        self._setup = tuple(self.tables), tuple(options)
        self._step_kernel: Any = None  # It is looked up at the next step.
        self._needs_transitions = is_unbroken or task.observations.width > task.observations.state_width

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_step_kernel": None, "unbroken_run": None}  # A planner's copy is not being scored.

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _is_copy=True)
        self.spec = vars(self).pop("spec", self._spec)  # Earlier releases pickled it under that name.
        self._prepare_kernels()

    @_fixed
    def scenario(self) -> ScenarioOrFamily:
        """The env's `Scenario` or `Family`. It cannot be assigned."""
        return self.task.scenario

    @_fixed
    def time_scale(self) -> float:
        """The unit of buckets and scaled observations: the age that costs as much as the best open-loop policy."""
        return self.task.scale

    @_fixed
    def cost_scale(self) -> float:
        """The unit of a centered reward, per time scale. Without a penalty it equals `time_scale`."""
        return cost_scale(self.scenario)

    @_fixed
    def wait_buckets(self) -> Floats:
        """The waits or spacings that actions choose from, in the scenario's unit."""
        return self._buckets

    @property
    def spec(self) -> Any:
        """Gymnasium's `EnvSpec`, or None. Its `to_json` also takes a scenario in any form, and arrays."""
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        self._spec = storable(spec)  # Not through `vars`: asking for that dict slows every later step by a tenth.

    # Reading the state.

    def _check_started(self) -> None:
        if not self._has_started:
            raise ResetNeeded("call reset first")

    def _visible(self) -> States:
        self._check_started()
        return visible(self._state)

    def _networks(self, copies: Ints) -> list[Scenario]:
        return self._assignment.networks(copies) if self._assignment else list(self.scenario.networks) * len(copies)

    def _observe(self) -> Array:
        observations = np.empty(self._observation_shape, dtype=np.float32)
        encode_states(*visible(self._state), self.task.scale, self.task.observations.mode == "scaled", observations)
        return self._with_knowledge(observations)

    def _with_knowledge(self, observations: Array) -> Array:
        """Add the columns that the kernels do not write."""
        blocks, mode = [observations], self.task.observations
        for name in mode.optional_fields:
            blocks.append(mode.to_columns(name, self._state[name]))
        if self._knowledge is not None:
            blocks.append(self._knowledge.features(self._state["service_age"]))
        return np.concatenate(blocks, axis=1) if len(blocks) > 1 else observations

    def _after_step(self, transition: Transition) -> None:
        if self.unbroken_run:
            self.unbroken_run.on_step(transition)
        if self._knowledge is not None:
            self._knowledge.learn(self.tables, transition)

    def close(self, **keywords: Any) -> None:
        """Close the windows, if there are any."""
        for viewer in self._viewers:
            viewer.close()
        super().close(**keywords)  # type: ignore[misc]

    # Starting an episode.

    def _checked_options(self, options: Any, known: tuple[str, ...]) -> dict[str, Any]:
        if self._assignment:
            known += ("scenario",)
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"options is {brief(options)}; it must be a dict.")
        for key in options or ():
            if key not in known:
                warnings.warn(f"the reset option {brief(key)} has no effect. {suggest(str(key), known)}", stacklevel=3)
        return {key: value for key, value in (options or {}).items() if key in known}

    def _picks(self, chosen: Bools, asked: Any) -> list[int | Scenario] | None:
        """The networks that `options["scenario"]` asks for, one for each chosen copy; None to draw them."""
        if asked is None:
            return None
        copies = np.flatnonzero(chosen).tolist()
        family: Any = self.scenario  # Only the env of a family knows this option.
        if not isinstance(asked, list | tuple | np.ndarray):
            return [pick(family, asked, "options['scenario']")] * len(copies)
        if len(asked) != self.lanes:
            raise InputError(f"options['scenario'] has {len(asked)} entries; give one, or one for each of the envs.")
        return [pick(family, asked[copy], f"options['scenario'][{copy}]") for copy in copies]

    def _draw_streams(self, generator: np.random.Generator, states: States | None = None) -> None:
        """The generator takes over all later draws. With `states`, go to those, and draw what is hidden afresh too."""
        streams = new_streams(generator, self.lanes)
        if states is None:
            self._streams[:] = streams
        else:
            self._place(states, streams)
        self._streams_source, self._is_copy = generator, False

    def _forget_running_rate(self, copies: Any) -> None:
        self._state["recent_cost"][copies] = self._state["recent_time"][copies] = 0.0

    def _meet_networks(self, copies: Ints, picks: list[int | Scenario] | None = None) -> None:
        """What a new episode does besides restarting the state. Nothing of the last network may show in the next."""
        if self._assignment and not self.unbroken_run:
            self._forget_running_rate(copies)
            if picks is None:
                self._assignment.draw(copies, self._streams)
            else:
                self._assignment.assign(copies, picks)
                self._prepare_kernels()
        if self._knowledge:
            self._knowledge.begin(copies, self._networks(copies))

    def _start_episodes(self, chosen: Bools, start: Any = None, picks: list[int | Scenario] | None = None) -> Array:
        """Begin an episode in the chosen copies, at the state `start` if there is one, and observe all copies."""
        if self.unbroken_run:
            self.unbroken_run.on_reset(np.flatnonzero(chosen))
            start = None
        states = None if start is None else check_states(start, self.lanes, self.task.observations.starts)
        if self._assignment or self._knowledge:
            self._meet_networks(np.flatnonzero(chosen), picks)
        if states is not None:
            self._place(states, self._streams.copy(), chosen)
        elif not self.unbroken_run:
            restart_chosen(tuple(self.tables), self._state, self._streams, chosen)
        self._state["episode_step"][chosen] = 0
        self._has_started = True
        self._restart_viewers(chosen)
        return self._observe()

    def _restart_viewers(self, chosen: Bools | None = None) -> None:
        for copy, viewer in enumerate(self._viewers):
            if chosen is None or chosen[copy]:
                viewer.record(self._state[copy], 0.0, RESET)

    # Setting the state.

    def _place(self, states: States, streams: Array, chosen: Bools | slice = slice(None)) -> None:
        """Put the chosen copies into these states, and draw what is hidden from these streams."""
        if self._is_real:
            raise InputError(
                f"{self.scenario.name} has ack or replaced, so a state does not tell the true age or what is under "
                "way, and cannot be set. To branch from this moment, take a copy.deepcopy of the env."
            )
        state, streams = self._state[chosen].copy(), streams[chosen]
        write_visible(states.rows(chosen), state)
        tables = self.tables._replace(own=self._assignment.terms[chosen]) if self._assignment else self.tables
        impossible_copy = redraw(tables, state, streams)
        if impossible_copy >= 0:
            ages = state["service_age"][impossible_copy].tolist()
            raise InputError(f"state has the service ages {ages}, but no packet is under way for so long; lower them.")
        self._state[chosen], self._streams[chosen] = state, streams

    def _follow_generator(self) -> None:
        """The user has set another generator. On a real network, the packets under way keep their draws."""
        self._draw_streams(self.np_random, None if self._is_real else visible(self._state))

    def _set_state(self, state: Any, seed: int | None) -> Array:
        if self.unbroken_run:
            raise InputError(f"the agent or a wrapper calls set_state on the env being scored, {PLANS_IN_THE_ENV}")
        self._check_started()
        states = check_states(state, self.lanes, self.task.observations.starts)
        if seed is not None or self._is_copy:  # Deep copies of an env have equal generators, and would draw alike.
            entropy = None if seed is None else whole_number("seed", seed, 0)
            generator = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(_SET_STATE_STREAM,)))
        else:
            generator = self.np_random
        self._draw_streams(generator, states)
        self.np_random = generator
        self._restart_viewers()
        return self._observe()

    # For a score, which runs the user's own env and then puts it back.

    def join_episodes(self, run: Any, without_step_limit: bool = False) -> None:
        """Internal: call `run.on_step` and `run.on_reset` from now on, or with None no longer.

        Meanwhile a reset ignores its seed and its options, and keeps the network, the age and the packets under way.
        """
        self.unbroken_run = run
        if without_step_limit:
            self.step_limit = math.inf
        self._prepare_kernels()

    @property
    def records(self) -> State:
        """Internal: the whole state of each copy, with its hidden fields."""
        return self._state

    def save_all(self) -> dict[str, Any]:
        """Internal. The generator is not copied, so seed the env before it is used again."""
        return vars(self) | {name: deepcopy(getattr(self, name)) for name in _CHANGED_IN_PLACE}

    def restore_all(self, saved: dict[str, Any]) -> None:
        """Internal: go back to what `save_all` returned."""
        self.__dict__ = saved
        self._prepare_kernels()
        self._restart_viewers()

    def call_on_aoi_env(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Internal: `function(self, *arguments)`. In worker processes, vector envs can only call methods by name."""
        return function(self, *arguments)
