"""The timeout rule: on one fixed set of routes, resend when the packet is θ old; after a delivery, wait for age β.

Deliveries renew the process. With Y the least delay on the set, p = P(Y ≤ θ) and D distributed as Y given Y ≤ θ, a
cycle starts at age D, sends first at age A = max(D, β), and delivers X = θ·(failures) + D' later. It lasts
E[A + X − D] and costs E[(A + X)² − D²]/2 + K/p, plus its preemptions. For a given θ, the best β is ρ − E[X].
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.rollout.measuring import Performance
from aoi_env.rollout.policy import Decisions
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import quadrature, time_scale
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.observations import States

Capped = tuple[Floats, Floats, Floats]  # P(Y > t), E[min(Y, t)] and E[min(Y, t)²].


@dataclass(frozen=True)
class TimeoutRule:
    mask: int
    timeout: float
    threshold: float
    performance: Performance
    takes_states = True

    def __call__(self, states: States) -> Decisions:
        oldest = states.service_age.max(axis=1)
        wait = np.where(states.busy.any(axis=1), self.timeout - oldest, self.threshold - states.age)
        return Decisions(np.maximum(wait, 0.0), to_activation(np.full(len(wait), self.mask), states.busy.shape[1]))


def renewal(
    timeout: Floats,
    capped: Callable[[Floats], Capped],
    costs: tuple[Any, Any],
    rate: Any,
    rounds: int,
    fixed: Floats | None = None,
) -> tuple[Floats, ...]:
    """For each timeout, by Dinkelbach's iteration: the cost rate, age, best threshold, sampling rate and peak age.

    `costs` are those of a send, and what a resend adds. With `fixed` thresholds, one round gives their figures.
    """
    fails, first, second = capped(timeout)
    succeeds = np.maximum(1 - fails, 1e-100)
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
        length = np.maximum(start + transit - mean, 1e-100)
        age = (start_square + 2 * start * transit + transit_square - square) / 2 / length
        cost = age + (costs[0] / succeeds + costs[1] * retries) / length
    return np.where(succeeds > 1e-9, cost, np.inf), age, threshold, 1 / succeeds / length, start + transit


def send_costs(scenario: Scenario, mask: int, price: float = 0.0) -> tuple[float, float]:
    return scenario.impulse_cost(mask) + price, scenario.preemption_cost * mask.bit_count()


def interpolated(delay: FirstDelivery) -> Callable[[Floats], Capped]:
    tables = delay.survival_at_nodes, delay.first_at_nodes, delay.second_at_nodes

    def capped(times: Floats) -> Capped:
        survival, first, second = (np.interp(times, delay.nodes, table) for table in tables)
        return survival, first, second

    return capped


def _scan(scenario: Scenario, delay: FirstDelivery, price: float) -> tuple[float, Floats]:
    """The least cost over the quadrature's nodes, and that node between its neighbours."""
    scale = time_scale(scenario)
    timeouts = delay.nodes[
        (delay.nodes > 1e-12 * scale) & (delay.nodes < (1e4 if scenario.preemption_cost else 100) * scale)
    ]
    capped = interpolated(delay)
    with np.errstate(all="ignore"):
        costs = np.nan_to_num(
            renewal(timeouts, capped, send_costs(scenario, delay.mask, price), scale, 5)[0], nan=np.inf
        )
    best = int(np.argmin(costs))
    return costs[best], timeouts[np.clip([best - 1, best, best + 1], 0, len(timeouts) - 1)]


def _polish(scenario: Scenario, delay: FirstDelivery, price: float, rate: float, bracket: Floats) -> TimeoutRule:
    from scipy.optimize import minimize_scalar  # It is slow to import, and training does not need it.

    def capped(times: Floats) -> Capped:
        survival, first, second = np.array([delay.capped(time) for time in times]).T
        return survival, first, second

    def figures(timeout: float) -> list[float]:
        found = renewal(np.array([timeout]), capped, send_costs(scenario, delay.mask, price), rate, 3)
        return [figure.item() for figure in found]

    with np.errstate(all="ignore"):
        inner = minimize_scalar(
            lambda timeout: min(figures(timeout)[0], 2 * rate),
            bounds=(bracket[0], bracket[2]),
            options={"xatol": 1e-5 * bracket[1]},
        ).x
    timeout = float(min(bracket[1], inner, key=figures))  # At an atom or a kink, the node itself is best.
    cost, age, threshold, samples, peak = figures(timeout)
    shares = to_activation(np.array(delay.mask), len(scenario.routes)) / delay.mask.bit_count()
    found = Performance(cost - price * samples, age, tuple(shares.tolist()), sampling_rate=samples, peak_age=peak)
    return TimeoutRule(delay.mask, timeout, threshold, found)


def best_timeout_rule(scenario: Scenario, price: float = 0.0) -> TimeoutRule:
    """The best one at a further `price` on samples. Its performance does not include that price."""
    scans = {delay.mask: _scan(scenario, delay, price) for delay in quadrature(scenario).route_sets()}
    leaders = sorted(scans, key=lambda mask: scans[mask][0])[:4]
    close = [mask for mask in leaders if scans[mask][0] <= 1.01 * scans[leaders[0]][0]]
    rules = [_polish(scenario, FirstDelivery(quadrature(scenario), mask), price, *scans[mask]) for mask in close]
    return min(rules, key=lambda found: found.performance.cost + price * found.performance.sampling_rate)
