"""The state as the sender sees it: the fields that `FIELDS` marks as seen, to and from the kernels' records."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.state import BASIC, FIELDS, IDLE, OPTIONAL, Kind, State, new_state
from aoi_env.scenarios.family import ScenarioOrFamily

_CHANCE_ROUNDING = 1e-6  # By which chances may miss a sum of 1.


class _Basic(NamedTuple):
    age: Floats
    busy: Bools
    service_age: Floats


class States(_Basic):
    """A batch of n states on N routes. Times are in the scenario's unit.

    States unpack into their first three fields, so `States(*states)` has no belief and no charge. `_replace` and
    `rows` keep them.

    Attributes:
        age: (n,): the age at the receiver. On a real network, all three fields are as far as the sender knows.
        busy: (n, N): whether each route carries a packet.
        service_age: (n, N): how long that packet has been under way; 0 on an idle route.
        belief: (n, N, parts): the chance of each part, now on an idle route, and at the send on a busy one. It is None
            where no route has a memory.
        charge: (n,): the whole units in the battery; None without one. Give it by keyword.
        optional: Internal: any further field that a feature brings, by its name.
    """

    belief: Any
    charge: Any

    def __new__(cls, age: Floats, busy: Bools, service_age: Floats, belief: Any = None, **optional: Any) -> "States":
        states = super().__new__(cls, age, busy, service_age)
        for name, value in (optional | {"belief": belief}).items():
            if name not in OPTIONAL:
                raise TypeError(f"States has no field {name}; its fields are {', '.join(BASIC + OPTIONAL)}.")
            if value is not None:
                setattr(states, name, value)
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


for _name in OPTIONAL:  # A field that some states lack reads as None.
    setattr(States, _name, None)


def pick_routes(states: States, routes: Ints) -> States:
    """Each state with only the routes in its row of `routes`, in that order."""
    picked = np.arange(len(states.age))[:, None], routes
    by_route = {name: value for name, value in states._asdict().items() if "route" in FIELDS[name].axes}
    return states._replace(**{name: np.asarray(value)[picked] for name, value in by_route.items()})


def _copied(name: str, values: Floats) -> Array:
    """A stock becomes whole numbers, so that a policy can index a table with it."""
    return values.astype(np.int64 if FIELDS[name].kind is Kind.STOCK else float)


def visible(state: State) -> States:
    """A snapshot of what the sender knows."""
    optional = {name: _copied(name, state[name]) for name in OPTIONAL if name in (state.dtype.names or ())}
    return States(state["age"].copy(), state["delay"] < IDLE, state["service_age"].copy(), **optional)


def write_visible(states: States, state: State) -> None:
    """The reverse of `visible`. The delays of the busy routes are left at 0, still to be drawn."""
    state["delay"] = np.where(states.busy, 0.0, IDLE)
    for name in state.dtype.names or ():
        if FIELDS[name].is_seen:
            state[name] = getattr(states, name)


def _warn_of_missing(name: str) -> None:
    warnings.warn(
        f"a state has no {name}, which this scenario needs, so it gets the {name} with which an episode starts. "
        "States(*states) and tuple(states) keep only three fields; states._replace(...) and states.rows(...) keep all.",
        stacklevel=1,  # From one line, so it is shown once.
    )


def needed_field(states: States, name: str, start: Array) -> Floats:
    """An optional field, for code that cannot do without it. States that lack it get `start`, with a warning."""
    shape = (len(states.age), *start.shape)
    if getattr(states, name) is None:
        _warn_of_missing(name)
        return np.broadcast_to(start, shape)
    values = np.asarray(getattr(states, name), dtype=float)
    if values.shape != shape:
        raise InputError(f"states: {name} has shape {values.shape}; it must have shape {shape}.")
    if FIELDS[name].kind is Kind.CHANCE and ((values >= 0) & (values <= 1 + _CHANCE_ROUNDING)).all():
        return values  # A policy does not need them to sum to 1, and this check is quicker.
    return _check_optional(name, values, len(values), start)


def _check_optional(name: str, stated: Any, copies: int, start: Array) -> Floats:
    try:
        values = np.asarray(start if stated is None else stated, dtype=float)
        fits = values.shape[values.ndim - start.ndim :] == start.shape and (np.isfinite(values) & (values >= 0)).all()
        values = np.broadcast_to(values, (copies, *start.shape))
    except (TypeError, ValueError):
        fits = False
    words = "finite numbers from 0 up"
    if FIELDS[name].kind is Kind.CHANCE:
        words = "for each route the chances of the parts, which sum to 1"
        fits = fits and (np.abs(values.sum(axis=-1) - 1) <= _CHANCE_ROUNDING).all() and not values[:, start == 0].any()
    if FIELDS[name].kind is Kind.STOCK:
        words = f"a whole number from 0 to {start}"
        fits = fits and ((values <= start) & (values % 1 == 0)).all()
    if not fits:
        raise InputError(f"state has the {name} {brief(stated)}; it must hold {words}, as in {start.tolist()}.")
    return _copied(name, values)


def check_states(state: Any, copies: int, starts: dict[str, Array]) -> States:
    """A user's state as a batch of `copies`: `States`, a dict with its fields, or its three values. One serves all."""
    routes = len(starts["busy"])
    try:
        parts = [state[name] for name in BASIC] if isinstance(state, Mapping) else state
        age, busy, service_age = (np.asarray(part, dtype=float) for part in parts)
        fits, shape = busy.shape[-1] == service_age.shape[-1] == routes, (copies, routes)
        age = np.broadcast_to(age.ravel(), copies)
        busy, service_age = (np.broadcast_to(part.reshape(-1, routes), shape) for part in (busy, service_age))
    except (KeyError, TypeError, ValueError, IndexError):
        fits = False
    if not fits:
        raise InputError(
            f"state is {brief(state)}; it must hold an age, {routes} busy flag(s) and {routes} service age(s), "
            "as get_state returns them."
        )
    is_in_range = (service_age >= 0) & (service_age <= age[:, None] * busy)
    if not ((np.isfinite(age) & (age >= 0)).all() and np.isin(busy, (0, 1)).all() and is_in_range.all()):
        raise InputError(
            f"state is {brief(state)}; the age must be finite, and each service age from 0 to the age, "
            "and 0 on an idle route."
        )
    # Idle routes that are written out by hand may well mean a fresh start. Any other state has probably lost a field.
    has_a_past = busy.any() or (isinstance(state, States) and age.any())
    optional = {}
    for name, start in starts.items():
        if name in OPTIONAL:
            stated = state.get(name) if isinstance(state, Mapping) else getattr(state, name, None)
            if stated is None and has_a_past:
                _warn_of_missing(name)
            optional[name] = _check_optional(name, stated, copies, start)
    return States(age, busy > 0, service_age, **optional)


def start_of(scenario: ScenarioOrFamily) -> dict[str, Array]:
    """The fields that the sender sees in this scenario, with their values at the start of an episode."""
    return visible(new_state(1, scenario)).rows(0)._asdict()
