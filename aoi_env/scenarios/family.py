"""A family: scenarios with the same number of routes, of which each episode meets one. Its members are networks."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.support import NETWORK_OF_A_FAMILY, Feature, Features

MAX_NETWORKS = 10_000
_LEAST_FORMAT = 3  # A family is written in a later one only if one of its networks is.


@dataclass(frozen=True)
class Family:
    """Networks whose laws the sender is not told. Build one with `load_family`.

    Attributes:
        name: What tables and folders call it.
        scenarios: The networks from which an env draws.
        tests: The networks on which it is scored. By default they are the same.
        horizon: The clock time over which a score runs; None for 300 of the family's time scales.
    """

    name: str
    scenarios: tuple[Scenario, ...] = field(repr=False, hash=False)  # To hash them all would be slow.
    tests: tuple[Scenario, ...] = field(repr=False, hash=False)
    horizon: float | None = None
    replay = False
    max_sampling_rate = None
    penalty = None
    longest_memory = 0.0

    def __post_init__(self) -> None:
        check_networks((*self.scenarios, *self.tests), self.route_count)

    @property
    def route_count(self) -> int:
        return len(self.scenarios[0].routes)

    @cached_property
    def features(self) -> Features:
        """Internal: that it is a family, and all that any of its networks has."""
        of_networks = (pair for network in (*self.scenarios, *self.tests) for pair in network.features.items())
        return {Feature.FAMILY: "is a family"} | dict(of_networks)

    @property
    def networks(self) -> tuple[Scenario, ...]:
        """The networks that an episode can meet. A `Scenario` has this too, and `tests`."""
        return self.scenarios

    @property
    def part_weights(self) -> Floats:
        return self.scenarios[0].part_weights

    def __deepcopy__(self, memo: Any) -> "Family":
        return self

    def to_dict(self) -> dict[str, Any]:
        """JSON-ready content that `load_family` reads back."""
        lists = {"scenarios": self.scenarios} | ({} if self.tests == self.scenarios else {"tests": self.tests})
        content = {key: [network.to_dict() for network in networks] for key, networks in lists.items()}
        version = max(_LEAST_FORMAT, *(network["format_version"] for part in content.values() for network in part))
        return {"format_version": version, "name": self.name, "horizon": self.horizon} | content

    def spread_of(self, count: int) -> tuple[Scenario, ...]:
        """Up to `count` of the `scenarios`, evenly spaced in their list."""
        return self.scenarios[:: -(-len(self.scenarios) // count)]


ScenarioOrFamily = Scenario | Family


def check_networks(networks: Iterable[Scenario], routes: int) -> None:
    for network in networks:
        if network.route_count != routes:
            raise InputError(
                f"{network.name} has {network.route_count} route(s); all networks of the family need {routes}."
            )
        NETWORK_OF_A_FAMILY.check(network)
