"""What a sender knows of its network beyond the state: estimates, the true laws, or which routes delivered.

The belief of routes with a memory is a level of knowledge too, but the kernels keep it with the state.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel import estimates
from aoi_env.kernel.estimates import BINS, EDGES, FACTS, FEATURES, LEAST_DELAY, PREEMPTION_PRICE, SEND_PRICE, LifeTables
from aoi_env.kernel.sampling import Tables
from aoi_env.kernel.state import ARRIVED, DELIVERY, State
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import typical_slope

LAW_LEVELS = ("estimates", "laws")  # Those that describe the laws, and that `Knowledge` keeps.
KNOWLEDGE_LEVELS = ("state", *LAW_LEVELS, "belief", "deliveries")
_FLOOR_QUANTILE = 0.01  # A true law's floor is the time by which this share of its delivered packets have arrived.


class Transition(NamedTuple):
    """One step of all copies of an env. The single env gives plain numbers in place of the arrays."""

    before: State
    after: State  # The env's own array, which the next step changes.
    wait: Any  # Or the spacing, if the actions hold that.
    mask: Any
    duration: Any
    impulse: Any
    event: Any


@lru_cache(maxsize=1 << 15)
def _survival_and_floor(law: Law, scale: float) -> tuple[Floats, float]:
    knots = law.knots()
    arrived = 1 - law.survival(knots)
    floor = knots[np.argmax(arrived >= _FLOOR_QUANTILE * arrived[-1])] if arrived[-1] > 0 else np.inf
    return law.survival(scale * EDGES), min(floor, scale * EDGES[-1])


class Knowledge:
    """What the sender knows in each copy. `scale` is the time scale of its bins and features."""

    def __init__(self, level: str, copies: int, routes: int, scale: float) -> None:
        self.level, self.scale = level, scale
        self.is_estimate = level == "estimates"
        sizes = BINS, BINS, BINS + 1, FACTS, FEATURES
        self.life_tables = LifeTables(*(np.zeros((copies, routes, size)) for size in sizes))

    def arrays(self) -> dict[str, Array]:
        return self.life_tables._asdict()

    def begin(self, copies: Ints, networks: Sequence[Scenario]) -> None:
        """These copies start an episode, each in its network. Estimates take nothing from it."""
        for array in self.life_tables:
            array[copies] = 0.0
        if not self.is_estimate:
            for copy, network in zip(copies, networks, strict=True):
                self._enter_laws(copy, network)
        estimates.summarise(self.life_tables, copies, self.scale, self.is_estimate)

    def _enter_laws(self, copy: int, network: Scenario) -> None:
        network = network.with_plain_age(typical_slope(network))  # The features take prices as times squared.
        for route, (law, route_cost) in enumerate(zip(network.routes, network.route_costs, strict=True)):
            facts = self.life_tables.facts[copy, route]
            self.life_tables.survival[copy, route], facts[LEAST_DELAY] = _survival_and_floor(law, self.scale)
            facts[SEND_PRICE], facts[PREEMPTION_PRICE] = network.sampling_cost + route_cost, network.preemption_cost

    def learn(self, tables: Tables, step: Transition, first_copy: int = 0) -> None:
        """Take in a step of the copies from `first_copy` on."""
        if not self.is_estimate:
            return
        life_tables = self.life_tables
        if first_copy:
            life_tables = LifeTables._make(array[first_copy:] for array in life_tables)
        seen = np.array(step.duration, ndmin=1), np.array(step.event, ndmin=1), np.array(step.mask, ndmin=1)
        slope = tables.penalty.cost_scale / tables.scale if tables.penalty else 1.0  # As `typical_slope` gives it.
        estimates.learn(tuple(tables), tuple(life_tables), step.before, step.after, seen, self.scale, slope)

    def features(self, service_ages: Floats) -> Array:
        """A row for each of the first copies, with each feature for all routes in turn."""
        out = np.empty((len(service_ages), FEATURES, service_ages.shape[1]), dtype=np.float32)
        estimates.describe(tuple(self.life_tables), np.ascontiguousarray(service_ages), self.scale, out)
        return out.reshape(len(out), -1)


class Deliveries:
    """Which routes delivered in each copy's last step. It has the methods of `Knowledge`."""

    def __init__(self, copies: int, routes: int) -> None:
        self._flags = np.zeros((copies, routes), dtype=np.float32)

    def arrays(self) -> dict[str, Array]:
        return {"deliveries": self._flags}

    def begin(self, copies: Ints, networks: Sequence[Scenario]) -> None:
        self._flags[copies] = 0.0

    def learn(self, tables: Tables, step: Transition) -> None:
        service_ages = step.before["service_age"] + np.reshape(step.duration, (-1, 1))
        self._flags[:] = (service_ages >= step.before["delay"] * ARRIVED) & np.reshape(step.event == DELIVERY, (-1, 1))

    def features(self, service_ages: Floats) -> Array:
        return self._flags
