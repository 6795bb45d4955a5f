"""The cheapest sequence of sends on a lattice of times, on one or two routes. Times are in steps of the lattice.

A send at time s that arrives at a, after one at time p, adds ((a − p)² − (a − s)²) / 2 to the area under the age. Among
the earlier sends that have arrived, the best is thus the lowest of the parabolas cost(p) + (a − p)² / 2 at a. Arrivals
rise with the sends on each route, so a convex hull finds it in constant time.

With two routes, the send before may also be under way on the other route. The cost of a send therefore depends on when
the other route has to be free again, and is kept for each such time until its own arrival.
"""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.kernel.compiling import hot, routine


class Sends(NamedTuple):
    """The sends to choose from: route by route, and in order of time. Each route starts with a free one at time 0."""

    first: Ints  # Each route's first send, and last the number of all sends.
    time: Ints
    arrival: Floats
    freed: Ints  # When its route can be used again.
    price: Floats  # By route.


class _Scratch(NamedTuple):
    cost: Floats  # By send: of the cheapest sequence that ends with it.
    cost_if_free: Floats  # [route, send modulo the rows, j]: the same, if the other route must be free j steps later.
    hull: Ints  # For each route, from the index of its first send on: the sends whose parabolas are lowest somewhere.
    lowest_from: Floats  # For each entry of `hull`, the arrival from which it is below the entry before.
    hull_end: Ints  # By route.
    position: Ints  # [route, route of the next send]: the entry of `hull` that was lowest last time.
    under_way: Ints  # By route: the first send that has not freed its route yet.
    upcoming: Ints  # By route: the first send whose cost is not known yet.


@hot
def _area(sends: Sends, earlier: int, send: int) -> float:
    spacing = sends.time[send] - sends.time[earlier]
    return spacing * (sends.arrival[send] - sends.time[send] + spacing / 2)


@hot
def _add_to_hull(sends: Sends, scratch: _Scratch, route: int, send: int) -> None:
    end = scratch.hull_end[route]
    while True:  # The free send is lowest from minus infinity, so it stays.
        last = scratch.hull[end - 1]
        slope = (scratch.cost[send] - scratch.cost[last]) / (sends.time[send] - sends.time[last])
        crossing = slope + (sends.time[send] + sends.time[last]) / 2
        if crossing > scratch.lowest_from[end - 1]:
            break
        end -= 1
    scratch.hull[end], scratch.lowest_from[end], scratch.hull_end[route] = send, crossing, end + 1
    for next_route in range(len(sends.price)):
        scratch.position[route, next_route] = min(scratch.position[route, next_route], end - 1)


@hot
def _cost_after_arrived(sends: Sends, scratch: _Scratch, route: int, send: int) -> float:
    """The least cost of a send that follows one which has arrived, without its price."""
    least = np.inf
    for earlier_route in range(len(sends.price)):
        entry = scratch.position[earlier_route, route]
        while entry + 1 < scratch.hull_end[earlier_route] and scratch.lowest_from[entry + 1] <= sends.arrival[send]:
            entry += 1
        scratch.position[earlier_route, route] = entry
        earlier = scratch.hull[entry]
        least = min(least, scratch.cost[earlier] + _area(sends, earlier, send))
    return least


@hot
def _cost_beside_other_route(sends: Sends, scratch: _Scratch, route: int, send: int, least: float) -> float:
    """Lower the `least` cost so far by following a send that is still under way, and fill in `cost_if_free`."""
    other, now, rows = 1 - route, sends.time[send], scratch.cost_if_free.shape[1]
    earlier, own_row = scratch.under_way[other], send % rows
    row = earlier % rows
    for later in range(sends.freed[send] - now + 1):
        while earlier < scratch.upcoming[other] and sends.freed[earlier] <= now + later and sends.time[earlier] < now:
            before = scratch.cost_if_free[other, row, now - sends.time[earlier]]
            least = min(least, before + _area(sends, earlier, send))
            earlier += 1
            row = row + 1 if row + 1 < rows else 0
        scratch.cost_if_free[route, own_row, later] = least + sends.price[route]
    return least


@routine
def _fill_in_costs(sends: Sends, scratch: _Scratch, end: int) -> None:
    routes = len(sends.price)
    for now in range(1, end + 1):
        for route in range(routes):
            while scratch.under_way[route] < scratch.upcoming[route] and sends.freed[scratch.under_way[route]] <= now:
                _add_to_hull(sends, scratch, route, scratch.under_way[route])
                scratch.under_way[route] += 1
        for route in range(routes):
            send = scratch.upcoming[route]
            if send < sends.first[route + 1] and sends.time[send] == now:
                least = _cost_after_arrived(sends, scratch, route, send)
                if routes == 2:
                    least = _cost_beside_other_route(sends, scratch, route, send, least)
                scratch.cost[send] = least + sends.price[route]
                scratch.upcoming[route] += 1


def least_cost(sends: Sends, end: int) -> float:
    """The least area under the age from time 0 to `end`, plus the prices of the sends."""
    count, routes, first = len(sends.time), len(sends.price), sends.first[:-1]
    rows = int((sends.freed - sends.time).max()) + 2 if routes == 2 else 0  # More than can be under way at once.
    scratch = _Scratch(
        cost=np.zeros(count),
        cost_if_free=np.empty((routes, rows, rows)),
        hull=np.arange(count),
        lowest_from=np.full(count, -np.inf),
        hull_end=first + 1,
        position=np.repeat(first[:, None], routes, axis=1),
        under_way=first + 1,
        upcoming=first + 1,
    )
    _fill_in_costs(sends, scratch, end)
    return float(np.min(scratch.cost + (end - sends.time) ** 2 / 2))
