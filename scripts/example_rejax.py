"""Rejax's PPO, unchanged, on eight seeds under one vmap. Each seed is scored in the Gymnasium env, and can be saved."""

import argparse
import statistics
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import jax
from rejax import PPO

from agents.results import save_result
from aoi_env import jax_env
from baselines import evaluate

MODES: dict[str, Any] = {"actions": "flat", "observation": "scaled", "wait_buckets": 16}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenario", default="S3", help="a built-in scenario")
parser.add_argument("--steps", type=int, default=1_000_000, help="for each seed")
parser.add_argument("--seed", type=int, default=0, help="the first of the eight")
parser.add_argument("--out", type=Path, help="a folder in which to save the scores, for `aoi report`")
options = parser.parse_args()

env, _ = jax_env.make(options.scenario, **MODES, max_episode_steps=200)
algorithm = PPO.create(
    env=env,
    total_timesteps=options.steps,
    eval_freq=options.steps,
    skip_initial_evaluation=True,
    num_envs=128,
    num_steps=32,
    num_minibatches=4,
    num_epochs=3,
    learning_rate=2e-3,
    gamma=0.98,
    gae_lambda=0.4,
    ent_coef=0.05,
    agent_kwargs={"hidden_layer_sizes": (32, 32), "activation": "relu"},
)
seeds, started = range(options.seed, options.seed + 8), time.perf_counter()
keys = jax.vmap(jax.random.PRNGKey)(jax.numpy.array(seeds))
weights = jax.block_until_ready(jax.jit(jax.vmap(lambda key: algorithm.train(key)[0].actor_ts.params))(keys))
seconds = time.perf_counter() - started


@jax.jit
def most_likely(own_weights: Any, observations: Any) -> Any:
    return algorithm.actor.apply(own_weights, observations, method="_action_dist").mode()


envs, gaps = gym.make_vec(f"aoi_env:AoI-{options.scenario}-v0", 256, **MODES), []
for index, seed in enumerate(seeds):
    own_weights = jax.tree.map(lambda batch, index=index: batch[index], weights)
    score = evaluate(jax.tree_util.Partial(most_likely, own_weights), envs, events=250_000)
    gaps.append(score.gap)
    print(f"seed {seed}: cost {score.cost:.4f} ± {score.ci95:.4f}, gap {score.gap:.2%}")
    if options.out:
        save_result(options.out / f"seed{seed}", score, envs, method="Rejax PPO", seed=seed, steps=options.steps)
print(f"Rejax on {options.scenario}, eight seeds in {seconds:.0f} s: median gap {statistics.median(gaps):.2%}")
