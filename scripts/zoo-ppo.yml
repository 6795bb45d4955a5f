# PPO hyperparameters for rl-zoo3. docs/frameworks.md has the commands.
default:
  policy: MlpPolicy
  env_kwargs: {observation: scaled, actions: spacing}
  normalize: true
  n_envs: 16
  n_timesteps: 400000
  n_steps: 256
  batch_size: 512
  n_epochs: 5
  gamma: 0.95
  gae_lambda: 0.5
  ent_coef: 0.02
  learning_rate: lin_0.002
