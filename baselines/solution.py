"""What the solver returns: the cost, the relative value, and a policy on every state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.base.threads import in_parts
from aoi_env.policies.adapters import Predictor
from aoi_env.policies.policy import Decisions
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import check_decisions, to_activation
from aoi_env.spaces.observations import States
from aoi_env.spaces.task import Task
from baselines.acoe import lookahead
from baselines.acoe.interpolation import new_stencil
from baselines.acoe.iteration import GridSolution
from baselines.acoe.line import new_line
from baselines.acoe.problem import NO_PACKET


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a scenario. It is a policy too: call it with `States`."""

    scenario: Scenario = field(repr=False)
    cost: float  # ρ*
    error: float  # An estimate of the most by which `cost` is off.
    age: float
    route_shares: tuple[float, ...]
    seconds: float  # What the solve took when it ran.
    wait_buckets: Floats | None = field(repr=False)  # Of a bucket optimum.
    on_grid: GridSolution = field(repr=False)
    takes_states = True

    def __call__(self, states: States) -> Decisions:
        """The optimal decisions for a batch of `states`."""
        waits, masks = np.empty(len(states.age)), np.empty(len(states.age), dtype=np.int64)
        self._look_ahead(lookahead.decide, states, waits, masks)
        return Decisions(waits, to_activation(masks, len(self.scenario.routes)))

    def relative_value(self, states: States) -> Floats:
        """h for a batch of `states`, in time squared. It is 0 at age 0 with all routes idle."""
        values = np.empty(len(states.age))
        self._look_ahead(lookahead.relative_values, states, values)
        return values

    def regret(self, states: States, wait: Any, activation: Any) -> Floats:
        """Q* − h, in time squared: what each `wait` and `activation` loses in its row of `states`, up to the grid."""
        decisions = check_decisions(wait, activation, len(states.age), len(self.scenario.routes), "the")
        return self.regret_and_duration(states, *decisions)[0]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        """Act in an env with the default modes. For other modes, use `aoi_env.Predictor(solution, env)`."""
        return self._predictor.predict(observation)

    def regret_and_duration(self, states: States, waits: Floats, masks: Ints) -> tuple[Floats, Floats]:
        """Internal: the regrets of valid decisions, and the expected durations of their steps."""
        values, durations = np.empty((2, len(waits)))
        self._look_ahead(lookahead.action_values, states, waits, masks, values, durations)
        return values - self.relative_value(states), durations

    def _look_ahead(self, kernel: Callable[..., None], states: States, *columns: Array) -> None:
        age, service_age = self._batch(states)

        def part(start: int, stop: int) -> None:
            scratch = new_line(self.on_grid.problem), new_stencil(service_age.shape[1])
            batch = age[start:stop], service_age[start:stop]
            kernel(self.on_grid, batch, *(column[start:stop] for column in columns), *scratch)

        in_parts(part, len(age), 2000)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self, Task(self.scenario, wait_buckets=self.wait_buckets))

    def _batch(self, states: States) -> lookahead.Batch:
        # The kernels do not check their indices, so nothing malformed may reach them.
        age, service_age = np.array(states.age, dtype=float), np.asarray(states.service_age, dtype=float)
        shape = (age.size, len(self.scenario.routes))
        if age.ndim != 1 or not service_age.shape == np.shape(states.busy) == shape:
            raise InputError(f"states: age must have shape {shape[:1]}, and busy and service_age shape {shape}.")
        if age.size and not (0 <= age.min() <= age.max() < np.inf and service_age.min() >= 0):
            raise InputError("states: age and service_age must be finite, and 0 or more.")
        useful = np.logical_and(states.busy, service_age <= age[:, None])
        return age, np.ascontiguousarray(np.where(useful, service_age, NO_PACKET))
