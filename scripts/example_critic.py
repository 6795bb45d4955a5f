"""Stock PPO's critic against the true values of its own policy. It draws the picture of docs/values.md."""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from aoi_env import Converter, true_values

torch.set_num_threads(1)
envs = make_vec_env("aoi_env:AoI-S3-v0", n_envs=8, seed=0)
model = PPO("MlpPolicy", envs, n_steps=256, seed=0, device="cpu").learn(50_000)

visited = model.rollout_buffer.observations.reshape(-1, 5)
observations = np.random.default_rng(0).permutation(visited)[:150]
truth = true_values(model, envs, observations, gamma=model.gamma, deterministic=False, rollouts=64)
critic = model.policy.predict_values(torch.as_tensor(observations)).detach().numpy().ravel()
errors = critic - truth.value
print(f"mean error {errors.mean():.2f}, spread {errors.std():.2f}; the values' own spread {truth.value.std():.2f}")
print(f"median ci95 {np.median(truth.ci95):.2f}")

figure = Figure(figsize=(9, 3.6), layout="constrained")
against, by_age = figure.subplots(1, 2)
against.errorbar(truth.value, critic, xerr=truth.ci95, fmt=".", color="#E69F00", elinewidth=0.5)
against.axline((truth.value[0],) * 2, slope=1, color="black", linewidth=0.8, label="a perfect critic")
against.set(xlabel="true value, with its 95% interval", ylabel="the critic's value")
age = Converter(envs).to_states(observations).age
by_age.errorbar(age, truth.value, truth.ci95, fmt=".", color="#0072B2", elinewidth=0.5, label="the truth")
by_age.plot(age, critic, ".", color="#E69F00", label="the critic")
by_age.set(xlabel="age Δ", ylabel="value")
for axes in (against, by_age):
    axes.legend(frameon=False)
figure.suptitle("Stock PPO on S3 after 50,000 steps, with γ = 0.99")
figure.savefig(sys.argv[1] if sys.argv[1:] else "critic.png", dpi=100)
