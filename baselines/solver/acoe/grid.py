"""Where the nodes go: densely where the delay laws change, and ever more thinly towards large ages."""

import heapq
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Bools, Floats
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.sampling import LONGEST_WAIT
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.timescale import BlindSender

# In time scales. Under a good policy the age has a geometric tail, with a mean below one time scale.
_LONGEST_STOP, _OLDEST_PACKET, _OLDEST_AGE = 6.0, 12.0, 40.0
_RAMP = 1e-9  # An atom becomes a ramp of this relative half-width, with a node at each end.


@dataclass(frozen=True)
class Grid:
    """A uniform grid for `solve`, as the paper has it. Times are in the scenario's unit.

    Args:
        step: Δt, the distance between nodes.
        max_age: y_max, the largest age; at least 4 steps.
        waits: |Θ|, the number of waits that are tried; from 4 to 100,000.

    Raises:
        InputError: If a value is out of its range.
    """

    step: float
    max_age: float
    waits: int = 60

    def __post_init__(self) -> None:
        if not 0 < self.step < math.inf:
            raise InputError(f"step is {brief(self.step)}; it must be above 0.")
        if not 4 * self.step <= self.max_age < math.inf:
            raise InputError(f"max_age is {brief(self.max_age)}; it must be finite, and at least 4 steps.")
        if not (isinstance(self.waits, int) and 4 <= self.waits <= 100_000):
            raise InputError(f"waits is {brief(self.waits)}; it must be a whole number from 4 to 100000.")

    @property
    def nodes(self) -> int:
        return round(min(self.max_age / self.step, 1e15)) + 1


class Axes(NamedTuple):
    ages: Floats
    service_ages: Floats
    waits: Floats  # The nodes that every line has.
    may_send: Bools  # At which of them the wait may end.
    marks: Floats  # [route, k]: service ages at which a line has a further node; padded with infinity.
    send_at_marks: float  # The longest wait that may end on a mark; negative for none.


class Curve(NamedTuple):
    """A survival function, linear between knots."""

    times: Floats
    survival: Floats
    corners: Floats


def survival_curve(route: Law, scale: float) -> Curve:
    first, last = 1e-10 * scale, 2 * LONGEST_WAIT * scale
    _, low, high = route.pieces()
    times, corners = np.concatenate([low, high, route.knots()]), []
    for corner in np.unique(route.corners()):
        ends = corner * np.array([1 - _RAMP, 1 + _RAMP])
        if corner > 2 * first and -np.diff(route.survival(ends))[0] > 1e-6:
            times = np.append(times[(times < ends[0]) | (times > ends[1])], ends)
            corners += [*ends]
        elif corner > 2 * first:
            corners.append(corner)
    times = np.unique(np.concatenate([[0.0, first, last], times[(times > first) & (times < last)]]))
    survival = np.minimum.accumulate(np.append(1.0, route.survival(times[1:])))
    if survival[1] < 1 - 1e-6:
        corners.append(first)
    return Curve(times, survival, np.array(corners))


def _spread(times: Floats, progress: Floats, count: int) -> Floats:
    """`count` cells over which `progress` grows equally."""
    return np.interp(np.linspace(0, progress[-1], count + 1), progress, times)


def _thinning(near: float, far: float, end: float) -> tuple[Floats, Floats]:
    """Progress that is even up to `near`, logarithmic from there, and slower still beyond `far`."""
    times = near * np.expm1(np.linspace(0, math.log1p(end / near), 2000))
    middle = times[1:] - np.diff(times) / 2
    progress = np.cumsum(np.append(0.0, np.diff(times) / (middle + near) / (1 + (middle / far) ** 2) ** 0.75))
    return times, progress


def _change(curve: Curve, period: float, end: float) -> tuple[Floats, Floats]:
    """Progress through a delay law, from 0 to at most 1, with extra weight on both of its tails."""
    times = np.append(curve.times[curve.times < end], end)
    arrived = 1 - np.interp(times, curve.times, curve.survival)
    steps = np.diff(np.arcsin(np.sqrt(arrived / max(arrived[-1], 1e-3)))) / (math.pi / 2)
    steps[np.diff(times) < 2.1 * _RAMP * times[1:]] = 0.0
    steps *= times[1:] / (times[1:] + 0.03 * period)  # No decision tells apart delays far below the resend period.
    return times, np.cumsum(np.append(0.0, steps))


def _bends(curve: Curve, nodes: Floats, count: int) -> Floats:
    """`count` more nodes, each where a straight line between the others misses the survival function most.

    These fence in a narrow peak of the law. A wide cell that reached into one would let a packet be interpolated
    back to before the peak, and so give it a second chance to arrive.
    """

    def worst(left: float, right: float) -> tuple[float, float, float, float]:
        inside = slice(np.searchsorted(curve.times, left, "right"), np.searchsorted(curve.times, right))
        times, ends = curve.times[inside], np.interp([left, right], curve.times, curve.survival)
        if not len(times) or right - left < 1e-7 * right or ends[0] < 1e-7:
            return 0.0, left, left, right
        misses = np.abs(curve.survival[inside] - np.interp(times, [left, right], ends))
        return -misses.max() * math.sqrt((right - left) / ends[0]), times[misses.argmax()], left, right

    cells = sorted(worst(*cell) for cell in pairwise(nodes))
    added: list[float] = []
    while len(added) < count and cells[0][0] < -1e-7 * math.sqrt(nodes[-1]):
        _, time, left, right = heapq.heappop(cells)
        added.append(time)
        heapq.heappush(cells, worst(left, time))
        heapq.heappush(cells, worst(time, right))
    return np.array(added)


def _merge(nodes: Floats, exact: Floats) -> Floats:
    """The sorted union, without the nodes that all but coincide with an `exact` one."""
    if len(exact):
        nodes = nodes[np.abs(nodes[:, None] - exact).min(axis=1) > 4 * _RAMP * nodes]
    return np.unique(np.concatenate([[0.0], nodes, exact]))


def _with_far_nodes(waits: Floats, allowed: Floats) -> tuple[Floats, Bools]:
    """Add nodes that only serve to integrate the long waits of other policies."""
    nodes = np.unique(np.concatenate([waits, allowed, waits[-1] * 1.3 ** np.arange(1, 40)]))
    return nodes, np.isin(nodes, allowed)


def _padded(marks: list[Floats]) -> Floats:
    table = np.full((len(marks), max(map(len, marks)) + 1), np.inf)
    for row, values in zip(table, marks, strict=True):
        row[: len(values)] = values
    return table


def fitted_axes(curves: list[Curve], blind: BlindSender, density: float, buckets: Floats | None, reach: float) -> Axes:
    """Axes fitted to the scenario. Doubling `density` halves every step, and `reach` stretches their ends."""
    scale = blind.cost_rate
    period = float(np.clip(blind.period, 2e-3 * scale, scale))
    end = _OLDEST_PACKET * reach * scale
    changes = [_change(curve, period, end) for curve in curves]
    corners = [curve.corners[curve.corners < _LONGEST_STOP * reach * scale] for curve in curves]
    times, progress = _thinning(0.7 * period, scale, end)
    stretch = math.sqrt(progress[-1])  # A scenario with far-apart time scales gets more nodes.
    knots = np.unique(np.concatenate([times, *(change[0] for change in changes)]))
    joint = np.interp(knots, times, progress) / stretch + 0.3 / len(curves) * sum(np.interp(knots, *c) for c in changes)
    exact = np.concatenate(corners)
    service_ages = _merge(_spread(knots, joint, math.ceil(density * joint[-1])), exact[exact > 1e-9 * scale])
    bends = [_bends(curve, service_ages, math.ceil(density / 2 / max(len(curves), 2) ** 1.3)) for curve in curves]
    service_ages = _merge(np.concatenate(bends), service_ages)

    marks = []
    for curve, change, own_corners in zip(curves, changes, corners, strict=True):
        even = _merge(_spread(*change, math.ceil(0.3 * density * change[1][-1]))[1:-1], own_corners)
        marks.append(_merge(_bends(curve, np.append(even[even < end], end), math.ceil(0.3 * density)), even))

    waits = _spread(*_thinning(0.7 * period, scale, _LONGEST_STOP * reach * scale), math.ceil(1.5 * density * stretch))
    ages = _spread(*_thinning(1.5 * scale, 2 * scale, _OLDEST_AGE * reach * scale), math.ceil(1.5 * density))
    nodes, may_send = _with_far_nodes(waits, waits if buckets is None else buckets)
    return Axes(ages, service_ages, nodes, may_send, _padded(marks), waits[-1] if buckets is None else -1.0)


def uniform_axes(routes: int, grid: Grid) -> Axes:
    """The paper's axes. Θ has steps of Δt for two thirds of its nodes, and is geometric from there to y_max."""
    ages = np.arange(grid.nodes, dtype=np.float64) * grid.step
    even = ages[: min(2 * grid.waits // 3, grid.nodes - 1)]
    waits = np.concatenate([even, np.geomspace(even[-1], ages[-1], grid.waits - len(even) + 1)[1:]])
    nodes, may_send = _with_far_nodes(waits, waits)
    return Axes(ages, ages, nodes, may_send, _padded([np.empty(0)] * routes), -1.0)
