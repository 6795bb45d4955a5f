"""Differential Q-learning for steps of unequal length: a whole learner, to copy and change.

    aoi sweep core --algo example_q_learning.py:learn --seeds 5 --out runs/mine

The goal is the least cost per unit time, so nothing is discounted. A step is charged its cost less what its duration
would cost at the average rate, and that rate is learnt from the same error as the values:

    error = cost - rate * duration + min Q(next state) - Q(state, action)

It reads the cost and the duration from `info`, and never the reward, so it is told nothing about the optimum.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_env import Score, evaluate

COPIES = 64
SCORES = 10  # The points of the learning curve.
BUCKETS = 16
RATE_STEP = 0.001  # The rate is updated on every step, and a value seldom, so its step is this much smaller.


def learn(
    scenario: Any, steps: int, seed: int, step_size: float = 0.1, exploration: float = 0.2, cell: float = 0.25
) -> Iterator[tuple[int, Score]]:
    """`--set` reaches the keywords. `cell` is the width of the table's cells, in scaled observations."""
    make_envs = partial(
        gym.make_vec,
        "aoi_env:AoI-v0",
        COPIES,
        scenario=scenario,
        actions="spacing",
        wait_buckets=BUCKETS,
        observation="scaled",
        reference_rate=None,
        autoreset_mode="SameStep",
    )
    envs: Any = make_envs()
    # A reset draws a route's hidden state afresh, so a scenario with a memory is scored without episodes.
    scoring_envs = make_envs(max_episode_steps=-1) if scenario.longest_memory else envs
    scale, cost_scale, routes = envs.unwrapped.time_scale, envs.unwrapped.cost_scale, scenario.route_count
    # An action is a spacing, a lead route, and a bit for each route that joins it. We send on one route, or on all.
    senders = [[lead] + [0] * routes for lead in range(routes)] + [[0] + [1] * routes]
    actions = np.array([[bucket, *sender] for bucket in range(BUCKETS) for sender in senders])
    values: dict[bytes, Any] = defaultdict(lambda: np.zeros(len(actions)))  # Q, as a cost to come, by state.
    rate, random = 1.0, np.random.default_rng(seed)

    def rows(observations: Any) -> list[Any]:
        return [values[state.tobytes()] for state in np.ceil(observations / cell).astype(int)]

    def greedy(observations: Any) -> Any:
        return actions[np.argmin(rows(observations), axis=1)]

    here, done = rows(envs.reset(seed=int(random.integers(2**32)))[0]), 0
    for part in range(1, SCORES + 1):
        while done < steps * part / SCORES:
            pace = step_size * (1 - done / steps)  # It falls to 0, so that the values settle.
            explores = random.random(COPIES) < exploration
            chosen = np.where(explores, random.integers(len(actions), size=COPIES), np.argmin(here, axis=1))
            observations, _, _, truncated, info = envs.step(actions[chosen])
            there = rows(observations)
            # In the scenario's own scales, so that the settings hold for any unit of time or of cost.
            cost, duration = info["cost"] / (scale * cost_scale), info["duration"] / scale
            target = cost - rate * duration + np.min(there, axis=1)
            for copy in np.flatnonzero(~truncated):  # A truncated copy already shows its next episode.
                error = target[copy] - here[copy][chosen[copy]]
                here[copy][chosen[copy]] += pace * error
                rate += RATE_STEP * pace * error
            here, done = there, done + COPIES
        yield done, evaluate(greedy, scoring_envs, events=50_000)
