"""The acting part of a stable-baselines3 model, as plain arrays."""

from typing import Any

import torch

from agents.sb3.ppo import SetPolicy
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines.trained.mlp import Header, TrainedPolicy


def export(model: Any, scenario: ScenarioOrFamily, header: Header) -> TrainedPolicy:
    policy = model.policy
    if header.algo == "ppo":
        parts = [policy.mlp_extractor.policy_net, policy.action_net]
    else:
        parts = [policy.actor.latent_pi, policy.actor.mu] if header.algo == "sac" else [policy.q_net.q_net]
    modules = [module for part in parts for module in part.modules()]
    tensors = [(layer.weight, layer.bias) for layer in modules if isinstance(layer, torch.nn.Linear)]
    actor = getattr(policy, "actor", policy)
    if hasattr(actor, "last_layer"):  # Our own classes fold their basis and skip connection into it.
        merged = actor.last_layer()
        tensors[-1] = merged[:, :-1], merged[:, -1]
    layers = [(weight.detach().cpu().numpy().T.copy(), bias.detach().cpu().numpy().copy()) for weight, bias in tensors]
    # With gSDE, SAC clips its mean action.
    limit = next((module.max_val for module in modules if isinstance(module, torch.nn.Hardtanh)), None)
    return TrainedPolicy(
        header.model_copy(
            update={"steps": model.num_timesteps, "output_limit": limit, "by_sets": isinstance(policy, SetPolicy)}
        ),
        scenario,
        layers,
    )
