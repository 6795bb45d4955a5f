"""Stock RLlib PPO, with the env in a Ray worker."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from example_common import arguments, report

from agents.local_ray import local_ray

options = arguments(__doc__, steps=200_000)
torch.set_num_threads(1)


def greedy(observations: Any) -> Any:
    module: Any = algorithm.get_module()
    logits = module.forward_inference({"obs": torch.as_tensor(observations)})["action_dist_inputs"]
    return np.column_stack([part.argmax(dim=1) for part in logits.split(module.action_space.nvec.tolist(), dim=1)])


with local_ray(num_cpus=2):  # On a cluster of your own, use ray.init.
    from ray.rllib.algorithms.ppo import PPOConfig

    algorithm = (
        PPOConfig()
        .environment(options.env_id)
        .env_runners(num_env_runners=1, num_envs_per_env_runner=16)
        .training(lr=1e-3, gamma=0.95, lambda_=0.8, train_batch_size_per_learner=4000, minibatch_size=500, num_epochs=6)
        .rl_module(model_config={"fcnet_hiddens": [64, 64], "vf_share_layers": False})
        .debugging(seed=options.seed)
        .build_algo()
    )
    for _ in range(max(options.steps // 4000, 1)):
        algorithm.train()
    report("RLlib", options, greedy, gym.make_vec(options.env_id, 64))
    algorithm.stop()
