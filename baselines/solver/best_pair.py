"""A baseline for more routes than the solver takes: the optimum of two of them."""

from dataclasses import replace
from functools import partial

import numpy as np

from aoi_env.rollout.calling.policy import Actor, Decisions, Policy, StatePolicy
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.states import States, pick_routes
from baselines.rules.named import rule
from baselines.solver.optimum import solve

_NEVER = 1e4  # In time scales. A route that has delivered nothing by then is not considered.


class BestPair(StatePolicy):
    """The optimum of the two routes that are best on their own. The others stay unused."""

    def __init__(self, scenario: Scenario) -> None:
        def with_only(routes: list[int]) -> Scenario:
            return scenario.model_copy(update={"routes": tuple(scenario.routes[route] for route in routes)})

        never = _NEVER * time_scale(scenario)
        usable = [route for route, law in enumerate(scenario.routes) if law.survival(never) < 1 - 1e-9]
        ranked = sorted(usable, key=lambda route: rule(with_only([route]), "timeout").performance.cost)
        self._routes = sorted(ranked[:2])
        self._solution = solve(with_only(self._routes))
        self.price = self._solution.price
        shares = np.zeros(scenario.route_count)
        shares[self._routes] = self._solution.route_shares
        self.performance = replace(self._solution.performance, route_shares=tuple(shares.tolist()))

    def _on_the_pair(self, policy: Policy, states: States) -> Decisions:
        wait, chosen = policy(pick_routes(states, np.array([self._routes])))
        activation = np.zeros_like(states.busy)
        activation[:, self._routes] = chosen
        return Decisions(wait, activation)

    def __call__(self, states: States) -> Decisions:
        return self._on_the_pair(self._solution, states)

    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        return Actor(partial(self._on_the_pair, self._solution.bind(self._solution.scenario, copies).policy))
