"""Where a policy loses: its regret, summed by the kind of state in which it decides."""

from dataclasses import dataclass

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.errors import InputError, whole_number
from aoi_env.kernel.stepping import SCALED_SLOPE
from aoi_env.rollout.calling.policy import Policy, decide
from aoi_env.rollout.measuring.cost_rate import LEAST_EVENTS, Measurement
from aoi_env.rollout.measuring.samples import DecisionLog
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.timescale import time_scale
from aoi_env.spaces.actions import route_numbers, to_masks
from aoi_env.spaces.states import States
from baselines.solver.solution import Solution

MAX_EVENTS = 20_000_000  # Every decision is kept, in about 300 bytes.
_CELLS_PER_E_FOLD = 4  # States are grouped by cells of their scaled times, as an observation shows them.
_BELIEF_CELLS = 2  # A part is unlikely, in doubt, or likely.
_MOST_GROUPS = 50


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
    beliefs: tuple[float | None, ...] = ()  # With a memory: by route, the chance of its second part.
    charge: int | None = None  # With a battery. All states of a group have the same.


@dataclass(frozen=True, eq=False)
class RegretMap:
    """The decisions of one simulation, with the part of the gap that each one causes."""

    states: States
    gaps: Floats  # Each decision's part of the policy's gap.
    losses: list[Loss]  # The largest first.


def _loss(optimum: Solution, sample: DecisionLog, gap_shares: Floats, members: Ints) -> Loss:
    """A group is shown by the member at the middle of its loss, not of its visits: most of those may lose nothing."""
    members = members[np.argsort(gap_shares[members])]
    lost_so_far = np.cumsum(np.maximum(gap_shares[members], 0))
    typical = sample.rows(members[[np.searchsorted(lost_so_far, lost_so_far[-1] / 2)]])
    best_wait, best_mask = decide(optimum.main_policy, typical.states)
    state = typical.states.rows(0)
    packets = zip(state.service_age.tolist(), state.busy, strict=True)
    beliefs = () if state.belief is None else zip(optimum.scenario.routes, state.belief.tolist(), strict=True)
    return Loss(
        gap=float(gap_shares[members].sum()),
        visits=len(members) / sample.size,
        age=state.age.item(),
        service_ages=tuple(service_age if is_busy else None for service_age, is_busy in packets),
        wait=typical.wait.item(),
        routes=tuple(route_numbers(typical.mask.item())),
        best_wait=best_wait.item(),
        best_routes=tuple(route_numbers(best_mask.item())),
        beliefs=tuple(belief[1] if law.switching_rate else None for law, belief in beliefs),
        charge=None if state.charge is None else state.charge.item(),
    )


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
    return split_gap(
        optimum, run_policy(optimum.scenario, policy, events, seed, sample_size=max(int(events), LEAST_EVENTS))
    )


def split_gap(optimum: Solution, measured: Measurement) -> RegretMap:
    sample = measured.sample
    if sample is None:
        reason = measured.performance.diverged or measured.performance.warning
        raise InputError(f"the policy has no finite gap to split, because {reason}.")
    states = sample.states
    regrets, durations = optimum.regret_and_duration(states, sample.wait, sample.mask)
    gap_shares = regrets / durations.sum() / optimum.cost

    scaled_times = np.column_stack([states.age, states.service_age]) / time_scale(optimum.scenario)
    cells = np.ceil(_CELLS_PER_E_FOLD * np.log1p(SCALED_SLOPE * scaled_times))
    belief_cells = [] if states.belief is None else [np.rint(_BELIEF_CELLS * states.belief).reshape(sample.size, -1)]
    charges = [] if states.charge is None else [states.charge]
    kinds = np.column_stack([cells, *belief_cells, *charges, to_masks(states.busy)])
    _, groups = np.unique(kinds, axis=0, return_inverse=True)
    groups = groups.ravel()
    worst_groups = np.argsort(-np.bincount(groups, gap_shares))[:_MOST_GROUPS]
    losses = [_loss(optimum, sample, gap_shares, np.flatnonzero(groups == group)) for group in worst_groups]
    return RegretMap(states, gap_shares, losses)
