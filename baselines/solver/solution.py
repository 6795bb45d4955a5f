"""What the solver returns: the cost, the relative value, and a policy on every state."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.base.threads import in_parts
from aoi_env.rollout.calling.adapters import PredictingPolicy, Predictor
from aoi_env.rollout.calling.policy import Actor, Decisions, check_same_parts
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import check_decisions, to_activation
from aoi_env.spaces.states import States, needed_field
from aoi_env.spaces.task import Task
from baselines.solver.acoe import lookahead
from baselines.solver.acoe.grid import INSTANT
from baselines.solver.acoe.iteration import GridSolution
from baselines.solver.acoe.problem import NO_PACKET, belief_terms
from baselines.solver.basis import preempting_is_expensive
from baselines.solver.tails import wait_out_tails

_ROUND = 1000  # The steps in which both policies have had their turn.
_GOLDEN = 0.6180339887  # Its multiples spread the copies' turns evenly over a round.
_STATES_PER_THREAD = 2000  # Fewer are not worth handing over.


@dataclass
class _TakingTurns:
    """Two policies in long turns, since a change costs a little. Each copy has its turns at other times."""

    first: Callable[[States], Decisions]
    second: Callable[[States], Decisions]
    first_share: float
    calls: int = 0

    def __call__(self, states: States) -> Decisions:
        self.calls += 1
        is_first = (self.calls / _ROUND + np.arange(len(states.age)) * _GOLDEN) % 1 < self.first_share
        first, second = self.first(states), self.second(states)
        wait = np.where(is_first, first.wait, second.wait)
        return Decisions(wait, np.where(is_first[:, None], first.activation, second.activation))


@dataclass(frozen=True, eq=False)
class Solution(PredictingPolicy):
    """The optimum of a scenario, from `solve` or `bucket_optimum`. It is a policy too: call it with `States`.

    Attributes:
        scenario: The scenario, without replay.
        cost: ρ*, the least cost per unit time; within the budget, and without the price, if there is one.
        error: An estimate of the most by which `cost` is off.
        age: The average age.
        penalty: The mean penalty, which is the cost without that of the sends. Without a penalty, it is `age`.
        route_shares: Each route's fraction of the transmissions.
        seconds: What the solve took when it ran.
        wait_buckets: Those of a bucket optimum, or None.
        sampling_rate: The samples per unit time.
        peak_age: The mean age just before a delivery lowers it.
        price: What one more sample would save; 0 unless a budget binds.

    The other fields are internal: `on_grid` is the optimum at `grid_price`. Where no one policy meets the budget, it
    takes turns with `other`, and has the share `turn` of the steps.
    """

    scenario: Scenario = field(repr=False)
    cost: float
    error: float
    age: float
    route_shares: tuple[float, ...]
    seconds: float
    wait_buckets: Floats | None = field(repr=False)
    on_grid: GridSolution = field(repr=False)
    sampling_rate: float
    peak_age: float
    price: float
    grid_price: float = field(repr=False)
    other: GridSolution | None = field(repr=False)
    turn: float = field(repr=False)
    penalty: float = math.nan

    @property
    def performance(self) -> Performance:
        """Its figures in the form that the rules have, with `error` as the interval."""
        figures = self.cost, self.age, self.route_shares, self.error
        return Performance(*figures, sampling_rate=self.sampling_rate, peak_age=self.peak_age, penalty=self.penalty)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Earlier releases knew only the plain age."""
        vars(self).update({"penalty": stored["age"]} | stored)

    def __call__(self, states: States) -> Decisions:
        """The optimal decisions for a batch of `states`."""
        return self._own_actor.policy(states)  # type: ignore[return-value]

    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        """Internal: where two policies take turns, each run starts them afresh."""
        needs_belief = bool(self.scenario.longest_memory)
        if needs_belief:
            check_same_parts(self.scenario, scenario)
        if self.other is None:
            return Actor(self.main_policy, needs_belief=needs_belief)
        turns = _TakingTurns(self.main_policy, partial(self._decide, self.other), self.turn)
        return Actor(turns, needs_belief=needs_belief)

    @cached_property
    def _own_actor(self) -> Actor:
        return self.bind(self.scenario, 1)

    @cached_property
    def _preempting_is_expensive(self) -> bool:
        return preempting_is_expensive(self.scenario)

    def main_policy(self, states: States) -> Decisions:
        """Internal: where two policies take turns, the one that has more of them."""
        return self._decide(self.on_grid, states)

    def _decide(self, grid: GridSolution, states: States) -> Decisions:
        waits, masks = np.empty(len(states.age)), np.empty(len(states.age), dtype=np.int64)
        self._look_ahead(lookahead.decide, states, waits, masks, grid=grid)
        if self.wait_buckets is not None:
            waits[waits < INSTANT * grid.problem.scale] = self.wait_buckets[0]  # The grid may have moved that one.
        elif self._preempting_is_expensive:
            wait_out_tails(self.scenario, grid.problem.scale, states, waits, masks)
        return Decisions(waits, to_activation(masks, self.scenario.route_count))

    def relative_value(self, states: States) -> Floats:
        """h for a batch of `states`, in the unit of the prices. It is 0 at the start of an episode."""
        values = np.empty(len(states.age))
        self._look_ahead(lookahead.relative_values, states, values)
        return values

    def regret(self, states: States, wait: Any, activation: Any) -> Floats:
        """Q* − h, as a price: what each `wait` and `activation` loses in its row of `states`, up to the grid."""
        decisions = check_decisions(wait, activation, len(states.age), len(self.scenario.routes), "the")
        return self.regret_and_duration(states, *decisions)[0]

    def regret_and_duration(self, states: States, waits: Floats, masks: Ints) -> tuple[Floats, Floats]:
        """Internal: the regrets of valid decisions, and the expected durations of their steps."""
        found = np.empty((len(waits), 2))
        self._look_ahead(lookahead.action_values, states, waits, masks, found)
        return found[:, 0] - self.relative_value(states), found[:, 1]

    def _look_ahead(
        self, kernel: Callable[..., None], states: States, *columns: Array, grid: GridSolution | None = None
    ) -> None:
        grid = grid or self.on_grid
        batch = self._batch(states)

        def part(start: int, stop: int) -> None:
            rows = lookahead.Batch._make(field[start:stop] for field in batch)
            kernel(grid, rows, *(column[start:stop] for column in columns), *lookahead.scratch_for(grid.problem))

        in_parts(part, len(batch.ages), _STATES_PER_THREAD)

    @cached_property
    def _predictor(self) -> Predictor:
        knowledge = "belief" if self.scenario.longest_memory else "state"
        return Predictor(self, Task(self.scenario, wait_buckets=self.wait_buckets, knowledge=knowledge))

    def _batch(self, states: States) -> lookahead.Batch:
        # The kernels do not check their indices, so nothing malformed may reach them.
        age, service_age = np.array(states.age, dtype=float), np.asarray(states.service_age, dtype=float)
        shape = (age.size, len(self.scenario.routes))
        if age.ndim != 1 or not service_age.shape == np.shape(states.busy) == shape:
            raise InputError(f"states: age must have shape {shape[:1]}, and busy and service_age shape {shape}.")
        if age.size and not (0 <= age.min() <= age.max() < np.inf and service_age.min() >= 0):
            raise InputError("states: age and service_age must be finite, and 0 or more.")
        useful = np.logical_and(states.busy, service_age <= age[:, None])
        service_age = np.ascontiguousarray(np.where(useful, service_age, NO_PACKET))
        problem, weights = self.on_grid.problem, self.scenario.part_weights
        beliefs = needed_field(states, "belief", weights)[..., 1] if weights.size else None
        terms = belief_terms(problem.laws, problem.belief_axes, service_age, beliefs, at_send=True)
        capacity = problem.charges - 1
        charge = needed_field(states, "charge", np.array(capacity)) if capacity else np.zeros(len(age))
        return lookahead.Batch(age, service_age, terms, charge.astype(np.int64))
