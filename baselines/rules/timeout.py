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
from aoi_env.laws.integrals import Capped, FirstDelivery
from aoi_env.rollout.calling.policy import Decisions, StatePolicy
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import quadrature, time_scale
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States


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
# The polish zooms in so many times, each time with so many steps to either side of the best timeout. That finds it to
# about 1e-5. The cost is flat at its minimum, so it is far more exact.
_ZOOMS, _ZOOM_STEPS = 3, 32


class Renewal(NamedTuple):
    """The long-run figures of the rule, for each timeout."""

    cost: Floats
    age: Floats
    timeout: Floats
    threshold: Floats
    sampling_rate: Floats
    peak_age: Floats

    def best_rule(self, routes: int, mask: int, price: float = 0.0) -> TimeoutRule:
        """The cheapest. Its performance leaves out any further `price` on samples that these costs include."""
        cost, age, timeout, threshold, samples, peak = np.array(self)[:, self.cost.argmin()].tolist()
        shares = tuple((to_activation(np.array(mask), routes) / mask.bit_count()).tolist())
        figures = Performance(cost - price * samples, age, shares, sampling_rate=samples, peak_age=peak, penalty=age)
        return TimeoutRule(mask, timeout, threshold, figures)

    def around_best(self) -> Floats:
        """A finer grid of timeouts. It holds the best one itself, which may lie at an atom or a kink of the law."""
        places = self.cost.argmin() + np.linspace(-1, 1, 2 * _ZOOM_STEPS + 1)
        return np.interp(places, np.arange(len(self.timeout)), self.timeout)


@np.errstate(all="ignore")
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
    cost = np.where((succeeds > _LEAST_SUCCESS) & ~np.isnan(cost), cost, np.inf)
    return Renewal(cost, age, timeout, threshold, sampling_rate=1 / succeeds / length, peak_age=start + transit)


def send_costs(scenario: Scenario, mask: int, price: float = 0.0) -> tuple[float, float]:
    """The cost of a send, and what a resend adds."""
    return scenario.impulse_cost(mask) + price, scenario.resend_cost(mask)


def _scan(scenario: Scenario, delay: FirstDelivery, price: float) -> tuple[float, Floats]:
    """The least cost with a timeout at one of the quadrature's nodes, and the timeouts around that node."""
    scale = time_scale(scenario)
    longest = _LONGEST_WITH_PREEMPTION_COST if scenario.preemption_cost else _LONGEST
    timeouts = delay.nodes[(delay.nodes > _SHORTEST * scale) & (delay.nodes < longest * scale)]
    iterate = partial(renewal, timeouts, delay.interpolated, send_costs(scenario, delay.mask, price))
    # With a cost of preemption, the time scale may be far above the cost without any wait.
    rate = np.minimum(scale, iterate(rate=0.0, rounds=1).cost) if scenario.preemption_cost else scale
    figures = iterate(rate, _SCAN_ROUNDS)
    return figures.cost.min(), figures.around_best()


def _polish(scenario: Scenario, mask: int, price: float, cost: float, timeouts: Floats) -> TimeoutRule:
    """The best rule near the scan's, from exact integrals."""
    delay = FirstDelivery(quadrature(scenario), mask)
    for _ in range(_ZOOMS):
        figures = renewal(timeouts, delay.capped, send_costs(scenario, mask, price), cost, _POLISH_ROUNDS)
        cost, timeouts = figures.cost.min(), figures.around_best()
    return figures.best_rule(scenario.route_count, mask, price)


def best_timeout_rule(scenario: Scenario, price: float = 0.0) -> TimeoutRule:
    """The best one at a further `price` on samples. Its performance does not include that price."""
    assert scenario.penalty is None, "the formulas are for the plain age"
    scans = {delay.mask: _scan(scenario, delay, price) for delay in quadrature(scenario).route_sets()}
    costs = {mask: cost for mask, (cost, _) in scans.items()}
    close = [mask for mask in sorted(costs, key=costs.__getitem__) if costs[mask] <= _CONTENDER * min(costs.values())]
    rules = [_polish(scenario, mask, price, *scans[mask]) for mask in close[:_MOST_POLISHED]]
    return min(rules, key=lambda rule: rule.performance.cost + price * rule.performance.sampling_rate)
