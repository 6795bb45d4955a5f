"""The state as a policy sees it, and the three observation modes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from aoi_env.base.arrays import Array, Bools, Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.coding import encode_states
from aoi_env.kernel.estimates import FEATURES
from aoi_env.kernel.layout import Layout
from aoi_env.kernel.state import IDLE, State
from aoi_env.kernel.stepping import LARGEST_RAW, LARGEST_SCALED, SCALED_SLOPE

OBSERVATION_MODES = ("raw", "scaled", "dict")
_BELIEF_ROUNDING = 1e-6  # By which the chances of a route's parts may miss a sum of 1.


class _Visible(NamedTuple):
    age: Floats
    busy: Bools
    service_age: Floats


class States(_Visible):
    """A batch of n states on N routes. Times are in the scenario's unit.

    Attributes:
        age: (n,): the age at the receiver.
        busy: (n, N): whether each route carries a packet.
        service_age: (n, N): how long that packet has been under way; 0 on an idle route.
        belief: (n, N, parts): the chance of each part, now on an idle route, and at the send on a busy one. It is None
            where no route has a memory. States unpack into the first three, so a policy that ignores it can do so.
    """

    belief: Any = None

    def __new__(cls, age: Floats, busy: Bools, service_age: Floats, belief: Any = None) -> "States":
        states = super().__new__(cls, age, busy, service_age)
        if belief is not None:
            states.belief = belief
        return states

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | vars(self)

    def _replace(self, **changes: Any) -> "States":
        return States(**self._asdict() | changes)

    def __repr__(self) -> str:
        return f"States({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"

    @property
    def newest(self) -> Floats:
        """(n,): the age of the newest sample, delivered or under way."""
        newest = np.asarray(self.age, dtype=float)
        for busy, service_age in zip(np.transpose(self.busy), np.transpose(self.service_age), strict=True):
            newest = np.where(busy, np.minimum(newest, service_age), newest)
        return newest

    def with_belief(self, belief: Any) -> "States":
        """These states with this `belief`."""
        return self._replace(belief=belief)

    def rows(self, chosen: Any) -> "States":
        """The states at this index, slice or mask. None makes a batch of a single state."""
        return States(**{name: np.asarray(part)[chosen] for name, part in self._asdict().items()})


def beliefs_of(states: States, weights: Floats) -> Floats:
    """States that have no belief stand for a sender that knows nothing of the parts, as at the start of an episode."""
    shape = (len(states.age), *weights.shape)
    if states.belief is None:
        return np.broadcast_to(weights, shape)
    belief = np.asarray(states.belief, dtype=float)
    if belief.shape != shape or not ((belief >= 0) & (belief <= 1 + _BELIEF_ROUNDING)).all():
        raise InputError(f"states: belief must hold chances from 0 to 1, in shape {shape}.")
    return belief


def _has_belief(state: State) -> bool:
    return "belief" in (state.dtype.names or ())


def visible(state: State) -> States:
    """A copy of what the sender knows. The drawn delays and the parts in force are left behind."""
    belief = state["belief"].copy() if _has_belief(state) else None
    return States(state["age"].copy(), state["delay"] < IDLE, state["service_age"].copy(), belief)


def write_visible(states: States, state: State) -> None:
    """The reverse of `visible`. The delays of the busy routes are left at 0, still to be drawn."""
    state["age"], state["service_age"] = states.age, states.service_age
    state["delay"] = np.where(states.busy, 0.0, IDLE)
    if _has_belief(state):
        state["belief"] = states.belief


class Observations:
    """An observation mode. With knowledge, its features follow the state."""

    def __init__(self, mode: str, routes: int, scale: float, knowledge: str, part_weights: Floats) -> None:
        self.mode, self.routes, self.scale, self.knowledge = mode, routes, scale, knowledge
        self.state_width = self.layout.state_width
        self._part_weights = part_weights
        # The chance of a route's first part is what the others leave.
        self._shown_parts = (part_weights > 0) & (np.arange(part_weights.shape[1]) > 0)
        widths = {"state": 0, "deliveries": routes, "belief": int(self._shown_parts.sum())}
        features = widths.get(knowledge, FEATURES * routes)
        largest_feature = 1.0 if knowledge in widths else LARGEST_SCALED
        self.width = self.state_width + features
        largest = LARGEST_SCALED if mode == "scaled" else LARGEST_RAW
        high = np.full(self.width, largest, dtype=np.float32)
        high[self.layout.busy], high[self.layout.features] = 1, largest_feature
        self.space: spaces.Space[Any] = spaces.Box(np.zeros_like(high), high)
        if mode == "dict":
            parts: dict[str, spaces.Space[Any]] = {
                "age": spaces.Box(0, largest, (1,), np.float32),
                "busy": spaces.Box(0, 1, (routes,), np.int8),
                "service_age": spaces.Box(0, largest, (routes,), np.float32),
            }
            known = {knowledge: spaces.Box(0, largest_feature, (features,), np.float32)} if features else {}
            self.space = spaces.Dict(**parts, **known)  # type: ignore[arg-type]

    @property
    def layout(self) -> Layout:
        return Layout(self.routes)

    def _split(self, rows: Array) -> list[Array]:
        layout = self.layout
        return [rows[..., columns] for columns in (layout.age, layout.busy, layout.service_age, layout.features)]

    def present(self, rows: Array) -> Any:
        """The kernel's rows, or one row, in the form of the space."""
        if self.mode != "dict":
            return rows
        age, busy, service_age, features = self._split(rows)
        parts = {"age": age.copy(), "busy": busy.astype(np.int8), "service_age": service_age.copy()}
        return parts | {self.knowledge: features.copy()} if features.size else parts

    def belief_features(self, belief: Floats) -> Array:
        """For each route with a memory in turn, the chance of each of its parts but the first."""
        return np.minimum(belief[:, self._shown_parts], 1.0).astype(np.float32)

    def _belief_from(self, features: Floats) -> Floats:
        belief = np.zeros((len(features), *self._part_weights.shape))
        belief[:, self._shown_parts] = features.clip(0, 1)
        belief[..., 0] = np.maximum(1 - belief.sum(axis=2), 0.0)
        return belief

    def encode(self, states: States, features: Array | None = None) -> Any:
        rows = np.empty((len(states.age), self.width), dtype=np.float32)
        age, service_age = np.ascontiguousarray(states.age, float), np.ascontiguousarray(states.service_age, float)
        busy = np.ascontiguousarray(states.busy, bool)
        if not busy.shape == service_age.shape == (age.size, self.routes):  # The kernel does not check its indices.
            raise InputError(f"states: busy and service_age must have shape {(age.size, self.routes)}.")
        encode_states(age, busy, service_age, self.scale, self.mode == "scaled", rows)
        if self.knowledge == "belief":
            features = self.belief_features(beliefs_of(states, self._part_weights))
        if self.width > self.state_width:
            rows[:, self.layout.features] = features
        return self.present(rows)

    def decode(self, observation: Any) -> tuple[States, Floats, bool]:
        """The states and the features in an observation or a batch of them, and whether it was a batch."""
        if isinstance(observation, dict):
            keys = States._fields if self.knowledge == "state" else (*States._fields, self.knowledge)
            observation = np.concatenate([observation[key] for key in keys], axis=-1)
        rows = np.array(observation, dtype=float, ndmin=2)
        if rows.ndim != 2 or rows.shape[1] != self.width:
            raise InputError(f"observation has shape {np.shape(observation)}; its last axis must have {self.width}.")
        age, busy, service_age, features = self._split(rows)
        if self.mode == "scaled":
            age, service_age = (np.expm1(times) * self.scale / SCALED_SLOPE for times in (age, service_age))
        belief = self._belief_from(features) if self.knowledge == "belief" else None
        return States(age[:, 0], busy > 0.5, service_age, belief), features, np.ndim(observation) == 2


def _check_belief(stated: Any, lanes: int, weights: Floats) -> Floats:
    try:
        belief = np.asarray(weights if stated is None else stated, dtype=float)
        fits = belief.shape[-2:] == weights.shape
        belief = np.broadcast_to(belief, (lanes, *weights.shape))
    except (TypeError, ValueError):
        fits = False
    if not (
        fits
        and (belief >= 0).all()
        and (np.abs(belief.sum(axis=2) - 1) <= _BELIEF_ROUNDING).all()
        and not belief[:, weights == 0].any()
    ):
        raise InputError(
            f"state has the belief {brief(stated)}; for each route it must hold the chances of the parts, which sum "
            f"to 1, as in {weights.tolist()}."
        )
    return belief


def check_states(state: Any, lanes: int, part_weights: Floats) -> States:
    """A user's state as a batch of `lanes`: `States`, a dict with its fields, or its three values. One serves all."""
    routes = len(part_weights)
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
    belief = state.get("belief") if isinstance(state, Mapping) else getattr(state, "belief", None)
    return States(age, busy > 0, service_age, _check_belief(belief, lanes, part_weights) if part_weights.size else None)
