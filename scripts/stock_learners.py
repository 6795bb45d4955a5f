"""stable-baselines3's PPO, SAC and DQN, and sb3-contrib's RecurrentPPO, as the references run them.

    aoi sweep core --algo stock_learners.py:ppo --seeds 5 --out runs/stock

Each has its stock policy class, and docs/results.md tells how the settings were tuned. `--set` reaches `copies`,
`frames` and the library's keywords.
"""

from collections.abc import Iterator
from typing import Any

import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from agents.callbacks import GapCallback
from agents.vec_env import SB3VecEnv
from baselines import Score, evaluate

Scores = Iterator[tuple[int, Score]]

SHORT_BUDGET = 1_000_000  # Below this many steps, each takes fewer copies of the env, and so more updates for a step.
POLICY = {"net_arch": [64, 64], "activation_fn": torch.nn.ReLU, "optimizer_kwargs": {"fused": True}}
# The library sets this eps for PPO's Adam only if it is given no optimizer_kwargs at all.
PPO_POLICY = POLICY | {"optimizer_kwargs": {"fused": True, "eps": 1e-5}}
FRAMES = 8
# What a probe finds out pays off many steps later, so PPO looks further ahead on routes with a memory.
ON_MEMORY: dict[str, Any] = {"gamma": 0.995, "gae_lambda": 0.7, "ent_coef": 0.01}
CURVE_POINTS, LEAST_STEPS_BETWEEN_POINTS = 10, 100_000
CURVE_COPIES, CURVE_EPISODE_STEPS = 128, 200  # A point of the curve is one short episode in each copy.
FINAL_EVENTS = 250_000


def train(
    algorithm: Any, scenario: Any, steps: int, seed: int, env_keywords: dict[str, Any], settings: dict[str, Any]
) -> Scores:
    """The learning rate falls to 0. The reward is centered on the env's own cost rate, and not on the optimum's."""
    frames, policy = settings.pop("frames", 1), settings.pop("policy", "MlpPolicy")
    if frames > 1 or policy == "MlpLstmPolicy":
        env_keywords = env_keywords | {"knowledge": "deliveries"}

    def make_envs(copies: int, **keywords: Any) -> VecEnv:
        envs = SB3VecEnv(scenario, copies, observation="scaled", reference_rate=None, **env_keywords | keywords)
        normalised = VecNormalize(envs, norm_reward=False)
        return VecFrameStack(normalised, frames) if frames > 1 else normalised

    torch.distributions.Distribution.set_default_validate_args(False)  # Those checks only cost time.
    envs, first_rate = make_envs(settings.pop("copies")), settings.pop("learning_rate")
    settings = {"policy_kwargs": dict(POLICY), "seed": seed, "device": "cpu"} | settings
    model = algorithm(policy, envs, lambda share_left: first_rate * max(share_left, 0), **settings)
    # A reset draws a route's hidden state afresh, so a scenario with a memory is scored without episodes.
    has_memory = scenario.longest_memory > 0
    curve_envs = make_envs(CURVE_COPIES, max_episode_steps=-1 if has_memory else CURVE_EPISODE_STEPS)
    curve = GapCallback(
        curve_envs,
        every=max(steps // CURVE_POINTS, LEAST_STEPS_BETWEEN_POINTS),
        events=CURVE_COPIES * CURVE_EPISODE_STEPS,
    )
    model.learn(steps, curve)
    yield from curve.scores.items()
    yield model.num_timesteps, evaluate(model, curve_envs if has_memory else envs, events=FINAL_EVENTS)


def ppo(scenario: Any, steps: int, seed: int, algorithm: Any = PPO, **changes: Any) -> Scores:
    settings: dict[str, Any] = {"copies": 512, "n_steps": 16, "batch_size": 2048, "n_epochs": 2, "gae_lambda": 0.6}
    if steps < SHORT_BUDGET:
        settings = {"copies": 128, "n_steps": 8, "batch_size": 512, "n_epochs": 4, "gae_lambda": 0.3}
    settings |= {"learning_rate": 4e-3, "gamma": 0.98, "ent_coef": 0.04, "policy_kwargs": dict(PPO_POLICY)}
    return train(algorithm, scenario, steps, seed, {"actions": "spacing", "max_episode_steps": 200}, settings | changes)


def ppo_on_frames(scenario: Any, steps: int, seed: int, **changes: Any) -> Scores:
    """It sees its last few observations, each with the flags of the routes that delivered."""
    return ppo(scenario, steps, seed, **ON_MEMORY | {"frames": FRAMES} | changes)


def recurrent_ppo(scenario: Any, steps: int, seed: int, **changes: Any) -> Scores:
    """It sees the flags of the routes that delivered. This one needs `pip install sb3-contrib`."""
    from sb3_contrib import RecurrentPPO

    network = {"policy": "MlpLstmPolicy", "policy_kwargs": PPO_POLICY | {"lstm_hidden_size": 32, "net_arch": [64]}}
    return ppo(scenario, steps, seed, RecurrentPPO, **ON_MEMORY | network | changes)


def sac(scenario: Any, steps: int, seed: int, **changes: Any) -> Scores:
    settings: dict[str, Any] = {"copies": 512, "batch_size": 512, "buffer_size": 300_000, "learning_starts": 10_000}
    if steps < SHORT_BUDGET:
        settings = {"copies": 128, "batch_size": 256, "buffer_size": 50_000, "learning_starts": 2000}
    settings |= {"learning_rate": 3e-3, "gamma": 0.98, "tau": 0.2, "ent_coef": 0.008}
    return train(SAC, scenario, steps, seed, {"actions": "box", "max_episode_steps": 200}, settings | changes)


def dqn(scenario: Any, steps: int, seed: int, **changes: Any) -> Scores:
    settings: dict[str, Any]
    if steps < SHORT_BUDGET:
        settings = {"copies": 64, "buffer_size": 50_000, "learning_starts": 2000, "target_update_interval": 1000}
        buckets, episode_steps = 16, 1000
    else:
        settings = {"copies": 256, "buffer_size": 300_000, "learning_starts": 10_000, "target_update_interval": 10_000}
        buckets, episode_steps = 24, 200
    settings |= {"learning_rate": 3e-3, "gamma": 0.95, "batch_size": 256, "train_freq": 1}
    settings |= {"exploration_fraction": 0.1, "exploration_final_eps": 0.1}
    # Without the wait of 0, with which a greedy policy can stop the clock.
    waits = SB3VecEnv(scenario, wait_buckets=buckets).native.wait_buckets[1:].tolist()
    env_keywords = {"actions": "flat", "wait_buckets": waits, "max_episode_steps": episode_steps}
    return train(DQN, scenario, steps, seed, env_keywords, settings | changes)
