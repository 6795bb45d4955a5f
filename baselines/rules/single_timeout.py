"""The one timeout rule that does best over a whole family. It is chosen on the training networks."""

import numpy as np

from aoi_env import Family, Scenario
from aoi_env.base.arrays import Floats
from aoi_env.scenarios.timescale import quadrature, scale_range
from baselines.cache import remembered
from baselines.rules.simulated import UNSCORED
from baselines.rules.timeout import TimeoutRule, renewal, send_costs

_NETWORKS = 256  # Plenty for choosing a route set and two times.
_HOPELESS = 1e3  # The ratio that stands for a network in which a rule delivers nothing.
# The wide grid is geometric. Its ends are set by the family's least and largest time scale, with room on both sides.
_TIMEOUTS_BELOW, _TIMEOUTS_ABOVE, _TIMEOUTS = 30, 5, 60
_THRESHOLDS_BELOW, _THRESHOLDS = 10, 19  # And 0. No best threshold is above the time scale.
_FINE_POINTS = 17  # Over two cells of the wide grid, so its steps are eight times as fine.


def _costs(network: Scenario, timeouts: Floats, thresholds: Floats) -> Floats:
    """[route set, threshold, timeout]"""
    grid, fixed = np.tile(timeouts, (len(thresholds), 1)), thresholds[:, None]
    return np.array(
        [
            renewal(grid, delay.interpolated, send_costs(network, delay.mask), rate=0.0, rounds=1, fixed=fixed).cost
            for delay in quadrature(network).route_sets()
        ]
    )


def _around(axis: Floats, index: int) -> Floats:
    return np.linspace(axis[max(index - 1, 0)], axis[min(index + 1, len(axis) - 1)], _FINE_POINTS)


def _tune(family: Family) -> tuple[int, float, float]:
    """The mask, timeout and threshold: on a wide grid, and then on a fine one around its best point.

    Each network's cost counts relative to its own least on the wide grid, so that slow networks do not decide alone.
    """
    networks = family.spread_of(_NETWORKS)
    low, high = scale_range(family)
    timeouts = np.geomspace(low / _TIMEOUTS_BELOW, _TIMEOUTS_ABOVE * high, _TIMEOUTS)
    thresholds = np.append(0.0, np.geomspace(low / _THRESHOLDS_BELOW, high, _THRESHOLDS))
    least_costs: dict[int, float] = {}  # By network. The first grid sets them.

    def best_point(timeouts: Floats, thresholds: Floats) -> list[int]:
        total = np.zeros(())
        for index, network in enumerate(networks):
            costs = _costs(network, timeouts, thresholds)
            total = total + np.fmin(costs / least_costs.setdefault(index, costs.min()), _HOPELESS)
        return [int(index) for index in np.unravel_index(total.argmin(), total.shape)]

    _, row, column = best_point(timeouts, thresholds)
    timeouts, thresholds = _around(timeouts, column), _around(thresholds, row)
    route_set, row, column = best_point(timeouts, thresholds)
    return route_set + 1, float(timeouts[column]), float(thresholds[row])  # Masks count from 1.


def single_timeout_rule(family: Family) -> TimeoutRule:
    mask, timeout, threshold = remembered(family, "single timeout", lambda: _tune(family))
    return TimeoutRule(mask, timeout, threshold, UNSCORED)
