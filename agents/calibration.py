"""The last step to a budget. A price steers the sampling rate only roughly, since buckets are a tenth apart.

So all the buckets are stretched by one factor, which the secant method finds. A *stretch* is that factor's logarithm,
and an *excess* the logarithm of the sampling rate over the budget.
"""

import math

import numpy as np

from aoi_env import Scenario
from aoi_env.rollout.measuring.simulation import run_policy
from baselines.trained.mlp import TrainedPolicy

_MAX_TRIALS = 6
_CLOSE_ENOUGH = 0.002  # An excess that is about the noise of a trial.
_ALLOWED_EXCESS = 0.003  # Trials within it count as keeping the budget, and the cheapest of them wins.
_SLOPES = (0.2, 2.0)  # The excess falls with the stretch at about 1. Estimates beyond these limits are noise.
_MOVES = (-0.1, 0.7)  # Of one trial. Shorter waits soon preempt packets, while longer ones are safe.


def fit_to_budget(scenario: Scenario, policy: TrainedPolicy, price: float, events: int, seed: int) -> TrainedPolicy:
    """The policy with all its buckets stretched by the factor that does best, judging by simulation alone."""
    budget = scenario.max_sampling_rate or math.inf
    ranks: dict[TrainedPolicy, tuple[float, float]] = {}  # Each trial's overrun of the budget, and then its cost.
    stretch, slope, last_stretch, last_excess = 0.0, 1.0, 0.0, 0.0
    for _ in range(_MAX_TRIALS):
        candidate = policy.stretched(math.exp(stretch))
        performance = run_policy(scenario, candidate, events, seed, patient=False).performance
        if not math.isfinite(performance.cost):
            break
        excess = math.log(performance.sampling_rate / budget)
        charged_cost = performance.cost + price * max(performance.sampling_rate - budget, 0)
        ranks[candidate] = max(excess - _ALLOWED_EXCESS, 0), charged_cost
        if abs(excess) < _CLOSE_ENOUGH:
            break
        if stretch != last_stretch:
            slope = float(np.clip((last_excess - excess) / (stretch - last_stretch), *_SLOPES))
        last_stretch, last_excess = stretch, excess
        stretch += float(np.clip(excess / slope, *_MOVES))
    return min(ranks, key=lambda candidate: ranks[candidate], default=policy)
