"""The classical baseline: estimate each route's law from censored delays, and keep tuning a timeout rule to them.

It explores in two ways, both of which fade. Some sends go on all routes, which shows whether another would have been
first. And its timeouts run long, since nothing is learnt of the delays beyond them.
"""

import numpy as np

from aoi_env import Decisions, States
from aoi_env.base.arrays import Bools, Floats
from aoi_env.kernel.estimates import BINS, BLIND_COST, DELIVERED, EDGES, PREEMPTION_PRICE, SAMPLE_PRICE, SEND_PRICE
from aoi_env.laws.integrals import Capped
from aoi_env.rollout.calling.policy import Actor, StatePolicy
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.knowledge import Knowledge
from baselines.rules.timeout import renewal

_GROWTH = 1.3  # Of the steps, from one tuning to the next.
_ROUNDS = 2  # Of the iteration for the threshold. The estimates are rougher than what is left after so many.
_WIDTHS = np.diff(EDGES)
# These two were chosen on draws from the law of Unknown that are neither trained nor tested on.
_ON_ALL = 6.0  # After n deliveries, a send goes on all routes with the chance _ON_ALL / n.
_STRETCH = 1.2  # A timeout is then longer by this fraction over √n.


class AdaptiveRule(StatePolicy):
    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        knowledge = Knowledge("estimates", copies, scenario.route_count, time_scale(scenario))
        return Actor(_Run(knowledge), knowledge)


def _best_rule(knowledge: Knowledge, chosen: Bools) -> Floats:
    """The cost, the timeout and the threshold of each copy's best timeout rule on its chosen routes, in time scales.

    The timeouts that are tried are the edges of the life table.
    """
    life, copies = knowledge.life_tables, np.arange(len(chosen))[:, None]
    survival = np.where(chosen[..., None], life.survival, 1.0).prod(axis=1)
    areas = (survival[:, 1:] + survival[:, :-1]) / 2 * _WIDTHS
    first_moment = np.pad(areas.cumsum(axis=1), ((0, 0), (1, 0)))
    second_moment = np.pad((areas * (EDGES[1:] + EDGES[:-1])).cumsum(axis=1), ((0, 0), (1, 0)))

    def capped(times: Floats) -> Capped:
        if times.ndim == 1:  # The edges themselves.
            return Capped(survival[:, 1:], first_moment[:, 1:], second_moment[:, 1:])
        below = np.minimum(np.searchsorted(EDGES, times, side="right") - 1, BINS - 1)
        beyond = times - EDGES[below]
        at_edge = survival[copies, below]
        at_time = at_edge + (survival[copies, below + 1] - at_edge) * beyond / _WIDTHS[below]
        area = (at_edge + at_time) / 2 * beyond
        square = second_moment[copies, below] + area * (times + EDGES[below])
        return Capped(at_time, first_moment[copies, below] + area, square)

    prices = life.facts / knowledge.scale**2
    route_prices = prices[..., SEND_PRICE] - prices[..., SAMPLE_PRICE]
    send = (prices[..., SAMPLE_PRICE].max(axis=1) + (route_prices * chosen).sum(axis=1))[:, None]
    preemption = (prices[..., PREEMPTION_PRICE].max(axis=1) * chosen.sum(axis=1))[:, None]
    with np.errstate(all="ignore"):
        open_loop_costs = send / EDGES[1:] + EDGES[1:] / 2 + first_moment[:, 1:] / (1 - survival[:, 1:])
    figures = renewal(EDGES[1:], capped, (send, preemption), open_loop_costs.min(axis=1, keepdims=True), _ROUNDS)
    best = figures.cost.argmin(axis=1)
    return np.array([figures.cost.min(axis=1), figures.timeout[best], figures.threshold[copies[:, 0], best]])


class _Run:
    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, self._generator = knowledge, np.random.default_rng(0)
        self._steps = self._next_tuning = 0

    def _retune(self) -> None:
        """Choose among the k best routes for each k, and the second best alone."""
        ranks = self._knowledge.life_tables.features[..., BLIND_COST].argsort(axis=1).argsort(axis=1)
        copies, routes = ranks.shape
        route_sets = [ranks <= last for last in range(routes)]
        if routes > 1:
            route_sets.append(ranks == 1)
        costs, timeouts, thresholds = np.stack([_best_rule(self._knowledge, chosen) for chosen in route_sets], axis=1)
        best, scale = (costs.argmin(axis=0), np.arange(copies)), self._knowledge.scale
        self._routes = np.array(route_sets)[best]
        self._timeouts, self._thresholds = scale * timeouts[best], scale * thresholds[best]

    def __call__(self, states: States) -> Decisions:
        if self._steps >= self._next_tuning:
            self._retune()
            self._next_tuning = int(_GROWTH * self._steps) + 1
        self._steps += 1
        copies = slice(len(states.age))  # A run may go on with fewer copies.
        seen = 1 + self._knowledge.life_tables.facts[copies, :, DELIVERED].sum(axis=1)
        timeouts = self._timeouts[copies] * (1 + _STRETCH / np.sqrt(seen))
        wait = np.where(states.busy.any(axis=1), timeouts - states.newest, self._thresholds[copies] - states.age)
        explores = self._generator.random(len(seen)) * seen < _ON_ALL
        return Decisions(np.maximum(wait, 0.0), self._routes[copies] | explores[:, None])
