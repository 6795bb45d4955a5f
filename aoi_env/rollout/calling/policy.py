"""The one interface of every policy, and the one step that gets a policy ready for a run."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_env.base.arrays import Array, Bools, Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.base.signatures import signature_of
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.support import KNOWLEDGE
from aoi_env.spaces.actions import check_decisions
from aoi_env.spaces.knowledge import Knowledge
from aoi_env.spaces.states import States


class Decisions(NamedTuple):
    """A batch of n decisions on N routes.

    Attributes:
        wait: (n,): the time until the send, in the scenario's unit; infinite to wait for the next delivery.
        activation: (n, N): the routes to send on, at least one in each row.
    """

    wait: Floats
    activation: Bools


class Policy(Protocol):
    """`States` in, and `Decisions` or a like pair of arrays out. A plain function will do. It must keep no memory."""

    def __call__(self, states: States, /) -> tuple[Any, Any]: ...


@dataclass(frozen=True)
class Actor:
    """A policy in one run. Row k of its states is always copy k."""

    policy: Policy
    knowledge: Knowledge | None = None  # What the policy reads besides the state. The run keeps it up to date.
    with_features: Callable[[States, Array], Decisions] | None = None  # If an observation can supply that instead.
    needs_belief: bool = False  # Whether it reads the `belief` of its states.
    is_thread_safe: bool = False  # Whether threads may call it at once, each with some of the copies.
    assumptions: tuple[str, ...] = ()  # What the user should know of how it was fitted to the run.


def _for_batches_only(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def checked(self: Any, states: Any, *arguments: Any, **keywords: Any) -> Any:
        if not hasattr(states, "age"):
            raise InputError(f"states is {brief(states)}; it must be States. For observations, use Predictor.")
        if np.ndim(states.age) == 0:
            raise InputError(
                "states has no batch axis: age must have shape (n,), and busy and service_age shape (n, routes). "
                "For one state, as from a single env's get_state, give states.rows(None)."
            )
        return method(self, states, *arguments, **keywords)

    return checked


class StatePolicy:
    """The base of our own policies. It tells them from agents, which take observations."""

    def __init_subclass__(cls) -> None:
        """Each method that users may call on `states` first checks that they are a batch."""
        for name, method in list(vars(cls).items()):
            is_public = inspect.isfunction(method) and (name == "__call__" or not name.startswith("_"))
            if is_public and list(signature_of(method).parameters)[1:2] == ["states"]:
                setattr(cls, name, _for_batches_only(method))

    @property
    def cannot_starve(self) -> bool:
        """Whether it has a guard against resending for ever before any packet can arrive."""
        return False

    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        """A fresh actor, in the scenario's unit and with nothing left over from earlier runs."""
        return Actor(self)  # type: ignore[arg-type]


def cannot_starve(agent: Any) -> bool:
    return isinstance(agent, StatePolicy) and agent.cannot_starve


def check_same_parts(own: ScenarioOrFamily, scenario: ScenarioOrFamily) -> None:
    """For a policy that acts on the beliefs of its `own` scenario."""
    if not np.array_equal(own.part_weights > 0, scenario.part_weights > 0):
        raise InputError(
            f"the policy acts on the belief of {own.name}, and {scenario.name} does not have a memory on the same "
            "routes, with as many parts."
        )


def bind(policy: Policy | StatePolicy, scenario: ScenarioOrFamily, copies: int) -> Actor:
    """Get any policy ready for a run of so many copies of a scenario. Whatever runs a policy calls this first."""
    if isinstance(policy, StatePolicy):
        actor = policy.bind(scenario, copies)
        if actor.knowledge:
            KNOWLEDGE.check(scenario)
        for assumption in actor.assumptions:
            warnings.warn(f"a note on the policy: {assumption}.", stacklevel=1)  # From one line, so it is shown once.
        return actor
    if not callable(policy) or (hasattr(policy, "predict") and hasattr(policy, "observation_space")):
        raise InputError(
            f"policy is a {type(policy).__name__}; it must be a function of a batch of States. "
            "For an agent that acts on observations, use aoi_env.evaluate(agent, env)."
        )
    return Actor(policy)


def decide(policy: Policy, states: States) -> tuple[Floats, Ints]:
    """A policy's waits and route masks, validated."""
    answer = policy(states)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError("a policy must return a pair: the waits and the activation vectors.")
    return check_decisions(answer[0], answer[1], len(states.age), states.busy.shape[1], "the policy's")
