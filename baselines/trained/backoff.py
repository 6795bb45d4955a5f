"""The guard that keeps a trained policy from starving the receiver.

Ages far above the time scale are rare in training, so an MLP may do anything there, such as resend before any packet
can arrive. The guard holds such a send back until the packets that it would preempt have had

    least timeout = period · (√(age / time scale) − √onset) / 2,

where `period` is the best open-loop policy's, or in replay four times that. This is 0 up to an age of `onset` time
scales. It grows without bound, so in the end any delay gets its time. TCP doubles its timeout instead, but then the
mean age is infinite once a quarter of the packets are lost. A root keeps the mean finite at any loss below 1.

A policy may also keep to a route that is dead. So at very high ages every send uses all routes. Where a battery lacks
the charge for that, the routes take turns, since such a send would only ever reach the first.

On some networks quick resends at high ages are just what the optimum does. So `onset.py` fits the onset to the policy.

On a real network the guard sees only the known age, which lags behind the true one. Its onset is later by that lag.
Where no acknowledgement ever comes, the known age says nothing of starving, and there is no guard.
"""

import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.kernel.compiling import routine
from aoi_env.laws.parametric import Law, Same
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.timescale import OpenLoopPolicy, best_open_loop
from aoi_env.spaces.states import States

_ALL_ROUTES_FROM = 1.5  # A least timeout, in periods. With the onset 1, that is an age of 16 time scales.
# In a real stall a resend is as slow as the packet that it replaces, and stalls are too rare for an MLP to learn that.
_LONGER_IN_REPLAY = 4
_SAMPLED_NETWORKS = 16  # Of a family. Each takes a quadrature, and the period need only be about right.


def _lag_of(ack: Law | None, sender: OpenLoopPolicy) -> float:
    """The median delay of the acknowledgements that come, and the mean time that the `sender` loses to the others."""
    if ack is None:
        return 0.0
    masses, _, delays = ack.pieces()
    if not (heard := masses.sum()):
        return math.inf
    order = np.argsort(delays)
    median = delays[order][np.searchsorted(np.cumsum(masses[order]), heard / 2)]
    return float(median + (sender.transit if isinstance(ack, Same) else 0.0) + sender.period * (1 / heard - 1))


def feedback_lag(scenario: ScenarioOrFamily) -> float:
    """Roughly how far the known age is above the true one, on the worst route that gives feedback; inf if none does."""
    network = scenario.networks[0]  # No family has a real network.
    lags = [_lag_of(route.ack, best_open_loop(network)) for route in network.routes if route.pieces().mass.any()]
    return max(filter(math.isfinite, lags), default=math.inf)


def backoff_period(scenario: ScenarioOrFamily) -> float:
    """The guard's period, or 0 for no guard. A family has the geometric mean over some of its training networks."""
    if math.isinf(feedback_lag(scenario)):
        return 0.0
    stride = math.ceil(len(scenario.networks) / _SAMPLED_NETWORKS)
    period = statistics.geometric_mean(best_open_loop(network).period for network in scenario.networks[::stride])
    return _LONGER_IN_REPLAY * period if scenario.replay else period


class Guard(NamedTuple):
    period: float
    time_scale: float
    onset: float


def back_off(states: States, guard: Guard, waits: Floats, masks: Ints) -> None:
    """Apply the guard to a batch of decisions, in place."""
    age, service_age = np.ascontiguousarray(states.age, float), np.ascontiguousarray(states.service_age, float)
    charge = np.full(len(age), np.inf) if states.charge is None else np.ascontiguousarray(states.charge, float)
    batch = age, np.ascontiguousarray(states.busy, bool), service_age, charge
    _back_off(batch, tuple(map(float, guard)), waits, masks)


@routine
def _back_off(batch: tuple[Floats, Bools, Floats, Floats], guard: Any, waits: Floats, masks: Ints) -> None:
    age, busy, service_age, charge = batch
    (period, time_scale, onset), routes = guard, busy.shape[1]
    for row in range(len(age)):
        if age[row] <= onset * time_scale:
            continue
        periods = (math.sqrt(age[row] / time_scale) - math.sqrt(onset)) / 2
        if periods > _ALL_ROUTES_FROM:
            masks[row] = (1 << routes) - 1 if charge[row] >= routes else 1 << int(periods) % routes
        for route in range(routes):
            if busy[row, route] and masks[row] >> route & 1:
                waits[row] = max(waits[row], periods * period - service_age[row, route])
