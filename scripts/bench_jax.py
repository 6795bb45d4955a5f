"""Steps a second at 1024 envs: the JAX env beside gymnax's CartPole, and beside the Gymnasium vector env.

A JAX rollout is one compiled scan with random actions, and it keeps every observation, reward and end of an episode.
"""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import gymnax
import jax
from bench_env import S3, rates, stepper

from aoi_env import jax_env

ENVS, STEPS = 1024, 1000


def rollout(env: Any, params: Any) -> Callable[[], float]:
    """`env` returns six values. The returned function runs it for a while, and gives the env steps per second."""
    action_key, reset_key, step_key = jax.random.split(jax.random.key(0), 3)
    actions = jax.random.randint(action_key, (STEPS, ENVS), 0, env.num_actions)
    _, start = jax.vmap(env.reset, (0, None))(jax.random.split(reset_key, ENVS), params)

    @jax.jit
    def scan(state: Any, actions: Any, params: Any) -> Any:
        def step(state: Any, inputs: Any) -> Any:
            key, action = inputs
            keys = jax.random.split(key, ENVS)
            observation, state, reward, terminated, truncated, _ = jax.vmap(env.step, (0, 0, 0, None))(
                keys, state, action, params
            )
            return state, (observation, reward, terminated | truncated)

        return jax.lax.scan(step, state, (jax.random.split(step_key, STEPS), actions))

    def run() -> float:
        started = time.perf_counter()
        jax.block_until_ready(scan(start, actions, params))
        return ENVS * STEPS / (time.perf_counter() - started)

    return run


if __name__ == "__main__":
    runs = {"gymnax's CartPole-v1": rollout(*gymnax.make("CartPole-v1"))}
    for name in ("S3", "Handover", "Constellation"):
        env, params = jax_env.make(name)
        runs[f"{name} in JAX"] = rollout(env.six_values, params)
    runs["S3 in the Gymnasium vector env"] = stepper(gym.make_vec(S3, ENVS), ENVS)
    speeds = rates(*runs.values())
    print("| Env | M steps/s | Ratio to CartPole |\n|---|---|---|")
    for name, speed in zip(runs, speeds, strict=True):
        print(f"| {name} | {speed / 1e6:.3g} | {speed / speeds[0]:.2f} |")
