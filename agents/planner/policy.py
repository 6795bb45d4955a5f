"""The planner's policy: the optimum of its estimate, behind the guard against starving.

Its file holds the estimate, which is solved when the policy first acts. So no file depends on the solver's grid.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env import Decisions, InputError, Policy, Scenario, States
from aoi_env.base.arrays import Floats
from aoi_env.base.files import strict_json
from aoi_env.rollout.calling.adapters import PredictingPolicy, Predictor
from aoi_env.rollout.calling.policy import Actor, bind
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_but_for_traces
from aoi_env.scenarios.loading import build_scenario, single
from aoi_env.scenarios.timescale import best_open_loop, time_scale
from aoi_env.spaces.task import Task
from baselines.errors import NotConverged, TooLarge
from baselines.rules.periodic import PeriodicRule
from baselines.rules.simulated import UNSCORED
from baselines.solver.optimum import coarse_optimum
from baselines.trained.backoff import first_onset, with_guard
from baselines.trained.files import FORMAT_VERSION, damaged, read_policy_file, write_policy_file
from baselines.trained.mlp import TrainedPolicy

_PATIENCES = 2.0 ** np.arange(-3, 40)  # In time scales: the candidates for how long an overdue packet is waited for.
_NEARLY = 1 - 1e-6  # A wait that the solver aims at the end of a law may fall this much short of it.


@dataclass(eq=False)
class PlannedPolicy(PredictingPolicy):
    estimate: Scenario
    scenario: Scenario  # That of its run. It tells where the policy fits, and has no part in any decision.
    assumptions: tuple[str, ...] = ()
    cannot_starve = True  # It always has the guard.

    @cached_property
    def _plan(self) -> Any:
        try:
            return coarse_optimum(self.estimate)
        except (NotConverged, TooLarge) as error:
            warnings.warn(f"the planner cannot solve its estimate, so it sends periodically: {error}", stacklevel=1)
            best = best_open_loop(self.estimate)
            return PeriodicRule(best.mask, best.period, UNSCORED)

    @cached_property
    def _longest_delays(self) -> Floats:
        return np.array([math.inf if law.loss else law.pieces().high.max() for law in self.estimate.routes])

    def _guarded(self, plan: Policy) -> Policy:
        """A wait that the estimate is sure to see ended by a delivery is arbitrary: it may be endless, or next to 0.
        Such a packet may yet be late or lost, so it gets the time in which ageing costs as much as preempting it."""
        times = time_scale(self.estimate) * _PATIENCES
        patience = times[np.searchsorted(self.estimate.ageing.integral(times[:-1]), self.estimate.preemption_cost)]

        def with_patience(states: States) -> Decisions:
            waits, activation = plan(states)
            is_sure = np.logical_and(states.busy, states.service_age + waits[:, None] >= _NEARLY * self._longest_delays)
            bounded = np.maximum(np.nan_to_num(waits, posinf=0), patience - states.newest)
            return Decisions(np.where(is_sure.any(axis=1), bounded, waits), activation)

        return with_guard(with_patience, self.estimate, first_onset(self.estimate))

    def bind(self, scenario: ScenarioOrFamily, copies: int) -> Actor:
        return Actor(self._guarded(bind(self._plan, self.estimate, copies).policy))

    def __call__(self, states: States) -> Any:
        return self._guarded(self._plan)(states)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self, Task(self.scenario))

    def fitted_to(self, scenario: ScenarioOrFamily, where: object) -> "PlannedPolicy":
        """It fits its own problem, up to its traces; and, with a note, that problem beyond the paper's model."""
        plain = scenario.independent().idealised() if isinstance(scenario, Scenario) else scenario
        if not same_but_for_traces(self.scenario, plain):
            raise InputError(
                f"{where}: the planner ran on {self.scenario.name}, whose costs or delay laws are not those of this "
                f"{scenario.name}, so it does not fit. Use its own scenario, or run the planner on this one."
            )
        note = "its model is mistaken here: it takes delays to be independent, and knows neither ack nor replaced"
        return replace(self, scenario=single(scenario), assumptions=() if plain is scenario else (note,))

    def save(self, path: Path) -> None:
        scenarios = {"estimate": self.estimate.to_dict(), "scenario": self.scenario.to_dict()}
        write_policy_file(path, strict_json({"format_version": FORMAT_VERSION, "algo": "planner"} | scenarios), {})


def load_policy_file(path: Path) -> PlannedPolicy | TrainedPolicy:
    header, _ = read_policy_file(path)
    if header.get("algo") != "planner":
        return TrainedPolicy.load(path)
    estimate, scenario = (build_scenario(header.get(key), f"{path}: {key}") for key in ("estimate", "scenario"))
    if estimate.route_count != scenario.route_count:
        raise damaged(path, "its estimate does not fit its scenario")
    return PlannedPolicy(estimate, scenario)
