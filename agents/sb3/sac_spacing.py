"""SAC's actor and critic for the "spacing-box" actions."""

from typing import Any

import torch
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, create_mlp
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN, Actor
from torch import Tensor, nn
from torch.nn import functional

from agents.sb3.layers import OwnState, bumps, by_columns
from agents.sb3.sac_box import QuickSACPolicy, squashed
from aoi_env.spaces.actions import SpacingBoxActions

_BUMPS = 16
_ADVANTAGE = 0.3  # Good actions differ by less than the jitter that Adam gives to an output of unit size.
_WILD = 0.2  # Over the routes: the chance that a number is drawn uniformly, so that the critic sees all actions.


class SpacingActor(Actor):
    lead_only = False  # While set, no route joins.

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.use_sde:
            raise ValueError('use_sde needs actions="box"')
        self._routes = self.action_space.shape[0] // 3
        self.own = OwnState(self._routes, 3, reluctance=(2.0, 2.0))

    def _allowed(self, actions: Tensor) -> Tensor:
        return functional.pad(actions[:, : -self._routes], (0, self._routes), value=-1.0) if self.lead_only else actions

    def get_action_dist_params(self, obs: Any) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        obs = obs.float()
        hidden = self.latent_pi(self.features_extractor(obs))
        log_std = self.log_std(hidden).clamp(LOG_STD_MIN, LOG_STD_MAX)  # type: ignore[operator]
        return self.mu(hidden) + self.own(obs).flatten(0, 1).T, log_std, {}

    def forward(self, obs: Any, deterministic: bool = False) -> Tensor:
        if deterministic:
            return self.get_action_dist_params(obs)[0].tanh()
        actions = self.action_log_prob(obs)[0]
        is_wild = torch.rand_like(actions) < _WILD / max(self._routes, 2)
        return self._allowed(torch.where(is_wild, 2 * torch.rand_like(actions) - 1, actions))

    def action_log_prob(self, obs: Any) -> tuple[Tensor, Tensor]:
        """The log-probability is that of an average route's three numbers, so one `ent_coef` suits any count."""
        actions, likelihood = squashed(*self.get_action_dist_params(obs)[:2])
        return self._allowed(actions), likelihood / self._routes

    def last_layer(self) -> Tensor:
        return self.own.added_to(self.mu, self.features_dim)


class RouteCritic(BaseModel):
    """Q is a smooth curve over the lead route's spacing, plus a term for each route that joins.

    So it has no step to learn where one bid overtakes another. Nor has it a slope there, so the actor gets that of a
    soft choice of routes, in which every route's spacing counts a little.
    """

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
        self._routes = self.action_space.shape[0] // 3  # type: ignore[index]
        self._sizes = [1, _BUMPS, (_BUMPS + 2) * self._routes]
        self.own = OwnState(self._routes, _BUMPS + 2)
        layers = (create_mlp(features_dim, sum(self._sizes), net_arch, activation_fn) for _ in range(n_critics))
        self.q_networks: Any = nn.ModuleList(nn.Sequential(*each) for each in layers)

    def _terms(self, layers: Any, obs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state's value, the heights of each lead's curve, and the worth of joining."""
        *hidden, last = layers
        signal = self.features_extractor(obs)  # type: ignore[misc]
        for layer in hidden:
            signal = layer(signal)
        value, shared, by_route = by_columns(last, signal).split(self._sizes)
        own, level, joining = (by_route.view(-1, self._routes, len(obs)) + self.own(obs)).split([_BUMPS, 1, 1])
        return value.squeeze(0), shared[:, None] + own + level, joining.squeeze(0)

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        spacings, bids, joins = actions.T.contiguous().chunk(3)
        is_lead = torch.zeros_like(bids).scatter_(0, bids.max(0, keepdim=True)[1], 1.0)
        has_joined, weights = joins > SpacingBoxActions.JOINS_ABOVE, bumps(spacings, _BUMPS)
        found = []
        for layers in self.q_networks:
            with torch.set_grad_enabled(torch.is_grad_enabled() and not actions.requires_grad):
                value, heights, joining = self._terms(layers, obs)
            leading, joining = (heights * weights).sum(0), joining * (1 - is_lead)
            advantage = (leading * is_lead + joining * has_joined).sum(0)
            if actions.requires_grad:
                soft = (3 * bids).softmax(0)
                shares = 0.3 / self._routes + 0.7 * soft.detach()
                slope = (soft * leading.detach() + shares * leading + joining * joins / 2).sum(0)
                advantage = advantage.detach() + slope - slope.detach()
            found.append((value + _ADVANTAGE * advantage)[:, None])
        return tuple(found)


class SpacingSACPolicy(QuickSACPolicy):
    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        return SpacingActor(**self._update_features_extractor(self.actor_kwargs, features_extractor)).to(self.device)

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        return RouteCritic(**self._update_features_extractor(self.critic_kwargs, features_extractor)).to(self.device)
