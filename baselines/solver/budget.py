"""A budget on the sampling rate makes a constrained SMDP. Lagrangian relaxation turns it into a price on samples.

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
from aoi_env.scenarios.timescale import cost_scale, typical_slope
from baselines.errors import NotConverged
from baselines.solver.acoe.iteration import GridSolution, Usage, usage
from baselines.solver.basis import with_price
from baselines.solver.refinement import refinements

_MOST_SOLVES = 30  # Of one search, which usually takes a few.

# When a search stops. Rates are relative to the budget, and widths to the higher price.
_NEAR = 0.004  # Once the search has closed in, a policy whose rate is this near serves alone.
_HIT = _NEAR / 4  # One that is this near ends the search at once.
_ROUGH_GAP, _EXACT_GAP = 2e-4, 5e-5  # Between the chord and the tangents: below the error of the grids in use.
_LEAST_WIDTH = 1e-3  # The grid cannot tell apart prices that are closer. New prices keep this far from both ends, too.
_JUMP = 1.05  # Two rates that differ by more than this factor lie on either side of a jump.
_JUMP_WIDTH = 0.02  # So do any two whose prices are this close.

# Until the budget is bracketed, the price moves by a factor, which is squared each time.
_WIDE_STEP = 3.0  # From a guess.
_FINE_STEP = 1.04  # From the price that the coarse grids found.
_LARGEST_STEP = 30

_TOKEN_COST = 1e-5  # The solver needs some cost. Where there is none, it gets one that adds this many cost scales.
_LEAST_PRICE = 1e-3  # Of the cheapest send. A budget that is worth less than this does not bind.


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
        """Its tangent at the budget. No policy within the budget costs less."""
        return self.solution.cost_rate - self.price * budget


class Mix(NamedTuple):
    """The one or two policies that meet the budget by taking turns."""

    parts: list[Part]
    error: float  # How far their cost may be from the least.
    price: float  # 0 if the budget does not bind.


class _Bracket(NamedTuple):
    """The nearest optima so far that sample too often and too rarely."""

    over: Part
    under: Part
    budget: float

    @property
    def parts(self) -> list[Part]:
        """Both, with the shares that meet the budget; the larger share first."""
        share = (self.budget - self.under.usage.samples) / (self.over.usage.samples - self.under.usage.samples)
        parts = [self.over._replace(share=share), self.under._replace(share=1 - share)]
        return sorted(parts, key=lambda part: -part.share)

    @property
    def prices(self) -> list[float]:
        return sorted([self.over.price, self.under.price])

    @property
    def chord_price(self) -> float:
        """The price at which the two tangents cross."""
        return (self.under.cost - self.over.cost) / (self.over.usage.samples - self.under.usage.samples)

    @property
    def mean_price(self) -> float:
        return sum(part.share * part.price for part in self.parts)

    @property
    def spans_a_jump(self) -> bool:
        return self.over.usage.samples > _JUMP * self.under.usage.samples

    def settled_mix(self, allowed_gap: float) -> Mix | None:
        """The answer, if no further price could improve on it."""
        parts = self.parts
        low, high = self.prices
        bound = max(part.bound(self.budget) for part in parts)
        gap = sum(part.share * part.cost for part in parts) - bound
        if gap > allowed_gap * bound and high - low > _LEAST_WIDTH * high:
            return None
        if _mismatch(parts[0], self.budget) <= _NEAR:
            return Mix([parts[0]._replace(share=1.0)], max(gap, 0.0), self.mean_price)
        if self.spans_a_jump or high - low <= _JUMP_WIDTH * high:
            return Mix(parts, max(gap, 0.0), min(max(self.chord_price, low), high))
        return None

    def next_price(self) -> float:
        """At a jump the tangents cross at the best price. Between near rates, the curve is as good as a parabola."""
        low, high = self.prices
        margin = _LEAST_WIDTH * (high - low)
        price = self.chord_price if self.spans_a_jump else self.mean_price
        return min(max(price, low + margin), high - margin)


def _mismatch(part: Part, budget: float) -> float:
    return abs(part.usage.samples / budget - 1)


def _search(
    optimum_at: Callable[[float], Part],
    budget: float,
    price: float,
    least_price: float,
    step: float,
    allowed_gap: float,
) -> Mix:
    """From a first `price`, bracket the budget, and close in on it. The error leaves out that of the grid."""
    over: Part | None = None
    under: Part | None = None
    for _ in range(_MOST_SOLVES):
        part = optimum_at(price)
        if part.usage.samples <= budget and price <= least_price:
            return Mix([part], error=price * budget, price=0.0)
        if _mismatch(part, budget) <= _HIT and price > least_price:
            return Mix([part], error=0.0, price=price)
        if part.usage.samples > budget:
            over = part
        else:
            under = part
        if over is None or under is None:
            price = price * step if under is None else max(price / step, least_price)
            step = min(step**2, _LARGEST_STEP)
            continue
        bracket = _Bracket(over, under, budget)
        if mix := bracket.settled_mix(allowed_gap):
            return mix
        price = bracket.next_price()
    raise NotConverged(f"no price within {_MOST_SOLVES} solves brought the sampling rate to the budget")


def within_budget(
    scenario: Scenario, buckets: Floats | None, at_price: Callable[[float], tuple[GridSolution, float]]
) -> Mix:
    """Find the price on coarse grids, and then with `at_price`, which gives an optimum and its error."""
    budget, scale = scenario.max_sampling_rate or math.inf, cost_scale(scenario)
    if buckets is not None and buckets[-1] * budget < 1:
        raise InputError(f"wait_buckets end at {buckets[-1]:g}, too soon to keep to the budget; add a longer wait.")
    token_price = 0.0 if scenario.least_impulse >= LEAST_COST else _TOKEN_COST * scale / budget
    coarse_grids = 2 if len(scenario.routes) < 3 else 1  # On three routes, the second grid already takes seconds.

    def rough(price: float) -> Part:
        *_, solution = islice(refinements(with_price(scenario, price), buckets), coarse_grids)
        return Part(solution, usage(solution), price)

    def exact(price: float) -> Part:
        solution, error = at_price(price)
        return Part(solution, usage(solution), price, error=error)

    least_price = token_price or _LEAST_PRICE * scenario.least_impulse
    # With no delay, the age at a rate f is 1 / 2f, so the price is 1 / 2f².
    guess = max(min(0.5 * typical_slope(scenario) / budget**2, scale / budget), least_price)
    rough_price = _search(rough, budget, guess, least_price, _WIDE_STEP, _ROUGH_GAP).price
    if rough_price:
        mix = _search(exact, budget, rough_price, least_price, _FINE_STEP, _EXACT_GAP)
    else:
        unpriced = exact(token_price)
        if unpriced.usage.samples <= budget:
            return Mix([unpriced], error=unpriced.error + token_price * budget, price=0.0)
        mix = _search(exact, budget, _LARGEST_STEP * least_price, least_price, _WIDE_STEP, _EXACT_GAP)
    return mix._replace(error=max(part.error for part in mix.parts) + mix.error)
