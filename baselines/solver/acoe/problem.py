"""A scenario on a grid, as the kernels see it."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import BlindSender
from baselines.solver.acoe.grid import Axes, Curve

NO_PACKET = -1.0  # The service age of an idle route.
GUIDE_SHIFT = 42  # It leaves a float's exponent and ten more bits.
LAYOUTS_PER_THREAD = 40  # Fewer are not worth handing over.


class Laws(NamedTuple):
    guide: Array  # [route, k]: the knot before the k-th of a ladder of times, which a time's leading bits count.
    guide_start: int  # Those bits of the first.
    times: Floats
    survival: Floats
    area: Floats  # The integral of the survival function up to each knot.
    at_nodes: Floats  # [route, node]: the survival function at the service ages.
    lean: Floats  # [route, cell]: how far interpolation follows the survival function there, instead of time.


class GridProblem(NamedTuple):
    axes: Axes
    laws: Laws
    layouts: Floats  # [layout, route]: service ages.
    layout_at: Array  # The layout with digit 0 for an idle route and k + 1 for node k, in base len(service_ages) + 1.
    impulse_costs: Floats  # By route mask.
    preemption_cost: float
    far_slope: float  # Of h beyond the last age: the mean time to a delivery when resending is allowed.
    scale: float
    period: float


class GridPolicy(NamedTuple):
    """[layout, age]: the decisions at the nodes."""

    wait: Floats
    mask: Array


def count_layouts(nodes: int, routes: int) -> int:
    return (nodes + 1) ** routes - (nodes - 1) ** routes


def memory_needed(ages: int, service_ages: int, line_nodes: int, routes: int) -> float:
    """Bytes at the peak: the linear system and the Krylov vectors for each state, the deliveries for each layout."""
    return float(count_layouts(service_ages, routes)) * (ages * (200 + 24 * routes) + line_nodes * 6 * routes**2)


def _lean(curve: Curve, nodes: Floats, scale: float) -> Floats:
    """Near 1 in a cell whose hazard is high and falls steeply, as it does just after a singular onset; else 0."""
    ends = np.maximum(np.interp(nodes, curve.times, curve.survival), 1e-100)
    middles = np.maximum(np.interp((nodes[1:] + nodes[:-1]) / 2, curve.times, curve.survival), 1e-100)
    hazard, early = 1 - ends[1:] / ends[:-1], ends[1:] / middles - ends[1:] / ends[:-1]
    weight = hazard**2 / (hazard**2 + (4 * np.diff(nodes) / scale) ** 2)
    return np.where((early > 0.52 * hazard) & (weight > 0.02), weight, 0.0)


def _guide(curves: list[Curve], scale: float) -> tuple[Array, int]:
    first, last = (np.array([1e-6, 1e3]) * scale).view(np.int64) >> GUIDE_SHIFT
    ladder = np.concatenate([[0.0], (np.arange(first + 1, last) << GUIDE_SHIFT).view(np.float64), [np.inf]])
    starts = np.cumsum([0, *(len(curve.times) for curve in curves)])
    rows = [start + np.searchsorted(c.times[1:-1], ladder, "right") for start, c in zip(starts, curves, strict=False)]
    return np.array(rows, dtype=np.int32), int(first)


def build_problem(scenario: Scenario, curves: list[Curve], axes: Axes, blind: BlindSender) -> GridProblem:
    routes, base = len(curves), len(axes.service_ages) + 1
    codes = np.arange(base, dtype=np.int16)
    is_stored = np.zeros((base,) * routes, dtype=bool)
    for axis in np.ix_(*[codes] * routes):
        is_stored |= axis <= 1
    digits = np.argwhere(is_stored)
    # A send leads to more fresh packets or to older ones. Those layouts go first, which suits Gauss-Seidel.
    digits = digits[np.lexsort((-digits.sum(axis=1), -(digits == 1).sum(axis=1)))]
    layout_at = np.full(base**routes, -1, dtype=np.int32)
    layout_at[digits @ base ** np.arange(routes)] = np.arange(len(digits))

    areas = [np.cumsum(np.append(0.0, np.diff(c.times) * (c.survival[1:] + c.survival[:-1]) / 2)) for c in curves]
    laws = Laws(
        *_guide(curves, blind.cost_rate),
        np.concatenate([curve.times for curve in curves]),
        np.concatenate([curve.survival for curve in curves]),
        np.concatenate(areas),
        np.array([np.interp(axes.service_ages, curve.times, curve.survival) for curve in curves]),
        np.array([_lean(curve, axes.service_ages, blind.cost_rate) for curve in curves]),
    )
    return GridProblem(
        axes,
        laws,
        np.ascontiguousarray(np.append(NO_PACKET, axes.service_ages)[digits]),
        layout_at,
        np.array([scenario.impulse_cost(mask) for mask in range(1 << routes)]),
        scenario.preemption_cost,
        blind.transit,
        blind.cost_rate,
        blind.period,
    )
