"""A scenario is scored in the long run, and a family up to a horizon. This is where the two part ways."""

from collections.abc import Iterable
from typing import Any, Protocol

from aoi_env import Family, Performance
from aoi_env.base.arrays import Floats
from aoi_env.rollout.measuring.driving import Driver
from aoi_env.rollout.measuring.samples import AgeLimit
from aoi_env.scenarios.loading import FamilyLike, load_either
from baselines.rules.simulated import EVENTS
from baselines.scoring.finite_horizon import FiniteHorizon
from baselines.scoring.long_run import LongRun
from baselines.scoring.reference import Reference
from baselines.scoring.scores import Score


class Estimator(Protocol):
    """Runs policies and agents, and turns the runs into scores. What a run holds is the estimator's own affair."""

    @property
    def reference(self) -> Reference:
        """What gaps are measured from."""

    def run_policy(self, policy: Any, events: int, seed: int, age_limit: AgeLimit = None) -> Any:
        """A run of a policy on states."""

    def run_agent(self, driver: Driver, events: int, age_limits: Floats) -> Any:
        """A run of an agent in a user's env."""

    def judge(self, runs: Iterable[Any]) -> list[Score]:
        """The score of each run."""

    def quick_check(self, policy: Any, events: int, seed: int) -> tuple[Performance, float]:
        """For ranking checkpoints: figures that owe nothing to the reference or to test networks; and the gap."""

    def known_scores(self, events: int, seed: int, age_limit: float | None) -> dict[str, Score]:
        """Those of the baselines whose costs need no run."""

    def baselines_to_run(self) -> dict[str, Any]:
        """The policies of the other baselines."""


def estimator_for(source: FamilyLike, reference: Reference | None = None, events: int = EVENTS) -> Estimator:
    """For one scenario, a `reference` that is at hand spares loading it again. Without one, baselines whose usual
    runs are too short to give a cost get these `events`."""
    scenario = load_either(source)
    return FiniteHorizon(scenario) if isinstance(scenario, Family) else LongRun(scenario, reference, events)


def reference_for(source: FamilyLike) -> Reference:
    return estimator_for(source).reference


def score_policy(estimator: Estimator, policy: Any, events: int, seed: int, age_limit: AgeLimit = None) -> Score:
    """For callers that show a score's `warning` themselves."""
    (score,) = estimator.judge([estimator.run_policy(policy, events, seed, age_limit)])
    return score
