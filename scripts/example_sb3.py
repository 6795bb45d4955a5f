"""Stock stable-baselines3 PPO, on the env as it comes."""

import torch
from example_common import arguments, report
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

options = arguments(__doc__, steps=200_000)
torch.set_num_threads(1)
model = PPO("MlpPolicy", make_vec_env(options.env_id, n_envs=8), n_steps=256, seed=options.seed, device="cpu")
model.learn(options.steps)
report("stable-baselines3", options, model, model.get_env())
