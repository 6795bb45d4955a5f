"""A budget on the sampling rate makes a constrained SMDP. Lagrangian relaxation turns it into a price on samples.

With ρ*(p) the optimum at a further price p, the least cost at a rate of at most f is the largest ρ*(p) − p·f. Each
price gives a policy, and so a point (rate, cost) on a convex curve whose slope there is −p. The chord between the two
points nearest to f can be reached by taking turns, and no policy lies below their tangents.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.scenarios.scenario import LEAST_COST, Scenario
from aoi_env.scenarios.timescale import cost_scale, typical_slope
from baselines.errors import NotConverged
from baselines.solver.acoe.iteration import GridSolution, Usage, usage
from baselines.solver.basis import with_price
from baselines.solver.refinement import on_coarse_grid

Solver = Callable[[Scenario], tuple[GridSolution, float]]  # It gives the optimum with no budget, and its error.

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
    error: float  # That of its grid.
    share: float = 1.0

    @property
    def cost(self) -> float:
        """Without the price."""
        return self.solution.cost_rate - self.price * self.usage.samples


class Mix(NamedTuple):
    """The one or two policies that meet the budget by taking turns."""

    parts: list[Part]
    error: float  # How far their cost may be from the least, apart from their grids' errors.
    price: float  # 0 if the budget does not bind.


def _optimum_at(scenario: Scenario, solver: Solver, price: float) -> Part:
    solution, error = solver(with_price(scenario, price))
    return Part(solution, usage(solution), price, error)


def _mismatch(part: Part, budget: float) -> float:
    return abs(part.usage.samples / budget - 1)


def _between(over: Part, under: Part, budget: float, allowed_gap: float) -> Mix | float:
    """From the nearest optima so far that sample too often and too rarely: the answer, or the next price to try."""
    rate_apart = over.usage.samples - under.usage.samples
    share = (budget - under.usage.samples) / rate_apart
    parts = sorted([over._replace(share=share), under._replace(share=1 - share)], key=lambda part: -part.share)
    low, high = sorted([over.price, under.price])
    chord_price = (under.cost - over.cost) / rate_apart  # At this price the two tangents cross.
    mean_price = sum(part.share * part.price for part in parts)
    spans_a_jump = over.usage.samples > _JUMP * under.usage.samples

    # The tangents at the budget: no policy within it costs less.
    bound = max(part.solution.cost_rate - part.price * budget for part in parts)
    gap = sum(part.share * part.cost for part in parts) - bound
    if gap <= allowed_gap * bound or high - low <= _LEAST_WIDTH * high:  # No further price could do better.
        if _mismatch(parts[0], budget) <= _NEAR:
            return Mix([parts[0]._replace(share=1.0)], max(gap, 0.0), mean_price)
        if spans_a_jump or high - low <= _JUMP_WIDTH * high:
            return Mix(parts, max(gap, 0.0), min(max(chord_price, low), high))
    # At a jump the tangents cross at the best price. Between near rates, the curve is as good as a parabola.
    price, margin = chord_price if spans_a_jump else mean_price, _LEAST_WIDTH * (high - low)
    return min(max(price, low + margin), high - margin)


def _search(
    optimum_at: Callable[[float], Part],
    budget: float,
    price: float,
    least_price: float,
    step: float,
    allowed_gap: float,
) -> Mix:
    """From a first `price`, bracket the budget, and close in on it."""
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
        found = _between(over, under, budget, allowed_gap)
        if isinstance(found, Mix):
            return found
        price = found
    raise NotConverged(f"no price within {_MOST_SOLVES} solves brought the sampling rate to the budget")


def best_mix(scenario: Scenario, buckets: Floats | None, solver: Solver) -> Mix:
    """The optimum within the budget, if any. Its price is found on coarse grids first, and then with the `solver`."""
    exact, budget, scale = partial(_optimum_at, scenario, solver), scenario.max_sampling_rate, cost_scale(scenario)
    if not budget:
        return Mix([exact(0.0)], error=0.0, price=0.0)
    if buckets is not None and buckets[-1] * budget < 1:
        raise InputError(f"wait_buckets end at {buckets[-1]:g}, too soon to keep to the budget; add a longer wait.")
    token_price = 0.0 if scenario.least_impulse >= LEAST_COST else _TOKEN_COST * scale / budget
    coarse_grids = 2 if len(scenario.routes) < 3 else 1  # On three routes, the second grid already takes seconds.
    rough = partial(_optimum_at, scenario, partial(on_coarse_grid, buckets=buckets, grids=coarse_grids))

    least_price = token_price or _LEAST_PRICE * scenario.least_impulse
    # With no delay, the age at a rate f is 1 / 2f, so the price is 1 / 2f².
    guess = max(min(0.5 * typical_slope(scenario) / budget**2, scale / budget), least_price)
    rough_price = _search(rough, budget, guess, least_price, _WIDE_STEP, _ROUGH_GAP).price
    if rough_price:
        return _search(exact, budget, rough_price, least_price, _FINE_STEP, _EXACT_GAP)
    unpriced = exact(token_price)
    if unpriced.usage.samples <= budget:
        return Mix([unpriced], error=token_price * budget, price=0.0)
    return _search(exact, budget, _LARGEST_STEP * least_price, least_price, _WIDE_STEP, _EXACT_GAP)
