"""What the stable-baselines3 policies for the spacing actions share.

The stock policies work on these actions too. Ours know what the parts of an action mean, so they learn sooner, and
they take far fewer tensor operations, which is most of the time with perceptrons this small. Inside them the batch
is the last axis, so that every sum runs over long, contiguous rows.
"""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from aoi_env.kernel.estimates import BLIND_COST


class WithNewest(BaseFeaturesExtractor):
    """The observation, followed by the age of the newest sample."""

    def __init__(self, observation_space: spaces.Box, routes: int) -> None:
        super().__init__(observation_space, observation_space.shape[0] + 1)
        self._routes = routes

    def forward(self, observations: Tensor) -> Tensor:
        routes = self._routes
        busy, service_ages = observations[:, 1 : 1 + routes], observations[:, 1 + routes : 1 + 2 * routes]
        newest = torch.lerp(observations[:, :1], service_ages, busy).amin(dim=1, keepdim=True)
        return torch.cat([observations, newest], dim=1)


class OwnState(nn.Module):
    """Terms in a route's own busy flag and service age, with the same weights for every route.

    The last are for sending on it, as the lead or by joining. With `reluctance`, they start out sparing young packets.
    """

    def __init__(self, routes: int, terms: int, reluctance: tuple[float, ...] = (0.0,)) -> None:
        super().__init__()
        weight = torch.zeros(terms, 2)
        weight[-len(reluctance) :] = torch.tensor(reluctance)[:, None] * torch.tensor([-1.0, 0.5])
        self._routes, self.weight = routes, nn.Parameter(weight)

    def forward(self, observations: Tensor) -> Tensor:
        """[term, route, batch]"""
        own = observations[:, 1 : 1 + 2 * self._routes].T.reshape(2, -1)
        return (self.weight @ own).view(len(self.weight), self._routes, -1)

    def added_to(self, layer: Any, inputs: int) -> Tensor:
        """A layer with these terms in its last outputs. Columns: its own weights, those on the inputs, the bias."""
        unit = torch.eye(inputs, device=self.weight.device)
        direct, terms = unit.new_zeros(len(layer.bias), inputs), self(unit).flatten(0, 1)
        direct[-len(terms) :] = terms
        return torch.column_stack([layer.weight, direct, layer.bias])


def bumps(positions: Tensor, count: int) -> Tensor:
    """Smooth weights that sum to 1, on a new first axis, for positions from -1 to 1 along the buckets."""
    centres = torch.linspace(-1, 1, count, device=positions.device).view(-1, *[1] * positions.ndim)
    return ((positions - centres).square() * (-((count - 1) ** 2) / 4)).clamp(min=-40).softmax(0)


def by_columns(layer: Any, hidden: Tensor) -> Tensor:
    return torch.addmm(layer.bias[:, None], layer.weight, hidden.T)


def ranked(observations: Tensor, routes: int) -> tuple[Tensor, Tensor]:
    """Observations with knowledge, their routes put from the best to the worst; and that order, as [batch, rank]."""
    by_route = observations[:, 1:].reshape(len(observations), -1, routes)
    order = by_route[:, 2 + BLIND_COST].argsort(dim=1, stable=True)
    return torch.cat([observations[:, :1], by_route.gather(2, order[:, None].expand_as(by_route)).flatten(1)], 1), order
