"""Stock TorchRL PPO, on the native vector env."""

import gymnasium as gym
import torch
from example_common import arguments, report
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

options = arguments(__doc__, steps=400_000)
torch.set_num_threads(1)
torch.manual_seed(options.seed)
native = gym.make_vec(options.env_id, 64, actions="flat", autoreset_mode="SameStep")
env = GymWrapper(native, categorical_action_encoding=True)
env.set_seed(options.seed)

inputs = env.observation_spec["observation"].shape[-1]
network = MLP(inputs, int(env.action_spec.space.n), num_cells=[64, 64])
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["logits"]),
    in_keys=["logits"],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]))
advantage = GAE(gamma=0.95, lmbda=0.8, value_network=critic, average_gae=True)
loss = ClipPPOLoss(actor, critic)
optimizer = torch.optim.Adam(loss.parameters(), 1e-3)

frames = max(options.steps // 4096, 1) * 4096
for batch in Collector(env, actor, frames_per_batch=4096, total_frames=frames, auto_register_policy_transforms=False):
    with torch.no_grad():
        samples = advantage(batch).reshape(-1)
    for _ in range(5):
        for rows in torch.randperm(len(samples)).split(512):
            losses = loss(samples[rows])
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"]).backward()
            optimizer.step()

report("TorchRL", options, lambda seen: network(torch.as_tensor(seen)).argmax(dim=1).numpy(), native)
