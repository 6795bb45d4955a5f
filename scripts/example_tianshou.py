"""Stock Tianshou PPO."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from example_common import arguments, report
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.discrete import DiscreteActor, DiscreteCritic


def make() -> Any:
    return gym.make(options.env_id, actions="flat")


def body() -> Net:
    return Net(state_shape=env.observation_space.shape, hidden_sizes=[64, 64])


options = arguments(__doc__, steps=400_000)
torch.set_num_threads(1)
torch.manual_seed(options.seed)
np.random.seed(options.seed)
env, envs = make(), DummyVectorEnv([make] * 32)
envs.seed(options.seed)

actor = DiscreteActor(preprocess_net=body(), action_shape=int(env.action_space.n), softmax_output=False)
algorithm = PPO(
    policy=DiscreteActorPolicy(actor=actor, action_space=env.action_space),
    critic=DiscreteCritic(preprocess_net=body()),
    optim=AdamOptimizerFactory(lr=1e-3),
    gamma=0.95,
    gae_lambda=0.8,
)
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(algorithm, envs, VectorReplayBuffer(4096, len(envs))),
        max_epochs=1,
        epoch_num_steps=options.steps,
        collection_step_num_env_steps=4096,
        update_step_num_repetitions=5,
        batch_size=512,
        show_progress=False,
        verbose=False,
    )
)

report("Tianshou", options, lambda seen: actor(seen)[0].argmax(dim=1).numpy(), gym.vector.SyncVectorEnv([make] * 32))
