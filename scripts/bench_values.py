"""`true_values` for 1000 states with a NumPy agent: its time, and the variance that the control variates save."""

import argparse
import time
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_env import true_values

STATES, PLAIN_ROLLOUTS, ROLLOUTS = 1000, 256, 32


def agent(observations: Any) -> Any:
    """It sends on both routes: soon if they are idle, and otherwise after about half a time scale."""
    is_busy = observations[:, 1:3].any(axis=1)
    return np.column_stack([np.where(is_busy, 17, 6), np.full(len(observations), 2)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["S3", "Harvest"], help="Built-in ones with two routes.")
    parser.add_argument("--gamma", type=float, default=0.99)
    options = parser.parse_args()
    print(
        "| Scenario | CPU seconds | Median `ci95` | The same, plain | Variance of a rollout ÷ | Intervals that agree |"
    )
    for name in options.scenarios:
        envs = gym.make_vec(f"aoi_env:AoI-{name}-v0", STATES)
        observations, _ = envs.reset(seed=0)
        envs.action_space.seed(0)
        for _ in range(20):
            observations, *_ = envs.step(envs.action_space.sample())
        true_values(agent, envs, observations[:1], gamma=0, rollouts=1)  # It solves and compiles, if need be.
        started = time.process_time()
        sharp = true_values(agent, envs, observations, gamma=options.gamma, rollouts=ROLLOUTS, control_variate=True)
        halfway = time.process_time()
        plain = true_values(
            agent, envs, observations, gamma=options.gamma, rollouts=PLAIN_ROLLOUTS, control_variate=False, seed=1
        )
        saved = np.median(plain.ci95 / sharp.ci95) ** 2 * PLAIN_ROLLOUTS / ROLLOUTS
        agree = np.mean(np.abs(sharp.value - plain.value) <= np.hypot(sharp.ci95, plain.ci95))
        cells = f"{halfway - started:.0f} | {np.median(sharp.ci95):.3f}"
        cells += f" | {np.median(plain.ci95):.3f} in {time.process_time() - halfway:.0f} s | {saved:.0f} | {agree:.1%}"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
