"""Stock skrl PPO, on the native vector env."""

from typing import Any

import gymnasium as gym
import torch
from example_common import arguments, report
from skrl.agents.torch.ppo import PPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.models.torch import CategoricalMixin, DeterministicMixin, Model
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from torch import nn

options = arguments(__doc__, steps=400_000)
torch.set_num_threads(1)
set_seed(options.seed)
native = gym.make_vec(options.env_id, 64, actions="flat", observation="scaled")
env = wrap_env(native, "gymnasium", verbose=False)
common = {"observation_space": env.observation_space, "action_space": env.action_space, "device": env.device}


class MLP(Model):
    def __init__(self, outputs: int) -> None:
        Model.__init__(self, **common)
        hidden = nn.Linear(self.num_observations, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
        self.layers = nn.Sequential(*hidden, nn.Linear(64, outputs))

    def compute(self, inputs: dict[str, Any], role: str = "") -> tuple[torch.Tensor, dict[str, Any]]:
        return self.layers(inputs["observations"]), {}


class Actor(CategoricalMixin, MLP):
    def __init__(self) -> None:
        MLP.__init__(self, int(env.action_space.n))
        CategoricalMixin.__init__(self)


class Critic(DeterministicMixin, MLP):
    def __init__(self) -> None:
        MLP.__init__(self, 1)
        DeterministicMixin.__init__(self)


actor = Actor()
settings = {"rollouts": 64, "learning_epochs": 5, "mini_batches": 8, "discount_factor": 0.95, "gae_lambda": 0.5}
agent = PPO(
    models={"policy": actor, "value": Critic()},
    memory=RandomMemory(memory_size=64, num_envs=64, device=env.device),
    cfg=settings | {"experiment": {"write_interval": 0, "checkpoint_interval": 0}},
    **common,
)
trainer = {"timesteps": options.steps // 64, "headless": True, "disable_progressbar": True}
SequentialTrainer(env=env, agents=agent, cfg=trainer).train()


def greedy(seen: Any) -> Any:
    return actor.layers(torch.as_tensor(seen, device=env.device)).argmax(dim=1).cpu().numpy()


report("skrl", options, greedy, native)  # The Gymnasium env, not skrl's wrapper around it.
