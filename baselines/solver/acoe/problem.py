"""A scenario on a grid, as the kernels see it."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot
from aoi_env.kernel.sampling import LONGEST_WAIT
from aoi_env.scenarios.penalty import Penalty, PiecewiseLinear, Segments
from aoi_env.scenarios.scenario import Scenario
from baselines.solver.acoe.grid import Axes, Basis, SurvivalCurve, belief_nodes

Span = tuple[int, int]  # The range of layouts that one thread works on.

NO_PACKET = -1.0  # The service age of an idle route.
LAYOUTS_PER_THREAD = 40  # Fewer are not worth handing over.
TIE = 1e-11  # Values closer than this, in the unit of h, differ by rounding alone.
LEAST_SURVIVAL = 1e-100  # Stands for 0 in a divisor.
NEVER = 1e-12  # A survival probability below this ends a line, or a law.
_COST_SCALE_SLACK = 10  # The scenario's cost scale serves as a unit while it is at most this many times the cost rate.
# The terms of a belief: itself, and the factors on the parts' survival functions that give the packet's from now on.
BELIEF, FIRST_FACTOR, SECOND_FACTOR = range(3)

# A guide table narrows the search for a time among a law's knots. A positive float's bits rise with its value, so its
# leading bits number the bins of a logarithmic scale.
_GUIDE_SHIFT = 42  # It leaves the exponent and ten more bits: 1024 bins to the octave.
_GUIDED_TIMES = (1e-6, 1e3)  # In time scales. Rarer times share the first and the last bin.

# A smooth penalty is cut into pieces at the ages of the grid, and at these, in time scales, up to the longest wait.
_PIECE_EDGES = np.geomspace(0.3, 4 * LONGEST_WAIT, 300)
_LEAST_PIECE = 1e-4  # Of its start. The slope of a narrower one would be lost in rounding.

# See `_lean`.
_FALLING_HAZARD = 0.52  # The part of a cell's hazard in its first half, above which it counts as falling.
_HIGH_HAZARD = 4  # Per time scale. At this hazard rate the two ways to interpolate count equally.
_LEAST_LEAN = 0.02  # Less is not worth a look-up of the survival function.


class Laws(NamedTuple):
    """Survival functions, linear between knots that lie end to end: the routes', and then those of any parts."""

    guide: Array  # [law, bin]: the last knot before each bin of the guide table.
    guide_start: int  # The leading bits of the times in the first bin.
    times: Floats  # [knot]
    survival: Floats  # [knot]
    area: Floats  # The integral of the survival function up to each knot.
    at_nodes: Floats  # [route, node]: the survival function at the service ages.
    lean: Floats  # [route, cell]: how far interpolation follows the survival function there, instead of time.


class BeliefAxes(NamedTuple):
    """The routes with a memory. Any other route has one node, at 0, and the rate 0."""

    nodes: Floats  # [route, node], padded.
    counts: Ints  # [route]: of its nodes.
    at_weight: Ints  # [route]: the node that lies on the second part's weight.
    strides: Ints  # [route]: from a layout to the one at the next node.
    rates: Floats  # [route]: 1 / memory.
    first_part: Ints  # [route]: where that is in `Laws`. The second part follows it.


class GridProblem(NamedTuple):
    axes: Axes
    laws: Laws
    layouts: Floats  # [layout, route]: service ages.
    # A layout's index by its code. The code has one digit for each route, in base len(service_ages) + 1: 0 if the
    # route is idle, and k + 1 at node k. This layout has its beliefs at the weights.
    layout_at: Array
    impulse_costs: Floats  # By route mask.
    preemption_cost: float
    far_slope: float  # Beyond the last age, h rises by this times the penalty's rise: the mean time to a delivery.
    scale: float  # The time scale.
    period: float  # That of the best open-loop periodic policy. It serves as a typical wait.
    belief_axes: BeliefAxes | None = None  # Without it, kernels are compiled with no code for beliefs.
    beliefs: Any = None  # [layout, route, term]. Only the pickles of earlier releases lack it.
    penalty: Segments | None = None  # Without it, kernels are compiled for the plain age.
    slope: float = 1.0  # The cost scale over the time scale.
    charges: int = 1  # With a battery, its capacity plus 1. A table by layout then has a block for each charge.
    recharge_rate: float = 0.0


class GridPolicy(NamedTuple):
    """[layout, age]: the decisions at the nodes."""

    wait: Floats
    mask: Array
    stops: Any = None  # With a battery, [layout, node, charge, age]: the decisions all along each line.


@hot
def first_row(problem: GridProblem, charge: int) -> int:
    """Where the layouts of this charge begin. The full battery comes first, since an episode starts with it."""
    return (problem.charges - 1 - charge) * len(problem.layouts)


@hot
def value_unit(problem: GridProblem, cost_rate: float) -> float:
    """The order of h in the states that are usually met. The solver's tolerances are relative to it.

    Where a deadline is rarely missed, the cost rate is far below the scenario's cost scale, and so is h.
    """
    return min(problem.slope * problem.scale, _COST_SCALE_SLACK * abs(cost_rate)) * problem.scale


def belief_cells(problem: GridProblem) -> int:
    return 0 if problem.belief_axes is None else problem.belief_axes.nodes.shape[1] - 1


def count_corners(problem: GridProblem) -> int:
    """The most layouts around the state that follows an event: one, and one more for each axis that can be off its
    nodes. Those are the beliefs, and the service ages of all routes but one."""
    with_memory = 0 if problem.belief_axes is None else np.count_nonzero(problem.belief_axes.rates)
    return problem.layouts.shape[1] + int(with_memory)


def _lean(curve: SurvivalCurve, nodes: Floats, scale: float) -> Floats:
    """Near 1 in a cell whose hazard is high and falls steeply, as it does just after a singular onset; else 0."""
    ends = np.maximum(np.interp(nodes, curve.times, curve.survival), LEAST_SURVIVAL)
    middles = np.maximum(np.interp((nodes[1:] + nodes[:-1]) / 2, curve.times, curve.survival), LEAST_SURVIVAL)
    hazard = 1 - ends[1:] / ends[:-1]
    early_hazard = ends[1:] / middles - ends[1:] / ends[:-1]
    weight = hazard**2 / (hazard**2 + (_HIGH_HAZARD * np.diff(nodes) / scale) ** 2)
    return np.where((early_hazard > _FALLING_HAZARD * hazard) & (weight > _LEAST_LEAN), weight, 0.0)


def _guide(curves: list[SurvivalCurve], scale: float) -> tuple[Array, int]:
    first, last = (np.array(_GUIDED_TIMES) * scale).view(np.int64) >> _GUIDE_SHIFT
    bin_edges = np.concatenate([[0.0], (np.arange(first + 1, last) << _GUIDE_SHIFT).view(np.float64), [np.inf]])
    rows, first_knot = [], 0
    for curve in curves:
        rows.append(first_knot + np.searchsorted(curve.times[1:-1], bin_edges, "right"))
        first_knot += len(curve.times)
    return np.array(rows, dtype=np.int32), int(first)


@hot
def locate(nodes: Floats, value: float) -> tuple[int, float]:
    """The cell of `value` and the fraction of the way through it, clamped to the last node."""
    low, size = 0, len(nodes) - 1
    while size > 1:
        half = size >> 1
        low = low + half if nodes[low + half] <= value else low
        size -= half
    return low, min((value - nodes[low]) / (nodes[low + 1] - nodes[low]), 1.0)


@hot
def look_up(laws: Laws, law: int, time: float) -> tuple[float, float]:
    """A law's survival function, and its integral from 0."""
    leading_bits = int(np.float64(time).view(np.int64) >> _GUIDE_SHIFT)
    guide_bin = min(max(leading_bits - laws.guide_start, 0), laws.guide.shape[1] - 2)
    start = laws.guide[law, guide_bin]
    cell, fraction = locate(laws.times[start : laws.guide[law, guide_bin + 1] + 2], time)
    knot = start + cell
    survival = laws.survival[knot] + fraction * (laws.survival[knot + 1] - laws.survival[knot])
    return survival, laws.area[knot] + (time - laws.times[knot]) * (survival + laws.survival[knot]) / 2


def _lasted(laws: Laws, axes: BeliefAxes, service_ages: Floats) -> Floats:
    """[state, route, part]: the chance that a packet of that part lasts so long; 1 where that does not apply."""
    lasted = np.ones((*service_ages.shape, 2))
    for route, part in product(np.flatnonzero(axes.rates), range(2)):
        first_knot, last_cell = laws.guide[axes.first_part[route] + part, [0, -1]]
        knots = slice(first_knot, last_cell + 2)
        lasted[:, route, part] = np.interp(service_ages[:, route], laws.times[knots], laws.survival[knots])
    return lasted


def belief_terms(
    laws: Laws, axes: BeliefAxes | None, service_ages: Floats, beliefs: Any, at_send: bool = False
) -> Floats:
    """[state, route, term], from beliefs in the second part. With `at_send`, those of busy routes are the env's."""
    if axes is None:
        return np.empty((*service_ages.shape, 0))
    lasted, chances = _lasted(laws, axes, service_ages), np.stack([1 - beliefs, beliefs], axis=-1)
    if at_send:
        chances = chances * np.maximum(lasted, LEAST_SURVIVAL)
        chances /= chances.sum(axis=-1, keepdims=True)
    # A packet that is past the end of its part's law is due at once.
    factors = np.where(lasted < NEVER, 0.0, chances / np.maximum(lasted, NEVER))
    return np.concatenate([chances[..., 1:], factors], axis=-1)


def _belief_axes(scenario: Scenario, nodes: list[Floats]) -> BeliefAxes:
    counts, has_memory = np.array([len(of_route) for of_route in nodes]), [len(of_route) > 1 for of_route in nodes]
    padded = np.array([np.pad(of_route, (0, counts.max() - len(of_route))) for of_route in nodes])
    return BeliefAxes(
        padded,
        counts,
        at_weight=np.abs(padded - scenario.part_weights[:, 1:]).argmin(axis=1),
        strides=counts[::-1].cumprod()[::-1] // counts,
        rates=np.array([route.switching_rate for route in scenario.routes]),
        first_part=len(nodes) + 2 * (np.cumsum(has_memory) - has_memory),
    )


def _linear_pieces(penalty: Penalty, ages: Floats, scale: float) -> Segments:
    """p itself, if it is piecewise linear. Otherwise each piece has the slope of p's chord, and p's own area."""
    if isinstance(penalty, PiecewiseLinear):
        starts, values, slopes, _ = penalty.segments
    else:
        edges = np.union1d(ages, scale * _PIECE_EDGES)
        edges = edges[np.diff(edges, append=np.inf) > _LEAST_PIECE * edges]
        starts, widths = edges[:-1], np.diff(edges)
        slopes = np.diff(penalty.at(edges)) / widths
        values = np.diff(penalty.integral(edges)) / widths - slopes * widths / 2
    pieces = Segments.of(starts, values, slopes)
    return pieces._replace(starts=np.append(starts, np.inf))


def build_problem(scenario: Scenario, basis: Basis, axes: Axes, belief_cells: int = 0) -> GridProblem:
    open_loop, curves = basis.open_loop, basis.curves
    routes, base = len(curves), len(axes.service_ages) + 1
    nodes = [belief_nodes(route, belief_cells) for route in scenario.routes]
    beliefs = np.array(list(product(*nodes)))
    belief_axes = _belief_axes(scenario, nodes) if len(beliefs) > 1 else None
    is_stored = np.zeros((base,) * routes, dtype=bool)
    for digit in np.indices(is_stored.shape, sparse=True):
        is_stored |= digit <= 1  # This route is idle or fresh.
    digits = np.argwhere(is_stored)
    # A send leads to more fresh packets or to older ones. Those layouts go first, which suits Gauss-Seidel.
    digits = digits[np.lexsort((-digits.sum(axis=1), -(digits == 1).sum(axis=1)))]
    layout_at = np.full(base**routes, -1, dtype=np.int32)
    layout_at[digits @ base ** np.arange(routes)] = len(beliefs) * np.arange(len(digits))
    if belief_axes:
        layout_at[layout_at >= 0] += belief_axes.at_weight @ belief_axes.strides

    with_parts = curves + basis.part_curves
    laws = Laws(
        *_guide(with_parts, open_loop.time_scale),
        np.concatenate([curve.times for curve in with_parts]),
        np.concatenate([curve.survival for curve in with_parts]),
        np.concatenate([curve.areas for curve in with_parts]),
        np.array([np.interp(axes.service_ages, curve.times, curve.survival) for curve in curves]),
        np.array([_lean(curve, axes.service_ages, open_loop.time_scale) for curve in curves]),
    )
    for route in np.flatnonzero(belief_axes.rates) if belief_axes else ():
        # The belief already tells of a hazard that falls because one part has run out.
        parts = with_parts[belief_axes.first_part[route] :][:2]  # type: ignore[union-attr]
        of_parts = np.max([_lean(curve, axes.service_ages, open_loop.time_scale) for curve in parts], axis=0)
        laws.lean[route] = np.minimum(laws.lean[route], of_parts)
    layouts = np.ascontiguousarray(np.append(NO_PACKET, axes.service_ages)[digits].repeat(len(beliefs), axis=0))
    return GridProblem(
        axes,
        laws,
        layouts,
        layout_at,
        np.array([scenario.impulse_cost(mask) for mask in range(1 << routes)]),
        scenario.preemption_cost,
        far_slope=basis.longest_transit,
        scale=open_loop.time_scale,
        period=open_loop.period,
        belief_axes=belief_axes,
        beliefs=belief_terms(laws, belief_axes, layouts, np.tile(beliefs, (len(digits), 1))),
        penalty=_linear_pieces(scenario.penalty, axes.ages, open_loop.time_scale) if scenario.penalty else None,
        slope=open_loop.cost_scale / open_loop.time_scale,
        charges=scenario.battery.capacity + 1 if scenario.battery else 1,
        recharge_rate=scenario.battery.recharge_rate if scenario.battery else 0.0,
    )
