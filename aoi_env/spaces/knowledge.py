"""What a sender knows of its network beyond the state: estimates from its own episode, or the true laws."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel import estimates
from aoi_env.kernel.estimates import BINS, EDGES, FEATURES, IMPULSE, LEAST, PREEMPTION, Memory
from aoi_env.kernel.sampling import Tables
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.scenario import Scenario

KNOWLEDGE_LEVELS = ("state", "estimates", "laws")


@lru_cache(maxsize=1 << 15)
def _curve(law: Law, scale: float) -> tuple[Floats, float]:
    """The survival at the edges, and the floor: the time by which 1% of the delivered packets have arrived."""
    knots = law.knots()
    arrived = 1 - law.survival(knots)
    floor = knots[np.argmax(arrived >= 0.01 * arrived[-1])] if arrived[-1] > 0 else np.inf
    return law.survival(scale * EDGES), min(floor, scale * EDGES[-1])


class Knowledge:
    """That of each lane. `scale` is the time scale of its bins and features."""

    def __init__(self, level: str, lanes: int, routes: int, scale: float) -> None:
        self.is_estimate, self.scale = level == "estimates", scale
        sizes = BINS, BINS, BINS + 1, PREEMPTION + 1, FEATURES
        self.memory = Memory(*(np.zeros((lanes, routes, size)) for size in sizes))

    def begin(self, lanes: Ints, networks: Sequence[Scenario]) -> None:
        """These lanes start an episode, each in its network. Estimates take nothing from it."""
        for array in self.memory:
            array[lanes] = 0.0
        for lane, network in () if self.is_estimate else zip(lanes, networks, strict=True):
            for route, (law, cost) in enumerate(zip(network.routes, network.route_costs, strict=True)):
                facts = self.memory.facts[lane, route]
                self.memory.survival[lane, route], facts[LEAST] = _curve(law, self.scale)
                facts[IMPULSE], facts[PREEMPTION] = network.sampling_cost + cost, network.preemption_cost
        estimates.summarise(self.memory, lanes, self.scale, self.is_estimate)

    def learn(self, tables: Tables, before: Floats, after: Floats, step: tuple[Floats, Ints, Ints]) -> None:
        """`step` holds each lane's duration, event and route mask."""
        if self.is_estimate:
            estimates.learn(tuple(tables), self.memory, before, after, step, self.scale)

    def features(self, service_ages: Floats) -> Array:
        """A row for each of the first lanes, with each feature for all routes in turn."""
        out = np.empty((len(service_ages), FEATURES, service_ages.shape[1]), dtype=np.float32)
        estimates.describe(self.memory, np.ascontiguousarray(service_ages), self.scale, out)
        return out.reshape(len(out), -1)
