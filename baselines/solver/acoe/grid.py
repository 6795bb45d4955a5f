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
from aoi_env.scenarios.penalty import Penalty, PiecewiseLinear, Tabulated
from aoi_env.scenarios.timescale import OpenLoopPolicy
from baselines.solver.acoe.measures import MOST_CORNERS, Measure, thinning

# The ends of the axes, in time scales. Under a good policy the age has a geometric tail, with a mean below one.
_LONGEST_STOP, _OLDEST_PACKET, _OLDEST_AGE = 6.0, 12.0, 40.0
_OLDEST_SPELL = 25.0  # The same for ages in spells without a delivery, in multiples of their mean length.
_SHORTEST_PERIOD = 2e-3  # In time scales. A shorter resend period does not make the grid any finer.

# Tabulating a law.
_FIRST_KNOT = 1e-10  # In time scales. Shorter delays count as this one.
_LEAST_ATOM = 1e-6  # A smaller jump of a survival function is treated as smooth.
# An atom becomes a ramp that ends at it, so that a wait which ends there too sees the delivery, as in the env.
_RAMP = 1e-9  # Its width, in time scales. All have the same, so that atoms which fall together share a cell.
_LEAST_RAMP = 1e-12  # Of the atom's own time, for one so late that the usual width would be lost in rounding.
_TIED = 1 - 4e-15  # A ramp is over by this fraction of its atom, which allows for rounding. The env allows more.
_JUST_AFTER = 1 + 1e-13  # A law is read this much later, so that rounding cannot hide an atom.
INSTANT = 2 * _RAMP  # In time scales. No node lies this near an exact one, and a cell this short holds only atoms.
_MOST_TIES = 64  # Service ages at which a bucket ends on an atom. Where there are more, they are no lattice of slots.
_FEW_ATOMS = 8  # With at most so many atoms in all, a few ages recur exactly, as in a model with time slots.
_MOST_SLOTS = 128  # There, so many of the ages from which slots in a row end on a penalty's corner get a node.

# Spreading the nodes. These settings trade accuracy for nodes; the error estimate does not rest on them.
_EVEN_PERIODS = 0.7  # Waits and service ages are evenly spaced up to this many resend periods, where most sends are.
_EVEN_AGES, _FAR_AGES = 1.5, 2  # In time scales: ages are evenly spaced up to the first, and rare beyond the second.
_LEAST_ARRIVING = 1e-3  # A law that delivers less than this within the grid draws fewer nodes.
_TOO_SOON = 0.03  # In resend periods. No decision tells apart delays far below this.
_NEGLIGIBLE_BEND = 1e-7  # A cell's relative width, survival or error below which it is not split.
# The nodes of each kind, per unit of density.
_LAW_NODES = 0.3  # Service ages that follow the laws, shared among the routes; and each route's marks of either kind.
_WAIT_NODES = _AGE_NODES = 1.5
_BEND_SHARING = 1.3  # A route's bends fall with this power of the route count, since each node multiplies the layouts.
_FAR_WAITS = 1.3 ** np.arange(1, 40)  # In longest waits. Little happens out there, so the steps may be wide.
_FAR_WAIT_NODES = 0.1  # Under a power, the further far waits for each factor of e up to the basis's timeout.
_PATIENCE = 4  # Far waits may be chosen if they are within this many times the basis's timeout.
# In steps of the axis: the further nodes on each side of a wait that recurs exactly.
_FINER_WAITS = np.outer([-1, 1], 2.0 ** np.arange(-6, 2)).ravel()

# Under a deadline or a table, which bend h sharply. A transit is the mean time from a send to a delivery.
_PIECEWISE_AGES = 1.5  # The ages get this multiple of the usual nodes.
_AGES_AT_RISES, _WAITS_AT_RISES = 0.6, 1.0  # So many gather before the rises, for each node that does not.
_EVEN_AGES_AT_RISES, _EVEN_WAITS_AT_RISES = 0.5, 3.0  # The first is in resend periods, and the second in transits.
# `_lattice` serves where the penalty stops rising within so many resend periods, and so many time scales.
_LATTICE_PERIODS, _LATTICE_SCALES = 8, 3
# Its cells are this factor times this power of the density. If they just doubled, several grids in a row could share
# their best wait, and so agree on a wrong cost.
_LATTICE_CELLS, _LATTICE_POWER = 1.9, 0.92

BELIEF_SHARES = 6  # The cells of a belief axis are a multiple of this.

_NOT_AT_MARKS = -1.0  # For `Axes.send_at_marks`.
_MOST_WAITS = 100_000
_MOST_STEPS = 1e15  # Keeps an absurd grid's size finite, so that it can be refused for its memory.


@dataclass(frozen=True)
class Grid:
    """A uniform grid for `solve`, as the paper has it. Times are in the scenario's unit.

    Args:
        step: Δt, the distance between nodes.
        max_age: y_max, the largest age; at least 4 steps.
        waits: The number of waits that are tried, the size of the paper's Θ; from 4 to 100,000.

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
        if not (isinstance(self.waits, int) and 4 <= self.waits <= _MOST_WAITS):
            raise InputError(f"waits is {brief(self.waits)}; it must be a whole number from 4 to {_MOST_WAITS}.")

    @property
    def nodes(self) -> int:
        return round(min(self.max_age / self.step, _MOST_STEPS)) + 1


class Axes(NamedTuple):
    ages: Floats
    service_ages: Floats
    waits: Floats  # The nodes that every line has.
    may_send: Bools  # At which of them the wait may end.
    marks: Floats  # [route, k]: service ages at which a line has a further node; padded with infinity.
    send_at_marks: float  # The longest wait that may end on a mark; negative for none.


class SurvivalCurve(NamedTuple):
    """A survival function, linear between knots."""

    times: Floats
    survival: Floats
    corners: Floats  # Its jumps and kinks, each of which needs a node.
    atoms: Floats

    @property
    def areas(self) -> Floats:
        """Its integral up to each knot."""
        return np.cumsum(np.append(0.0, np.diff(self.times) * (self.survival[1:] + self.survival[:-1]) / 2))


class Basis(NamedTuple):
    """What all grids of a scenario rest on."""

    open_loop: OpenLoopPolicy  # The best one; or the figures of a rule, if preempting is expensive.
    curves: list[SurvivalCurve]  # By route.
    part_curves: list[SurvivalCurve]  # Two for each route with a memory.
    shapes: list[SurvivalCurve]  # By route: what the nodes follow. With a memory, both parts count alike.
    reach: float  # A factor on the ends of the axes.
    timeout: float  # For how long a good sender waits for a packet. Its period, unless preempting is expensive.
    longest_transit: float  # The mean time to a delivery under resending, in the worst spell.
    penalty: Penalty | None
    urgent_period: float  # Just before a deadline, resends may come about so often, whatever the usual period is.
    has_battery: bool


def survival_curve(route: Law, scale: float) -> SurvivalCurve:
    first, last = _FIRST_KNOT * scale, 2 * LONGEST_WAIT * scale
    _, low, high = route.pieces()
    times, corners, atoms = np.concatenate([low, high, route.knots()]), [], []
    for corner in np.unique(route.corners()):
        if corner <= INSTANT * scale:
            continue
        start = corner - max(_RAMP * scale, _LEAST_RAMP * corner)
        before, after = route.survival(np.array([start, corner * _JUST_AFTER]))
        if before - after > _LEAST_ATOM:
            times = np.append(times[(times < start) | (times > corner * _JUST_AFTER)], [start, corner * _TIED])
            corners += [start, corner]
            atoms.append(corner)
        else:
            corners.append(corner)
    times = np.unique(np.concatenate([[0.0, first, last], times[(times > first) & (times < last)]]))
    survival = np.minimum.accumulate(np.append(1.0, route.survival(times[1:] * _JUST_AFTER)))
    if survival[1] < 1 - _LEAST_ATOM:  # An atom at 0.
        corners.append(first)
        atoms.append(0.0)
    return SurvivalCurve(times, survival, np.array(corners), np.array(atoms))


def _law_measure(curve: SurvivalCurve, period: float, end: float, scale: float) -> Measure:
    """A measure that rises from 0 to at most 1 as packets arrive. The arcsine gives extra weight to both tails."""
    times = np.append(curve.times[curve.times < end], end)
    arrived = 1 - np.interp(times, curve.times, curve.survival)
    steps = np.diff(np.arcsin(np.sqrt(arrived / max(arrived[-1], _LEAST_ARRIVING)))) / (math.pi / 2)
    steps[np.diff(times) < INSTANT * scale] = 0.0  # An atom has its two nodes already.
    steps *= times[1:] / (times[1:] + _TOO_SOON * period)
    return Measure(times, np.cumsum(np.append(0.0, steps)))


def _bends(curve: SurvivalCurve, nodes: Floats, count: int) -> Floats:
    """`count` more nodes, each where a straight line between the others misses the survival function most.

    These fence in a narrow peak of the law. A wide cell that reached into one would let a packet be interpolated
    back to before the peak, and so give it a second chance to arrive.
    """

    def best_split(left: float, right: float) -> tuple[float, float, float, float]:
        """The cell's error, negated so that the largest comes first in a heap; where to split it; and its ends."""
        inside = slice(np.searchsorted(curve.times, left, "right"), np.searchsorted(curve.times, right))
        times, ends = curve.times[inside], np.interp([left, right], curve.times, curve.survival)
        if not len(times) or right - left < _NEGLIGIBLE_BEND * right or ends[0] < _NEGLIGIBLE_BEND:
            return 0.0, left, left, right
        misses = np.abs(curve.survival[inside] - np.interp(times, [left, right], ends))
        return -misses.max() * math.sqrt((right - left) / ends[0]), times[misses.argmax()], left, right

    heap = sorted(best_split(*cell) for cell in pairwise(nodes))
    added: list[float] = []
    while len(added) < count and -heap[0][0] > _NEGLIGIBLE_BEND * math.sqrt(nodes[-1]):
        _, time, left, right = heapq.heappop(heap)
        added.append(time)
        heapq.heappush(heap, best_split(left, time))
        heapq.heappush(heap, best_split(time, right))
    return np.array(added)


def _merge(nodes: Floats, exact: Floats, scale: float) -> Floats:
    """The sorted union, without the nodes that all but coincide with an `exact` one."""
    if len(exact):
        nodes = nodes[np.abs(nodes[:, None] - exact).min(axis=1) > INSTANT * scale]
    return np.unique(np.concatenate([[0.0], nodes, exact]))


def _leading_to(ends: Floats, steps: Floats, scale: float, most: int) -> Floats:
    """The `ends`, and the times from which one of the `steps`, or several in a row, end just on one of them.

    The search goes back one step at a time, and stops once it has found more than `most`. Negative steps go forward.
    """
    times = latest = ends
    while len(latest) and len(times) <= most:
        earlier = np.unique(latest[:, None] - steps)
        earlier = earlier[(earlier > INSTANT * scale) & (np.diff(earlier, prepend=-np.inf) > INSTANT * scale)]
        latest = np.setdiff1d(_merge(earlier, times, scale)[1:], times)
        times = np.append(times, latest)
    return times


def _ties(ends: Floats, steps: Floats, scale: float) -> Floats:
    """All the times of `_leading_to`; or none, if they are too many to give each a node."""
    times = _leading_to(ends, steps, scale, _MOST_TIES)
    return times if len(times) <= _MOST_TIES else np.empty(0)


def _line_nodes(waits: Floats, allowed: Floats, marks: list[Floats]) -> tuple[Floats, Bools, Floats]:
    """`waits`, `may_send` and `marks` for `Axes`. The far nodes serve to integrate the long waits of other policies."""
    nodes, width = np.unique(np.concatenate([waits, allowed, waits[-1] * _FAR_WAITS])), max(map(len, marks)) + 1
    padded = np.array([np.pad(of_route, (0, width - len(of_route)), constant_values=np.inf) for of_route in marks])
    return nodes, np.isin(nodes, allowed), padded


def belief_nodes(route: Law, cells: int) -> Floats:
    """They are even in arcsin √q, as the noise of a belief is, on each side of the weight that beliefs drift to."""
    if not route.switching_rate:
        return np.zeros(1)
    _, (weight, _) = route.spells()
    angle = math.asin(math.sqrt(weight))
    # Each side has a whole share of the cells, so that doubling them halves every step.
    shares_below = min(max(round(BELIEF_SHARES * angle / (math.pi / 2)), 1), BELIEF_SHARES - 1)
    below = shares_below * cells // BELIEF_SHARES
    lower, upper = np.linspace(0, angle, below + 1)[:-1], np.linspace(angle, math.pi / 2, cells - below + 1)[1:]
    return np.concatenate([np.sin(lower) ** 2, [weight], np.sin(upper) ** 2])


def _ages(basis: Basis, density: float, period: float) -> Floats:
    """Spells without deliveries stretch the axis. h is nearly linear out there, so they add few nodes."""
    scale, near = basis.open_loop.time_scale, _EVEN_AGES * basis.open_loop.time_scale
    measure = usual = thinning(near, _FAR_AGES * scale, _OLDEST_AGE * basis.reach * scale)
    if basis.longest_transit > _FAR_AGES * scale and (basis.part_curves or basis.penalty):
        oldest = max(_OLDEST_AGE * basis.reach * scale, _OLDEST_SPELL * basis.longest_transit)
        measure = thinning(near, basis.longest_transit, oldest)
    cells = _AGE_NODES * density * math.sqrt(measure.total / usual.total)
    if isinstance(basis.penalty, PiecewiseLinear):
        cells *= _PIECEWISE_AGES
    floor = min(curve.times[curve.survival >= 1][-1] for curve in basis.curves)  # Only the start has a lower age.
    measure = measure.while_rising(basis.penalty, floor)
    return measure.gathered(basis.penalty, _AGES_AT_RISES, _EVEN_AGES_AT_RISES * period, scale).nodes(cells)


def _at_corners(basis: Basis, atoms: Floats) -> Floats:
    """The ages at which the penalty has a corner, and those from which atoms in a row end just on one. Both the ages
    and the waits need nodes there: the cost has a kink, and the best wait often ends on it."""
    scale = basis.open_loop.time_scale
    corners = basis.penalty.corners()[:MOST_CORNERS] if basis.penalty else np.empty(0)
    corners = corners[(corners > INSTANT * scale) & (corners < _OLDEST_AGE * scale)]
    ties = _leading_to(corners, atoms, scale, _MOST_SLOTS) if len(atoms) <= _FEW_ATOMS else _ties(corners, atoms, scale)
    return _merge(ties, corners, scale)[1:]


def _lattice(basis: Basis, density: float, period: float) -> Floats:
    """Even nodes up to where a deadline or a table stops rising, for all three axes; or none, where they do not suit.

    A wait then leads from node to node, so a send does not blur whether an older packet can still arrive in time.
    """
    if not isinstance(basis.penalty, PiecewiseLinear) or len(basis.curves) == 1:
        return np.empty(0)
    end = basis.penalty.age_at(basis.penalty.ceiling)
    if end > min(_LATTICE_PERIODS * period, _LATTICE_SCALES * basis.open_loop.time_scale):
        return np.empty(0)
    return np.linspace(0, end, round(_LATTICE_CELLS * density**_LATTICE_POWER) + 1)


def _starting_with(lattice: Floats, nodes: Floats) -> Floats:
    return np.append(lattice, nodes[nodes > lattice[-1] + lattice[1] / 2]) if len(lattice) else nodes


def _far_waits(basis: Basis, density: float, start: float) -> Floats:
    """The waits beyond `start` that may be chosen.

    They are refined where much of the cost may be there: under a power, and in the waits for a unit of charge.
    """
    waits = start * _FAR_WAITS
    waits = waits[waits < _PATIENCE * basis.timeout]
    is_costly = basis.penalty.growth if basis.penalty else basis.has_battery
    if is_costly and basis.timeout > start:
        count = math.ceil(_FAR_WAIT_NODES * density * math.log(basis.timeout / start))
        waits = _merge(np.geomspace(start, basis.timeout, count + 1)[1:], waits, basis.open_loop.time_scale)[1:]
    return waits


def fitted_axes(basis: Basis, density: float, buckets: Floats | None) -> Axes:
    """Axes fitted to the scenario. Doubling `density` halves every step."""
    open_loop, curves, reach = basis.open_loop, basis.shapes, basis.reach
    scale = open_loop.time_scale
    period = float(np.clip(min(open_loop.period, basis.urgent_period), _SHORTEST_PERIOD * scale, scale))
    longest_stop, oldest_packet = _LONGEST_STOP * reach * scale, _OLDEST_PACKET * reach * scale
    laws = [_law_measure(curve, period, oldest_packet, scale) for curve in curves]
    corners = [curve.corners[curve.corners < oldest_packet] for curve in curves]
    usual = thinning(_EVEN_PERIODS * period, scale, oldest_packet).while_rising(basis.penalty)
    stretch = math.sqrt(usual.total)  # A scenario with far-apart time scales gets more nodes.

    knots = np.unique(np.concatenate([usual.times, *(law.times for law in laws)]))
    joint = Measure(knots, usual.at(knots) / stretch + _LAW_NODES / len(laws) * sum(law.at(knots) for law in laws))
    exact, atoms = np.concatenate(corners), np.concatenate([curve.atoms for curve in curves])
    exact = exact[exact > INSTANT * scale]  # The node at 0 serves for an earlier corner.
    if buckets is not None and len(curves) > 1:  # With one route, every decision meets a fresh packet or none.
        # h jumps at the service ages from which buckets end just on an atom.
        exact = _merge(_ties(atoms[atoms < oldest_packet], buckets, scale), exact, scale)
    lattice = _lattice(basis, density, period)
    service_ages = _merge(_starting_with(lattice, joint.nodes(density * joint.total)), exact, scale)
    bends_per_route = math.ceil(density / 2 / max(len(curves), 2) ** _BEND_SHARING)
    bends = [_bends(curve, service_ages, bends_per_route) for curve in curves]
    service_ages = _merge(np.concatenate(bends), service_ages, scale)

    marks = []
    for curve, law, own_corners in zip(curves, laws, corners, strict=True):
        even = _merge(law.nodes(_LAW_NODES * density * law.total)[1:-1], own_corners, scale)
        edges = np.append(even[even < oldest_packet], oldest_packet)
        marks.append(_merge(_bends(curve, edges, math.ceil(_LAW_NODES * density)), even, scale))

    wait_measure = thinning(_EVEN_PERIODS * period, scale, longest_stop).while_rising(basis.penalty)
    near_rises = _EVEN_WAITS_AT_RISES * max(open_loop.transit, _SHORTEST_PERIOD * scale)
    wait_measure = wait_measure.gathered(basis.penalty, _WAITS_AT_RISES, min(near_rises, scale), scale)
    waits = _starting_with(lattice, wait_measure.nodes(_WAIT_NODES * density * stretch))
    ages, at_corners = _starting_with(lattice, _ages(basis, density, period)), _at_corners(basis, atoms)
    if len(at_corners):
        delivered = atoms[(atoms > INSTANT * scale) & (atoms < ages[-1])] if len(atoms) <= _MOST_TIES else atoms[:0]
        ages = _merge(ages, _merge(delivered, at_corners, scale), scale)
        waits = _merge(waits, at_corners[at_corners < waits[-1]], scale)
    if buckets is None:
        allowed = np.append(waits, _far_waits(basis, density, waits[-1]))
    else:  # Even a wait of 0 sees a delivery that takes no time.
        allowed = np.maximum(buckets, _FIRST_KNOT * scale) if 0 in atoms else buckets
    send_at_marks = allowed[-1] if buckets is None else _NOT_AT_MARKS
    return Axes(ages, service_ages, *_line_nodes(waits, allowed, marks), send_at_marks)


def around_recurring_waits(axes: Axes, basis: Basis, coarse_ages: Floats, idle_waits: Floats) -> Axes:
    """Add nodes around the waits that follow a delivery on an atom, given a coarser grid's waits at its ages.

    With few atoms, the same few waits recur, and under a penalty the cost can bend sharply in them. Several grids in a
    row could then share the node that is nearest to the best wait, and so agree on a wrong cost.
    """
    atoms, scale = np.concatenate([curve.atoms for curve in basis.curves]), basis.open_loop.time_scale
    if not basis.penalty or not 0 < len(atoms) <= _FEW_ATOMS:
        return axes
    recurring = idle_waits[np.abs(coarse_ages[:, None] - atoms).argmin(axis=0)]
    cells = np.diff(axes.waits)
    after = np.searchsorted(axes.waits, recurring).clip(1, len(cells) - 1)
    further = recurring[:, None] + np.maximum(cells[after - 1], cells[after])[:, None] * _FINER_WAITS
    is_usable = (further > axes.waits[1]) & (further < axes.send_at_marks)
    waits, ages = _merge(further[is_usable], axes.waits, scale), axes.ages
    if isinstance(basis.penalty, Tabulated):
        # Under a table, h curves between the ages of `_at_corners`, so interpolating there makes every other wait look
        # worse than it is. The ages that these waits lead to, slot after slot, therefore get nodes too.
        reached = _leading_to(np.unique((atoms[:, None] + further)[is_usable]), -atoms, scale, len(ages))
        ages = _merge(reached[reached < ages[-1]], ages, scale)
    return axes._replace(ages=ages, waits=waits, may_send=~np.isin(waits, axes.waits[~axes.may_send]))


def uniform_axes(routes: int, grid: Grid) -> Axes:
    """The paper's axes. Θ has steps of Δt for two thirds of its nodes, and is geometric from there to y_max."""
    ages = np.arange(grid.nodes, dtype=np.float64) * grid.step
    even = ages[: min(2 * grid.waits // 3, grid.nodes - 1)]
    waits = np.concatenate([even, np.geomspace(even[-1], ages[-1], grid.waits - len(even) + 1)[1:]])
    return Axes(ages, ages, *_line_nodes(waits, waits, [np.empty(0)] * routes), _NOT_AT_MARKS)
