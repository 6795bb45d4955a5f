"""A trained perceptron as a policy, and its file: arrays and JSON, with no pickle and no torch."""

import json
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError
from threadpoolctl import ThreadpoolController

from aoi_env import Decisions, InputError, Predictor, Scenario, States
from aoi_env.base.arrays import Array
from aoi_env.base.files import atomic, check_file, check_version
from aoi_env.base.validation import explain
from aoi_env.scenarios.loading import build_scenario
from aoi_env.scenarios.scenario import fingerprint
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.task import Task

FORMAT_VERSION = 1
MAX_BYTES = 512 << 20

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "Tanh": np.tanh,
    "ReLU": lambda x: np.maximum(x, 0),
    "LeakyReLU": lambda x: np.maximum(x, 0.01 * x),
    "ELU": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
    "SiLU": lambda x: x * (1 + np.tanh(x / 2)) / 2,
    "Sigmoid": lambda x: (1 + np.tanh(x / 2)) / 2,
}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class Header(BaseModel):
    """The JSON part of a policy file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    format_version: int = FORMAT_VERSION
    scenario: dict[str, Any]
    actions: Literal["pair", "flat", "box"]
    wait_buckets: list[float]
    time_scale: float
    activation: str
    output_limit: float | None = None  # A box action is clipped to this before tanh.
    algo: str
    steps: int
    command: str  # The one that made it.


class PerceptronPolicy:
    """A multilayer perceptron on scaled observations. It takes the most likely action."""

    def __init__(self, header: Header, scenario: Scenario, layers: list[tuple[Array, Array]]) -> None:
        self.header, self.scenario, self._layers = header, scenario, layers
        self._task = Task(scenario, header.actions, header.wait_buckets, "scaled")
        self._task.observations.scale = header.time_scale  # As in training, whatever a later release computes.

    def _act(self, observations: Array) -> Array:
        signal = observations
        for weight, bias in self._layers[:-1]:
            signal = ACTIVATIONS[self.header.activation](signal @ weight + bias)
        signal = signal @ self._layers[-1][0] + self._layers[-1][1]
        if self.header.actions == "box":
            limit = self.header.output_limit
            return np.tanh(signal if limit is None else signal.clip(-limit, limit))
        if self.header.actions == "flat":
            return signal.argmax(axis=1)
        return np.column_stack([part.argmax(axis=1) for part in np.hsplit(signal, [len(self.header.wait_buckets)])])

    def __call__(self, states: States) -> Decisions:
        if states.busy.shape[1] != self._task.routes:
            raise InputError(f"the policy was trained on {self._task.routes} route(s), not {states.busy.shape[1]}.")
        with _blas().limit(limits=1):  # On a busy machine, threads make products this small ten times slower.
            actions = self._act(self._task.observations.encode(states))
        waits, masks = self._task.actions.decode(actions, len(states.age))
        return Decisions(waits, to_activation(masks, self._task.routes))

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        """Act in an env with the default modes. For other modes, use `aoi_env.Predictor(policy, env)`."""
        return Predictor(self, Task(self.scenario, wait_buckets=self.header.wait_buckets)).predict(observation)

    def check_fit(self, scenario: Scenario, where: object) -> None:
        """Refuse a scenario whose costs or delay laws are not those of training. Replay may differ."""
        trained = f"{where}: the policy was trained on {self.scenario.name}"
        if len(scenario.routes) != self._task.routes:
            problem = f"{trained}, with {self._task.routes} route(s), but {scenario.name} has {len(scenario.routes)}"
        elif fingerprint(scenario) != fingerprint(self.scenario):
            problem = f"{trained}, whose costs or delay laws are not those of this {scenario.name}"
        else:
            return
        raise InputError(f"{problem}, so it does not fit. Use its own scenario, or train a policy on this one.")

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {"header": np.frombuffer(self.header.model_dump_json().encode(), dtype=np.uint8)}
        for index, (weight, bias) in enumerate(self._layers):
            arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> "PerceptronPolicy":
        check_file(path, MAX_BYTES)
        damaged = f"{path}: this is not a whole policy file ({{}}); copy it again, or train it again."
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MiB")
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            content = dict(json.loads(arrays.pop("header").tobytes()))
        except Exception as error:  # Damage shows as any of a dozen errors, from zipfile, zlib, tokenize and numpy.
            raise InputError(damaged.format(f"it is cut off or damaged: {error}")) from None
        check_version(content.get("format_version"), FORMAT_VERSION, path)
        try:
            header = Header.model_validate(content)
        except ValidationError as error:
            raise explain(error, path, Header) from None
        scenario = build_scenario(header.scenario, path)
        try:
            layers = [(arrays[f"weight_{index}"], arrays[f"bias_{index}"]) for index in range(len(arrays) // 2)]
            policy = cls(header, scenario, layers)
            policy._check_layers()
        except (KeyError, ValueError) as error:
            raise InputError(damaged.format(error)) from None
        return policy

    def _check_layers(self) -> None:
        width, buckets, sets = self._task.observations.width, len(self.header.wait_buckets), self._task.actions.sets
        for weight, bias in self._layers:
            if (
                weight.dtype.kind != "f"
                or bias.dtype.kind != "f"
                or weight.shape != (width, *bias.shape)
                or bias.ndim != 1
            ):
                raise ValueError("its layers do not fit together")
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise ValueError("a weight is not finite")
            width = len(bias)
        outputs = {"pair": buckets + sets, "flat": buckets * sets, "box": 1 + self._task.routes}[self.header.actions]
        if (
            not self._layers
            or width != outputs
            or self.header.activation not in ACTIVATIONS
            or self.header.time_scale <= 0
        ):
            raise ValueError("its layers do not fit its header")
