"""The last step to a budget. A price steers the sampling rate only roughly, since buckets are a tenth apart."""

import math

from aoi_env import Scenario
from aoi_env.rollout.simulation import run_policy
from baselines.trained.mlp import TrainedPolicy


def fit_to_budget(scenario: Scenario, policy: TrainedPolicy, price: float, events: int, seed: int) -> TrainedPolicy:
    """The policy with all its buckets stretched by the factor that does best, judging by simulation alone."""
    budget, tried = scenario.max_sampling_rate or math.inf, []
    stretch, slope, before = 0.0, 1.0, math.nan  # The logarithm of the factor, and the fall of the rate's with it.
    for _ in range(6):
        candidate = policy.stretched(math.exp(stretch))
        found = run_policy(scenario, candidate, events, seed, patient=False).performance
        if not math.isfinite(found.cost):
            break
        excess = math.log(found.sampling_rate / budget)
        tried.append(
            (max(excess - 0.003, 0), found.cost + price * max(found.sampling_rate - budget, 0), stretch, candidate)
        )
        if abs(excess) < 0.002:
            break
        if len(tried) > 1 and stretch != tried[-2][2]:
            slope = min(max((before - excess) / (stretch - tried[-2][2]), 0.2), 2.0)
        stretch, before = stretch + min(max(excess / slope, -0.1), 0.7), excess
    return min(tried, key=lambda each: each[:2])[3] if tried else policy
