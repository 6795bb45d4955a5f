"""The last steps of tuning in replay.

A few long stalls make much of the cost, and what each adds depends on how soon after its end a resend happens to fall.
So the cost is rugged in the settings. The evolution strategy finds the best region, and a random search its best point.
"""

import numpy as np

from aoi_env.base.arrays import Floats
from baselines.rules.tuning.evolution import trial_events
from baselines.rules.tuning.trials import Trials

_SPREADS = (0.4, 0.4, 0.1, 0.02)  # Of the logarithms, in each round. A wider search would leave the best region.
_CHANGED = 3  # About so many settings differ from the best so far. With more, hardly any candidate would be better.
# Each round is a race: how many candidates enter each heat, and its length in multiples of the usual trial.
_HEATS = ((1000, 0.25), (80, 2), (8, 16))
_BUDGET_ROUNDS = 10  # Of stretching a rule's times. Each round leaves a small part of the excess.
_BUDGET_MARGIN = 1e-3  # A stretch aims this far below the budget, since a score's sampling rate has noise of its own.


def _race(trials: Trials, best: Floats, spread: float, together: int) -> Floats:
    """The best so far runs in every heat, so that only a long trial can replace it."""
    shape = (_HEATS[0][0], *best.shape)
    is_changed = trials.generator.random(shape) < _CHANGED / best.size
    ranked = best + spread * trials.generator.standard_normal(shape) * is_changed
    for entrants, length in _HEATS:
        candidates = np.concatenate([best[None], ranked[:entrants]])
        events = int(length * trial_events(trials.scenario.route_count))
        ranked = candidates[np.argsort(trials.costs(candidates, events, together), kind="stable")]
    return ranked[0]


def _within_budget(trials: Trials, candidate: Floats, together: int) -> Floats:
    """The candidate with its times stretched, where the search has ended just above the budget."""
    candidate, (_, longest_heat) = candidate.copy(), _HEATS[-1]
    events = int(longest_heat * trial_events(trials.scenario.route_count))
    for _ in range(_BUDGET_ROUNDS):
        _, (excess,) = trials.figures(candidate[None], events, together)
        if not excess:
            break
        candidate[:2] += np.log1p(excess + _BUDGET_MARGIN)
    return candidate


def polished(trials: Trials, candidate: Floats, together: int) -> Floats:
    """Without a replay the cost is smooth, and the candidate stays as it is."""
    if not trials.scenario.replay:
        return candidate
    for spread in _SPREADS:
        candidate = _race(trials, candidate, spread, together)
    return _within_budget(trials, candidate, together)
