"""A budget on the sampling rate is a price on samples.

With ρ*(p) the optimum at a further price p, the least cost at a rate of at most f is the largest ρ*(p) − p·f. Each
price gives a policy, and so a point (rate, cost) on a convex curve whose slope there is −p. The chord between the two
points nearest to f can be reached by taking turns, and no policy lies below their tangents.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.scenarios.scenario import LEAST_COST, Scenario
from aoi_env.scenarios.timescale import time_scale
from baselines.errors import NotConverged
from baselines.solver.acoe.iteration import GridSolution, Usage, usage
from baselines.solver.refinement import refinements

_NEAR = 0.004  # A policy whose rate is this close to the budget serves alone.
_MOST_SOLVES = 30


class Part(NamedTuple):
    """The optimum at one price, and its share of the time."""

    solution: GridSolution
    usage: Usage
    price: float
    share: float = 1.0
    error: float = 0.0

    @property
    def cost(self) -> float:
        """Without the price."""
        return self.solution.cost_rate - self.price * self.usage.samples

    def bound(self, budget: float) -> float:
        return self.solution.cost_rate - self.price * budget


def _chord(over: Part, under: Part, budget: float) -> list[Part]:
    share = (budget - under.usage.samples) / (over.usage.samples - under.usage.samples)
    return sorted([over._replace(share=share), under._replace(share=1 - share)], key=lambda part: -part.share)


def _search(
    at: Callable[[float], Part], budget: float, prices: tuple[float, float], step: float, slack: float
) -> tuple[list[Part], float, float]:
    """The one or two policies that meet the budget, the best price, and how far their cost may be above the least.

    `prices` are the first and the lowest to try. The price moves by the factor `step`, and then faster.
    """
    (price, lowest), over, under = prices, None, None
    for _ in range(_MOST_SOLVES):
        part = at(price)
        if part.usage.samples <= budget and price <= lowest:
            return [part], 0.0, price * budget
        if abs(part.usage.samples / budget - 1) <= _NEAR / 4 and price > lowest:
            return [part], price, 0.0
        over, under = (part, under) if part.usage.samples > budget else (over, part)
        if over is None or under is None:
            price = price * step if under is None else max(price / step, lowest)
            step = min(step**2, 30)
            continue
        parts = _chord(over, under, budget)
        best = max(parts, key=lambda each: each.bound(budget))
        gap = sum(each.share * each.cost for each in parts) - best.bound(budget)
        is_near = abs(parts[0].usage.samples / budget - 1) <= _NEAR
        low, high = sorted([over.price, under.price])
        slope = (under.cost - over.cost) / (over.usage.samples - under.usage.samples)
        if gap <= slack * best.bound(budget) or high - low <= 1e-3 * high:
            if is_near:
                return [parts[0]._replace(share=1.0)], sum(each.share * each.price for each in parts), max(gap, 0.0)
            if over.usage.samples > 1.05 * under.usage.samples or high - low <= 0.02 * high:
                return parts, min(max(slope, low), high), max(gap, 0.0)
        # At a jump the tangents cross at the best price. Between near rates, the curve is as good as a parabola.
        is_smooth = over.usage.samples < 1.05 * under.usage.samples
        price = sum(each.share * each.price for each in parts) if is_smooth else slope
        price = min(max(price, low + 1e-3 * (high - low)), high - 1e-3 * (high - low))
    raise NotConverged(f"no price within {_MOST_SOLVES} solves brought the sampling rate to the budget")


def within_budget(
    scenario: Scenario, buckets: Floats | None, at_price: Callable[[float], tuple[GridSolution, float]]
) -> tuple[list[Part], float, float]:
    """The policies that take turns, the error of their cost, and the price. It is 0 if the budget does not bind."""
    budget, scale = scenario.max_sampling_rate or math.inf, time_scale(scenario)
    if buckets is not None and buckets[-1] * budget < 1:
        raise InputError(f"wait_buckets end at {buckets[-1]:g}, too soon to keep to the budget; add a longer wait.")
    # The solver needs some cost. Where there is none, this one is too small to matter.
    lowest = 0.0 if scenario.least_impulse >= LEAST_COST else 1e-5 * scale / budget

    def rough(price: float) -> Part:
        *_, solution = islice(refinements(scenario.priced(price), buckets), 2 if len(scenario.routes) < 3 else 1)
        return Part(solution, usage(solution), price)

    def exact(price: float) -> Part:
        solution, error = at_price(price)
        return Part(solution, usage(solution), price, error=error)

    least = lowest or 1e-3 * scenario.least_impulse
    _, price, _ = _search(rough, budget, (max(min(0.5 / budget**2, scale / budget), least), least), 3.0, 2e-4)
    if not price:
        free = exact(lowest)
        if free.usage.samples <= budget:
            return [free], free.error + lowest * budget, 0.0
    parts, price, gap = _search(exact, budget, (price or 30 * least, least), 1.04 if price else 3.0, 5e-5)
    return parts, max(part.error for part in parts) + gap, price
