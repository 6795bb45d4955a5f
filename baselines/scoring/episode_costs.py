"""The mean cost of a policy's episodes over a family's networks, and its interval."""

import math
from typing import Any

import numpy as np

from aoi_env.base.arrays import Bools, Floats
from aoi_env.rollout.measuring.figures import means_of, per_age_limit
from aoi_env.rollout.measuring.horizon import COST_FROM_REGRETS, TIME, Episodes
from aoi_env.rollout.measuring.intervals import student_factor
from aoi_env.scenarios.timescale import time_scale
from baselines.solver.solution import Solution

_BEYOND_HORIZON = 4  # In time scales. A decision's wait is scored up to this long after the horizon.
_LEARNING_SHARE = 0.1  # In this first share of an episode all copies improve together, which is no shared noise.


def add_regrets(played: Episodes, network: int, optimum: Solution) -> None:
    """Fill in `COST_FROM_REGRETS` for one network's episodes: the optimal cost of their time, plus their regrets."""
    is_own = played.network == network
    decisions = played.sample.rows(is_own[played.sample.batch])
    longest_waits = played.horizon - decisions.time + _BEYOND_HORIZON * time_scale(optimum.scenario)
    waits = np.minimum(decisions.wait, longest_waits)
    regrets, _ = optimum.regret_and_duration(decisions.states, waits, decisions.mask)
    for sums in (played.by_span, played.by_block):  # Regrets are from the grid's cost.
        sums[COST_FROM_REGRETS, is_own] = optimum.on_grid.cost_rate * sums[TIME, is_own]
    played.add(COST_FROM_REGRETS, decisions, regrets / played.sampled_share)


def by_network(played: Episodes, by_episode: Floats) -> Floats:
    """The mean over each network's episodes, along the first axis."""
    counts = np.bincount(played.network)
    sums = np.zeros((len(counts), *by_episode.shape[1:]))
    np.add.at(sums, played.network, by_episode)
    return (sums.T / counts).T


def network_costs(played: Episodes, estimate: int) -> Floats:
    """Each network's cost per unit time. The `estimate` is `COST` or `COST_FROM_REGRETS`."""
    return by_network(played, played.by_span[estimate].sum(axis=1)) / played.horizon


def _pairs(is_present: Bools) -> float:
    """The pairs of episodes that are present in the same block, over all blocks."""
    present = is_present.sum(axis=0)
    return float(present @ (present - 1))


def _shared_variance(played: Episodes, luck: Floats) -> float:
    """What the covariance of copies in one round adds, as when an agent tosses one coin for all of them.

    It shows in changes from one block of steps to the next that go the same way in many copies.
    """
    variance = 0.0
    for first in range(0, len(luck), played.copies):
        one_round = slice(first, first + played.copies)
        is_running = played.by_block[TIME, one_round] > 0
        # An episode's last block is cut short, and that change is no noise either.
        is_compared = is_running[:, 2:].copy()
        is_compared[:, : math.ceil(_LEARNING_SHARE * is_running.any(axis=0).sum())] = False
        changes = np.diff(luck[one_round, :-1], axis=1) * is_compared
        covariance = (changes.sum(axis=0) ** 2 - (changes**2).sum(axis=0)).sum() / 2
        if compared_pairs := _pairs(is_compared):
            variance += covariance * _pairs(is_running) / compared_pairs
    return max(variance, 0.0)


def half_width(played: Episodes, estimate: int, weights: Floats | float = 1.0) -> float:
    """Of the mean over the networks of weight × cost, with Welch's degrees of freedom."""
    network, counts = played.network, np.bincount(played.network)
    usual = network_costs(played, estimate)[network, None] * played.by_block[TIME]
    # [episode, block]: what that block adds to the mean, beyond the usual cost of its time.
    luck = (played.by_block[estimate] - usual) / played.horizon * (weights / counts / len(counts))[network, None]
    variances = np.bincount(network, luck.sum(axis=1) ** 2) * counts / (counts - 1)
    welch_terms = (variances**2 / (counts - 1)).sum()
    factor = student_factor(variances.sum() ** 2 / welch_terms if welch_terms else counts.sum() - len(counts))
    return factor * math.sqrt(variances.sum() + _shared_variance(played, luck))


def usage(played: Episodes) -> dict[str, Any]:
    """The other fields of a score, as means over the networks."""
    networks, episodes = played.network.max() + 1, len(played.network)
    by_episode = played.until_horizon.totals
    totals = by_episode.map(lambda field: by_network(played, field))
    violations = totals.time_above / played.horizon
    deviations = by_episode.time_above / played.horizon - violations[played.network]
    standard_errors = np.sqrt((deviations**2).sum(axis=0) / (episodes - networks) / episodes)
    return means_of(totals) | {
        "violation": per_age_limit(violations.mean(axis=0)),
        "violation_ci95": per_age_limit(student_factor(episodes - networks) * standard_errors),
        "steps": int(by_episode.steps.sum()),
        "copies": played.copies,
    }
