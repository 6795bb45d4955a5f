"""The guard that keeps a trained policy from starving the receiver.

Ages far above the time scale are rare in training, so an MLP may do anything there, such as resend before any packet
can arrive. The guard holds such a send back until the packets that it would preempt have had

    least timeout = period · (√(age / time scale) − √onset) / 2,

where `period` is the best open-loop policy's, or in replay four times that. This is 0 up to an age of `onset` time
scales. It grows without bound, so in the end any delay gets its time. TCP doubles its timeout instead, but then the
mean age is infinite once a quarter of the packets are lost. A root keeps the mean finite at any loss below 1.

A policy may also keep to a route that is dead. So at very high ages every send uses all routes. Where a battery lacks
the charge for that, the routes take turns, since such a send would only ever reach the first.

On some networks quick resends at high ages are just what the optimum does. So the onset is chosen by simulation.
An early onset costs a sound policy something. A late one costs much if the policy starves, however seldom it does. So
the choice starts from the earliest onset that hardly changes any of the policy's decisions, and keeps it unless the
policy is seen to starve, or will meet stalls that no simulation has shown. Then the earliest of the cheapest is taken.

On a real network the guard sees only the known age, which lags behind the true one. Its onset is later by that lag.
Where no acknowledgement ever comes, the known age says nothing of starving, and there is no guard.
"""

import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.kernel.compiling import routine
from aoi_env.laws.parametric import Law, Same
from aoi_env.rollout.calling.policy import Decisions, Policy
from aoi_env.rollout.measuring.cost_rate import Measurement
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import single
from aoi_env.scenarios.support import Feature
from aoi_env.scenarios.timescale import OpenLoopPolicy, best_open_loop, time_scale
from aoi_env.spaces.actions import to_activation, to_masks
from aoi_env.spaces.states import States
from aoi_env.traces.law import Trace

_ALL_ROUTES_FROM = 1.5  # A least timeout, in periods. With the onset 1, that is an age of 16 time scales.
# In a real stall a resend is as slow as the packet that it replaces, and stalls are too rare for an MLP to learn that.
_LONGER_IN_REPLAY = 4
_SAMPLED_NETWORKS = 16  # Of a family. Each takes a quadrature, and the period need only be about right.

ONSETS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # In time scales.
_FIRST_GUESS = 8.0  # With independent delays, even an open-loop policy's age is hardly ever this high.
_HARMLESS = 5e-4  # Of the cost.
_CLEARLY = 2  # In half-widths of the 95% interval.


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
    (period, scale, onset), routes = guard, busy.shape[1]
    for row in range(len(age)):
        if age[row] <= onset * scale:
            continue
        periods = (math.sqrt(age[row] / scale) - math.sqrt(onset)) / 2
        if periods > _ALL_ROUTES_FROM:
            masks[row] = (1 << routes) - 1 if charge[row] >= routes else 1 << int(periods) % routes
        for route in range(routes):
            if busy[row, route] and masks[row] >> route & 1:
                waits[row] = max(waits[row], periods * period - service_age[row, route])


def _meets_unseen_stalls(scenario: ScenarioOrFamily) -> bool:
    """Whether the policy is meant for other networks or other days, of whose stalls a simulation tells nothing."""
    if scenario.replay or Feature.FAMILY in scenario.features:
        return True
    return any(isinstance(route, Trace) and route.data.is_correlated for route in single(scenario).routes)


def _typical_known_age(scenario: ScenarioOrFamily) -> float:
    """In time scales, so 1 where acknowledgements are instant. It multiplies every onset."""
    lag = feedback_lag(scenario)
    return 1 + lag / time_scale(scenario) if math.isfinite(lag) else 1.0


def first_onset(scenario: ScenarioOrFamily) -> float:
    """The one that checkpoints have."""
    return _typical_known_age(scenario) * (ONSETS[0] if _meets_unseen_stalls(scenario) else _FIRST_GUESS)


def with_guard(policy: Policy, scenario: ScenarioOrFamily, onset: float) -> Policy:
    """Any function of states behind the guard, to find what that costs a policy that is no MLP."""
    guard = Guard(backoff_period(scenario), time_scale(scenario), onset)

    def guarded(states: States) -> Decisions:
        waits, activation = policy(states)
        waits, masks = np.array(waits, dtype=float), to_masks(activation)
        back_off(states, guard, waits, masks)
        return Decisions(waits, to_activation(masks, scenario.route_count))

    return guarded


def _most_harm(scenario: ScenarioOrFamily, measured: Measurement, onset: float) -> float:
    """About the largest share that the guard adds to the cost. To put off a delivery costs the penalty times that
    time, and other routes are taken to put it off by a time scale."""
    sample, figures, scale = measured.sample, measured.performance, time_scale(scenario)
    if sample is None:
        return math.inf
    waits, masks = sample.wait.copy(), sample.mask.copy()
    back_off(sample.states, Guard(backoff_period(scenario), scale, onset), waits, masks)
    later = np.subtract(waits, sample.wait, out=np.zeros_like(waits), where=waits > sample.wait)
    # Per unit time. Each sample brings a send, a delivery at most, and with a battery a unit for each of its packets.
    most_decisions = (2 + (scenario.route_count if single(scenario).battery else 0)) * figures.sampling_rate
    penalties = single(scenario).ageing.at(sample.states.age)
    return float(np.mean(penalties * (later + scale * (masks != sample.mask)))) * most_decisions / figures.cost


def choose_onset(scenario: ScenarioOrFamily, guarded: Callable[[float], Any], events: int, seed: int) -> float:
    """`guarded` gives the policy with its guard at an onset. A family's networks differ too much for any later one."""
    onsets = [_typical_known_age(scenario) * onset for onset in ONSETS]
    if Feature.FAMILY in scenario.features or not backoff_period(scenario):
        return onsets[0]

    def run(onset: float, sample_size: int = 0) -> Measurement:
        return run_policy(single(scenario), guarded(onset), events, seed, sample_size=sample_size, patient=False)

    freest = run(onsets[-1], sample_size=events)
    harmless = next((onset for onset in onsets if _most_harm(scenario, freest, onset) < _HARMLESS), onsets[-1])
    tried = {onset: run(onset).performance for onset in onsets if onset <= harmless}
    finite = {onset: figures for onset, figures in tried.items() if math.isfinite(figures.cost)}
    if not finite:
        return onsets[0]
    best = min(finite.values(), key=lambda figures: figures.cost)
    as_good = [onset for onset, figures in finite.items() if figures.cost <= best.cost + _CLEARLY * best.ci95]
    starves = not freest.performance.cost <= best.cost + _CLEARLY * best.ci95
    return min(as_good) if starves or _meets_unseen_stalls(scenario) else max(as_good)
