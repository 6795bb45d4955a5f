"""PPO's policy for the "spacing" actions."""

import math
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.nn import functional

from agents.heads import OwnState, bumps, by_columns

_BUMPS = 12
_NEVER = 30.0  # In log-odds.


class _Value(nn.Linear):
    """Good actions differ by less than the jitter that Adam gives to an output of unit size, so this one is smaller."""

    def forward(self, input: Tensor) -> Tensor:
        return 0.2 * super().forward(input)


def _draw(log_chances: Tensor, deterministic: bool) -> Tensor:
    if deterministic:
        return log_chances.argmax(0, keepdim=True)
    return (log_chances[:-1].exp().cumsum(0) <= torch.rand_like(log_chances[0])).sum(0, keepdim=True)


def _likelihood(spacings: Tensor, leads: Tensor, odds: Tensor, chosen: Tensor) -> Tensor:
    joins = (odds * chosen[2:] - functional.softplus(odds)).sum(0)
    return (spacings.gather(0, chosen[:1]) + leads.gather(0, chosen[1:2]))[0] + joins


class SpacingPolicy(ActorCriticPolicy):
    """It draws the lead route, then a spacing to suit it, and the routes that join.

    The spacing's logits are a smooth curve, so that neighbouring buckets share what they learn.
    """

    lead_only = False  # While set, no route joins.
    curve: Tensor

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        buckets, self._routes = map(int, self.action_space.nvec[:2])  # type: ignore[attr-defined]
        self.register_buffer("curve", bumps(torch.linspace(-1, 1, buckets), _BUMPS).T.contiguous())
        self._sizes = [_BUMPS, (_BUMPS + 2) * self._routes]
        self.own = OwnState(self._routes, _BUMPS + 2, reluctance=(6.0, 3.0))
        self.action_net = nn.Linear(self.mlp_extractor.latent_dim_pi, sum(self._sizes))
        self.value_net = _Value(self.mlp_extractor.latent_dim_vf, 1)
        self.init_weights(self.action_net, 0.01)
        self.init_weights(self.value_net)
        nn.init.constant_(self.action_net.bias[-self._routes :], -math.log(self._routes))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _heads(self, observations: Tensor, lead: Tensor | None, deterministic: bool = False) -> tuple[Tensor, ...]:
        """The values, the lead routes, the log-probabilities of spacings and leads, and the log-odds of joining."""
        observations = observations.float()
        hidden, judged = self.mlp_extractor(self.features_extractor(observations))
        shared, by_route = by_columns(self.action_net, hidden).split(self._sizes)
        own, leads, odds = (by_route.view(-1, self._routes, len(hidden)) + self.own(observations)).split([_BUMPS, 1, 1])
        leads = leads.squeeze(0).log_softmax(0)
        lead = _draw(leads, deterministic) if lead is None else lead
        is_lead = torch.zeros_like(leads).scatter_(0, lead, 1.0)
        spacings = (self.curve @ (shared + (own * is_lead).sum(1))).log_softmax(0)
        odds = odds.squeeze(0) - _NEVER * (1.0 if self.lead_only else is_lead)
        return self.value_net(judged), lead, spacings, leads, odds

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        values, lead, spacings, leads, odds = self._heads(obs, None, deterministic)
        joins = odds > 0 if deterministic else torch.rand_like(odds) + 1e-9 < odds.sigmoid()
        chosen = torch.vstack([_draw(spacings, deterministic), lead, joins])
        return chosen.T, values, _likelihood(spacings, leads, odds, chosen)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chosen = actions.T.long().contiguous()
        values, _, spacings, leads, odds = self._heads(obs, chosen[1:2])
        # The joins count as one choice in all, or their entropy would fill many routes with copies.
        joins = (functional.softplus(odds) - odds * odds.sigmoid()).sum(0) / max(self._routes - 1, 1)
        entropy = joins - (spacings.exp() * spacings).sum(0) - (leads.exp() * leads).sum(0)
        return values, _likelihood(spacings, leads, odds, chosen), entropy

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation, deterministic)[0]

    def get_distribution(self, obs: Any) -> Any:
        raise NotImplementedError("the spacing depends on the lead route; use evaluate_actions for likelihoods")

    def last_layer(self) -> Tensor:
        """As `OwnState.added_to`. Rows: each lead's spacing logits, the leads' logits, the log-odds of joining."""
        shared, by_route = self.own.added_to(self.action_net, self.features_dim).split(self._sizes)
        own, rest = by_route.view(_BUMPS + 2, self._routes, -1).split(_BUMPS)
        return torch.vstack([*(self.curve @ (shared + each) for each in own.unbind(1)), *rest])
