"""SAC's policy for the "box" actions: the library's own in fewer tensor operations, with a better start.

An action is the wait, and then an activation number for each route, which is used if that number is above 0.
The policy for "spacing-box" actions builds on the same base classes.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN, Actor, SACPolicy
from torch import Tensor, nn

from agents.sb3.building_blocks import RouteSkipConnection, with_skip

# Against preempting a young packet. Without it, about one run in three on two like routes does not learn to stagger.
_RELUCTANCE = (2.0,)
_EPSILON = 1e-6  # The library's own, which keeps the log-probability finite where tanh saturates.


class SkipActor(Actor):
    """A squashed Gaussian, as in the library. A skip connection from each route's state adds to its last means."""

    lead_only = False  # While set, a send uses one route.
    own: RouteSkipConnection

    def get_action_dist_params(self, obs: Any) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        obs = obs.float()
        hidden = self.latent_pi(self.features_extractor(obs))
        means, skip = self.mu(hidden), self.own(obs).flatten(0, 1).T
        means = means + nn.functional.pad(skip, (means.shape[1] - skip.shape[1], 0))
        return means, self.log_std(hidden).clamp(LOG_STD_MIN, LOG_STD_MAX), {}  # type: ignore[operator]

    def forward(self, obs: Any, deterministic: bool = False) -> Tensor:
        return self.get_action_dist_params(obs)[0].tanh() if deterministic else self.action_log_prob(obs)[0]

    def action_log_prob(self, obs: Any) -> tuple[Tensor, Tensor]:
        means, log_std, _ = self.get_action_dist_params(obs)
        noise = torch.randn_like(means)
        actions = torch.addcmul(means, log_std.exp(), noise).tanh()
        log_slope = log_std + (1 + _EPSILON - actions.square()).log()  # Of an action by its noise.
        return actions, -(log_slope + (noise.square() + math.log(2 * math.pi)) / 2).sum(1)

    def last_layer(self) -> Tensor:
        return with_skip(self.mu, self.own.as_matrix(self.features_dim))


class BoxActor(SkipActor):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.own = RouteSkipConnection(self.action_space.shape[0] - 1, 1, _RELUCTANCE)

    def action_log_prob(self, obs: Any) -> tuple[Tensor, Tensor]:
        actions, log_prob = super().action_log_prob(obs)
        if self.lead_only:  # Only the route with the largest activation number is used.
            activations = actions.detach()[:, 1:]
            joins = (activations > 0) & (activations < activations.amax(1, keepdim=True))
            actions = torch.where(nn.functional.pad(joins, (1, 0)), -actions, actions)
        return actions, log_prob


class StackedCritic(BaseModel):
    """All the Q networks in one batched product for each layer."""

    def __init__(self, net_arch: list[int], features_dim: int, activation_fn: Any, n_critics: int, **rest: Any) -> None:
        super().__init__(**rest)
        self.activation, self._count = activation_fn(), n_critics
        self._layers: list[tuple[Tensor, Tensor]] = []
        widths = [features_dim + self.action_space.shape[0], *net_arch, 1]  # type: ignore[index]
        for index, (inputs, outputs) in enumerate(pairwise(widths)):
            # They start as in `nn.Linear`.
            bias = nn.Parameter((2 * torch.rand(n_critics, 1, outputs) - 1) / inputs**0.5)
            weight = nn.Parameter((2 * torch.rand(n_critics, inputs, outputs) - 1) / inputs**0.5)
            self.register_parameter(f"bias_{index}", bias)
            self.register_parameter(f"weight_{index}", weight)
            self._layers.append((bias, weight))

    def first_layers(self) -> list[tuple[Tensor, Tensor]]:
        """Views of each one's weight and bias, shaped as in `nn.Linear`."""
        return [(weight.T, bias[0]) for bias, weight in zip(*self._layers[0], strict=True)]

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        signal = torch.cat([obs, actions], dim=1).expand(self._count, -1, -1)
        for index, (bias, weight) in enumerate(self._layers):
            if actions.requires_grad:  # The actor's update needs no gradients of the critic's weights.
                bias, weight = bias.detach(), weight.detach()
            signal = torch.baddbmm(bias, self.activation(signal) if index else signal, weight)
        return signal.unbind()


class QuickSACPolicy(SACPolicy):
    """The library spends a sixth of its time on switching modes and on checking observations."""

    actor_class: type[SkipActor]
    critic_class: type[BaseModel]

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        return self.actor_class(**self._update_features_extractor(self.actor_kwargs, features_extractor))

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        keywords = self._update_features_extractor(self.critic_kwargs, features_extractor)
        del keywords["share_features_extractor"]  # Ours has no weights to share.
        return self.critic_class(**keywords)

    def set_training_mode(self, mode: bool) -> None:
        self.training = mode  # No layer here acts otherwise in training.

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> Any:
        if np.shape(observation)[1:] != self.observation_space.shape:
            return super().predict(observation, state, episode_start, deterministic)
        with torch.no_grad():
            return self.actor(torch.as_tensor(observation, device=self.device), deterministic).cpu().numpy(), state


class BoxSACPolicy(QuickSACPolicy):
    actor_class, critic_class = BoxActor, StackedCritic
