"""In replay: the cost of a sender that knows every delay in advance, with every rounding in its favour.

docs/replay.md has the proof. The stretch is cut into parts. Each starts with a free sample, and has its own lattice.
"""

import math

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import working_on
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.stretch import stretch_of
from aoi_env.scenarios.timescale import time_scale
from baselines.bounds.independent import Bound
from baselines.bounds.shortest_path import Sends, least_cost

_STEPS_PER_COST = 32  # Rounding takes up to about half a step off the bound, so 1% or 2%.
_MOST_NODES = 80_000_000  # Over all routes. They take about half a minute; a longer stretch gets a coarser lattice.
_NODES_PER_PART = 500_000  # They fit in 100 MB, and a part's free first sample saves about 0.01% of its cost.
_LONGEST_BUSY = 1000  # In steps. With two routes the memory grows with its square, so a route is freed by then.
_COARSER_FOR_PRICE = 8  # The search for a budget's price may be rough, since any price gives a true bound.
_PRICE_TOLERANCE = 0.02  # Of the root of the price, in times between samples. The bound is flat at its maximum.
_MARGIN = 1e-6  # Taken off the bound, for floating point.


def _sends(delays: Floats, prices: Floats, longest_busy: float) -> Sends:
    """`delays` are by [route, node]. A send is left out if a later one on its route arrives as soon."""
    times, arrivals = [], []
    for by_node in np.arange(delays.shape[1]) + delays:
        soonest_later = np.append(np.minimum.accumulate(by_node[:0:-1])[::-1], np.inf)
        is_kept = by_node < soonest_later
        is_kept[0], by_node[0] = True, 0.0  # The free sample.
        times.append(np.flatnonzero(is_kept))
        arrivals.append(by_node[is_kept])
    time, arrival = np.concatenate(times), np.concatenate(arrivals)
    freed = np.minimum(arrival, time + longest_busy).astype(np.int64)
    return Sends(np.cumsum([0, *map(len, times)]), time, arrival, freed, prices)


def _cost_of_part(scenario: Scenario, start: float, end: float, longest_step: float, price: float) -> float:
    steps = math.ceil((end - start) / longest_step)
    step = (end - start) / steps
    # A node stands for every time that can be rounded to it.
    step_before = start + step * np.arange(-1, steps)
    delays = np.array([line.least_delays(step_before, 2 * step) for line in stretch_of(scenario).timelines]) / step
    prices = (scenario.sampling_cost + price + np.array(scenario.route_costs)) / step**2
    # Rounding adds up to 1/8 to the area of each send. If a send is cheaper than that, it adds up to 1/2 in each step.
    prices, rounding = (prices - 1 / 8, 1 / 8) if prices.min() >= 1 / 8 else (prices, steps / 2)
    if scenario.route_count <= 2:
        sends = _sends(delays, prices, longest_busy=steps if scenario.route_count == 1 else _LONGEST_BUSY)
    else:  # One route that is never busy, and has the least delay and the least price of them all.
        sends = _sends(delays.min(axis=0, keepdims=True), prices.min(keepdims=True), longest_busy=0)
    return (least_cost(sends, steps) - rounding) * step**2


def cost_on_lattice(scenario: Scenario, step: float, price: float = 0.0) -> float:
    """A lower bound on the cost per unit time, with a further `price` on samples. It holds for any `step`."""
    stretch, total = stretch_of(scenario), 0.0
    edges = stretch.parts(_NODES_PER_PART * step).edges
    with working_on(f"Bounding the cost of {scenario.name}") as report_progress:
        for part in range(len(edges) - 1):
            total += _cost_of_part(scenario, edges[part], edges[part + 1], step, price)
            report_progress((part + 1) / (len(edges) - 1))
    return float(total / stretch.length)


def _step(scenario: Scenario) -> float:
    """From a rough cost: the wait that no sender can avoid, and what the prices or the budget add to it."""
    stretch, budget = stretch_of(scenario), scenario.max_sampling_rate
    (mean_wait,) = stretch.parts(stretch.length).mean_waits
    rough_cost = mean_wait + max(math.sqrt(2 * scenario.least_impulse), 1 / (2 * budget) if budget else 0.0)
    return max(rough_cost / _STEPS_PER_COST, scenario.route_count * stretch.length / _MOST_NODES)


def _best_price(scenario: Scenario, budget: float, step: float) -> float:
    """The bound is concave in the price. On a steady link the best is below half the square of the `interval`."""
    from scipy.optimize import minimize_scalar  # It is slow to import, and a cached bound does not need it.

    def negated_bound(root: float) -> float:
        return root**2 * budget - cost_on_lattice(scenario, step, root**2)

    interval = 1 / budget
    highest_root = 2 * math.sqrt(interval * (interval + time_scale(scenario)))  # Varying delays can raise the price.
    best = minimize_scalar(negated_bound, bounds=(0, highest_root), options={"xatol": _PRICE_TOLERANCE * interval})
    return float(best.x**2) if best.fun < negated_bound(0.0) else 0.0


def clairvoyant_bound(scenario: Scenario) -> Bound:
    """Every route must be replayed. Under a budget, samples have a price, and the budget's worth is handed back."""
    step, budget = _step(scenario), scenario.max_sampling_rate or 0.0
    price = _best_price(scenario, budget, _COARSER_FOR_PRICE * step) if budget else 0.0
    return Bound(max(cost_on_lattice(scenario, step, price) - price * budget, 0.0) * (1 - _MARGIN), price)
