"""SAC's policy for the "box" actions: the library's own in fewer tensor operations, and quicker to stagger."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN, Actor, SACPolicy
from torch import Tensor, nn

from agents.sb3.layers import OwnState


def squashed(mean: Tensor, log_std: Tensor) -> tuple[Tensor, Tensor]:
    """A draw from a normal law through tanh, and its log-probability."""
    noise = torch.randn_like(mean)
    actions = torch.addcmul(mean, log_std.exp(), noise).tanh()
    surprise = log_std + (1 + 1e-6 - actions.square()).log() + (noise.square() + math.log(2 * math.pi)) / 2
    return actions, -surprise.sum(1)


class BoxActor(Actor):
    lead_only = False  # While set, only the route with the largest number is used.

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.use_sde:
            raise ValueError('use_sde needs preset="waits"')
        # Without this start, about one run in three on two like routes has not found staggering in time.
        self.own = OwnState(self.action_space.shape[0] - 1, 1, reluctance=(2.0,))

    def get_action_dist_params(self, obs: Any) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        obs = obs.float()
        hidden, own = self.latent_pi(obs), nn.functional.pad(self.own(obs)[0].T, (1, 0))
        return self.mu(hidden) + own, self.log_std(hidden).clamp(LOG_STD_MIN, LOG_STD_MAX), {}  # type: ignore[operator]

    def forward(self, obs: Any, deterministic: bool = False) -> Tensor:
        return self.get_action_dist_params(obs)[0].tanh() if deterministic else self.action_log_prob(obs)[0]

    def action_log_prob(self, obs: Any) -> tuple[Tensor, Tensor]:
        actions, likelihood = squashed(*self.get_action_dist_params(obs)[:2])
        if self.lead_only:
            numbers = actions.detach()[:, 1:]
            joins = (numbers > 0) & (numbers < numbers.amax(1, keepdim=True))
            actions = actions * nn.functional.pad(1.0 - 2 * joins, (1, 0), value=1.0)
        return actions, likelihood

    def last_layer(self) -> Tensor:
        return self.own.added_to(self.mu, self.features_dim)


class StackedCritic(BaseModel):
    """All the Q perceptrons in one product for each layer."""

    def __init__(
        self,
        net_arch: list[int],
        features_dim: int,
        activation_fn: type[nn.Module],
        n_critics: int,
        share_features_extractor: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.activation, self._layers = activation_fn(), []
        for index, (inputs, outputs) in enumerate(pairwise([features_dim + self.action_space.shape[0], *net_arch, 1])):  # type: ignore[index]
            layer = [nn.Parameter((2 * torch.rand(n_critics, rows, outputs) - 1) / inputs**0.5) for rows in (1, inputs)]
            self.register_parameter(f"bias_{index}", layer[0])
            self.register_parameter(f"weight_{index}", layer[1])
            self._layers.append(layer)

    def first_layers(self) -> list[tuple[Tensor, Tensor]]:
        """Views of each one's weight and bias, shaped as in `nn.Linear`."""
        return [(weight.T, bias[0]) for bias, weight in zip(*self._layers[0], strict=True)]

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        signal = torch.cat([obs, actions], dim=1).expand(len(self._layers[0][0]), -1, -1)
        for index, (bias, weight) in enumerate(self._layers):
            if actions.requires_grad:  # The actor's step needs no slopes by these.
                bias, weight = bias.detach(), weight.detach()  # type: ignore[assignment]
            signal = torch.baddbmm(bias, self.activation(signal) if index else signal, weight)
        return signal.unbind()


class QuickSACPolicy(SACPolicy):
    """The library spends a sixth of its time on switching modes and on checking observations."""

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
    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        return BoxActor(**self._update_features_extractor(self.actor_kwargs, features_extractor)).to(self.device)

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        return StackedCritic(**self._update_features_extractor(self.critic_kwargs, features_extractor)).to(self.device)
