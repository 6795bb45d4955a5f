"""The state as a policy sees it, and the three observation modes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from aoi_env.base.arrays import Array, Bools, Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.coding import encode_states
from aoi_env.kernel.estimates import FEATURES
from aoi_env.kernel.state import IDLE, State
from aoi_env.kernel.stepping import LARGEST_RAW, LARGEST_SCALED, SCALED_SLOPE

OBSERVATION_MODES = ("raw", "scaled", "dict")


class States(NamedTuple):
    """A batch of n states on N routes. Times are in the scenario's unit.

    Attributes:
        age: (n,): the age at the receiver.
        busy: (n, N): whether each route carries a packet.
        service_age: (n, N): how long that packet has been under way; 0 on an idle route.
    """

    age: Floats
    busy: Bools
    service_age: Floats

    @property
    def newest(self) -> Floats:
        """(n,): the age of the newest sample, delivered or under way."""
        newest = np.asarray(self.age, dtype=float)
        for busy, service_age in zip(np.transpose(self.busy), np.transpose(self.service_age), strict=True):
            newest = np.where(busy, np.minimum(newest, service_age), newest)
        return newest


def visible(state: State) -> States:
    """A copy of what the sender knows. The drawn delays are left behind."""
    return States(state["age"].copy(), state["delay"] < IDLE, state["service_age"].copy())


def write_visible(states: States, state: State) -> None:
    """The reverse of `visible`. The delays of the busy routes are left at 0, still to be drawn."""
    state["age"], state["service_age"] = states.age, states.service_age
    state["delay"] = np.where(states.busy, 0.0, IDLE)


class Observations:
    """An observation mode. With knowledge, its features follow the state."""

    def __init__(self, mode: str, routes: int, scale: float, knowledge: str = "state") -> None:
        self.mode, self.routes, self.scale, self.knowledge = mode, routes, scale, knowledge
        self.state_width = 1 + 2 * routes
        features = 0 if knowledge == "state" else FEATURES * routes
        self.width = self.state_width + features
        largest = LARGEST_SCALED if mode == "scaled" else LARGEST_RAW
        high = np.array([largest] + [1] * routes + [largest] * routes + [LARGEST_SCALED] * features, dtype=np.float32)
        self.space: spaces.Space[Any] = spaces.Box(np.zeros_like(high), high)
        if mode == "dict":
            parts: dict[str, spaces.Space[Any]] = {
                "age": spaces.Box(0, largest, (1,), np.float32),
                "busy": spaces.Box(0, 1, (routes,), np.int8),
                "service_age": spaces.Box(0, largest, (routes,), np.float32),
            }
            known = {knowledge: spaces.Box(0, LARGEST_SCALED, (features,), np.float32)} if features else {}
            self.space = spaces.Dict(**parts, **known)  # type: ignore[arg-type]

    def present(self, rows: Array) -> Any:
        """The kernel's rows, or one row, in the form of the space."""
        if self.mode != "dict":
            return rows
        age, busy, service_age, features = np.split(rows, [1, 1 + self.routes, self.state_width], axis=-1)
        parts = {"age": age.copy(), "busy": busy.astype(np.int8), "service_age": service_age.copy()}
        return parts | {self.knowledge: features.copy()} if features.size else parts

    def encode(self, states: States, features: Array | None = None) -> Any:
        rows = np.empty((len(states.age), self.width), dtype=np.float32)
        age, service_age = np.ascontiguousarray(states.age, float), np.ascontiguousarray(states.service_age, float)
        busy = np.ascontiguousarray(states.busy, bool)
        if not busy.shape == service_age.shape == (age.size, self.routes):  # The kernel does not check its indices.
            raise InputError(f"states: busy and service_age must have shape {(age.size, self.routes)}.")
        encode_states(age, busy, service_age, self.scale, self.mode == "scaled", rows)
        if self.width > self.state_width:
            rows[:, self.state_width :] = features
        return self.present(rows)

    def decode(self, observation: Any) -> tuple[States, Floats, bool]:
        """The states and the features in an observation or a batch of them, and whether it was a batch."""
        if isinstance(observation, dict):
            keys = States._fields if self.knowledge == "state" else (*States._fields, self.knowledge)
            observation = np.concatenate([observation[key] for key in keys], axis=-1)
        rows = np.array(observation, dtype=float, ndmin=2)
        if rows.ndim != 2 or rows.shape[1] != self.width:
            raise InputError(f"observation has shape {np.shape(observation)}; its last axis must have {self.width}.")
        rows, features = np.split(rows, [self.state_width], axis=1)
        times = np.expm1(rows) * self.scale / SCALED_SLOPE if self.mode == "scaled" else rows
        states = States(times[:, 0], rows[:, 1 : 1 + self.routes] > 0.5, times[:, 1 + self.routes :])
        return states, features, np.ndim(observation) == 2


def check_states(state: Any, lanes: int, routes: int) -> States:
    """A user's state as a batch of `lanes`: `States`, a dict with its fields, or its three values. One serves all."""
    try:
        parts = [state[field] for field in States._fields] if isinstance(state, Mapping) else state
        age, busy, service_age = (np.asarray(part, dtype=float) for part in parts)
        age = np.broadcast_to(age.ravel(), lanes)
        busy, service_age = (
            np.broadcast_to(part.reshape(-1, part.shape[-1]), (lanes, routes)) for part in (busy, service_age)
        )
        fits = all(np.shape(part)[-1] == routes for part in list(parts)[1:])
    except (KeyError, TypeError, ValueError, IndexError):
        fits = False
    if not fits:
        raise InputError(
            f"state is {brief(state)}; it must hold an age, {routes} busy flag(s) and {routes} service age(s), "
            "as get_state returns them."
        )
    if not (
        np.isfinite(age).all()
        and np.isin(busy, (0, 1)).all()
        and (service_age >= 0).all()
        and (service_age <= age[:, None] * busy).all()
        and (age >= 0).all()
    ):
        raise InputError(
            f"state is {brief(state)}; the age must be finite, and each service age from 0 to the age, "
            "and 0 on an idle route."
        )
    return States(age, busy > 0, service_age)
