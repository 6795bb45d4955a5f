"""The acting part of a stable-baselines3 model, as the policy that a run stores."""

from typing import Any

import torch

from agents.sb3.ppo import SetPolicy
from agents.settings import RunSettings
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines.trained.backoff import backoff_period, first_onset
from baselines.trained.mlp import Header, TrainedPolicy


def export(model: Any, scenario: ScenarioOrFamily, settings: RunSettings, command: str) -> TrainedPolicy:
    policy, env = model.policy, model.env.native
    if settings.algo == "ppo":
        parts = [policy.mlp_extractor.policy_net, policy.action_net]
    else:
        parts = [policy.actor.latent_pi, policy.actor.mu] if settings.algo == "sac" else [policy.q_net.q_net]
    modules = [module for part in parts for module in part.modules()]
    tensors = [(layer.weight, layer.bias) for layer in modules if isinstance(layer, torch.nn.Linear)]
    actor = getattr(policy, "actor", policy)
    if hasattr(actor, "last_layer"):  # Our own classes fold their basis and skip connection into it.
        merged = actor.last_layer()
        tensors[-1] = merged[:, :-1], merged[:, -1]
    layers = [(weight.detach().cpu().numpy().T.copy(), bias.detach().cpu().numpy().copy()) for weight, bias in tensors]
    header = Header(
        scenario=scenario.to_dict(),
        actions=env.task.action_mode,
        wait_buckets=env.wait_buckets.tolist(),
        time_scale=env.time_scale,
        activation=policy.activation_fn.__name__,
        # With gSDE, SAC clips its mean action.
        output_limit=next((module.max_val for module in modules if isinstance(module, torch.nn.Hardtanh)), None),
        least_wait=next(wait for wait in env.wait_buckets.tolist() if wait > 0),
        backoff_period=backoff_period(scenario),
        backoff_onset=first_onset(scenario),
        by_sets=isinstance(policy, SetPolicy),
        knowledge=settings.knowledge,
        algo=settings.algo,
        steps=model.num_timesteps,
        command=command,
    )
    return TrainedPolicy(header, scenario, layers)
