"""Where the search for each rule begins, from what each route could do alone. Times are in time scales."""

from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.sampling import LOST
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import best_open_loop, quadrature, time_scale, typical_slope
from baselines.rules.timeout import best_timeout_rule
from baselines.rules.tuning.kernels import AGE, BACKOFF, JOIN_AGE, JOIN_TIMEOUT, ROWS, SPACING, TIMEOUT
from baselines.rules.tuning.search import Starts

# What a route does alone.
_NEVER = 100  # A route that has delivered nothing by then stays unused.
_RARELY_LATE = 1e-3  # A timeout starts at the latest just past the time when this share of the packets is still due.
_JUST_PAST = 1.02
_BUDGET_PRICE = 0.1  # A first guess at a sample's price, in time scales times the time between samples.
_URGENT_AGES = (1, 3)  # At such ages a route may be worth retrying at another timeout than when it is alone.
_TRIED_TIMEOUTS = np.geomspace(1e-3, 8, 120)

# The even grids of starts.
_THRESHOLDS = (0.3, 0.6, 1.1)  # In periods of the best open-loop policy.
_TIMEOUTS = (0.25, 0.5, 1.0, 2.0, 4.0, 16.0)
_SPACINGS = np.geomspace(0.05, 1.5, 12).reshape(4, 3)  # In periods, by group.
_LAGS = (0.1, 0.4, 1.0, np.inf)  # A route's further spacing, for each unit by which it costs more than the best.
_STRETCHES = (1.0, 1.5, 2.5)  # Of the timeouts. Where a resend meets the same congestion, they may be far longer.
_BACKOFFS = (0.03, 0.3)
_MOST_MEMBERS = 2000  # Over all route sets of the timeout rule.

# The random starts. A group shares its timeouts and which clauses are on, and its members differ in the other numbers.
_GROUPS, _SPACING_GROUPS, _MEMBERS = 96, 8, 36
_RANDOM_SPACINGS, _RANDOM_AGES, _RANDOM_JOIN_TIMEOUTS = (0.03, 1.5), (0.1, 2.5), (0.2, 5.0)  # Periods; times; timeouts.
_RANDOM_SAVINGS = (0.05, 2.0)  # In time scales.
_LEADING, _JOINING = [SPACING, TIMEOUT, AGE], [JOIN_AGE, JOIN_TIMEOUT]


class _Alone(NamedTuple):
    cost: float  # Of the best timeout rule on this route alone.
    timeouts: list[float]  # That rule's; and then each at which retrying gets a delivery soonest, among those near it.


@lru_cache(maxsize=32)
def _alone(scenario: Scenario, route: int) -> _Alone:
    """A penalty counts here as a line with its typical slope. The search then tunes to the penalty itself."""
    scale, scenario = time_scale(scenario), scenario.with_plain_age(typical_slope(scenario)).battery_as_budget()
    law, budget = scenario.routes[route], scenario.max_sampling_rate
    if law.survival(_NEVER * scale) >= 1 - 1e-6:
        return _Alone(np.inf, [_NEVER])
    price = _BUDGET_PRICE * scale / budget if budget else 0.0
    best = best_timeout_rule(scenario.model_copy(update={"routes": (law,)}), price)
    timeout = best.timeout
    if not scenario.preemption_cost:
        # Where hardly any packet is that late, all longer timeouts are equal, and the search would find no slope.
        knots = law.knots()
        late = knots[law.survival(knots) - law.survival(LOST) < _RARELY_LATE]
        timeout = min(timeout, _JUST_PAST * late.min(initial=np.inf) + 1e-9 * scale)
    timeouts, delay, tried = [timeout / scale], FirstDelivery(quadrature(scenario), 1 << route), scale * _TRIED_TIMEOUTS
    survival, capped = delay.survival(tried), np.interp(tried, delay.nodes, delay.first_at_nodes)
    prices = price + scenario.impulse_cost(1 << route) + scenario.resend_cost(1 << route) * survival
    for age in _URGENT_AGES:  # A price counts as the time in which that age costs as much.
        transit = (capped + prices / (age * scale)) / np.maximum(1 - survival, 1e-12)
        is_dip = (transit[1:-1] < transit[:-2] * (1 - 1e-6)) & (transit[1:-1] <= transit[2:]) & (survival[1:-1] < 1)
        timeouts += _TRIED_TIMEOUTS[1:-1][is_dip].tolist()
    return _Alone(best.performance.cost / scale, timeouts)


def _period(scenario: Scenario) -> float:
    return best_open_loop(scenario).period / time_scale(scenario)


def _starts(scenario: Scenario, tables: Floats, free_rows: list[int], are_tied: bool = False) -> Starts:
    """With independent delays there is no backoff: a resend is as likely to arrive in time as the packet before."""
    tables[..., BACKOFF, :] = 0.0
    if not scenario.has_independent_delays:
        tables[..., BACKOFF, :], free_rows = np.resize(_BACKOFFS, tables.shape[1])[:, None], [*free_rows, BACKOFF]
    with np.errstate(divide="ignore"):
        return Starts(np.log(tables), free_rows, are_tied)


def timeout_table(routes: int, mask: int, threshold: float, timeout: float, backoff: float = 0.0) -> Floats:
    """The timeout rule as a threshold rule: its routes share a timeout and an age, and join at once."""
    table = np.zeros((ROWS, routes))
    table[SPACING] = table[JOIN_AGE] = [0.0 if mask >> route & 1 else np.inf for route in range(routes)]
    table[AGE], table[TIMEOUT], table[BACKOFF] = threshold, timeout, backoff
    return table


def spacing_table(spacings: Floats, timeouts: Floats, backoffs: Floats | float = 0.0) -> Floats:
    """The spacing rule as a threshold rule: it never waits for an age, and no route joins."""
    table = np.zeros((ROWS, len(spacings)))
    table[SPACING], table[TIMEOUT], table[BACKOFF], table[JOIN_AGE] = spacings, timeouts, backoffs, np.inf
    return table


def timeout_starts(scenario: Scenario) -> Starts:
    """A group for each route set. Each start comes twice, for the two backoffs."""
    routes, period = scenario.route_count, _period(scenario)
    grid = [(period * threshold, timeout) for timeout in _TIMEOUTS for threshold in _THRESHOLDS for _ in _BACKOFFS]
    if len(grid) << routes > _MOST_MEMBERS:
        grid = grid[::7]  # This stride mixes all three numbers.
    tables = [[timeout_table(routes, mask, *times) for times in grid] for mask in range(1, 1 << routes)]
    return _starts(scenario, np.array(tables), [AGE, TIMEOUT], are_tied=True)


def _log_uniform(generator: np.random.Generator, ends: tuple[float, float], shape: tuple[int, ...]) -> Floats:
    low, high = np.log(ends)
    return np.exp(generator.uniform(low, high, shape))


def _random_tables(scenario: Scenario, generator: np.random.Generator, groups: int) -> Floats:
    routes = scenario.route_count

    def log_uniform(ends: tuple[float, float]) -> Floats:
        return _log_uniform(generator, ends, (groups, _MEMBERS, routes))

    def either(*choices: Any) -> Floats:
        return np.choose(generator.integers(len(choices), size=(groups, 1, routes)), choices)

    timeouts = np.dstack([generator.choice(_alone(scenario, route).timeouts, (groups, 1)) for route in range(routes)])
    tables = np.zeros((groups, _MEMBERS, ROWS, routes))
    tables[..., SPACING, :] = _period(scenario) * log_uniform(_RANDOM_SPACINGS) * either(0.0, 1.0)
    tables[..., TIMEOUT, :] = timeouts * log_uniform((1, max(_STRETCHES) if scenario.replay else _JUST_PAST))
    tables[..., AGE, :] = log_uniform(_RANDOM_AGES) * either(0.0, 1.0, 1.0)
    tables[..., JOIN_AGE, :] = either(0.0, log_uniform(_RANDOM_AGES), np.inf)
    tables[..., JOIN_TIMEOUT, :] = timeouts * log_uniform(_RANDOM_JOIN_TIMEOUTS)
    return tables


def spacing_starts(scenario: Scenario, generator: np.random.Generator) -> list[Starts]:
    """In the even groups, slower routes get longer spacings. In the random ones, any route may be the first choice.

    On many routes, and with a memory, the even ones would lose the noisy early rounds. So they get their own search.
    """
    alone, period = [_alone(scenario, route) for route in range(scenario.route_count)], _period(scenario)
    timeouts, costs = np.array([(route.timeouts[0], route.cost) for route in alone]).T
    excess = costs - costs.min()
    even = [
        [
            spacing_table(period * spacing + np.where(excess > 0, lag, 0.0) * excess, timeouts * stretch)
            for spacing, lag, stretch in product(spacings, _LAGS, _STRETCHES)
        ]
        for spacings in _SPACINGS
    ]
    drawn = _random_tables(scenario, generator, _SPACING_GROUPS)
    drawn[..., SPACING, :] = period * _log_uniform(generator, _RANDOM_SPACINGS, drawn[..., SPACING, :].shape)
    drawn[..., AGE, :], drawn[..., JOIN_AGE, :] = 0.0, np.inf
    are_apart = scenario.route_count > 2 or scenario.longest_memory
    searches = [np.array(even), drawn] if are_apart else [np.concatenate([even, drawn])]
    return [_starts(scenario, tables, [SPACING, TIMEOUT]) for tables in searches]


def with_no_savings(scenario: Scenario, tables: Floats) -> Floats:
    """Where the charge at a send can vary, a threshold rule's table has a second column for each route: its savings."""
    can_save = scenario.battery and scenario.battery.capacity > 1
    return np.concatenate([tables, np.zeros_like(tables)], axis=-1) if can_save else tables


def threshold_starts(scenario: Scenario, generator: np.random.Generator, tuned: Floats, varied_share: float) -> Starts:
    """Groups that vary the `tuned` candidates, and wholly random ones. The first groups are those candidates
    themselves, and each later variation draws anew how one route leads, or how it joins, or all savings."""
    routes, tables = scenario.route_count, with_no_savings(scenario, _random_tables(scenario, generator, _GROUPS))
    if (savings := tables[..., routes:]).size:
        is_on = generator.random((_GROUPS, 1, ROWS, routes)) < 0.5
        savings[:] = _log_uniform(generator, _RANDOM_SAVINGS, savings.shape) * is_on
    starts = _starts(scenario, tables, [*_LEADING, *_JOINING])
    for number, group in enumerate(starts.candidates[: round(varied_share * _GROUPS)]):
        is_drawn = np.zeros(group.shape, dtype=bool)
        if number >= len(tuned) and savings.size and generator.random() < 0.5:
            is_drawn[..., routes:] = True
        elif number >= len(tuned):
            rows = _LEADING if generator.random() < 0.5 else _JOINING
            is_drawn[:, rows, generator.integers(routes) :: routes] = True
        group[:] = np.where(is_drawn, group, tuned[number % len(tuned)])
    return starts
