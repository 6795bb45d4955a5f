"""How the planner explores. It probes the routes in turn, one packet at a time, so that no probe makes another stale.

It cannot read a law: it holds no env, its scenario comes from `without_laws`, and it is told only what a sender sees.
"""

from agents.planner.laws import estimate_law
from aoi_env import Scenario, States
from aoi_env.laws.parametric import LONGEST_TIME, Constant
from aoi_env.scenarios.timescale import time_scale

_PATIENCE = 100  # A probe is given up after this many of the estimate's time scales.
_BACKOFF = 4  # Until the first delivery, each probe gets this many times as long as the one before.


def without_laws(scenario: Scenario) -> Scenario:
    """The prices, the budget, the penalty and the battery, on routes that have no delay. That is the first guess."""
    routes = tuple(Constant(value=0, transmission_cost=route.transmission_cost) for route in scenario.routes)
    return scenario.model_copy(update={"name": "estimate", "routes": routes})


class Prober:
    def __init__(self, known: Scenario) -> None:
        self._known, self._timeout = known, _PATIENCE * time_scale(known)
        self._delays: list[list[float]] = [[] for _ in known.routes]
        self._timeouts: list[list[float]] = [[] for _ in known.routes]
        self._probes = 0
        self._route: int | None = None  # That of the probe which is being timed.
        self._service_age = 0.0

    def act(self) -> tuple[float, list[int]]:
        """The wait and the activation vector."""
        wait = 0.0 if self._route is None else max(self._timeout - self._service_age, 0.0)
        count = self._known.route_count
        return wait, [int(route == self._probes % count) for route in range(count)]

    def observe(self, state: States, has_sent: bool) -> None:
        """Take in the state after a step."""
        if has_sent:
            if self._route is not None:
                self._timeouts[self._route].append(self._timeout)
            self._route, self._probes = self._probes % self._known.route_count, self._probes + 1
            if not any(self._delays):
                self._timeout = min(_BACKOFF * self._timeout, LONGEST_TIME)
            elif self._probes.bit_count() == 1:  # Each time that the probes have doubled.
                self._timeout = _PATIENCE * time_scale(self.estimate())
        elif self._route is not None and not state.busy[self._route]:
            self._delays[self._route].append(float(state.age))  # The newest sample has arrived, so this is its delay.
            self._route = None
        if self._route is not None:
            self._service_age = float(state.service_age[self._route])

    def estimate(self) -> Scenario:
        if not any(self._delays):
            return self._known
        routes = [
            estimate_law(delays, timeouts) | {"transmission_cost": route.transmission_cost}
            for route, delays, timeouts in zip(self._known.routes, self._delays, self._timeouts, strict=True)
        ]
        return Scenario.model_validate(dict(self._known) | {"routes": routes})
