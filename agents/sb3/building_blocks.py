"""The torch modules and functions that our policy classes share.

The stock policies work on all action modes too. Ours know what the parts of an action mean, so they learn sooner, and
they take far fewer tensor operations, whose overhead is most of the time with MLPs this small. Inside them the batch
is the last axis, so that every sum runs over long, contiguous rows.
"""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from aoi_env.kernel.estimates import BLIND_COST
from aoi_env.kernel.layout import BUSY, FIRST_FEATURE, Layout

_STATE_TERMS = 2  # Of a route: its busy flag and its service age.
# Weights on those two that cancel when a packet is about two time scales old, and are negative before that.
_SPARE_YOUNG_PACKETS = (-1.0, 0.5)
_LEAST_LOGIT = -40  # Smaller ones would give denormal weights, which are slow.


class WithNewest(BaseFeaturesExtractor):
    """The observation, followed by the age of the newest sample, from which a spacing is counted."""

    def __init__(self, observation_space: spaces.Box, routes: int) -> None:
        super().__init__(observation_space, observation_space.shape[0] + 1)
        self._routes = routes

    def forward(self, observations: Tensor) -> Tensor:
        layout = Layout(self._routes)
        age, busy, service_ages = (observations[:, part] for part in (layout.age, layout.busy, layout.service_age))
        newest = torch.lerp(age, service_ages, busy).amin(dim=1, keepdim=True)
        return torch.cat([observations, newest], dim=1)


class RouteSkipConnection(nn.Module):
    """Adds to each route's outputs a linear function of its own busy flag and service age. Routes share the weights.

    Args:
        routes: Their number.
        outputs: How many outputs each route has. The last ones decide whether to send on it.
        reluctance: For each of those last outputs, how strongly it starts out against preempting a young packet.
    """

    def __init__(self, routes: int, outputs: int, reluctance: tuple[float, ...] = (0.0,)) -> None:
        super().__init__()
        weight = torch.zeros(outputs, _STATE_TERMS)
        weight[-len(reluctance) :] = torch.tensor(reluctance)[:, None] * torch.tensor(_SPARE_YOUNG_PACKETS)
        self._routes, self.weight = routes, nn.Parameter(weight)

    def forward(self, observations: Tensor) -> Tensor:
        """[output, route, batch]"""
        route_states = observations[:, Layout(self._routes).blocks(BUSY, FIRST_FEATURE)].T.reshape(_STATE_TERMS, -1)
        return (self.weight @ route_states).view(len(self.weight), self._routes, -1)

    def as_matrix(self, inputs: int) -> Tensor:
        """The weights on all of the MLP's inputs, as [output and route, input]."""
        return self(torch.eye(inputs, device=self.weight.device)).flatten(0, 1)


def with_skip(layer: Any, skip: Tensor) -> Tensor:
    """One matrix for a linear layer plus the weights of a `skip` connection from the MLP's inputs to its last outputs.

    Its columns are the layer's weights, the weights on those inputs, and the bias, as in a policy file.
    """
    on_inputs = nn.functional.pad(skip, (0, 0, len(layer.bias) - len(skip), 0))
    return torch.column_stack([layer.weight, on_inputs, layer.bias])


def radial_basis(positions: Tensor, count: int) -> Tensor:
    """`count` evenly spaced Gaussian basis functions at positions from -1 to 1, on a new first axis. They sum to 1."""
    centres = torch.linspace(-1, 1, count, device=positions.device).view(-1, *[1] * positions.ndim)
    sharpness = (count - 1) ** 2 / 4  # One over the squared distance between two centres.
    return ((positions - centres).square() * -sharpness).clamp(min=_LEAST_LOGIT).softmax(0)


def linear_batch_last(layer: Any, hidden: Tensor) -> Tensor:
    """A linear layer's outputs as [output, batch]."""
    return torch.addmm(layer.bias[:, None], layer.weight, hidden.T)


def rank_routes(observations: Tensor, routes: int) -> tuple[Tensor, Tensor]:
    """Observations with knowledge, their routes put from the best to the worst; and that order, as [batch, rank]."""
    layout = Layout(routes)
    by_route = observations[:, layout.blocks(BUSY)].reshape(len(observations), -1, routes)
    order = by_route[:, FIRST_FEATURE + BLIND_COST].argsort(dim=1, stable=True)
    ranked = by_route.gather(2, order[:, None].expand_as(by_route)).flatten(1)
    return torch.cat([observations[:, layout.age], ranked], dim=1), order
