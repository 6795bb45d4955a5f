"""What works with what. A scenario lists its features, and whatever takes a scenario declares those that it supports.

Each declaration has a list of its own, so a new feature is refused everywhere until someone has handled it. The envs'
declarations are below; the others are in `baselines/support.py` and `agents/support.py`.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any

from aoi_env.base.errors import InputError


class Feature(Enum):
    """What goes beyond one network of up to three routes, with independent delays and two prices."""

    ROUTE_PRICES = "route prices"
    PREEMPTION_COST = "preemption cost"
    BUDGET = "budget"
    PENALTY = "penalty"
    MANY_ROUTES = "4 to 8 routes"
    MEMORY = "memory"
    LARGE_MEMORY = "large memory"  # On three routes or more, or over three parts or more.
    REPLAY = "replay"
    PARTIAL_REPLAY = "partial replay"  # A route that is drawn at random stands beside a replayed one.
    FAMILY = "family"
    REAL_NETWORK = "real network"  # A route has an `ack`, or `replaced` is not "dropped".
    LASTING_PACKETS = "packets that travel on"  # `replaced` is not "dropped".
    BATTERY = "battery"
    LARGE_BATTERY = "large battery"  # On three routes or more, or of more than 32 units.


Features = dict[Feature, str]  # Those of a scenario, each with the words that tell how it has it.


@dataclass(frozen=True)
class Support:
    """The declaration of a solver, rule, bound, env or learner.

    Attributes:
        name: What messages and the manual's table call it.
        handles: The values of the features that it supports, with commas between them.
        advice: By feature, what to do instead.
        sets_aside: Those that it leaves out of the model, as its documentation says, and so does not refuse.
        error: What it raises.
    """

    name: str
    handles: str
    advice: Mapping[Feature, str] = field(default_factory=dict)
    sets_aside: Set[Feature] = frozenset()
    error: type[InputError] = InputError
    verb: str = "take"

    @cached_property
    def features(self) -> Set[Feature]:
        return frozenset(map(Feature, self.handles.split(", ")))

    def covers(self, scenario: Any) -> bool:
        """Whether its results hold for this scenario or family as it is."""
        return scenario.features.keys() <= self.features

    def refusal(self, scenario: Any) -> str | None:
        for feature, how in scenario.features.items():
            if feature not in self.features and feature not in self.sets_aside:
                advice = self.advice.get(feature, "")
                return f"{scenario.name} {how}, which {self.name} cannot {self.verb}. {advice}".rstrip()
        return None

    def check(self, scenario: Any) -> None:
        if refusal := self.refusal(scenario):
            raise self.error(refusal)


GYMNASIUM_ENV = Support(
    "the Gymnasium env",
    "route prices, preemption cost, budget, penalty, 4 to 8 routes, memory, large memory, replay, partial replay, "
    "family, real network, packets that travel on, battery, large battery",
)
JAX_ENV = Support(
    "the JAX env",
    "route prices, preemption cost, budget, penalty, 4 to 8 routes, memory, large memory, family, battery, "
    "large battery",
    {Feature.REPLAY: "Turn it off, or use the Gymnasium env.", Feature.REAL_NETWORK: "Use the Gymnasium env."},
)
KNOWLEDGE = Support(
    "knowledge beyond the state",
    "route prices, preemption cost, budget, penalty, 4 to 8 routes, memory, large memory, replay, partial replay, "
    "family",
    {
        Feature.REAL_NETWORK: 'It assumes that the sender sees each delivery. Use an agent with knowledge="state".',
        Feature.BATTERY: 'Use an agent with knowledge="state", which shows the charge.',
    },
)
SIMULATOR = Support(
    "the simulator",
    "route prices, preemption cost, budget, penalty, 4 to 8 routes, memory, large memory, replay, partial replay, "
    "real network, packets that travel on, battery, large battery",
)
NETWORK_OF_A_FAMILY = Support(
    "a network of a family",
    "route prices, preemption cost, 4 to 8 routes",
    dict.fromkeys(Feature, "Remove it."),
    verb="have",
)
