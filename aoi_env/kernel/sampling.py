"""Inverse transform sampling for every law: a piecewise-linear quantile table, entered through a guide table.

A draw takes one uniform number and one interpolation. In replay the clock takes the place of the uniform number.

In a family each copy has terms of its own, which name its tables. All its lognormal routes share the table of the
normal law, since thousands of tables would not fit the processor's caches.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.kernel.compiling import hot, routine
from aoi_env.laws.parametric import Constant, Law, Same
from aoi_env.scenarios.penalty import PiecewiseLinear, Power, Saturating
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import cost_scale, time_scale
from aoi_env.traces.law import Trace

LONGEST_WAIT = 1e12  # In time scales. An infinite wait is cut here, so that every step ends.
LOST = 1e300  # The delay of a lost packet: beyond any wait, and still safe in arithmetic.
_END, _BASE, _SLOPE, _START = range(4)  # The columns of `Tables.pieces`.
_GUIDE_CELLS = 2048  # Enough that a search seldom passes more than a piece or two.
_PROBES_PER_CELL = 4  # A long replayed trace gets more cells, for the same reason.
_REJECTION_ATTEMPTS = 32  # The plain draws that are tried before a conditional one goes through the pieces.
_STEP_WIDTH = 1e-12  # Relative. A survival function takes each jump within this, just before it.
# A copy's terms for one route. Where SIGMA is above 0, a delay is SHIFT + exp(MU + SIGMA · draw), or lost.
ROW, SIGMA, MU, SHIFT, LOSS, SAMPLING_COST, ROUTE_COST, PREEMPTION_COST = range(8)


class Spells(NamedTuple):
    """The Markov-modulated routes, as `memory.py` sees them."""

    parts: tuple[int, ...]  # 0, 1, and so on. As a tuple, it tells compiled code how wide a belief is.
    rates: Floats  # [route]: 1 / memory; 0 on a route that has none.
    weights: Floats  # [route, part]
    rows: Ints  # [route, part]: its quantile table, as a row of `Tables.guide`.
    knots: Ints  # [route, part, first or end]: where its survival function lies in the next two.
    times: Floats
    survival: Floats
    tracks_beliefs: bool = True  # False speeds up the tuning of rules, which do not read beliefs.


class PenaltyTerms(NamedTuple):
    """A penalty as the kernels see it. Of the first three fields, those of other kinds are 0 or empty."""

    exponent: float
    rate: float
    segments: Floats  # The columns of `Segments`, as rows.
    cost_scale: float


class RealNetwork(NamedTuple):
    """The keys `ack` and `replaced`, as `real_network.py` sees them."""

    drops: bool  # Whether a send destroys its route's earlier packet.
    keeps_order: bool  # Whether a packet arrives no sooner than the one before it on its route.
    ack_rows: tuple[int, ...]  # For each route, the table of its acknowledgement's delay, as a row of `Tables.guide`.
    ack_echoes: tuple[float, ...]  # 1 where the packet's own delay comes on top of that, and otherwise 0.


class BatteryTerms(NamedTuple):
    capacity: float
    recharge_rate: float


class Tables(NamedTuple):
    """A scenario as the kernels see it. A tuple's length is known at compile time, so loops over routes unroll.

    So is whether a field is None. A kernel that takes a feature's field as an argument of its own, and tests it for
    None, therefore compiles that feature's code only for the scenarios that have it.
    """

    periods: tuple[float, ...]  # For each route, the length of its replayed trace; 0 for independent draws.
    pieces: Floats  # Rows: the level at which a piece ends, its lowest delay, its slope, the level at which it starts.
    guide: Array  # [route, cell]: the first piece that reaches into that cell of levels.
    sampling_cost: float
    route_costs: tuple[float, ...]
    preemption_cost: float
    scale: float
    own: Floats | None = None  # [copy, route, term] in a family.
    spells: Spells | None = None
    losses: Any = None  # For each route, the `loss` that a replay adds to its trace's own. Only old pickles lack it.
    penalty: PenaltyTerms | None = None
    network: RealNetwork | None = None  # None in the paper's model.
    battery: BatteryTerms | None = None


def quantile_table(mass: Floats, low: Floats, high: Floats) -> Floats:
    end = np.minimum(np.cumsum(mass), 1.0)
    end[-1] = 1.0
    start = np.append(0.0, end[:-1])
    keep = end > start
    table = np.column_stack([end, low, (high - low) / np.where(keep, end - start, 1.0), start])[keep]
    table[-1, _END] = 2.0  # The search ends here whatever the rounding.
    return table


def independent_table(route: Law) -> Floats:
    mass, low, high = route.pieces()
    lost = 1 - mass.sum()
    if lost > 1e-12:
        mass, low, high = np.append(mass, lost), np.append(low, LOST), np.append(high, LOST)
    return quantile_table(mass, low, high)


def stack(quantiles: list[Floats], cells: int = _GUIDE_CELLS) -> tuple[Floats, Array]:
    """The `pieces` and the `guide` of these tables."""
    offsets, levels = np.cumsum([0, *map(len, quantiles[:-1])]), np.arange(cells + 1) / cells
    guide = [
        offset + np.searchsorted(table[:, _END], levels, side="right")
        for offset, table in zip(offsets, quantiles, strict=True)
    ]
    return np.concatenate(quantiles), np.array(guide, dtype=np.uint32)


def _survival_table(law: Law) -> tuple[Floats, Floats]:
    """Times, between which the survival function of the sampler's draws is linear, and its values there."""
    _, low, high = law.pieces()
    steps = np.outer(law.corners(), [1 - 2 * _STEP_WIDTH, 1 - _STEP_WIDTH])
    times = np.unique(np.concatenate([[0.0, LOST], low, high, steps.ravel()]))
    return times, np.minimum.accumulate(law.survival(times * (1 + 1.5 * _STEP_WIDTH)))


def _tabulate_spells(scenario: Scenario) -> tuple[Spells, list[Floats]]:
    """Also the parts' quantile tables, which are to follow those of the routes."""
    weights = scenario.part_weights
    rows, knots = np.zeros(weights.shape, dtype=np.int64), np.zeros((*weights.shape, 2), dtype=np.int64)
    laws = [spell for law in scenario.routes for _, spell in law.spells()]
    places = [(route, part) for route, law in enumerate(scenario.routes) for part in range(len(law.spells()))]
    curves = [np.array(_survival_table(law)) for law in laws]
    edges = np.cumsum([0, *(curve.shape[1] for curve in curves)])
    for index, place in enumerate(places):
        rows[place], knots[place] = scenario.route_count + index, edges[index : index + 2]
    rates = np.array([law.switching_rate for law in scenario.routes])
    spells = Spells(tuple(range(weights.shape[1])), rates, weights, rows, knots, *np.concatenate(curves, axis=1))
    return spells, [independent_table(law) for law in laws]


def _tabulate_penalty(scenario: Scenario) -> PenaltyTerms | None:
    penalty = scenario.penalty
    if penalty is None:
        return None
    return PenaltyTerms(
        exponent=penalty.exponent if isinstance(penalty, Power) else 0.0,
        rate=penalty.rate if isinstance(penalty, Saturating) else 0.0,
        segments=np.array(penalty.segments) if isinstance(penalty, PiecewiseLinear) else np.empty((0, 0)),
        cost_scale=cost_scale(scenario),
    )


def _tabulate_network(scenario: Scenario) -> tuple[RealNetwork, list[Floats]]:
    """Also the acknowledgements' quantile tables, which are to follow those of the routes."""
    acks = [route.ack or Constant(value=0) for route in scenario.routes]
    drops, keeps_order = scenario.replaced == "dropped", scenario.replaced == "in-order"
    rows, echoes = tuple(range(len(acks), 2 * len(acks))), tuple(float(isinstance(ack, Same)) for ack in acks)
    return RealNetwork(drops, keeps_order, rows, echoes), [independent_table(ack) for ack in acks]


@lru_cache(maxsize=32)
def tabulate(scenario: Scenario) -> Tables:
    quantiles, periods = [], []
    for route in scenario.routes:
        if scenario.replay and isinstance(route, Trace):
            holds, delays = route.timeline()
            delays = np.minimum(delays, LOST)
            quantiles.append(quantile_table(holds / holds.sum(), delays, delays))
            periods.append(float(holds.sum()))
        else:
            quantiles.append(independent_table(route))
            periods.append(0.0)
    cells = _GUIDE_CELLS
    while any(periods) and cells <= max(map(len, quantiles)) // _PROBES_PER_CELL:
        cells *= 2
    costs = scenario.sampling_cost, scenario.route_costs, scenario.preemption_cost
    spells, of_parts = _tabulate_spells(scenario) if scenario.longest_memory else (None, [])
    network, of_acks = _tabulate_network(scenario) if scenario.is_real_network else (None, [])
    pieces, guide = stack(quantiles + of_parts + of_acks, cells)  # No scenario has both parts and acknowledgements.
    losses = tuple(route.loss for route in scenario.routes)
    scale, penalty = time_scale(scenario), _tabulate_penalty(scenario)
    stated = scenario.battery
    battery = BatteryTerms(float(stated.capacity), stated.recharge_rate) if stated else None
    return Tables(tuple(periods), pieces, guide, *costs, scale, None, spells, losses, penalty, network, battery)


def new_streams(generator: np.random.Generator, copies: int) -> Array:
    """The starts of so many copies' random streams."""
    return generator.integers(2**64, size=copies, dtype=np.uint64)


@hot
def uniform(streams: Array, copy: Any) -> float:
    """The next number in [0, 1) of a copy's stream, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = streams[copy] + np.uint64(0x9E3779B97F4A7C15)
    streams[copy] = bits
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@hot
def quantile(tables: Tables, row: Any, level: float) -> float:
    # Unsigned indices spare the check for negative ones.
    piece = np.uint64(tables.guide[row, np.uint32(level * (tables.guide.shape[1] - 1))])
    while level >= tables.pieces[piece, _END]:
        piece += np.uint64(1)
    return tables.pieces[piece, _BASE] + tables.pieces[piece, _SLOPE] * (level - tables.pieces[piece, _START])


@hot
def _as_delay(own: Floats, copy: Any, route: int, drawn: float) -> float:
    sigma = own[copy, route, SIGMA]
    return own[copy, route, SHIFT] + np.exp(own[copy, route, MU] + sigma * drawn) if sigma > 0 else drawn


@hot
def draw_delay(tables: Tables, own: Floats | None, route: int, streams: Array, copy: Any, clock: float) -> float:
    """`own` is `tables.own`. As an argument, its type settles the branch at compile time."""
    if own is not None:
        level, loss = uniform(streams, copy), own[copy, route, LOSS]
        if level >= 1 - loss:
            return LOST
        return _as_delay(own, copy, route, quantile(tables, np.uint32(own[copy, route, ROW]), level / (1 - loss)))
    period = tables.periods[route]
    if period > 0 and tables.losses[route] > 0 and uniform(streams, copy) < tables.losses[route]:
        return LOST
    return quantile(tables, route, clock / period % 1.0 if period > 0 else uniform(streams, copy))


@hot
def prices(tables: Tables, own: Floats | None, copy: Any, route: int) -> tuple[float, float, float]:
    """The prices of a sample, of a packet on this route, and of a preemption."""
    if own is not None:
        return own[copy, route, SAMPLING_COST], own[copy, route, ROUTE_COST], own[copy, route, PREEMPTION_COST]
    return tables.sampling_cost, tables.route_costs[route], tables.preemption_cost


@hot
def _mass_beyond(tables: Tables, piece: Any, time: float) -> float:
    """The probability of those delays in a piece that are above `time`."""
    mass = min(tables.pieces[piece, _END], 1.0) - tables.pieces[piece, _START]
    low, slope = tables.pieces[piece, _BASE], tables.pieces[piece, _SLOPE]
    if low > time:
        return mass
    return max(mass - (time - low) / slope, 0.0) if slope > 0 else 0.0


@hot
def quantile_beyond(tables: Tables, row: int, least: float, lost: float, level: float) -> float:
    """Among the draws above `least`, and this further mass of lost ones. The pieces of a mixture are not in order."""
    first, end = np.int64(tables.guide[row, 0]), np.int64(tables.guide[row, -1]) + 1
    remaining = lost
    for piece in range(first, end):
        remaining += _mass_beyond(tables, piece, least)
    remaining *= level
    for piece in range(first, end):
        mass = _mass_beyond(tables, piece, least)
        if remaining < mass:
            return max(tables.pieces[piece, _BASE], least) + tables.pieces[piece, _SLOPE] * remaining
        remaining -= mass
    return LOST if lost > 0 else np.nan


@routine
def draw_delay_beyond(
    tables: Tables, own: Floats | None, route: int, streams: Array, copy: Any, service_age: float
) -> float:
    """An independent delay, given that the packet is still under way. NaN if it cannot be."""
    for _ in range(_REJECTION_ATTEMPTS):
        delay = draw_delay(tables, own, route, streams, copy, 0.0)
        if delay > service_age or service_age == 0:
            return delay
    row, least, lost = route, service_age, 0.0  # Far out in the tail, go through the pieces.
    if own is not None:
        row, sigma, loss = int(own[copy, route, ROW]), own[copy, route, SIGMA], own[copy, route, LOSS]
        if sigma > 0:
            least = (np.log(service_age - own[copy, route, SHIFT]) - own[copy, route, MU]) / sigma
            lost = loss / (1 - loss)
    drawn = quantile_beyond(tables, row, least, lost, uniform(streams, copy))
    if own is not None:
        return LOST if drawn == LOST else _as_delay(own, copy, route, drawn)
    return drawn
