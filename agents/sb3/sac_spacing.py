"""SAC's actor and critic for the "spacing-box" actions.

An action has three blocks, each with a number for every route: its spacing, its bid to lead, and whether it joins.
"""

from typing import Any

import torch
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn
from torch.nn import functional

from agents.sb3.building_blocks import RouteSkipConnection, linear_batch_last, radial_basis
from agents.sb3.sac_box import QuickSACPolicy, SkipActor
from aoi_env.spaces.actions import SpacingBoxActions

_BASIS_SIZE = 16  # The radial basis functions of a Q curve over the spacing.
_ADVANTAGE_SCALE = 0.3  # Good actions differ by less than the jitter that Adam gives to an output of unit size.
# Divided by the routes, the chance that a number of an action is drawn uniformly, so that the critic sees all actions.
_EXPLORATION = 0.2
_RELUCTANCE = 2.0  # Against bidding for a route that has just been sent on, and against joining on it.
_BID_SHARPNESS = 3  # In the soft choice of a lead, the highest possible bid has 400 times the weight of the lowest.
_EVEN_SHARE = 0.3  # Of the gradient for the spacings, spread evenly, so that a route that never leads still learns one.


class SpacingActor(SkipActor):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.use_sde:
            raise ValueError('use_sde needs actions="box"')
        self._routes = self.action_space.shape[0] // 3
        self.own = RouteSkipConnection(self._routes, 3, (_RELUCTANCE, _RELUCTANCE))

    def _allowed(self, actions: Tensor) -> Tensor:
        return functional.pad(actions[:, : -self._routes], (0, self._routes), value=-1.0) if self.lead_only else actions

    def forward(self, obs: Any, deterministic: bool = False) -> Tensor:
        actions = super().forward(obs, deterministic)
        if deterministic:
            return actions
        is_random = torch.rand_like(actions) < _EXPLORATION / max(self._routes, 2)
        return self._allowed(torch.where(is_random, 2 * torch.rand_like(actions) - 1, actions))

    def action_log_prob(self, obs: Any) -> tuple[Tensor, Tensor]:
        """The log-probability is that of an average route's three numbers, so one `ent_coef` suits any count."""
        actions, log_prob = super().action_log_prob(obs)
        return self._allowed(actions), log_prob / self._routes


class RouteCritic(BaseModel):
    """Q is a smooth curve over the lead route's spacing, plus a term for each route that joins.

    So it need not learn the jump where one bid overtakes another. But the choice of routes then has no gradient, so
    the actor gets that of a softmax over the bids: a straight-through estimator.
    """

    def __init__(self, net_arch: list[int], features_dim: int, activation_fn: Any, n_critics: int, **rest: Any) -> None:
        super().__init__(**rest)
        self._routes = self.action_space.shape[0] // 3  # type: ignore[index]
        self._sizes = [1, _BASIS_SIZE, (_BASIS_SIZE + 2) * self._routes]
        self.own = RouteSkipConnection(self._routes, _BASIS_SIZE + 2)
        mlps = (create_mlp(features_dim, sum(self._sizes), net_arch, activation_fn) for _ in range(n_critics))
        self.q_networks: Any = nn.ModuleList(nn.Sequential(*layers) for layers in mlps)

    def _terms(self, layers: Any, features: Tensor, skip: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state's value, the basis weights of each lead's curve, and each route's advantage of joining."""
        *hidden, last = layers
        for layer in hidden:
            features = layer(features)
        value, shared, by_route = linear_batch_last(last, features).split(self._sizes)
        by_lead, level, joining = (by_route.view_as(skip) + skip).split([_BASIS_SIZE, 1, 1])
        return value.squeeze(0), shared[:, None] + by_lead + level, joining.squeeze(0)

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        spacings, bids, joins = actions.T.contiguous().chunk(3)
        is_lead = torch.zeros_like(bids).scatter_(0, bids.max(0, keepdim=True)[1], 1.0)
        has_joined, basis = joins > SpacingBoxActions.JOINS_ABOVE, radial_basis(spacings, _BASIS_SIZE)
        is_for_actor = actions.requires_grad
        with torch.set_grad_enabled(torch.is_grad_enabled() and not is_for_actor):
            features, skip = self.features_extractor(obs), self.own(obs)  # type: ignore[misc]
            critics = [self._terms(layers, features, skip) for layers in self.q_networks]
        q_values = []
        for value, weights, joining in critics:
            leading, joining = (weights * basis).sum(0), joining * (1 - is_lead)
            advantage = (leading * is_lead + joining * has_joined).sum(0)
            if is_for_actor:
                soft_lead = (_BID_SHARPNESS * bids).softmax(0)
                shares = _EVEN_SHARE / self._routes + (1 - _EVEN_SHARE) * soft_lead.detach()
                surrogate = (soft_lead * leading.detach() + shares * leading + joining * joins / 2).sum(0)
                advantage = advantage.detach() + surrogate - surrogate.detach()
            q_values.append((value + _ADVANTAGE_SCALE * advantage)[:, None])
        return tuple(q_values)


class SpacingSACPolicy(QuickSACPolicy):
    actor_class, critic_class = SpacingActor, RouteCritic

    def __init__(self, *args: Any, reluctance: float = _RELUCTANCE, first_spacing: float = 0.0, **kwargs: Any) -> None:
        """The actor starts with this `reluctance` to preempt a young packet, and its spacings at tanh(`first_spacing`).

        It only climbs its critic's slope, so from long spacings it may never find that quick resends pay.
        """
        super().__init__(*args, **kwargs)
        actor: Any = self.actor
        with torch.no_grad():
            actor.own.weight *= reluctance / _RELUCTANCE
            actor.mu.bias.chunk(3)[0].add_(first_spacing)
