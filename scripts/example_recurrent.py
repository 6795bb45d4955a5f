"""sb3-contrib's RecurrentPPO under VecNormalize. `evaluate` carries its state, and freezes the normaliser."""

import torch
from example_common import arguments, report
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecNormalize

from aoi_env import SB3VecEnv

options = arguments(__doc__, steps=300_000)
torch.set_num_threads(1)
episode = 1000 if options.scenario == "Unknown" else 256
native = SB3VecEnv(options.scenario, 64, actions="spacing", observation="scaled", max_episode_steps=episode)
env = VecNormalize(native, norm_reward=False)
model = RecurrentPPO(
    "MlpLstmPolicy",
    env,
    learning_rate=lambda remaining: 3e-3 * remaining,
    n_steps=32,
    batch_size=512,
    n_epochs=4,
    gamma=0.95,
    gae_lambda=0.5,
    policy_kwargs={"lstm_hidden_size": 32, "net_arch": [64]},
    seed=options.seed,
    device="cpu",
)
model.learn(options.steps)
report("RecurrentPPO", options, model, env)
