"""The one interface of every policy."""

from typing import Any, NamedTuple, Protocol

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.actions import check_decisions
from aoi_env.spaces.knowledge import Knowledge
from aoi_env.spaces.observations import States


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


class Learner:
    """A policy of ours that acts on more than the state. Whatever runs it keeps its knowledge up to date."""

    knowledge: str  # "state" makes it a plain policy.

    def unit_on(self, scenario: ScenarioOrFamily) -> float:
        """The time scale in which it takes its knowledge there."""
        raise NotImplementedError

    def bound_to(self, known: Knowledge) -> Policy:
        """The policy for one run, whose rows are the lanes of `known`."""
        raise NotImplementedError


def needs_knowledge(policy: Any) -> bool:
    return isinstance(policy, Learner) and policy.knowledge != "state"


def equip(policy: Any, scenario: ScenarioOrFamily, lanes: int) -> tuple[Policy, Knowledge | None]:
    """The policy to call in a run of these lanes, and the knowledge that the run must keep for it."""
    if not needs_knowledge(policy):
        return policy, None
    known = Knowledge(policy.knowledge, lanes, scenario.route_count, policy.unit_on(scenario))
    return policy.bound_to(known), known


def decide(policy: Policy, states: States) -> tuple[Floats, Ints]:
    """A policy's waits and route masks, validated."""
    answer = policy(states)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError("a policy must return a pair: the waits and the activation vectors.")
    return check_decisions(answer[0], answer[1], len(states.age), states.busy.shape[1], "the policy's")


def check_policy(policy: Any) -> Policy:
    """Refuse an agent that takes observations, where one that takes `States` is due."""
    if not (callable(policy) or needs_knowledge(policy)) or (
        hasattr(policy, "predict") and hasattr(policy, "observation_space")
    ):
        raise InputError(
            f"policy is a {type(policy).__name__}; it must be a function of a batch of States. "
            "For an agent that acts on observations, use baselines.evaluate(agent, env)."
        )
    return policy
