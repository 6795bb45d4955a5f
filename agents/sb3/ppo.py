"""PPO's policies for the "spacing" actions. Each draws the routes first, and then a spacing to suit them.

An *option* is the first of these draws: a set of routes in `SetPolicy`, and the lead route in `SpacingPolicy`. The
spacing's logits are a sum of radial basis functions, so that neighbouring buckets share what they learn.

Stored zips hold the weights under the names of the attributes, so `curve`, `members` and `own` keep their names.
"""

import math
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.nn import functional

from agents.sb3.building_blocks import RouteSkipConnection, linear_batch_last, radial_basis, rank_routes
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

    def _sample(self, obs: Tensor, deterministic: bool) -> tuple[Tensor, Tensor, Tensor]:
        """`forward`, with the routes in the order that the MLP sees."""
        raise NotImplementedError

    def _evaluate(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`evaluate_actions`, with the routes in the order that the MLP sees."""
        raise NotImplementedError

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """With the laws, the MLP sees the routes from the best to the worst, so that it need not learn each order."""
        if not self._sees_laws:
            return self._sample(obs, deterministic)
        obs, order = rank_routes(obs, self._routes)
        by_rank, values, log_prob = self._sample(obs, deterministic)
        lead, bits = order.gather(1, by_rank[:, 1:2]), torch.empty_like(order).scatter_(1, order, by_rank[:, 2:])
        return torch.column_stack([by_rank[:, 0], lead, bits]), values, log_prob

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        actions = actions.long()
        if not self._sees_laws:
            return self._evaluate(obs, actions)
        obs, order = rank_routes(obs, self._routes)
        lead_rank = (order == actions[:, 1:2]).long().argmax(1)
        return self._evaluate(obs, torch.column_stack([actions[:, 0], lead_rank, actions[:, 2:].gather(1, order)]))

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
            by_route = RouteSkipConnection(self._routes, 1, (reluctance,))(torch.eye(self.features_dim))[0]
        self.register_buffer("prior", self.members.float() @ by_route, persistent=False)

    def _build_heads(self, routes: int) -> None:
        self.register_buffer("members", torch.arange(1, 2**routes)[:, None] >> torch.arange(routes) & 1)
        self._add_last_layer(len(self.members), logits_per_option=1)

    def _heads(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The values, the shared basis weights, each set's own, and the log-probabilities of the sets."""
        values, shared, outputs = self._outputs(observations)
        by_set, logits = outputs.split(_BASIS_SIZE)
        logits = logits.squeeze(0) + self.prior[:, : observations.shape[1]] @ observations.float().T
        if self.lead_only:
            logits = logits - _MASKED * (self.members.sum(1, keepdim=True) > 1)
        return values, shared, by_set, logits.log_softmax(0)

    def _sample(self, obs: Tensor, deterministic: bool) -> tuple[Tensor, Tensor, Tensor]:
        values, shared, by_set, sets = self._heads(obs)
        option = _draw(sets, deterministic)
        spacings, _ = self._spacings(shared, by_set, option)
        bucket, bits = _draw(spacings, deterministic), self.members[option[0]]
        actions = torch.column_stack([bucket[0], self.members.argmax(1)[option[0]], bits])
        return actions, values, (spacings.gather(0, bucket) + sets.gather(0, option))[0]

    def _evaluate(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        bucket, lead, bits = actions.T.contiguous().split([1, 1, self._routes])
        masks = (bits << torch.arange(self._routes, device=bits.device)[:, None]).sum(0, keepdim=True)
        option = (masks | 1 << lead) - 1
        values, shared, by_set, sets = self._heads(obs)
        spacings, _ = self._spacings(shared, by_set, option)
        log_prob = (spacings.gather(0, bucket) + sets.gather(0, option)).squeeze(0)
        return values, log_prob, _entropy(spacings) + self.route_entropy * _entropy(sets)

    def last_layer(self) -> Tensor:
        """Its columns are those of `RouteSkipConnection.merged_with`."""
        layer: Any = self.action_net
        on_inputs = layer.weight.new_zeros(len(layer.bias), self.features_dim)
        on_inputs[-len(self.prior) :] = self.prior
        return self._as_logits(torch.column_stack([layer.weight, on_inputs, layer.bias]))


class _LeadHeads(NamedTuple):
    values: Tensor  # [batch, 1]
    lead: Tensor  # [1, batch]
    spacings: Tensor  # Log-probabilities, given that lead: [bucket, batch]
    leads: Tensor  # Log-probabilities: [route, batch]
    join_logits: Tensor  # [route, batch]

    def log_prob(self, bucket: Tensor, bits: Tensor) -> Tensor:
        joins = (self.join_logits * bits - functional.softplus(self.join_logits)).sum(0)
        return (self.spacings.gather(0, bucket) + self.leads.gather(0, self.lead))[0] + joins


class SpacingPolicy(_RoutesThenSpacing):
    """For many routes: the lead route is the option, and each other route has its log-odds of joining."""

    def _build_heads(self, routes: int) -> None:
        self.own = RouteSkipConnection(routes, _BASIS_SIZE + 2, _RELUCTANCE)
        self._add_last_layer(routes, logits_per_option=2)
        # At first about one route joins, however many there are.
        nn.init.constant_(self.action_net.bias[-routes:], -math.log(routes))  # type: ignore[index]

    def _heads(self, observations: Tensor, lead: Tensor | None, deterministic: bool = False) -> _LeadHeads:
        """The lead route is drawn unless it is given."""
        values, shared, outputs = self._outputs(observations)
        by_lead, leads, joins = (outputs + self.own(observations.float())).split([_BASIS_SIZE, 1, 1])
        leads = leads.squeeze(0).log_softmax(0)
        lead = _draw(leads, deterministic) if lead is None else lead
        spacings, is_lead = self._spacings(shared, by_lead, lead)
        cannot_join = 1.0 if self.lead_only else is_lead
        return _LeadHeads(values, lead, spacings, leads, joins.squeeze(0) - _MASKED * cannot_join)

    def _sample(self, obs: Tensor, deterministic: bool) -> tuple[Tensor, Tensor, Tensor]:
        heads = self._heads(obs, None, deterministic)
        logits = heads.join_logits
        # A uniform float32 can be exactly 0, which without the offset would let a masked route join.
        bits = logits > 0 if deterministic else torch.rand_like(logits) + 1e-9 < logits.sigmoid()
        bucket = _draw(heads.spacings, deterministic)
        return torch.vstack([bucket, heads.lead, bits]).T, heads.values, heads.log_prob(bucket, bits)

    def _evaluate(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        bucket, lead, bits = actions.T.contiguous().split([1, 1, self._routes])
        heads = self._heads(obs, lead)
        logits = heads.join_logits
        # The joins count as one choice in all, or their entropy would fill many routes with copies.
        join_entropy = (functional.softplus(logits) - logits * logits.sigmoid()).sum(0) / max(self._routes - 1, 1)
        weight = self.route_entropy
        entropy = weight * join_entropy + _entropy(heads.spacings) + weight * _entropy(heads.leads)
        return heads.values, heads.log_prob(bucket, bits), entropy

    def last_layer(self) -> Tensor:
        return self._as_logits(self.own.merged_with(self.action_net, self.features_dim))
