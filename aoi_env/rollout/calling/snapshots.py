"""The data that an object holds at one moment, to tell later whether it has changed, or to put it back.

It goes back in place, so whoever shares a part of the object goes on sharing it. `pickle` finds the parts: it knows
its way through the objects of any library, and it fails on just those that must be left alone, such as an open file.
"""

import inspect
import io
import os
import pickle
import random
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import partial
from operator import is_
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from aoi_env.rollout.calling.inner_envs import is_env
from aoi_env.rollout.calling.torch_modules import is_tensor, module_behind

_HOLD_NO_DATA = type | partial | Enum | EnvSpec | gym.Space | np.generic | str | bytes | int | float | None


class _Part(NamedTuple):
    is_unchanged: Callable[[], bool]
    restore: Callable[[], Any]


def _container(container: Any) -> _Part:
    def members() -> list[Any]:
        return [*container, *container.values()] if isinstance(container, dict) else [*container]

    before, content = members(), dict(container) if isinstance(container, dict) else [*container]

    def restore() -> None:
        container.clear()
        (container.extend if isinstance(container, list | deque) else container.update)(content)

    return _Part(lambda: len(now := members()) == len(before) and all(map(is_, now, before)), restore)


def _array(array: np.ndarray) -> _Part:
    before = array.copy()
    return _Part(lambda: array.tobytes() == before.tobytes(), partial(np.copyto, array, before))


def _tensor(tensor: Any) -> _Part:
    before = tensor.detach().clone()

    def is_unchanged() -> bool:
        return tensor.shape == before.shape and bool(tensor.isclose(before, rtol=0, atol=0, equal_nan=True).all())

    return _Part(is_unchanged, lambda: setattr(tensor, "data", before.clone()))


class _Search(pickle.Pickler):
    """Notes each part that it meets. Envs are left to their own turn."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.parts: dict[int, _Part] = {}
        self.rewinders: list[Callable[[], Any]] = []
        self.has_folder = False

    def persistent_id(self, value: Any) -> bool | None:
        """None lets `pickle` go into the value."""
        if isinstance(value, _HOLD_NO_DATA) or inspect.isroutine(value) or inspect.ismodule(value):
            return True
        if id(value) in self.parts or is_env(value):
            return True
        if isinstance(value, os.PathLike):
            self.has_folder |= os.path.isdir(value)
        elif isinstance(value, np.random.BitGenerator):
            self.rewinders.append(partial(setattr, value, "state", value.state))
        elif isinstance(value, np.random.RandomState):
            self.rewinders.append(partial(value.set_state, value.get_state(legacy=False)))
        elif isinstance(value, random.Random):
            self.rewinders.append(partial(value.setstate, value.getstate()))
        elif isinstance(value, np.ndarray):
            if value.flags.writeable:
                self.parts[id(value)] = _array(value)
        elif is_tensor(value):
            with suppress(RuntimeError, ValueError):  # Some cannot be compared, as a sparse or a lazy one.
                if (part := _tensor(value)).is_unchanged():
                    self.parts[id(value)] = part
        elif not hasattr(type(value), "__array__"):  # Other libraries' arrays, such as JAX's, are left alone.
            held = value if isinstance(value, dict | list | deque | set) else getattr(value, "__dict__", None)
            if held is not None:
                self.parts[id(value)] = _container(held)
            return None
        return True


class Snapshot:
    """Of an object's attributes, and of all within those that `pickle` can take."""

    def __init__(self, owner: Any) -> None:
        attributes = getattr(owner, "__dict__", {})
        self._parts = [_container(attributes)]
        self._rewinders: list[Callable[[], Any]] = []
        self.has_folder = False  # Whether it holds the path of one.
        buffers = owner.buffers() if module_behind(owner) is owner else ()  # TorchScript keeps them out of `__dict__`.
        for value in [*attributes.values(), *buffers]:
            search = _Search()
            with suppress(Exception):  # An object may refuse to be pickled with any error.
                search.dump(value)
                self._parts += search.parts.values()
                self._rewinders += search.rewinders
            self.has_folder |= search.has_folder

    def has_changed(self) -> bool:
        """Random streams do not count."""
        return not all(part.is_unchanged() for part in self._parts)

    def restore(self) -> None:
        for part in self._parts:
            if not part.is_unchanged():
                part.restore()
        for rewind in self._rewinders:
            rewind()
