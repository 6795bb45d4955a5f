"""The age at which the guard of `backoff.py` sets in, chosen by simulation. Onsets here are in time scales.

An early onset costs a sound policy something. A late one costs much if the policy starves, however seldom it does. So
the choice starts from the earliest onset that hardly changes any of the policy's decisions, and keeps it unless the
policy is seen to starve, or will meet stalls that no simulation has shown. Then the earliest of the cheapest is taken.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env.rollout.calling.policy import Decisions, Policy
from aoi_env.rollout.measuring.cost_rate import Measurement
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import single
from aoi_env.scenarios.support import Feature
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.actions import to_activation, to_masks
from aoi_env.spaces.states import States
from aoi_env.traces.law import Trace
from baselines.trained.backoff import Guard, back_off, backoff_period, feedback_lag

ONSETS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
_FIRST_GUESS = 8.0  # With independent delays, even an open-loop policy's age is hardly ever this high.
_HARMLESS = 5e-4  # Of the cost.
_CLEARLY = 2  # In half-widths of the 95% interval.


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
