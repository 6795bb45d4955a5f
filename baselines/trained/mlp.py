"""A trained MLP as a policy, and its file: arrays and JSON, with no pickle and no torch."""

import math
import statistics
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from aoi_env import Decisions, InputError, States
from aoi_env.base.arrays import Array
from aoi_env.base.validation import validated
from aoi_env.kernel.estimates import BLIND_COST
from aoi_env.laws.parametric import Table
from aoi_env.rollout.calling.adapters import PredictingPolicy, Predictor
from aoi_env.rollout.calling.policy import Actor, check_same_parts
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_ack_and_replaced, same_but_for_traces, same_problem
from aoi_env.scenarios.loading import build_either
from aoi_env.scenarios.scenario import LEAST_COST, Scenario
from aoi_env.scenarios.support import Feature
from aoi_env.scenarios.timescale import scale_range, time_scale, typical_slope
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.knowledge import LAW_LEVELS, Knowledge
from aoi_env.spaces.states import pick_routes
from aoi_env.spaces.task import Task
from baselines.trained.backoff import Guard, back_off
from baselines.trained.files import damaged, read_policy_file, write_policy_file
from baselines.trained.forward_pass import add_bias, choose_spacings

_LEAST_FORMAT = 4  # A file is written in this version, unless its scenario needs a later one.
_SCALE_MARGIN = 3  # A policy with knowledge copes with time scales up to this factor from that of its training.
_NO_FIT = "so it does not fit. Use its own scenario, or train a policy on this one."

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "Tanh": np.tanh,
    "ReLU": lambda x: np.maximum(x, 0),
    "LeakyReLU": lambda x: np.maximum(x, 0.01 * x),
    "ELU": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
    "SiLU": lambda x: x * (1 + np.tanh(x / 2)) / 2,
    "Sigmoid": lambda x: (1 + np.tanh(x / 2)) / 2,
}


class Header(Table):
    """The JSON part of a policy file. A key with a default may be missing in what an earlier release stored."""

    format_version: int = _LEAST_FORMAT
    scenario: dict[str, Any]
    actions: Literal["pair", "flat", "box", "spacing", "spacing-box"]
    wait_buckets: list[float]
    time_scale: float
    activation: str
    output_limit: float | None = None  # A box action is clipped to this before tanh.
    least_wait: float = Field(0.0, ge=0)  # Before a route that has just been sent on is sent on again.
    backoff_period: float = Field(0.0, ge=0)  # Of the guard in `backoff.py`; 0 for none.
    backoff_onset: float = Field(1.0, gt=0)  # In time scales.
    by_sets: bool = False  # Whether "spacing" chooses among all route sets, and not a lead and those that join.
    knowledge: Literal["state", "estimates", "laws", "belief"] = "state"
    algo: str
    steps: int
    command: str  # The one that made it.


def _typical_price(scenario: ScenarioOrFamily) -> float:
    """As a time squared."""
    prices = (max(network.least_impulse, LEAST_COST) for network in scenario.networks)
    return statistics.geometric_mean(prices) / typical_slope(scenario)


def _change_of_network(trained_on: ScenarioOrFamily, scenario: ScenarioOrFamily) -> tuple[str, ...]:
    """A note if the two differ in `ack` or `replaced`. The observations look alike, but mean something else."""
    if same_ack_and_replaced(trained_on.networks[0], scenario.networks[0]):
        return ()
    return (f"it was trained on {trained_on.name}, whose ack or replaced is not that of this {scenario.name}",)


class TrainedPolicy(PredictingPolicy):
    """An MLP on scaled observations. It takes the most likely action."""

    _original: "TrainedPolicy | None" = None  # Before it was fitted to another scenario.
    _fitted_scenario: ScenarioOrFamily | None = None  # That other scenario.
    assumptions: tuple[str, ...] = ()  # What the user should know of how it was fitted to a scenario.

    def __init__(self, header: Header, scenario: ScenarioOrFamily, layers: list[tuple[Array, Array]]) -> None:
        self.header, self.scenario, self._layers = header, scenario, layers
        self.knowledge, self.scale = header.knowledge, header.time_scale
        network = scenario.networks[0]  # Any one gives the spaces.
        self._task = Task(network, header.actions, header.wait_buckets, "scaled", knowledge=header.knowledge)
        self._task.observations.scale = header.time_scale  # As in training, whatever a later release computes.

    @property
    def cannot_starve(self) -> bool:
        return self.header.backoff_period > 0

    def _outputs(self, observations: Array) -> Array:
        """The forward pass, with the batch as the last axis for speed. The last layer reads the last hidden one, the
        inputs if it has a skip connection, and a row of ones for its bias."""
        spaced, hidden = self._task.actions.spaced, self._layers[:-1]
        inputs = observations.shape[1] + spaced
        width = len(hidden[-1][1]) if hidden else inputs
        last = np.empty((width + inputs + 1, len(observations)), dtype=np.float32)
        signal = last[width:-1]
        signal[: observations.shape[1]] = observations.T
        if spaced:  # These policies also see the age of the newest sample.
            layout = self._task.observations.layout
            under_way = np.where(signal[layout.busy], signal[layout.service_age], np.inf)
            signal[-1] = np.minimum(signal[layout.age], under_way.min(axis=0))
        for count, (weight, bias) in enumerate(hidden, 1):
            signal = np.matmul(weight.T, signal, out=last[:width] if count == len(hidden) else None)
            add_bias(signal, bias, 0.0 if self.header.activation == "ReLU" else -np.inf)
            if self.header.activation != "ReLU":
                signal[:] = ACTIVATIONS[self.header.activation](signal)
        if not hidden:
            last[:width] = signal
        last[len(self._last_layer) - 1] = 1.0
        return last[: len(self._last_layer)].T @ self._last_layer

    @cached_property
    def _last_layer(self) -> Array:
        return np.vstack(self._layers[-1])

    def _act(self, observations: Array) -> Array:
        routes, buckets, mode = self._task.routes, len(self.header.wait_buckets), self.header.actions
        outputs = self._outputs(observations)
        if mode.endswith("box"):
            limit = self.header.output_limit
            return np.tanh(outputs if limit is None else outputs.clip(-limit, limit))
        if mode == "flat":
            return outputs.argmax(axis=1)
        if mode == "pair":
            return np.column_stack([outputs[:, :buckets].argmax(axis=1), outputs[:, buckets:].argmax(axis=1)])
        actions = np.empty((len(outputs), 2 + routes), dtype=np.int64)
        choose_spacings(outputs, self.header.by_sets, actions)
        return actions

    def __call__(self, states: States) -> Decisions:
        if self.knowledge in LAW_LEVELS:
            raise InputError(
                f"the policy acts on {self.knowledge} as well as on the state, "
                "so it has no decision for a state alone. It can be scored, and its path drawn."
            )
        return self._decide(states)

    def with_features(self, states: States, features: Array) -> Decisions:
        """Our PPO for spacings sees the routes from the best to the worst, so that it need not learn each order."""
        if self.header.actions != "spacing":
            return self._decide(states, features)
        by_route = features.reshape(len(features), -1, self._task.routes)
        order = np.argsort(by_route[:, BLIND_COST], axis=1, kind="stable")
        ranked_features = np.take_along_axis(by_route, order[:, None], 2).reshape(features.shape)
        waits, chosen = self._decide(pick_routes(states, order), ranked_features)
        activation = np.empty_like(chosen)
        np.put_along_axis(activation, order, chosen, 1)
        return Decisions(waits, activation)

    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        """One that was made for unknown networks is fitted to the scenario. Any other runs as it is, wherever,
        with a note if the acknowledgements or the fate of a replaced packet differ from those of its training."""
        self._check_routes(scenario, "policy")
        policy = self.fitted_to(scenario, "policy") if self._is_for_unknown_networks else self
        notes = (*policy.assumptions, *_change_of_network(self.scenario, scenario))
        new_assumptions = tuple(note for note in dict.fromkeys(notes) if note not in self.assumptions)
        needs_belief = policy.knowledge == "belief"
        if needs_belief:
            check_same_parts(self.scenario, scenario)
        if policy.knowledge not in LAW_LEVELS:
            return Actor(policy, needs_belief=needs_belief, is_thread_safe=True, assumptions=new_assumptions)
        knowledge = Knowledge(policy.knowledge, copies, scenario.route_count, policy.scale)

        def with_own_knowledge(states: States) -> Decisions:
            return policy.with_features(states, knowledge.features(states.service_age))

        return Actor(with_own_knowledge, knowledge, policy.with_features, assumptions=new_assumptions)

    def _decide(self, states: States, features: Array | None = None) -> Decisions:
        if states.busy.shape[1] != self._task.routes:
            raise InputError(f"the policy was trained on {self._task.routes} route(s), not {states.busy.shape[1]}.")
        actions = self._act(self._task.observations.encode(states, features))
        waits, masks = self._task.actions.to_decisions(actions, states)
        if self.header.backoff_period:
            back_off(states, Guard(self.header.backoff_period, self.scale, self.header.backoff_onset), waits, masks)
        activation = to_activation(masks, self._task.routes)
        if self.header.least_wait and not self._task.actions.spaced:  # A spacing is never 0.
            resends = np.logical_and(activation & (states.service_age == 0), states.busy).any(axis=1)
            waits = np.where(resends, np.maximum(waits, self.header.least_wait), waits)
        return Decisions(waits, activation)

    @cached_property
    def _predictor(self) -> Predictor:
        buckets = None if self._task.actions.spaced else self.header.wait_buckets
        return Predictor(
            self, Task(self._fitted_scenario or self.scenario, wait_buckets=buckets, knowledge=self.knowledge)
        )

    def stretched(self, factor: float) -> "TrainedPolicy":
        """The same policy with every wait or spacing longer by this factor."""
        return self.with_header(wait_buckets=[factor * wait for wait in self.header.wait_buckets])

    def with_header(self, **changes: Any) -> "TrainedPolicy":
        return TrainedPolicy(self.header.model_copy(update=changes), self.scenario, self._layers)

    def _check_routes(self, scenario: ScenarioOrFamily, where: object) -> None:
        if scenario.route_count != self._task.routes:
            raise InputError(
                f"{where}: the policy was trained on {self.scenario.name}, with {self._task.routes} route(s), "
                f"but {scenario.name} has {scenario.route_count}, {_NO_FIT}"
            )

    @property
    def _is_for_unknown_networks(self) -> bool:
        """Whether it was made for networks that it does not know: trained on a family, or on features of the laws."""
        return self.knowledge in LAW_LEVELS or Feature.FAMILY in self.scenario.features

    def fitted_to(self, scenario: ScenarioOrFamily, where: object) -> "TrainedPolicy":
        """One for unknown networks fits anywhere, with a note. Others need their own problem, up to its traces, its
        `ack` and its `replaced`."""
        self._check_routes(scenario, where)
        if same_problem(scenario, self._fitted_scenario or self.scenario):
            return self
        if self._original:
            return self._original.fitted_to(scenario, where)
        trained = f"trained on {self.scenario.name}"
        ours, theirs = (each.idealised() if isinstance(each, Scenario) else each for each in (self.scenario, scenario))
        if not (self._is_for_unknown_networks or same_but_for_traces(ours, theirs)):
            raise InputError(
                f"{where}: the policy was {trained}, whose costs or delay laws are not those of this {scenario.name}, "
                f"{_NO_FIT}"
            )
        factor, reason = self._change_of_unit(scenario) if self._is_for_unknown_networks else (1.0, "")
        moved = {
            "wait_buckets": [factor * wait for wait in self.header.wait_buckets],
            "time_scale": factor * self.scale,
            "least_wait": factor * self.header.least_wait,
            "backoff_period": factor * self.header.backoff_period,
        }
        policy = TrainedPolicy(self.header.model_copy(update=moved), self.scenario, self._layers)
        change = "" if math.isclose(factor, 1) else f"; its times are multiplied by {factor:.3g}, {reason}"
        here = "this namesake of it" if scenario.name == self.scenario.name else f"this {scenario.name}"
        policy._original, policy._fitted_scenario = self, scenario
        elsewhere = () if same_problem(ours, theirs) else (f"it was {trained}, and not on {here}{change}",)
        policy.assumptions = (*elsewhere, *_change_of_network(self.scenario, scenario))
        return policy

    def _change_of_unit(self, scenario: ScenarioOrFamily) -> tuple[float, str]:
        """The factor on all times, and the reason for it. A sender knows its prices, which scale as time squared, so
        they set it, unless the delays would then lie far outside those of training."""
        prices = [_typical_price(problem) for problem in (scenario, self.scenario)]
        factor, (low, high) = math.sqrt(prices[0] / prices[1]), scale_range(self.scenario)
        low, high = min(low, self.scale / _SCALE_MARGIN), max(high, _SCALE_MARGIN * self.scale)
        if low <= time_scale(scenario) / factor <= high:
            return factor, "as the costs imply"
        return time_scale(scenario) / self.scale, "from the true time scale, which it could not have known"

    def save(self, path: Path) -> None:
        version = max(_LEAST_FORMAT, self.header.scenario.get("format_version", _LEAST_FORMAT))
        header = self.header.model_copy(update={"format_version": version})
        arrays: dict[str, Array] = {}
        for index, (weight, bias) in enumerate(self._layers):
            arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
        write_policy_file(path, header.model_dump_json(), arrays)

    @classmethod
    def load(cls, path: Path) -> "TrainedPolicy":
        content, arrays = read_policy_file(path)
        header = validated(Header, content, path)
        scenario = build_either(header.scenario, path)
        try:
            layers = [(arrays[f"weight_{index}"], arrays[f"bias_{index}"]) for index in range(len(arrays) // 2)]
            policy = cls(header, scenario, layers)
            policy._check_layers()
        except (KeyError, ValueError) as error:
            raise damaged(path, error) from None
        return policy

    def _check_layers(self) -> None:
        routes, buckets, sets = self._task.routes, len(self.header.wait_buckets), self._task.actions.sets
        spaced = self._task.actions.spaced
        inputs = width = self._task.observations.width + spaced
        for count, (weight, bias) in enumerate(self._layers, 1):
            width += inputs * (count == len(self._layers) and (spaced or weight.shape[:1] != (width,)))
            if {weight.dtype.kind, bias.dtype.kind} != {"f"} or weight.shape != (width, *bias.shape) or bias.ndim != 1:
                raise ValueError("its layers do not fit together")
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise ValueError("a weight is not finite")
            width = len(bias)
        outputs = {"pair": buckets + sets, "flat": buckets * sets, "box": 1 + routes}
        outputs |= {
            "spacing": (buckets + 1) * sets if self.header.by_sets else (buckets + 2) * routes,
            "spacing-box": 3 * routes,
        }
        is_known = self.header.activation in ACTIVATIONS and self.header.time_scale > 0
        if not (self._layers and is_known and width == outputs[self.header.actions]):
            raise ValueError("its layers do not fit its header")
