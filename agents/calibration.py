"""The last step to a budget. A price steers the sampling rate only roughly, since buckets are a tenth apart.

So all the buckets are stretched by one factor, which the secant method finds. A *stretch* is that factor's logarithm,
and an *excess* the logarithm of the sampling rate over the budget.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env import Scenario
from aoi_env.rollout.measuring.simulation import run_policy
from baselines.trained.mlp import TrainedPolicy

_MAX_TRIALS = 6
_CLOSE_ENOUGH = 0.002  # An excess that is about the noise of a trial.
_ALLOWED_EXCESS = 0.003  # Trials within it count as keeping the budget, and the cheapest of them wins.
_SLOPES = (0.2, 2.0)  # The excess falls with the stretch at about 1. Estimates beyond these limits are noise.
_MOVES = (-0.1, 0.7)  # Of one trial. Shorter waits soon preempt packets, while longer ones are safe.


class _Trial(NamedTuple):
    stretch: float
    excess: float
    charged_cost: float
    policy: TrainedPolicy


def fit_to_budget(scenario: Scenario, policy: TrainedPolicy, price: float, events: int, seed: int) -> TrainedPolicy:
    """The policy with all its buckets stretched by the factor that does best, judging by simulation alone."""
    budget = scenario.max_sampling_rate or math.inf
    trials: list[_Trial] = []
    stretch, slope = 0.0, 1.0
    for _ in range(_MAX_TRIALS):
        candidate = policy.stretched(math.exp(stretch))
        performance = run_policy(scenario, candidate, events, seed, patient=False).performance
        if not math.isfinite(performance.cost):
            break
        excess = math.log(performance.sampling_rate / budget)
        if trials and stretch != trials[-1].stretch:
            slope = float(np.clip((trials[-1].excess - excess) / (stretch - trials[-1].stretch), *_SLOPES))
        charged_cost = performance.cost + price * max(performance.sampling_rate - budget, 0)
        trials.append(_Trial(stretch, excess, charged_cost, candidate))
        if abs(excess) < _CLOSE_ENOUGH:
            break
        stretch += float(np.clip(excess / slope, *_MOVES))
    if not trials:
        return policy
    return min(trials, key=lambda trial: (max(trial.excess - _ALLOWED_EXCESS, 0), trial.charged_cost)).policy
