"""The timeout rule: on one fixed set of routes, resend when the packet is θ old; after a delivery, wait for age β.

Deliveries renew the process. With Y the least delay on the set, p = P(Y ≤ θ) and D distributed as Y given Y ≤ θ, a
cycle starts at age D, sends first at age A = max(D, β), and delivers X = θ·(failures) + D' later. It lasts
E[A + X − D] and costs E[(A + X)² − D²]/2 + K/p, plus its preemptions. For a given θ, the best β is ρ − E[X].
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.rollout.calling.policy import Decisions, StatePolicy
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import quadrature, time_scale
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States

Capped = tuple[Floats, Floats, Floats]  # P(Y > t), E[min(Y, t)] and E[min(Y, t)²].


@dataclass(frozen=True)
class TimeoutRule(StatePolicy):
    mask: int
    timeout: float
    threshold: float
    performance: Performance
    backoff: float = 0.0  # A timeout is longer by this times the age at the packet's send. The formulas need it at 0.

    def __call__(self, states: States) -> Decisions:
        oldest = states.service_age.max(axis=1)
        timeout = self.timeout + self.backoff * (states.age - oldest)
        wait = np.where(states.busy.any(axis=1), timeout - oldest, self.threshold - states.age)
        return Decisions(np.maximum(wait, 0.0), to_activation(np.full(len(wait), self.mask), states.busy.shape[1]))


_LEAST_SUCCESS = 1e-9  # With a smaller chance to deliver in time, the formulas are lost in rounding.
_TINY = 1e-100  # Stands for 0 in a divisor.

# The timeouts that are scanned, in time scales. Where preempting has a cost, it can pay to wait much longer.
_SHORTEST, _LONGEST, _LONGEST_WITH_PREEMPTION_COST = 1e-12, 100, 1e4
# Dinkelbach's iteration converges quadratically. The scan starts it from the time scale, and the polish from the scan.
_SCAN_ROUNDS, _POLISH_ROUNDS = 5, 3
# So many route sets are polished, of those that the scan puts within this factor of the best. It errs by less.
_MOST_POLISHED, _CONTENDER = 4, 1.01
_TIMEOUT_TOLERANCE = 1e-5  # Relative. The cost is flat at its minimum, so it is far more exact.


class Renewal(NamedTuple):
    """The long-run figures of the rule, for each timeout."""

    cost: Floats
    age: Floats
    threshold: Floats
    sampling_rate: Floats
    peak_age: Floats


class _Scan(NamedTuple):
    """The best timeout among the quadrature's nodes, and the nodes on either side of it."""

    cost: float
    shorter: float
    timeout: float
    longer: float


def renewal(
    timeout: Floats,
    capped: Callable[[Floats], Capped],
    costs: tuple[Any, Any],
    rate: Any,
    rounds: int,
    fixed: Floats | None = None,
) -> Renewal:
    """Each timeout with its best threshold, by `rounds` of Dinkelbach's iteration from the cost rate `rate`.

    `costs` are those of a send, and what a resend adds. With `fixed` thresholds, one round gives their figures.
    """
    send_cost, resend_cost = costs
    fails, first, second = capped(timeout)
    succeeds = np.maximum(1 - fails, _TINY)
    # In the terms above: `mean` and `square` are the moments of D, `transit` is X, and `start` is A.
    mean, square = (first - timeout * fails) / succeeds, (second - timeout**2 * fails) / succeeds
    retries = fails / succeeds
    transit = first / succeeds
    transit_square = timeout**2 * retries * (1 + 2 * retries) + 2 * timeout * retries * mean + square
    cost = rate
    for _ in range(rounds):
        threshold = np.maximum(cost - transit, 0.0) if fixed is None else fixed
        inside = np.minimum(threshold, timeout)
        _, first_inside, second_inside = capped(inside)
        start = threshold + (first - first_inside - (timeout - inside) * fails) / succeeds
        start_square = threshold**2 + (second - second_inside - (timeout**2 - inside**2) * fails) / succeeds
        length = np.maximum(start + transit - mean, _TINY)
        age = (start_square + 2 * start * transit + transit_square - square) / 2 / length
        cost = age + (send_cost / succeeds + resend_cost * retries) / length
    cost = np.where(succeeds > _LEAST_SUCCESS, cost, np.inf)
    return Renewal(cost, age, threshold, sampling_rate=1 / succeeds / length, peak_age=start + transit)


def send_costs(scenario: Scenario, mask: int, price: float = 0.0) -> tuple[float, float]:
    """The cost of a send, and what a resend adds."""
    return scenario.impulse_cost(mask) + price, scenario.resend_cost(mask)


def interpolated(delay: FirstDelivery) -> Callable[[Floats], Capped]:
    """`delay.capped` for many times at once. It is exact at the nodes, and linear between them."""
    tables = delay.survival_at_nodes, delay.first_at_nodes, delay.second_at_nodes

    def capped(times: Floats) -> Capped:
        survival, first, second = (np.interp(times, delay.nodes, table) for table in tables)
        return survival, first, second

    return capped


def _scan(scenario: Scenario, delay: FirstDelivery, price: float) -> _Scan:
    scale = time_scale(scenario)
    longest = _LONGEST_WITH_PREEMPTION_COST if scenario.preemption_cost else _LONGEST
    timeouts = delay.nodes[(delay.nodes > _SHORTEST * scale) & (delay.nodes < longest * scale)]
    with np.errstate(all="ignore"):
        iterate = partial(renewal, timeouts, interpolated(delay), send_costs(scenario, delay.mask, price))
        rate: Any = scale
        if scenario.preemption_cost:  # The time scale may then be far above the cost without any wait.
            rate = np.fmin(scale, iterate(rate=0.0, rounds=1).cost)
        figures = iterate(rate, _SCAN_ROUNDS)
    costs = np.nan_to_num(figures.cost, nan=np.inf)
    best = int(np.argmin(costs))
    return _Scan(costs[best], *timeouts[np.clip([best - 1, best, best + 1], 0, len(timeouts) - 1)])


def _polish(scenario: Scenario, delay: FirstDelivery, price: float, scan: _Scan) -> TimeoutRule:
    """The best timeout between the scan's nodes, from exact integrals."""
    from scipy.optimize import minimize_scalar  # It is slow to import, and training does not need it.

    def capped(times: Floats) -> Capped:
        survival, first, second = np.array([delay.capped(time) for time in times]).T
        return survival, first, second

    def figures(timeout: float) -> list[float]:
        """The fields of `Renewal`, for one timeout."""
        costs = send_costs(scenario, delay.mask, price)
        return [figure.item() for figure in renewal(np.array([timeout]), capped, costs, scan.cost, _POLISH_ROUNDS)]

    def finite_cost(timeout: float) -> float:
        cost, *_ = figures(timeout)
        return min(cost, 2 * scan.cost)  # Below a route's least delay it is infinite, which would derail the search.

    with np.errstate(all="ignore"):
        options = {"xatol": _TIMEOUT_TOLERANCE * scan.timeout}
        between = minimize_scalar(finite_cost, bounds=(scan.shorter, scan.longer), options=options).x
    timeout = float(min(scan.timeout, between, key=figures))  # At an atom or a kink, the node itself is best.
    cost, age, threshold, samples, peak = figures(timeout)
    shares = to_activation(np.array(delay.mask), len(scenario.routes)) / delay.mask.bit_count()
    performance = Performance(
        cost - price * samples, age, tuple(shares.tolist()), sampling_rate=samples, peak_age=peak, penalty=age
    )
    return TimeoutRule(delay.mask, timeout, threshold, performance)


def best_timeout_rule(scenario: Scenario, price: float = 0.0) -> TimeoutRule:
    """The best one at a further `price` on samples. Its performance does not include that price."""
    assert scenario.penalty is None, "the formulas are for the plain age"
    scans = {delay.mask: _scan(scenario, delay, price) for delay in quadrature(scenario).route_sets()}
    leaders = sorted(scans, key=lambda mask: scans[mask].cost)[:_MOST_POLISHED]
    close = [mask for mask in leaders if scans[mask].cost <= _CONTENDER * scans[leaders[0]].cost]
    rules = [_polish(scenario, FirstDelivery(quadrature(scenario), mask), price, scans[mask]) for mask in close]
    return min(rules, key=lambda rule: rule.performance.cost + price * rule.performance.sampling_rate)
