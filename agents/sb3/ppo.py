"""PPO's policies for the "spacing" actions. Each draws the routes first, and then a spacing to suit them.

The spacing's logits are a smooth curve, so that neighbouring buckets share what they learn.
"""

import math
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.nn import functional

from agents.sb3.layers import OwnState, bumps, by_columns, ranked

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


def _entropy(log_chances: Tensor) -> Tensor:
    return -(log_chances.exp() * log_chances).sum(0)


class _Spacings(ActorCriticPolicy):
    """The last layer gives a curve that all options share. Then, for each option: its own curve, and its logit."""

    lead_only = False  # While set, a send uses one route.
    curve: Tensor

    def _build_heads(self, routes: int) -> None:
        raise NotImplementedError

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        buckets, routes = map(int, self.action_space.nvec[:2])  # type: ignore[attr-defined]
        self.register_buffer("curve", bumps(torch.linspace(-1, 1, buckets), _BUMPS).T.contiguous())
        self._build_heads(routes)
        self.value_net = _Value(self.mlp_extractor.latent_dim_vf, 1)
        self.init_weights(self.value_net)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _add_last_layer(self, options: int, further: int) -> None:
        self._options: int = options
        self.action_net = nn.Linear(self.mlp_extractor.latent_dim_pi, _BUMPS + (_BUMPS + 1 + further) * options)
        self.init_weights(self.action_net, 0.01)

    def _split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        shared, own = outputs.split([_BUMPS, len(outputs) - _BUMPS])
        return shared, own.view(-1, self._options, own.shape[1])

    def _outputs(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, the shared curve, and the rest as [term, option, batch]."""
        hidden, judged = self.mlp_extractor(self.features_extractor(observations.float()))
        return self.value_net(judged), *self._split(by_columns(self.action_net, hidden))

    def _spacings(self, shared: Tensor, own: Tensor, option: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probabilities of the spacings under the chosen options, and those options as one-hot columns."""
        is_chosen = own.new_zeros(own.shape[1:]).scatter_(0, option, 1.0)
        return (self.curve @ (shared + (own * is_chosen).sum(1))).log_softmax(0), is_chosen

    def _act(self, obs: Tensor, deterministic: bool) -> tuple[Tensor, Tensor, Tensor]:
        raise NotImplementedError

    def _rate(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        raise NotImplementedError

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """With knowledge, the perceptron works on ranked routes."""
        routes = int(self.action_space.nvec[1])  # type: ignore[attr-defined]
        if obs.shape[1] == 1 + 2 * routes:
            return self._act(obs, deterministic)
        obs, order = ranked(obs, routes)
        chosen, values, likelihood = self._act(obs, deterministic)
        bits = torch.empty_like(order).scatter_(1, order, chosen[:, 2:])
        return torch.column_stack([chosen[:, 0], order.gather(1, chosen[:, 1:2]), bits]), values, likelihood

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        routes, actions = actions.shape[1] - 2, actions.long()
        if obs.shape[1] == 1 + 2 * routes:
            return self._rate(obs, actions)
        obs, order = ranked(obs, routes)
        lead = (order == actions[:, 1:2]).long().argmax(1)
        return self._rate(obs, torch.column_stack([actions[:, 0], lead, actions[:, 2:].gather(1, order)]))

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation, deterministic)[0]

    def get_distribution(self, obs: Any) -> Any:
        raise NotImplementedError("the spacing depends on the routes; use evaluate_actions for likelihoods")

    def _as_logits(self, layer: Tensor) -> Tensor:
        """Rows: each option's spacing logits, the options' logits, and any further terms."""
        shared, terms = self._split(layer)
        return torch.vstack([*(self.curve @ (shared + each) for each in terms[:_BUMPS].unbind(1)), *terms[_BUMPS:]])


class SetPolicy(_Spacings):
    """For few routes: every set of them is an option."""

    members: Tensor

    def _build_heads(self, routes: int) -> None:
        self.register_buffer("members", torch.arange(1, 2**routes)[:, None] >> torch.arange(routes) & 1)
        self._add_last_layer(len(self.members), 0)

    def _heads(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        values, shared, terms = self._outputs(observations)
        own, sets = terms.split(_BUMPS)
        sets = sets.squeeze(0) - _NEVER * (self.members.sum(1, keepdim=True) > 1) if self.lead_only else sets.squeeze(0)
        return values, shared, own, sets.log_softmax(0)

    def _act(self, obs: Tensor, deterministic: bool) -> tuple[Tensor, Tensor, Tensor]:
        values, shared, own, sets = self._heads(obs)
        option = _draw(sets, deterministic)
        spacings, bits = self._spacings(shared, own, option)[0], self.members[option[0]]
        bucket = _draw(spacings, deterministic)
        actions = torch.column_stack([bucket[0], self.members.argmax(1)[option[0]], bits])
        return actions, values, (spacings.gather(0, bucket) + sets.gather(0, option))[0]

    def _rate(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chosen = actions.T.contiguous()
        masks = (chosen[2:] << torch.arange(len(chosen) - 2, device=chosen.device)[:, None]).sum(0, keepdim=True)
        option = (masks | 1 << chosen[1:2]) - 1
        values, shared, own, sets = self._heads(obs)
        spacings = self._spacings(shared, own, option)[0]
        likelihood = (spacings.gather(0, chosen[:1]) + sets.gather(0, option)).squeeze(0)
        return values, likelihood, _entropy(spacings) + _entropy(sets)

    def last_layer(self) -> Tensor:
        """Its columns are those of `OwnState.added_to`."""
        layer: Any = self.action_net
        weight, bias = layer.weight, layer.bias
        return self._as_logits(torch.column_stack([weight, weight.new_zeros(len(bias), self.features_dim), bias]))


class SpacingPolicy(_Spacings):
    """For many routes: the lead route is the option, and each other route has its log-odds of joining."""

    def _build_heads(self, routes: int) -> None:
        self.own = OwnState(routes, _BUMPS + 2, reluctance=(6.0, 3.0))
        self._add_last_layer(routes, 1)
        nn.init.constant_(self.action_net.bias[-routes:], -math.log(routes))  # type: ignore[index]

    def _heads(self, observations: Tensor, lead: Tensor | None, deterministic: bool = False) -> tuple[Tensor, ...]:
        """The values, the lead routes, the log-probabilities of spacings and leads, and the log-odds of joining."""
        values, shared, terms = self._outputs(observations)
        own, leads, odds = (terms + self.own(observations.float())).split([_BUMPS, 1, 1])
        leads = leads.squeeze(0).log_softmax(0)
        lead = _draw(leads, deterministic) if lead is None else lead
        spacings, is_lead = self._spacings(shared, own, lead)
        return values, lead, spacings, leads, odds.squeeze(0) - _NEVER * (1.0 if self.lead_only else is_lead)

    @staticmethod
    def _likelihood(spacings: Tensor, leads: Tensor, odds: Tensor, chosen: Tensor) -> Tensor:
        joins = (odds * chosen[2:] - functional.softplus(odds)).sum(0)
        return (spacings.gather(0, chosen[:1]) + leads.gather(0, chosen[1:2]))[0] + joins

    def _act(self, obs: Tensor, deterministic: bool) -> tuple[Tensor, Tensor, Tensor]:
        values, lead, spacings, leads, odds = self._heads(obs, None, deterministic)
        joins = odds > 0 if deterministic else torch.rand_like(odds) + 1e-9 < odds.sigmoid()
        chosen = torch.vstack([_draw(spacings, deterministic), lead, joins])
        return chosen.T, values, self._likelihood(spacings, leads, odds, chosen)

    def _rate(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chosen = actions.T.contiguous()
        values, _, spacings, leads, odds = self._heads(obs, chosen[1:2])
        # The joins count as one choice in all, or their entropy would fill many routes with copies.
        joins = (functional.softplus(odds) - odds * odds.sigmoid()).sum(0) / max(self._options - 1, 1)
        return values, self._likelihood(spacings, leads, odds, chosen), joins + _entropy(spacings) + _entropy(leads)

    def last_layer(self) -> Tensor:
        return self._as_logits(self.own.added_to(self.action_net, self.features_dim))
