"""Where a policy loses: its regret, summed by the kind of state in which it decides."""

from dataclasses import dataclass

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.errors import InputError, whole_number
from aoi_env.rollout.measuring import LEAST_EVENTS
from aoi_env.rollout.policy import Policy, decide
from aoi_env.rollout.simulation import run_policy
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.actions import to_activation, to_masks
from aoi_env.spaces.observations import States
from baselines.solver.solution import Solution

MAX_EVENTS = 20_000_000  # Every decision is kept, in about 300 bytes.
_CELLS_PER_E_FOLD = 4


@dataclass(frozen=True)
class Loss:
    """A group of nearby states, shown by its typical member."""

    gap: float  # The group's part of the policy's gap.
    visits: float  # Its fraction of the decisions.
    age: float
    service_ages: tuple[float | None, ...]  # None for an idle route.
    wait: float
    routes: tuple[int, ...]  # Numbered from 1.
    best_wait: float
    best_routes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class RegretMap:
    """The decisions of one simulation, with the part of the gap that each one causes."""

    states: States
    gaps: Floats
    losses: list[Loss]  # The largest first.


def regret_map(optimum: Solution, policy: Policy, events: int = 200_000, seed: int = 0) -> RegretMap:
    """Simulate a policy, and split its gap among the states that it visits.

    Args:
        optimum: From `solve`. Its scenario is the one that is simulated.
        policy: A `Policy`.
        events: About how many decisions to count; at most 20 million.
        seed: The same seed gives the same result.

    Returns:
        An object with `states`, each one's part of the gap in `gaps`, and in `losses` the 50 groups of states that
        lose most, each with the policy's decision and the best one. Under a budget, every sample counts at its price.

    Raises:
        InputError: If the policy diverges or is invalid, or the run is too short.
    """
    whole_number("events", events, 1, MAX_EVENTS)
    found, sample, *_ = run_policy(optimum.scenario, policy, events, seed, kept=max(int(events), LEAST_EVENTS))
    if found.diverged or found.warning:
        raise InputError(f"the policy has no finite gap to split, because {found.diverged or found.warning}.")
    assert sample is not None
    states, waits, masks = sample.states, sample.wait, sample.mask
    regrets, durations = optimum.regret_and_duration(states, waits, masks)
    gaps = regrets / durations.sum() / optimum.cost

    times = np.column_stack([states.age, states.service_age]) / time_scale(optimum.scenario)
    cells = np.ceil(_CELLS_PER_E_FOLD * np.log1p(3 * times))
    groups = np.unique(np.column_stack([cells, to_masks(states.busy)]), axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(groups, gaps)

    def numbered(mask: Ints) -> tuple[int, ...]:
        return tuple((np.flatnonzero(to_activation(np.asarray(mask), states.busy.shape[1])) + 1).tolist())

    losses = []
    for group in np.argsort(-totals)[:50]:
        members = np.flatnonzero(groups == group)
        members = members[np.argsort(gaps[members])]
        # The member at the middle of the loss, not of the visits: most visits to a group may lose nothing.
        weights = np.cumsum(np.maximum(gaps[members], 0))
        row = members[np.searchsorted(weights, weights[-1] / 2)]
        typical = States(states.age[[row]], states.busy[[row]], states.service_age[[row]])
        best_wait, best_mask = decide(optimum, typical)
        ages = tuple(
            float(age) if busy else None for age, busy in zip(states.service_age[row], states.busy[row], strict=True)
        )
        decisions = float(waits[row]), numbered(masks[row]), best_wait.item(), numbered(best_mask[0])
        losses.append(Loss(float(totals[group]), len(members) / len(gaps), float(states.age[row]), ages, *decisions))
    return RegretMap(states, gaps, losses)
