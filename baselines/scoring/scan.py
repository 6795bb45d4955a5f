"""Policies scored over the values of one or two of a scenario's numbers."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, product
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aoi_env import InputError, Performance, Policy, Scenario
from aoi_env.base.progress import ProgressCallback, listening, working_on
from aoi_env.base.threads import thread_count, thread_limit
from aoi_env.base.workers import Failed, Workers, attempt
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.varying import with_numbers
from baselines.errors import NotConverged
from baselines.rules.named import BEST_RULE, RULES, has_formula
from baselines.scoring.crossings import Crossing, Stretch, places_to_try, read_course
from baselines.scoring.estimators import compare
from baselines.scoring.long_run import LongRun
from baselines.scoring.preference import Preference, baseline_figures, preference
from baselines.scoring.reference import Reference, true_optimum
from baselines.scoring.scores import Score
from baselines.support import SOLVER

_USUAL_ROUNDS = 9  # Of bisection, for the progress bar. Later rounds only evaluate formulas, which is quick.
_ROUNDING = 1e-6  # By which a whole number may come out too high, on the way to its place and back.
_Result = TypeVar("_Result")


class Axis(NamedTuple):
    key: str
    values: tuple[float, ...]  # Ascending.
    is_log: bool = False

    def at(self, place: float) -> float:
        """The value at a fractional index. Outside the range, it is extrapolated from the nearest step."""
        if place % 1 == 0 or len(self.values) == 1:
            return self.values[int(place)]
        step = min(max(math.floor(place), 0), len(self.values) - 2)
        low, high, share = self.values[step], self.values[step + 1], place - step
        return float(low * (high / low) ** share if self.is_log else low + share * (high - low))

    @property
    def is_whole(self) -> bool:
        return self.key == "battery.capacity"

    def allowed_at(self, place: float) -> float:
        """`at`; for a key that takes only whole numbers, the first one from there on."""
        return float(math.ceil(self.at(place) - _ROUNDING)) if self.is_whole else self.at(place)

    def allowed_place(self, place: float) -> float:
        """The place of that value."""
        if not self.is_whole:
            return place
        scale: Any = np.log if self.is_log else np.array
        return float(np.interp(scale(self.allowed_at(place)), scale(self.values), range(len(self.values))))

    def text(self, value: float) -> str:
        """The value with as many digits as bisection resolves: four, or more on a narrow range."""
        span = self.values[-1] - self.values[0]
        return f"{value:.{4 + int(math.log10(max(abs(value) / span, 1))) if span else 6}g}"


@dataclass(frozen=True)
class ScanPoint:
    """The results at one point of the grid. If it could not be solved, it has only `values` and `error`."""

    values: dict[str, float]
    error: str | None = None
    reference: Reference | None = None  # Without its policy, which can be large.
    scores: dict[str, Score] = field(default_factory=dict)
    preferences: dict[str, Preference] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def preference(self, name: str) -> Preference:
        return self.preferences.get(name, Preference())


class Trial(NamedTuple):
    """One policy at one value of a scan along one axis: a point of the grid, or one that the bisection tried."""

    value: float
    figures: Performance | None = None  # None if it could not be solved there.
    preference: Preference = Preference()


class Scan(NamedTuple):
    axes: Sequence[Axis]
    names: Sequence[str]  # The first is the optimum, or the best rule where there is none.
    points: list[ScanPoint]  # The last axis changes fastest.
    stretches: list[Stretch]  # These three are found along one axis only.
    crossings: list[Crossing]
    trials: dict[str, list[Trial]]  # For each policy, by ascending value.


def rival_in(scenario: Scenario) -> str:
    """The rule that a map shows beside the best: the paper's, or on a real network what practitioners do."""
    return "periodic" if scenario.is_real_network else "jsr"


def policies_for(scenario: Scenario, asked: Sequence[str]) -> list[str]:
    """The policies to score. `BEST_RULE` is slow to tune, so it is added only as a reference or beside a user's."""
    lead = "optimum" if SOLVER.covers(scenario) else BEST_RULE
    beside = [BEST_RULE] if any(name not in ("optimum", *RULES) for name in asked) else []
    quick = [name for name in RULES if has_formula(scenario.idealised().independent().battery_as_budget(), name)]
    return list(dict.fromkeys([lead, "timeout", *quick, rival_in(scenario), *beside, *asked]))


def _with_warnings(call: Callable[[], _Result], threads: int) -> tuple[_Result, tuple[str, ...]]:
    """The result and its warnings. They are recorded, since a worker would print them across the progress bar."""
    with warnings.catch_warnings(record=True) as caught, thread_limit(threads), listening(None):
        try:
            return call(), tuple(str(each.message) for each in caught)
        except NotConverged as error:
            raise InputError(str(error)) from error  # So that it is reported without the name of its class.


@dataclass(frozen=True)
class Scorer:
    """What is done at each point. It is sent to the workers, so its functions must be picklable."""

    names: Sequence[str]
    open_policy: Callable[[str, Scenario], Policy]  # For a name, and the scenario at a point.
    details: Callable[[Policy], Any]  # What a point keeps of each policy.
    events: int
    seed: int

    def point(self, scenario: Scenario, values: dict[str, float]) -> ScanPoint:
        has_optimum = true_optimum(scenario) is not None
        policies = {name: self.open_policy(name, scenario) for name in self.names}
        if has_optimum and set(self.names) <= {"optimum", *RULES}:  # No other baseline is then solved or tuned.
            estimator = LongRun(scenario)
            reference, scores = estimator.reference, estimator.baseline_scores(policies, self.events)
        else:
            reference, scores = compare(scenario, policies, self.events, self.seed)
        return ScanPoint(
            values,
            reference=replace(reference, policy=None),
            scores={name: scores[name] for name in self.names},
            preferences={name: preference(scenario, name, scores[name]) for name in self.names},
            details={name: self.details(policy) for name, policy in policies.items()},
        )

    def trial(self, base: Scenario, key: str, value: float, name: str) -> Trial:
        scenario = with_numbers(base, {key: value})
        figures = baseline_figures(scenario, name)
        if figures is None:
            figures = run_policy(scenario, self.open_policy(name, scenario), self.events, self.seed).performance
        return Trial(value, figures, preference(scenario, name, figures))


def _run(workers: Workers, calls: Sequence[Callable[[], Any]], report: ProgressCallback) -> list[tuple[Any, Any, Any]]:
    """Each call's result, error and warnings, in order. With only one core, the calls run in this process."""
    calls = [partial(_with_warnings, call, max(workers.count // len(calls), 1)) for call in calls]
    finished = workers.as_completed(calls) if workers.count > 1 else enumerate(map(attempt, calls))
    outcomes: dict[int, tuple[Any, Any, Any]] = {}
    report(0.0)
    for index, result in finished:
        outcomes[index] = (None, result.reason, ()) if isinstance(result, Failed) else (result[0], None, result[1])
        report(len(outcomes) / len(calls))
    return [outcomes[index] for index in range(len(calls))]


def _bisect(workers: Workers, scenario: Scenario, axis: Axis, scorer: Scorer, points: list[ScanPoint]) -> Scan:
    """Find where each policy's preferred routes change. All are bisected together, to keep the workers busy."""
    trials: dict[str, dict[float, Trial]] = {name: {} for name in scorer.names}  # By policy and place.
    for name, (place, point) in product(scorer.names, enumerate(points)):
        trials[name][place] = Trial(axis.values[place], point.scores.get(name), point.preference(name))
    with working_on("Bisecting") as report_progress:
        for round_number in count():
            courses = {name: {at: trial.preference for at, trial in each.items()} for name, each in trials.items()}
            tries = [
                (name, at)
                for name, course in courses.items()
                for at in map(axis.allowed_place, places_to_try(course, has_formula(scenario, name)))
                if at not in course
            ]
            if not tries:
                break
            report_progress(min(round_number / _USUAL_ROUNDS, 1.0))
            calls = [partial(scorer.trial, scenario, axis.key, axis.allowed_at(at), name) for name, at in tries]
            for (name, at), (found, _, _) in zip(tries, _run(workers, calls, lambda _: None), strict=True):
                trials[name][at] = found or Trial(axis.allowed_at(at))
    scan = Scan([axis], scorer.names, points, [], [], {})
    for name, course in courses.items():
        stretches, crossings = read_course(name, course, axis.allowed_at)
        scan.stretches.extend(stretches)
        scan.crossings.extend(crossings)
        scan.trials[name] = [trials[name][at] for at in sorted(course)]
    return scan


def scan_over(scenario: Scenario, axes: Sequence[Axis], scorer: Scorer) -> Scan:
    """Every value is checked before any work. Solutions and tuned rules go into the cache as they are finished."""
    grid = [dict(each) for each in product(*([(axis.key, value) for value in axis.values] for axis in axes))]
    calls = [partial(scorer.point, with_numbers(scenario, values), values) for values in grid]
    with Workers(thread_count()) as workers:
        with working_on(f"Scanning {len(grid)} points") as report_progress:
            outcomes = _run(workers, calls, report_progress)
        points = [
            replace(point, warnings=warned) if point else ScanPoint(values, error)
            for values, (point, error, warned) in zip(grid, outcomes, strict=True)
        ]
        if len(axes) == 1:
            return _bisect(workers, scenario, axes[0], scorer, points)
    return Scan(axes, scorer.names, points, [], [], {})
