"""Start each first-layer unit as a steep ramp through a random, plausible observation.

Good policies switch sharply at thresholds of the ages. The usual start puts every ramp through the origin, at the edge
of the observations, from where training is slow to move them.
"""

from collections.abc import Iterator
from typing import Any

import torch

from agents.sb3.sac_box import StackedCritic
from aoi_env.kernel.layout import AGE, BUSY, FIRST_FEATURE, Layout
from aoi_env.scenarios.support import Feature
from aoi_env.spaces.task import Task

_GENTLE = 0.3  # The weights on busy flags and on knowledge are this much smaller: those have no sharp thresholds.
_ACTION_WEIGHT = 0.5  # The size of a critic's weights on the action, which runs from -1 to 1.
# Where the ramps bend, as scaled observations, in which one time scale is 1.39.
_LARGEST_SERVICE_AGE = 1.3
_LEAST_AGE, _AGE_PER_SERVICE_AGE = 0.3, 1.2  # An age is above the service ages.
_TYPICAL_FLAG, _TYPICAL_FEATURE = 0.7, 0.6


def _first_layers(policy: Any) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    for name, layer in policy.named_modules():
        if isinstance(layer, StackedCritic):
            yield from layer.first_layers()
        elif isinstance(layer, torch.nn.Linear) and name.endswith(".0") and not name.endswith("mu.0"):
            yield layer.weight, layer.bias


def _focus_on_two_routes(weight: torch.Tensor, routes: int) -> None:
    """Leave each unit the weights of one route in turn, and of about one more. A ramp over all would follow none."""
    is_own_route = torch.arange(len(weight))[:, None] % routes == torch.arange(routes)
    is_kept = is_own_route | (torch.rand(is_own_route.shape) < 1 / routes)
    weight[:, Layout(routes).blocks(BUSY, FIRST_FEATURE)] *= is_kept.repeat(1, 2)
    weight *= ((1 + routes) / 3) ** 0.5  # As steep as it would be on two routes.


@torch.no_grad()
def steepen_first_layers(policy: Any, task: Task, gain: float) -> None:
    """A battery's charge, and with spacings the age of the newest sample, get weights as steep as the ages'."""
    routes, observed, with_newest = task.routes, task.observations.width, task.actions.spaced
    width, with_charge = observed + with_newest, Feature.BATTERY in task.scenario.features
    flags, features = Layout(routes).busy, slice(Layout(routes).state_width + with_charge, observed)
    for weights, bias in _first_layers(policy):
        units, inputs = weights.shape
        if inputs < width:
            continue
        weight = torch.randn(units, width) * gain / (1 + routes) ** 0.5
        if with_newest and routes > 2:
            _focus_on_two_routes(weight, routes)
        weight[:, flags] *= _GENTLE
        weight[:, features] *= _GENTLE
        bend = _LARGEST_SERVICE_AGE * torch.rand_like(weight)
        bend[:, AGE] = _LEAST_AGE + _AGE_PER_SERVICE_AGE * bend[:, AGE]
        bend[:, flags], bend[:, features] = _TYPICAL_FLAG, _TYPICAL_FEATURE
        weights[:, :width], bias[:] = weight, -(weight * bend).sum(dim=1)
        if inputs > width:  # A critic also takes the action, of which the wait comes first.
            weights[:, width:] = _ACTION_WEIGHT * torch.randn(units, inputs - width)
            weights[:, width] *= gain
    for name in ("critic", "q_net"):
        if hasattr(policy, f"{name}_target"):
            getattr(policy, f"{name}_target").load_state_dict(getattr(policy, name).state_dict())
