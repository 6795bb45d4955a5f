"""The mean cost of a policy's episodes over a family's networks, and its interval."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.rollout.measuring.figures import means_of, per_age_limit
from aoi_env.rollout.measuring.horizon import SPANS, Episodes
from aoi_env.rollout.measuring.intervals import student_factor
from aoi_env.scenarios.timescale import time_scale
from baselines.solver.solution import Solution

_BEYOND_HORIZON = 4  # In time scales. A decision's wait is scored up to this long after the horizon.
_LEARNING_SHARE = 0.1  # In this first share of an episode all copies improve together, which is no shared noise.


class NetworkCost(NamedTuple):
    """The cost per unit time in one network."""

    episodes: Ints
    costs: Floats  # [episode]
    excess_by_span: Floats  # The mean cost above the reference's, in each span of time.
    luck: Floats  # [episode, block of steps]: what that block adds to the cost, beyond the usual for its time.

    @property
    def mean(self) -> float:
        return float(self.costs.mean())


def plain_cost(played: Episodes, network: int, reference_cost: float, horizon: float) -> NetworkCost:
    episodes = np.flatnonzero(played.network == network)
    costs = played.totals.at(episodes).cost / horizon
    span_time, span_cost = played.by_span[:, episodes].mean(axis=1)
    block_time, block_cost = played.by_block[:, episodes]
    luck = (block_cost - costs.mean() * block_time) / horizon
    return NetworkCost(episodes, costs, span_cost - reference_cost * span_time, luck)


def cost_from_regrets(played: Episodes, network: int, optimum: Solution, horizon: float) -> NetworkCost:
    episodes = np.flatnonzero(played.network == network)
    decisions = played.sample.rows(played.network[played.sample.batch] == network)
    waits = np.minimum(decisions.wait, horizon - decisions.time + _BEYOND_HORIZON * time_scale(optimum.scenario))
    regrets, _ = optimum.regret_and_duration(decisions.states, waits, decisions.mask)
    regrets /= played.sampled_share
    block_time = played.by_block[0, episodes]
    block_regret = np.zeros_like(block_time)
    np.add.at(block_regret, (np.searchsorted(episodes, decisions.batch), decisions.block), regrets)
    excess = block_regret.sum(axis=1) / horizon
    luck = (block_regret - excess.mean() * block_time) / horizon
    spans = np.minimum(decisions.time / horizon * SPANS, SPANS - 1).astype(int)
    grid_excess = (optimum.on_grid.cost_rate - optimum.cost) * horizon / SPANS  # Regrets are from the grid's cost.
    excess_by_span = np.bincount(spans, regrets, SPANS) / len(episodes) + grid_excess
    return NetworkCost(episodes, optimum.on_grid.cost_rate + excess, excess_by_span, luck)


def _pairs(is_present: Bools) -> float:
    """The pairs of episodes that are present in the same block, over all blocks."""
    present = is_present.sum(axis=0)
    return float(present @ (present - 1))


def _shared_variance(played: Episodes, networks: list[NetworkCost], weights: Floats) -> float:
    """What the covariance of copies in one round adds, as when an agent tosses one coin for all of them.

    It shows in changes from one block of steps to the next that go the same way in many copies.
    """
    luck = np.zeros(played.by_block.shape[1:])
    for network, weight in zip(networks, weights, strict=True):
        luck[network.episodes] = network.luck * weight / len(network.episodes)
    variance = 0.0
    for first in range(0, len(luck), played.copies):
        one_round = slice(first, first + played.copies)
        is_running = played.by_block[0, one_round] > 0
        # An episode's last block is cut short, and that change is no noise either.
        is_compared = is_running[:, 2:].copy()
        is_compared[:, : math.ceil(_LEARNING_SHARE * is_running.any(axis=0).sum())] = False
        changes = np.diff(luck[one_round, :-1], axis=1) * is_compared
        covariance = (changes.sum(axis=0) ** 2 - (changes**2).sum(axis=0)).sum() / 2
        if compared_pairs := _pairs(is_compared):
            variance += covariance * _pairs(is_running) / compared_pairs
    return max(variance, 0.0)


def half_width(played: Episodes, networks: list[NetworkCost], weights: Floats) -> float:
    """Of the mean over the networks of weight × cost, with Welch's degrees of freedom."""
    weights, counts = weights / len(weights), np.array([len(network.costs) for network in networks])
    variances = np.array([network.costs.var(ddof=1) for network in networks]) / counts * weights**2
    welch_terms = (variances**2 / (counts - 1)).sum()
    factor = student_factor(variances.sum() ** 2 / welch_terms if welch_terms else counts.sum() - len(counts))
    return factor * math.sqrt(variances.sum() + _shared_variance(played, networks, weights))


def usage(played: Episodes) -> dict[str, Any]:
    """The other fields of a score, as means over the networks."""
    networks, episodes = played.network.max() + 1, len(played.network)

    def by_network(field: Floats) -> Floats:
        sums = np.zeros((networks, *field.shape[1:]))
        np.add.at(sums, played.network, field)
        return sums

    totals = played.totals.map(by_network)
    violations = totals.time_above / totals.time[:, None]
    deviations = played.totals.time_above / played.totals.time[:, None] - violations[played.network]
    standard_errors = np.sqrt((deviations**2).sum(axis=0) / (episodes - networks) / episodes)
    return means_of(totals) | {
        "violation": per_age_limit(violations.mean(axis=0)),
        "violation_ci95": per_age_limit(student_factor(episodes - networks) * standard_errors),
        "steps": int(totals.steps.sum()),
        "copies": played.copies,
    }
