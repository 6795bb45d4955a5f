"""The classical baseline: estimate each route's law from censored delays, and keep tuning a timeout rule to them.

It explores in two ways, both of which fade. Some sends go on all routes, which shows whether another would have been
first. And its timeouts run long, since nothing is learnt of the delays beyond them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env import Decisions, Policy, States
from aoi_env.base.arrays import Bools, Floats
from aoi_env.kernel.estimates import BINS, BLIND_COST, DELIVERED, EDGES, IMPULSE, PREEMPTION, SAMPLE
from aoi_env.rollout.policy import Learner
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.knowledge import Knowledge
from baselines.rules.timeout import renewal

_GROWTH = 1.3  # Of the steps, from one tuning to the next.


@dataclass(frozen=True)
class AdaptiveRule(Learner):
    """Its settings were chosen on draws from the law of Unknown that are neither trained nor tested on."""

    on_all: float = 6.0  # After n deliveries, a send goes on all routes with the chance on_all / n.
    stretch: float = 1.2  # A timeout is then longer by this fraction over √n.
    knowledge = "estimates"

    def unit_on(self, scenario: ScenarioOrFamily) -> float:
        return time_scale(scenario)

    def bound_to(self, known: Knowledge) -> Policy:
        return _Run(self, known)


def _best_rule(known: Knowledge, chosen: Bools) -> tuple[Floats, Floats, Floats]:
    """For each lane, on its chosen routes: the estimated cost, the timeout and the threshold. All in time scales."""
    memory, rows, widths = known.memory, np.arange(len(chosen))[:, None], np.diff(EDGES)
    survival = np.where(chosen[..., None], memory.survival, 1.0).prod(axis=1)
    areas = (survival[:, 1:] + survival[:, :-1]) / 2 * widths
    moments = (np.pad((areas * weight).cumsum(axis=1), ((0, 0), (1, 0))) for weight in (1, EDGES[1:] + EDGES[:-1]))
    tables = survival, *moments

    def capped(times: Floats) -> Any:
        if times.ndim == 1:
            return tuple(table[:, 1:] for table in tables)
        below = np.minimum(np.searchsorted(EDGES, times, side="right") - 1, BINS - 1)
        beyond = times - EDGES[below]
        rest = survival[rows, below] + (survival[rows, below + 1] - survival[rows, below]) * beyond / widths[below]
        area = (survival[rows, below] + rest) / 2 * beyond
        return rest, tables[1][rows, below] + area, tables[2][rows, below] + area * (times + EDGES[below])

    facts = memory.facts / known.scale**2
    send = facts[..., SAMPLE].max(axis=1) + ((facts[..., IMPULSE] - facts[..., SAMPLE]) * chosen).sum(axis=1)
    costs = send[:, None], (facts[..., PREEMPTION].max(axis=1) * chosen.sum(axis=1))[:, None]
    with np.errstate(all="ignore"):
        blind = costs[0] / EDGES[1:] + EDGES[1:] / 2 + tables[1][:, 1:] / (1 - survival[:, 1:])
        cost, _, threshold, *_ = renewal(EDGES[1:], capped, costs, blind.min(axis=1, keepdims=True), 2)
    best = np.nan_to_num(cost, nan=np.inf).argmin(axis=1)
    return cost[rows[:, 0], best], EDGES[1 + best], threshold[rows[:, 0], best]


class _Run:
    def __init__(self, rule: AdaptiveRule, known: Knowledge) -> None:
        self._rule, self._known, self._generator = rule, known, np.random.default_rng(0)
        self._due = self._steps = 0

    def _retune(self) -> None:
        """Among the k best routes for each k, and the second best alone."""
        ranks = self._known.memory.features[..., BLIND_COST].argsort(axis=1).argsort(axis=1)
        sets = np.array([ranks <= last for last in range(ranks.shape[1])] + [ranks == 1] * (ranks.shape[1] > 1))
        costs, timeouts, thresholds = np.stack([_best_rule(self._known, each) for each in sets], axis=1)
        best = costs.argmin(axis=0), np.arange(len(ranks))
        self._routes, self._times = sets[best], self._known.scale * np.array([timeouts[best], thresholds[best]])

    def __call__(self, states: States) -> Decisions:
        count, memory = len(states.age), self._known.memory
        if not memory.at_risk[0, :, 0].any() and not states.busy.any():  # A new round of episodes.
            self._due = self._steps = 0
        if self._steps >= self._due:
            self._retune()
            self._due = int(_GROWTH * self._steps) + 1
        self._steps += 1
        seen, (timeout, threshold) = 1 + memory.facts[:count, :, DELIVERED].sum(axis=1), self._times[:, :count]
        timeout = timeout * (1 + self._rule.stretch / np.sqrt(seen))
        wait = np.where(states.busy.any(axis=1), timeout - states.newest, threshold - states.age)
        explores = self._generator.random(count) * seen < self._rule.on_all
        return Decisions(np.maximum(wait, 0.0), self._routes[:count] | explores[:, None])
