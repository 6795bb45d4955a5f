"""The action modes: their spaces, and the way from an action to a wait and a route mask, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.stepping import look_up, pack_bits
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.support import Feature
from aoi_env.scenarios.timescale import scale_range
from aoi_env.spaces.states import States

DEFAULT_BUCKETS = 32
MAX_BUCKETS = 4096
WaitBuckets = int | Sequence[float] | Floats | None

# In time scales: a grid is even up to about here, and geometric beyond. Staggering needs finer spacings than waits.
_EVEN_WAITS, _EVEN_SPACINGS = 0.15, 0.1
_REACH = 2  # In time scales of the slowest network. That is above the period of its best open-loop policy.
# In a family, spacings start at this multiple of the root of the least price. Shorter ones are not worth that price,
# and in a slow network they would let a discounting learner stall.
_SHORTEST_WORTHWHILE = 0.3
_SHORTEST_SPACING = 0.01  # In time scales, where sends are nearly free.
_BOX_ROUNDING = 1e-6  # By which a float32 action may overshoot its bounds.


def _grid(count: int, scenario: ScenarioOrFamily, spaced: bool) -> Floats:
    """The default buckets. Released ids keep theirs, so a family's spacings have a grid of their own."""
    scale, largest = scale_range(scenario)
    reach = _REACH * (largest / scale)
    if not spaced:
        return _EVEN_WAITS * scale * np.expm1(np.linspace(0, math.log1p(reach / _EVEN_WAITS), count))
    if Feature.FAMILY not in scenario.features:
        return _EVEN_SPACINGS * scale * np.expm1(np.linspace(0, math.log1p(reach / _EVEN_SPACINGS), count + 1)[1:])
    shortest = _SHORTEST_WORTHWHILE * math.sqrt(min(network.least_impulse for network in scenario.networks))
    return np.geomspace(max(shortest, _SHORTEST_SPACING * scale), reach * scale, count)


def make_buckets(wait_buckets: WaitBuckets, scenario: ScenarioOrFamily, spaced: bool = False) -> Floats:
    """The waits an agent chooses from: a default grid, one with that many waits, or the waits themselves."""
    if wait_buckets is None:
        wait_buckets = DEFAULT_BUCKETS
    if isinstance(wait_buckets, int | np.integer) and not isinstance(wait_buckets, bool):
        if not 2 <= wait_buckets <= MAX_BUCKETS:
            raise InputError(f"wait_buckets is {wait_buckets}; a count must be from 2 to {MAX_BUCKETS}.")
        return _grid(int(wait_buckets), scenario, spaced)
    try:
        waits = np.array(wait_buckets, dtype=float)
    except (TypeError, ValueError):
        waits = np.empty(0)
    if waits.ndim != 1 or not 1 <= len(waits) <= MAX_BUCKETS:
        raise InputError(f"wait_buckets is {brief(wait_buckets)}; it must be a count, or 1 to {MAX_BUCKETS} waits.")
    if not (np.isfinite(waits).all() and waits[0] >= 0 and waits[-1] > 0 and (np.diff(waits) > 0).all()):
        raise InputError(f"wait_buckets is {brief(wait_buckets)}; the waits must be finite, from 0 up, and rising.")
    if spaced and waits[0] == 0:
        raise InputError(f"wait_buckets is {brief(wait_buckets)}; spacings must be above 0, or the clock could stop.")
    return waits


def to_masks(activation: Array) -> Ints:
    """Activation vectors as bit masks; route 1 is the lowest bit."""
    return activation.astype(np.int64) @ (1 << np.arange(activation.shape[-1]))


def to_activation(masks: Array, routes: int) -> Bools:
    return (masks[..., None] >> np.arange(routes) & 1).astype(bool)


def route_numbers(mask: int) -> list[int]:
    """The routes of a bit mask as users number them, from 1."""
    return [route + 1 for route in range(mask.bit_length()) if mask >> route & 1]


def _array(action: Any, shape: tuple[int, ...], field: str, whole: bool = False) -> Array:
    """`action` as numbers of this shape. Stray axes of length 1 are forgiven: frameworks add them."""
    try:
        array = np.asarray(action)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iufb":
        raise InputError(f"{field} is {brief(action)}; it must hold numbers, in shape {shape}.")
    if array.shape != shape:
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise InputError(f"{field} has shape {array.shape}; it must have shape {shape}.")
        array = array.reshape(shape)
    if whole and array.dtype.kind == "f" and not ((np.abs(array) < 1e18) & (array == np.rint(array))).all():
        raise InputError(f"{field} is {brief(action)}; it must hold whole numbers.")
    return array.astype(np.int64 if whole else np.float64, order="C", copy=False)


def check_decisions(wait: Any, activation: Any, copies: int, routes: int, owner: str) -> tuple[Floats, Ints]:
    """Validate a batch of real waits and activation vectors, and return the waits and the masks."""
    waits = _array(wait, (copies,), f"{owner} wait")
    bits = _array(activation, (copies, routes), f"{owner} activation", whole=True)
    masks = np.empty(copies, dtype=np.int64)
    copy = pack_bits(waits, bits, masks)
    if copy >= 0 and not waits[copy] >= 0:
        raise InputError(f"{owner} wait is {waits[copy]}; it must be 0 or more.")
    if copy >= 0:
        raise InputError(f"{owner} activation is {bits[copy].tolist()}; it must hold 0s and 1s, with at least one 1.")
    return waits, masks


class Actions:
    """An action mode."""

    space: spaces.Space[Any]
    spaced = False  # Whether what `decode` and `encode` call a wait is a spacing.

    def __init__(self, buckets: Floats, routes: int) -> None:
        self.buckets, self.routes, self.sets = buckets, routes, (1 << routes) - 1
        self._waits: list[float] = buckets.tolist()
        self.space = self._space()

    def _space(self) -> spaces.Space[Any]:
        raise NotImplementedError

    def decode(self, actions: Any, copies: int) -> tuple[Floats, Ints]:
        """The waits and masks of a batch of actions."""
        raise NotImplementedError

    def encode(self, waits: Floats, masks: Ints) -> Any:
        """The batch of actions that comes nearest to these waits and masks."""
        raise NotImplementedError

    def decode_one(self, action: Any) -> tuple[float, int]:
        waits, masks = self.decode(action, 1)
        return waits.item(), masks.item()

    def to_decisions(self, actions: Any, states: States) -> tuple[Floats, Ints]:
        """The waits and masks that a batch of actions stands for in these states."""
        waits, masks = self.decode(actions, len(states.age))
        return self.to_waits(waits, states), masks

    def to_waits(self, decoded: Floats, states: States) -> Floats:
        return np.maximum(decoded - states.newest, 0.0) if self.spaced else decoded

    def from_decisions(self, waits: Floats, masks: Ints, states: States) -> Any:
        """The batch of actions that comes nearest to these decisions in these states."""
        if self.spaced:  # The shortest spacing has passed already wherever any has.
            waits = np.where(waits > 0, waits + states.newest, 0.0)
        return self.encode(waits, masks)

    def action_masks(self, states: States) -> Bools:
        """For each state, the choices that keep the clock going, in the form that MaskablePPO takes."""
        return self._allowed(to_masks(np.logical_and(states.busy, states.service_age == 0)))

    def _allowed(self, fresh: Ints) -> Bools:
        """`fresh` holds the masks of the routes that have just been sent on."""
        raise InputError('action_masks needs discrete actions: "pair", "flat" or "spacing".')

    def _position(self, waits: Floats) -> Floats:
        return np.interp(waits, self.buckets, np.arange(len(self.buckets)))


class PairActions(Actions):
    def _space(self) -> spaces.Space[Any]:
        return spaces.MultiDiscrete([len(self.buckets), self.sets])

    def decode(self, actions: Any, copies: int) -> tuple[Floats, Ints]:
        pairs = _array(actions, (copies, 2), "action (wait bucket, activation index)", whole=True)
        waits, masks = np.empty(copies), np.empty(copies, dtype=np.int64)
        copy = look_up(pairs, self.buckets, self.sets, waits, masks)
        if copy < 0:
            return waits, masks
        bucket, index = pairs[copy]
        if not 0 <= bucket < len(self.buckets):
            raise InputError(f"action[0], the wait bucket, is {bucket}; it must be from 0 to {len(self.buckets) - 1}.")
        raise InputError(f"action[1], the activation index, is {index}; it must be from 0 to {self.sets - 1}.")

    def encode(self, waits: Floats, masks: Ints) -> Any:
        return np.column_stack([np.rint(self._position(waits)).astype(np.int64), masks - 1])

    def _allowed(self, fresh: Ints) -> Bools:
        # The two parts are masked apart, so the wait of 0 goes for all routes. Those could have joined the last send.
        return np.hstack([(self.buckets > 0) | (fresh[:, None] == 0), np.ones((len(fresh), self.sets), dtype=bool)])

    def decode_one(self, action: Any) -> tuple[float, int]:
        if type(action) is np.ndarray and action.shape == (2,):
            bucket, index = action.tolist()
            if type(bucket) is type(index) is int and 0 <= bucket < len(self._waits) and 0 <= index < self.sets:
                return self._waits[bucket], index + 1
        if isinstance(action, tuple) and len(action) == 2 and np.size(action[1]) == self.routes > 1:
            raise InputError(
                f"action is {brief(action)}; it must be a wait bucket and an activation index. To give the wait itself "
                'and a flag for each route, make the env with actions="exact".'
            )
        return super().decode_one(action)


class FlatActions(Actions):
    def _space(self) -> spaces.Space[Any]:
        return spaces.Discrete(len(self.buckets) * self.sets)

    def decode(self, actions: Any, copies: int) -> tuple[Floats, Ints]:
        flat, count = _array(actions, (copies,), "action", whole=True), len(self.buckets) * self.sets
        outside = (flat < 0) | (flat >= count)
        if outside.any():
            raise InputError(f"action is {flat[outside][0]}; it must be from 0 to {count - 1}.")
        return self.buckets[flat // self.sets], flat % self.sets + 1

    def encode(self, waits: Floats, masks: Ints) -> Any:
        return np.rint(self._position(waits)).astype(np.int64) * self.sets + masks - 1

    def _allowed(self, fresh: Ints) -> Bools:
        avoids_fresh = (fresh[:, None, None] & np.arange(1, self.sets + 1)) == 0
        return ((self.buckets > 0)[:, None] | avoids_fresh).reshape(len(fresh), -1)

    def decode_one(self, action: Any) -> tuple[float, int]:
        if isinstance(action, int | np.integer) and 0 <= action < len(self._waits) * self.sets:
            bucket, index = divmod(int(action), self.sets)
            return self._waits[bucket], index + 1
        return super().decode_one(action)


class BoxActions(Actions):
    def _space(self) -> spaces.Space[Any]:
        return spaces.Box(-1.0, 1.0, (1 + self.routes,), np.float32)

    def _field(self, entry: int) -> str:
        return f"the activation of route {entry}" if entry else "the wait"

    def _split(self, points: Floats) -> tuple[Floats, Ints]:
        """The positions along the buckets, from -1 to 1, and the masks."""
        masks = to_masks(points[:, 1:] > 0)
        return points[:, 0], np.where(masks > 0, masks, 1 << points[:, 1:].argmax(axis=1))

    def _join(self, positions: Floats, masks: Ints) -> list[Array]:
        return [positions, to_activation(masks, self.routes)]

    def decode(self, actions: Any, copies: int) -> tuple[Floats, Ints]:
        points = _array(actions, (copies, *(self.space.shape or ())), "action")
        inside = np.abs(points) <= 1 + _BOX_ROUNDING
        if not inside.all():
            copy, entry = np.argwhere(~inside)[0]
            field = self._field(entry)
            raise InputError(f"action[{entry}], {field}, is {points[copy, entry]:g}; it must be from -1 to 1.")
        positions, masks = self._split(points)
        fractional_buckets = (positions + 1) / 2 * (len(self.buckets) - 1)
        return np.interp(fractional_buckets, np.arange(len(self.buckets)), self.buckets), masks

    def encode(self, waits: Floats, masks: Ints) -> Any:
        position = self._position(waits) / max(len(self.buckets) - 1, 1)
        return (2 * np.column_stack(self._join(position, masks)) - 1).astype(np.float32)


def _lead_and_others(masks: Ints, routes: int) -> tuple[Bools, Bools]:
    lowest = masks & -masks
    return to_activation(lowest, routes), to_activation(masks - lowest, routes)


class SpacingActions(Actions):
    spaced = True

    def _space(self) -> spaces.Space[Any]:
        return spaces.MultiDiscrete([len(self.buckets), self.routes, *[2] * self.routes])

    def decode(self, actions: Any, copies: int) -> tuple[Floats, Ints]:
        rows = _array(actions, (copies, 2 + self.routes), "action (spacing bucket, lead route, a bit each)", whole=True)
        waits, masks = np.empty(copies), np.empty(copies, dtype=np.int64)
        copy = look_up(rows, self.buckets, self.routes, waits, masks)
        if copy < 0:
            return waits, masks
        counts = np.array([len(self.buckets), self.routes, *[2] * self.routes])
        entry = int(np.argmax((rows[copy] < 0) | (rows[copy] >= counts)))
        field = ("the spacing bucket", "the lead route", f"the bit of route {entry - 1}")[min(entry, 2)]
        raise InputError(f"action[{entry}], {field}, is {rows[copy, entry]}; it must be from 0 to {counts[entry] - 1}.")

    def encode(self, waits: Floats, masks: Ints) -> Any:
        lead, others = _lead_and_others(masks, self.routes)
        return np.column_stack([np.rint(self._position(waits)).astype(np.int64), lead.argmax(axis=1), others])

    def _allowed(self, fresh: Ints) -> Bools:
        return np.ones((len(fresh), len(self.buckets) + 3 * self.routes), dtype=bool)


class SpacingBoxActions(BoxActions):
    spaced = True
    JOINS_ABOVE = 0.5  # So that a random action uses few routes.

    def _space(self) -> spaces.Space[Any]:
        return spaces.Box(-1.0, 1.0, (3 * self.routes,), np.float32)

    def _field(self, entry: int) -> str:
        kind, route = divmod(entry, self.routes)
        return f"the {('spacing', 'bid', 'joining number')[kind]} of route {route + 1}"

    def _split(self, points: Floats) -> tuple[Floats, Ints]:
        lead = points[:, self.routes : -self.routes].argmax(axis=1)
        return points[np.arange(len(lead)), lead], 1 << lead | to_masks(points[:, -self.routes :] > self.JOINS_ABOVE)

    def _join(self, positions: Floats, masks: Ints) -> list[Array]:
        return [*[positions] * self.routes, *_lead_and_others(masks, self.routes)]


class ActivationSpace(spaces.MultiBinary):
    """Bit vectors with at least one bit set, so that every sample is a valid action."""

    def sample(self, mask: Any = None, probability: Any = None) -> Array:
        if mask is not None or probability is not None:
            return super().sample(mask, probability)
        masks = np.asarray(self.np_random.integers(1, 1 << self.shape[-1], size=self.shape[:-1]))
        return to_activation(masks, self.shape[-1]).astype(np.int8)

    def contains(self, x: Any) -> bool:
        return super().contains(x) and bool(np.asarray(x).any(axis=-1).all())


@batch_space.register(ActivationSpace)
def _batch_activations(space: ActivationSpace, n: int = 1) -> ActivationSpace:
    return ActivationSpace((n, *space.shape))


# Gymnasium splits a batched Tuple only if each of its spaces is registered under its very type.
iterate.register(ActivationSpace, iterate.dispatch(spaces.MultiBinary))


class ExactActions(Actions):
    def _space(self) -> spaces.Space[Any]:
        return spaces.Tuple((spaces.Box(0.0, np.inf, (), np.float64), ActivationSpace(self.routes)))

    def decode(self, actions: Any, copies: int) -> tuple[Floats, Ints]:
        if not isinstance(actions, tuple | list) or len(actions) != 2:
            raise InputError(f"action is {brief(actions)}; it must be a pair: the wait and the activation vector.")
        return check_decisions(actions[0], actions[1], copies, self.routes, "action's")

    def encode(self, waits: Floats, masks: Ints) -> Any:
        return waits, to_activation(masks, self.routes).astype(np.int8)


ACTION_MODES: dict[str, type[Actions]] = {
    "pair": PairActions,
    "flat": FlatActions,
    "box": BoxActions,
    "exact": ExactActions,
    "spacing": SpacingActions,
    "spacing-box": SpacingBoxActions,
}
