"""sbx's SAC, which computes in JAX and takes the Gymnasium env as it is."""

from example_common import arguments, report
from sbx import SAC
from stable_baselines3.common.env_util import make_vec_env

options = arguments(__doc__, steps=120_000)
env = make_vec_env(options.env_id, n_envs=16, env_kwargs={"actions": "box", "observation": "scaled"})
model = SAC(
    "MlpPolicy",
    env,
    learning_rate=1e-3,
    learning_starts=5000,
    gamma=0.95,
    tau=0.02,
    ent_coef=0.01,
    policy_kwargs={"net_arch": [64, 64]},
    seed=options.seed,
)
model.learn(options.steps)
report("sbx", options, model, env)
