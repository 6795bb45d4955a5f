"""The three observation modes. Their columns, bounds and scaling follow from the state's `FIELDS`."""

from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_env.base.arrays import Array, Floats
from aoi_env.base.errors import InputError
from aoi_env.kernel.estimates import FEATURES
from aoi_env.kernel.layout import Layout
from aoi_env.kernel.state import FIELDS, OPTIONAL, Kind
from aoi_env.kernel.stepping import LARGEST_RAW, LARGEST_SCALED, SCALED_SLOPE, encode_states
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.states import States, needed_field, start_of

OBSERVATION_MODES = ("raw", "scaled", "dict")
# For the levels of knowledge that are no field of the state: the features of each route, and their upper bound.
_FEATURES = {"deliveries": (1, 1.0), "estimates": (FEATURES, LARGEST_SCALED), "laws": (FEATURES, LARGEST_SCALED)}


class Observations:
    """An observation mode. A row holds the basic fields, then any optional ones, then any features of `knowledge`.

    The kernels write the basic fields, in the places that `Layout` gives. The others are added here.
    """

    def __init__(self, mode: str, scenario: ScenarioOrFamily, scale: float, knowledge: str) -> None:
        self.mode, self.routes, self.scale, self.knowledge = mode, scenario.route_count, scale, knowledge
        self.layout = Layout(self.routes)
        self.state_width = self.layout.state_width
        self.starts = start_of(scenario)
        shown = {name: start for name, start in self.starts.items() if FIELDS[name].knowledge in (None, knowledge)}
        self.optional_fields = [name for name in shown if name in OPTIONAL]
        self._is_shown = {name: np.ones(start.shape, dtype=bool) for name, start in shown.items()}
        self._parts: dict[str, Any] = {}  # The space of each key of the mode "dict", in the order of the columns.
        for name, start in shown.items():
            kind = FIELDS[name].kind
            if kind is Kind.CHANCE:  # The first chance is what the others leave, and those that start at 0 stay there.
                self._is_shown[name] = (start > 0) & (np.arange(start.shape[-1]) > 0)
            largest_time = LARGEST_SCALED if mode == "scaled" else LARGEST_RAW
            full = 1 if mode == "scaled" else start.max(initial=0)  # A scaled stock is the share that is left.
            high = {Kind.TIME: largest_time, Kind.FLAG: 1, Kind.CHANCE: 1, Kind.STOCK: full}.get(kind, LARGEST_RAW)
            dtype: Any = np.int8 if kind is Kind.FLAG else np.float32
            self._parts[name] = spaces.Box(0, high, (int(self._is_shown[name].sum()),), dtype)
        if knowledge in _FEATURES:
            per_route, high = _FEATURES[knowledge]
            self._parts[knowledge] = spaces.Box(0, high, (per_route * self.routes,), np.float32)
        self.width, self._columns = 0, {}
        for name, part in self._parts.items():
            self._columns[name] = slice(self.width, self.width + part.shape[0])
            self.width += part.shape[0]
        highs = np.concatenate([part.high for part in self._parts.values()], dtype=np.float32)
        self.space: Any = spaces.Dict(**self._parts) if mode == "dict" else spaces.Box(np.zeros_like(highs), highs)

    def present(self, rows: Array) -> Any:
        """The kernel's rows, or one row, in the form of the space."""
        if self.mode != "dict":
            return rows
        return {name: rows[..., self._columns[name]].astype(part.dtype) for name, part in self._parts.items()}

    def to_columns(self, name: str, values: Floats) -> Array:
        """An optional field as an observation shows it."""
        shown = values[:, self._is_shown[name]]
        if FIELDS[name].kind is Kind.STOCK and self.mode == "scaled":
            shown = shown / self.starts[name]
        return np.minimum(shown.astype(np.float32), self._parts[name].high)

    def _from_columns(self, name: str, columns: Floats) -> Array:
        kind, shape = FIELDS[name].kind, (len(columns), *self.starts[name].shape)
        if kind is Kind.CHANCE:
            chances = np.zeros(shape)
            chances[:, self._is_shown[name]] = columns.clip(0, 1)
            chances[..., 0] = np.maximum(1 - chances.sum(axis=-1), 0.0)
            return chances
        if kind is Kind.STOCK:
            units = columns * self.starts[name] if self.mode == "scaled" else columns
            return np.rint(units).clip(0, self.starts[name]).astype(np.int64).reshape(shape)
        if kind is Kind.TIME and self.mode == "scaled":
            columns = np.expm1(columns) * self.scale / SCALED_SLOPE
        return (columns > 0.5 if kind is Kind.FLAG else columns).reshape(shape)

    def encode(self, states: States, features: Array | None = None) -> Any:
        rows = np.empty((len(states.age), self.width), dtype=np.float32)
        age, service_age = np.ascontiguousarray(states.age, float), np.ascontiguousarray(states.service_age, float)
        busy = np.ascontiguousarray(states.busy, bool)
        if not busy.shape == service_age.shape == (age.size, self.routes):  # The kernel does not check its indices.
            raise InputError(f"states: busy and service_age must have shape {(age.size, self.routes)}.")
        encode_states(age, busy, service_age, self.scale, self.mode == "scaled", rows)
        for name in self.optional_fields:
            rows[:, self._columns[name]] = self.to_columns(name, needed_field(states, name, self.starts[name]))
        if self.knowledge in _FEATURES:
            rows[:, self._columns[self.knowledge]] = features
        return self.present(rows)

    def decode(self, observation: Any) -> tuple[States, Floats, bool]:
        """The states and the features in an observation or a batch of them, and whether it was a batch."""
        if isinstance(observation, dict):
            observation = np.concatenate([observation[name] for name in self._parts], axis=-1)
        rows = np.array(observation, dtype=float, ndmin=2)
        if rows.ndim != 2 or rows.shape[1] != self.width:
            raise InputError(f"observation has shape {np.shape(observation)}; its last axis must have {self.width}.")
        states = States(**{name: self._from_columns(name, rows[:, self._columns[name]]) for name in self._is_shown})
        return states, rows[:, self._columns.get(self.knowledge, slice(0))], np.ndim(observation) == 2
