"""The one timeout rule that does best over a whole family. It is chosen on the training networks."""

import math

import numpy as np

from aoi_env import Family, Performance
from aoi_env.base.arrays import Floats
from aoi_env.scenarios.timescale import quadrature, scale_range
from baselines.cache import remembered
from baselines.rules.timeout import TimeoutRule, interpolated, renewal, send_costs

_NETWORKS = 256
_HOPELESS = 1e3  # The ratio that stands for a network in which a rule delivers nothing.


def _ratios(family: Family, timeouts: Floats, thresholds: Floats, least: list[float]) -> Floats:
    """[route set, threshold, timeout]: the mean of each network's cost over its `least`, which the first call fills."""
    total, grid = np.zeros(()), np.tile(timeouts, (len(thresholds), 1))
    for index, network in enumerate(family.spread_of(_NETWORKS)):
        with np.errstate(all="ignore"):
            costs = [
                renewal(grid, interpolated(delay), send_costs(network, delay.mask), 0.0, 1, thresholds[:, None])[0]
                for delay in quadrature(network).route_sets()
            ]
        if index == len(least):
            least.append(float(np.nanmin(costs)))
        total = total + np.fmin(np.array(costs) / least[index], _HOPELESS)
    return total / len(least)


def _tune(family: Family) -> list[float]:
    """On a wide grid, and then on a fine one around its best point."""
    low, high = scale_range(family)
    timeouts, thresholds = np.geomspace(low / 30, 5 * high, 60), np.append(0.0, np.geomspace(low / 10, high, 19))
    least: list[float] = []
    for _ in range(2):
        ratios = _ratios(family, timeouts, thresholds, least)
        index, row, column = map(int, np.unravel_index(np.argmin(ratios), ratios.shape))
        best = [index + 1, float(timeouts[column]), float(thresholds[row])]
        timeouts, thresholds = (
            np.linspace(axis[max(place - 1, 0)], axis[min(place + 1, len(axis) - 1)], 17)
            for axis, place in ((timeouts, column), (thresholds, row))
        )
    return best


def single_timeout_rule(family: Family) -> TimeoutRule:
    mask, timeout, threshold = remembered(family, "single timeout", lambda: _tune(family))
    return TimeoutRule(mask, timeout, threshold, Performance(math.nan, math.nan, ()))
