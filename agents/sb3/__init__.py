"""What extends stable-baselines3: policy classes, a replay buffer, the training env, checkpoints and logs."""
