"""The one interface of every policy."""

from typing import Any, NamedTuple, Protocol

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.spaces.actions import check_decisions
from aoi_env.spaces.observations import States


class Decisions(NamedTuple):
    """A batch of n decisions on N routes."""

    wait: Floats  # (n,); infinite to wait for the next delivery
    activation: Bools  # (n, N), with at least one route set in each row


class Policy(Protocol):
    """A batch of states in; waits and activation vectors out. A plain function will do."""

    def __call__(self, states: States, /) -> tuple[Any, Any]: ...


def decide(policy: Policy, states: States) -> tuple[Floats, Ints]:
    """A policy's waits and route masks, validated."""
    answer = policy(states)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError("a policy must return a pair: the waits and the activation vectors.")
    return check_decisions(answer[0], answer[1], len(states.age), states.busy.shape[1], "the policy's")


def check_policy(policy: Any) -> Policy:
    """Refuse an agent that takes observations, where one that takes `States` is due."""
    if not callable(policy) or (hasattr(policy, "predict") and hasattr(policy, "observation_space")):
        raise InputError(
            f"policy is a {type(policy).__name__}; it must be a function of a batch of States. "
            "For an agent that acts on observations, use baselines.evaluate(agent, env)."
        )
    return policy
