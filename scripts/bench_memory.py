"""How much of the worth of memory do stock learners recover? Each is trained once, and scored in its own env.

All are stable-baselines3's PPO or sb3-contrib's RecurrentPPO, with the same settings, and differ in what they see.
"""

import argparse
import time
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack

from agents.vec_env import SB3VecEnv
from baselines import evaluate

KNOWLEDGE = {"state": "state", "stacked": "deliveries", "recurrent": "deliveries", "belief": "belief"}
FRAMES = 8


def make_env(scenario: str, learner: str, **keywords: Any) -> Any:
    env = SB3VecEnv(scenario, 128, actions="spacing", observation="scaled", knowledge=KNOWLEDGE[learner], **keywords)
    return VecFrameStack(env, FRAMES) if learner == "stacked" else env


def train(scenario: str, learner: str, steps: int, seed: int) -> Any:
    env = make_env(scenario, learner)
    settings: dict[str, Any] = {
        "learning_rate": lambda remaining: 3e-3 * remaining,
        "n_steps": 32,
        "batch_size": 1024,
        "n_epochs": 3,
        "gamma": 0.995,
        "gae_lambda": 0.7,
        "ent_coef": 0.01,
        "seed": seed,
        "device": "cpu",
    }
    if learner == "recurrent":
        from sb3_contrib import RecurrentPPO

        network = {"lstm_hidden_size": 32, "net_arch": [64]}
        return RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=network, **settings).learn(steps)
    return PPO("MlpPolicy", env, **settings).learn(steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", default=["Fading", "Handover"])
    parser.add_argument("--learners", nargs="+", choices=KNOWLEDGE, default=list(KNOWLEDGE))
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Scenario | Learner | Cost | Gap | Seconds of training |\n" + "|---" * 5 + "|")
    for scenario in options.scenarios:
        for learner in options.learners:
            started = time.perf_counter()
            model = train(scenario, learner, options.steps, options.seed)
            env = make_env(scenario, learner, max_episode_steps=-1)  # Resets would cut the spells short.
            seconds, score = time.perf_counter() - started, evaluate(model, env, events=400_000)
            gap = f"{score.gap:.1%} ± {score.gap_ci95:.1%}"
            print(f"| {scenario} | {learner} | {score.cost:.3f} | {gap} | {seconds:.0f} |", flush=True)
