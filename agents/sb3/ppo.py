"""PPO's policies for the "spacing" actions. Each draws the routes first, and then a spacing to suit them.

An *option* is the first of these draws: a set of routes in `SetPolicy`, and the lead route in `SpacingPolicy`. The
spacing's logits are a sum of radial basis functions, so that neighbouring buckets share what they learn.

Stored zips hold the weights under the names of the attributes, so `curve`, `members` and `own` keep their names.
"""

import math
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.nn import functional

from agents.sb3.building_blocks import RouteSkipConnection, linear_batch_last, radial_basis, rank_routes, with_skip
from aoi_env.kernel.layout import Layout

_BASIS_SIZE = 12  # Enough for a peak about a tenth of the buckets wide.
_MASKED = 30.0  # Taken off a logit to rule its choice out. An infinity would make the entropy NaN.
_VALUE_SCALE = 0.2  # Good actions differ by less than the jitter that Adam gives to an output of unit size.
_ACTION_GAIN = 0.01  # The library's own for the last layer, so that the policy starts out nearly uniform.
_RELUCTANCE = (6.0, 3.0)  # In log-odds, against leading on a route that has just been sent on, and against joining.


class _ValueHead(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return _VALUE_SCALE * super().forward(input)


def _draw(log_probs: Tensor, deterministic: bool) -> Tensor:
    """One choice from each column, as [1, batch]."""
    if deterministic:
        return log_probs.argmax(0, keepdim=True)
    return (log_probs[:-1].exp().cumsum(0) <= torch.rand_like(log_probs[0])).sum(0, keepdim=True)


def _entropy(log_probs: Tensor) -> Tensor:
    return -(log_probs.exp() * log_probs).sum(0)


class _RoutesThenSpacing(ActorCriticPolicy):
    """The last layer gives basis weights that all options share, and then each option's own weights and logits."""

    lead_only = False  # While set, a send uses one route.
    route_entropy = 1.0  # The weight of the routes' entropy, beside that of the spacing.
    curve: Tensor  # [bucket, basis function]

    def __init__(self, *args: Any, sees_laws: bool | None = None, **kwargs: Any) -> None:
        """`sees_laws` tells whether the knowledge is "estimates" or "laws"."""
        super().__init__(*args, **kwargs)
        if sees_laws is None:  # Zips of earlier releases do not say. Only such features can be above 1.
            sees_laws = (self.observation_space.high[Layout(self._routes).features] > 1).any()  # type: ignore[attr-defined]
        self._sees_laws = sees_laws

    def _build_heads(self, routes: int) -> None:
        raise NotImplementedError

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        buckets, self._routes = map(int, self.action_space.nvec[:2])  # type: ignore[attr-defined]
        self.register_buffer("curve", radial_basis(torch.linspace(-1, 1, buckets), _BASIS_SIZE).T.contiguous())
        self._build_heads(self._routes)
        self.value_net = _ValueHead(self.mlp_extractor.latent_dim_vf, 1)
        self.init_weights(self.value_net)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _add_last_layer(self, options: int, logits_per_option: int) -> None:
        self._options: int = options
        outputs = _BASIS_SIZE + (_BASIS_SIZE + logits_per_option) * options
        self.action_net = nn.Linear(self.mlp_extractor.latent_dim_pi, outputs)
        self.init_weights(self.action_net, _ACTION_GAIN)

    def _split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The shared weights as [basis function, batch], and the other outputs as [output, option, batch]."""
        shared, by_option = outputs.split([_BASIS_SIZE, len(outputs) - _BASIS_SIZE])
        return shared, by_option.view(-1, self._options, by_option.shape[1])

    def _outputs(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, and the two parts of `_split`."""
        latent_pi, latent_vf = self.mlp_extractor(self.features_extractor(observations.float()))
        return self.value_net(latent_vf), *self._split(linear_batch_last(self.action_net, latent_pi))

    def _spacings(self, shared: Tensor, by_option: Tensor, option: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probabilities of the spacings under the chosen options, and those options as one-hot columns."""
        is_chosen = by_option.new_zeros(by_option.shape[1:]).scatter_(0, option, 1.0)
        return (self.curve @ (shared + (by_option * is_chosen).sum(1))).log_softmax(0), is_chosen

    def _decide(self, obs: Tensor, taken: Tensor | None = None, deterministic: bool = False) -> tuple[Any, ...]:
        """The actions, the values, the log-probabilities and the entropies, with the routes in the MLP's order.

        To evaluate actions, give them as `taken`, [component, batch]. Else they are drawn, and the entropies are None.
        """
        raise NotImplementedError

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """With the laws, the MLP sees the routes from the best to the worst, so that it need not learn each order."""
        if not self._sees_laws:
            return self._decide(obs, deterministic=deterministic)[:3]
        obs, order = rank_routes(obs, self._routes)
        by_rank, values, log_prob, _ = self._decide(obs, deterministic=deterministic)
        lead, bits = order.gather(1, by_rank[:, 1:2]), torch.empty_like(order).scatter_(1, order, by_rank[:, 2:])
        return torch.column_stack([by_rank[:, 0], lead, bits]), values, log_prob

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        actions = actions.long()
        if self._sees_laws:
            obs, order = rank_routes(obs, self._routes)
            lead_rank = (order == actions[:, 1:2]).long().argmax(1)
            actions = torch.column_stack([actions[:, 0], lead_rank, actions[:, 2:].gather(1, order)])
        return self._decide(obs, actions.T.contiguous())[1:]

    def predict_values(self, obs: Any) -> Tensor:
        return super().predict_values(rank_routes(obs, self._routes)[0] if self._sees_laws else obs)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation, deterministic)[0]

    def get_distribution(self, obs: Any) -> Any:
        raise NotImplementedError("the spacing depends on the routes; use evaluate_actions for likelihoods")

    def _as_logits(self, layer: Tensor) -> Tensor:
        """The last layer with the basis multiplied out. Rows: each option's spacing logits, then all other logits."""
        shared, by_option = self._split(layer)
        spacings = [self.curve @ (shared + weights) for weights in by_option[:_BASIS_SIZE].unbind(1)]
        return torch.vstack([*spacings, *by_option[_BASIS_SIZE:]])


class SetPolicy(_RoutesThenSpacing):
    """For few routes: every set of them is an option. Option k is the set whose bit mask is k + 1."""

    members: Tensor  # [option, route]
    prior: Tensor  # [option, input]: fixed weights, by which the MLP's inputs add to the sets' logits.

    def __init__(self, *args: Any, reluctance: float = 0.0, **kwargs: Any) -> None:
        """`reluctance` is in log-odds, against each route of a set that has just been sent on."""
        super().__init__(*args, **kwargs)
        with torch.no_grad():
            by_route = RouteSkipConnection(self._routes, 1, (reluctance,)).as_matrix(self.features_dim)
        self.register_buffer("prior", self.members.float() @ by_route, persistent=False)

    def _build_heads(self, routes: int) -> None:
        self.register_buffer("members", torch.arange(1, 2**routes)[:, None] >> torch.arange(routes) & 1)
        self._add_last_layer(len(self.members), logits_per_option=1)

    def _option_of(self, taken: Tensor) -> Tensor:
        masks = (taken[2:] << torch.arange(self._routes, device=taken.device)[:, None]).sum(0, keepdim=True)
        return (masks | 1 << taken[1:2]) - 1

    def _decide(self, obs: Tensor, taken: Tensor | None = None, deterministic: bool = False) -> tuple[Any, ...]:
        values, shared, outputs = self._outputs(obs)
        by_set, logits = outputs.split(_BASIS_SIZE)
        logits = logits.squeeze(0) + self.prior[:, : obs.shape[1]] @ obs.float().T
        if self.lead_only:
            logits = logits - _MASKED * (self.members.sum(1, keepdim=True) > 1)
        sets = logits.log_softmax(0)
        option = _draw(sets, deterministic) if taken is None else self._option_of(taken)
        spacings, _ = self._spacings(shared, by_set, option)
        bucket = _draw(spacings, deterministic) if taken is None else taken[:1]
        log_prob = (spacings.gather(0, bucket) + sets.gather(0, option)).squeeze(0)
        if taken is None:
            actions = torch.column_stack([bucket[0], self.members.argmax(1)[option[0]], self.members[option[0]]])
            return actions, values, log_prob, None
        return taken.T, values, log_prob, _entropy(spacings) + self.route_entropy * _entropy(sets)

    def last_layer(self) -> Tensor:
        return self._as_logits(with_skip(self.action_net, self.prior))


class SpacingPolicy(_RoutesThenSpacing):
    """For many routes: the lead route is the option, and each other route has its log-odds of joining."""

    def _build_heads(self, routes: int) -> None:
        self.own = RouteSkipConnection(routes, _BASIS_SIZE + 2, _RELUCTANCE)
        self._add_last_layer(routes, logits_per_option=2)
        # At first about one route joins, however many there are.
        nn.init.constant_(self.action_net.bias[-routes:], -math.log(routes))  # type: ignore[index]

    def _decide(self, obs: Tensor, taken: Tensor | None = None, deterministic: bool = False) -> tuple[Any, ...]:
        values, shared, outputs = self._outputs(obs)
        by_lead, leads, joins = (outputs + self.own(obs.float())).split([_BASIS_SIZE, 1, 1])
        leads = leads.squeeze(0).log_softmax(0)
        lead = _draw(leads, deterministic) if taken is None else taken[1:2]
        spacings, is_lead = self._spacings(shared, by_lead, lead)
        joins = joins.squeeze(0) - _MASKED * (1.0 if self.lead_only else is_lead)
        if taken is None:
            # A uniform float32 can be exactly 0, which without the offset would let a masked route join.
            bits = joins > 0 if deterministic else torch.rand_like(joins) + 1e-9 < joins.sigmoid()
            taken, entropy = torch.vstack([_draw(spacings, deterministic), lead, bits]), None
        else:
            # The joins count as one choice in all, or the entropy bonus would have many routes send the same sample.
            join_entropy = (functional.softplus(joins) - joins * joins.sigmoid()).sum(0) / max(self._routes - 1, 1)
            entropy = self.route_entropy * join_entropy + _entropy(spacings) + self.route_entropy * _entropy(leads)
        join_log_prob = (joins * taken[2:] - functional.softplus(joins)).sum(0)
        log_prob = (spacings.gather(0, taken[:1]) + leads.gather(0, lead))[0] + join_log_prob
        return taken.T, values, log_prob, entropy

    def last_layer(self) -> Tensor:
        return self._as_logits(with_skip(self.action_net, self.own.as_matrix(self.features_dim)))
