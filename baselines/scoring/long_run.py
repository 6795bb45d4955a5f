"""The estimator for one scenario: the average-reward criterion, which is total cost over total time in the long run."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env import Decisions
from aoi_env.base.arrays import Floats
from aoi_env.rollout.measuring.cost_rate import STEPS_IF_TOGETHER, Measurement, measure
from aoi_env.rollout.measuring.driving import Driver
from aoi_env.rollout.measuring.env_source import EnvSource
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.rollout.measuring.intervals import ratio_of
from aoi_env.rollout.measuring.samples import AgeLimit, DecisionLog
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.stretch import warn_if_short
from aoi_env.spaces.actions import to_activation
from baselines.errors import NeverSend
from baselines.rules.named import RULES, has_formula, rule
from baselines.rules.simulated import EVENTS, simulated_performance, with_more_events
from baselines.scoring.reference import Reference, reference_of_network, solved_as_independent
from baselines.scoring.scores import FAULT_CAUSES, KeptDecisions, Method, Score, is_swamped, scenario_fields, why_no_gap
from baselines.solver.optimum import bucket_optimum
from baselines.solver.plain_age import PLAIN_AGE_OPTIMUM, plain_age_optimum
from baselines.solver.solution import Solution
from baselines.support import SOLVER

_REGRET_SAMPLE = 200_000  # The decisions whose regrets are taken. One costs about as much as ten simulated events.
_KEPT_DECISIONS = 4000  # Those that stay with a score, for its policy map.
_REGRET_PARTS = 4  # The sample is split into so many parts, so that the work can stop early.
_ENOUGH_PRECISION = 1 / 3  # It stops once the regrets' half-width is below this share of the solver's error.
_AGREEMENT = 2  # Two estimates agree if they are within so many of their joint half-widths.
_AGENT_PATIENCE = 10  # An agent's run may grow to so many times its events.
_SPARE_EPISODES = 3  # Of each copy: for the warm-up, for the count, and to follow up a suspected trap.
_CUT_SPELLS = (
    "the cost is below the optimum. Each reset cuts the routes' spells short, which may make the task easier than the "
    "scenario; score in an env with max_episode_steps=-1"
)


def _kept(sample: DecisionLog) -> KeptDecisions:
    kept = sample.rows(np.random.default_rng(0).permutation(sample.size)[:_KEPT_DECISIONS])
    return kept.states, Decisions(kept.wait, to_activation(kept.mask, kept.states.busy.shape[1]))


class LongRun:
    """The `Estimator` of a scenario."""

    def __init__(self, scenario: Scenario, reference: Reference | None = None, events: int = EVENTS) -> None:
        self.scenario, self._given_reference, self._events = scenario, reference, events
        warn_if_short(scenario)

    @cached_property
    def reference(self) -> Reference:
        """What gaps are measured from."""
        return self._given_reference or reference_of_network(self.scenario, self._events)

    @property
    def _sample_size(self) -> int:
        has_regrets = self.reference.kind == "optimum" and isinstance(self.reference.policy, Solution)
        return _REGRET_SAMPLE if has_regrets else 0

    def run_policy(self, policy: Any, events: int, seed: int, age_limit: AgeLimit = None) -> Measurement:
        return run_policy(self.scenario, policy, events, seed, sample_size=self._sample_size, age_limit=age_limit)

    def run_agent(self, driver: Driver, events: int, age_limits: Floats) -> Measurement:
        sample_size, event_limit = self._sample_size, _AGENT_PATIENCE * events
        source = EnvSource(driver, self.scenario, age_limits, event_limit)
        # However many copies the user has, each may run longer if they move together, or play a few episodes.
        event_limit += max(2 * STEPS_IF_TOGETHER, _SPARE_EPISODES * source.episode_steps) * source.copies
        measured = measure(source, events, event_limit, sample_size)
        return measured._replace(has_cut_spells=driver.has_restarted and self.scenario.longest_memory > 0)

    def judge(self, runs: Iterable[Measurement]) -> list[Score]:
        return [self._score(measured, "simulation", measured.steps) for measured in runs]

    def quick_check(self, policy: Any, events: int, seed: int) -> tuple[Performance, float]:
        """For ranking checkpoints: figures that owe nothing to the reference; and the gap."""
        figures = run_policy(self.scenario, policy, events, seed, patient=False).performance
        return figures, self.reference.gaps(figures)["gap"]

    def score_all_baselines(self, events: int, seed: int, age_limit: float | None) -> dict[str, Score]:
        scenario = self.scenario
        solved: dict[str, Any] = solved_as_independent(scenario)
        if "optimum" in solved and not scenario.battery:
            with suppress(NeverSend):  # Where sending hardly pays, it may not pay with these waits.
                solved["bucket-optimum"] = bucket_optimum(scenario)
        if self.reference.kind == "optimum":
            solved["optimum"] = self.reference.policy
        if scenario.penalty and not SOLVER.refusal(scenario):
            solved[PLAIN_AGE_OPTIMUM] = plain_age_optimum(scenario)
        return self.baseline_scores(solved | {name: rule(scenario, name) for name in RULES}, events, seed, age_limit)

    def _figures(self, name: str, policy: Any) -> tuple[Performance, Method]:
        """A baseline's, and where they come from. The solver's hold only in the scenario that it solved."""
        if name in RULES:
            return policy.performance, "formula" if has_formula(self.scenario, name) else "simulation"
        is_true_optimum = name == "optimum" and self.reference.kind == "optimum"
        if is_true_optimum or (self.scenario.has_independent_delays and name != PLAIN_AGE_OPTIMUM):
            return policy.performance, "solver"
        return simulated_performance(self.scenario, policy, name), "simulation"

    def baseline_scores(
        self, baselines: Mapping[str, Any], events: int, seed: int = 0, age_limit: float | None = None
    ) -> dict[str, Score]:
        scores = {}
        for name, policy in baselines.items():
            figures, method = self._figures(name, policy)
            if method == "simulation":
                figures = with_more_events(self.scenario, policy, figures, events)
            if age_limit is not None and math.isfinite(figures.cost):  # That share has no formula.
                measured = run_policy(self.scenario, policy, events, seed, age_limit=age_limit).performance
                figures = replace(figures, violation=measured.violation, violation_ci95=measured.violation_ci95)
            scores[name] = self._score(Measurement(figures), method, max(events, EVENTS))
        return scores

    def _from_regrets(self, measured: Measurement) -> Performance | None:
        """The cost with the optimal relative value h as a control variate; or None if that is no better.

        A decision's regret is its expected cost, less ρ* times its duration, plus the expected change in h. Along a run
        h telescopes, so cost − ρ* is total regret over total time, without the noise of the drawn delays. It is used if
        its interval, with the solver's error added, is narrower than the plain estimate's, and if the two agree.
        """
        plain, sample = measured.performance, measured.sample
        optimum, solver_error = self.reference.policy, self.reference.error
        if sample is None or measured.has_heavy_tail or not self._sample_size or solver_error >= plain.ci95:
            return None
        if measured.has_cut_spells:  # h jumps with the belief at each reset, so it does not telescope.
            return None
        regrets, durations = np.zeros((2, measured.periods, measured.copies))
        parts = np.random.default_rng(0).integers(_REGRET_PARTS, size=sample.size)
        for index in range(_REGRET_PARTS):
            part = sample.rows(parts == index)
            by_decision = optimum.regret_and_duration(part.states, part.wait, part.mask)
            for sums, values in zip((regrets, durations), by_decision, strict=True):
                sums += np.bincount(part.batch, values, sums.size).reshape(sums.shape)
            excess = ratio_of(regrets, durations)
            noise = math.hypot(excess.ci95, measured.unseen_cost)
            if noise < _ENOUGH_PRECISION * solver_error:
                break
        # Under a budget the regrets include the price of the samples, which is no part of the cost.
        cost = optimum.on_grid.cost_rate + excess.value - optimum.grid_price * plain.sampling_rate
        ci95 = noise + solver_error + optimum.grid_price * plain.sampling_rate_ci95
        if ci95 < plain.ci95 and abs(cost - plain.cost) <= _AGREEMENT * math.hypot(plain.ci95, ci95):
            return replace(plain, cost=cost, ci95=ci95)
        return None

    def _score(self, measured: Measurement, method: Method, events: int) -> Score:
        figures, reference = measured.performance, self.reference
        if sharpened := self._from_regrets(measured):
            figures, method = sharpened, "regret"
        charged = reference.charged(figures)
        charged_ci95 = figures.ci95 + reference.price * figures.sampling_rate_ci95
        if charged + charged_ci95 < reference.least and not figures.warning:
            floor = "lower bound" if reference.lower_bound else "optimum"
            fault = (
                f"fault: the cost is {1 - charged / reference.least:.2%} below the {floor}, which is beyond its "
                f"interval, and no policy can be. {FAULT_CAUSES}"
            )
            figures = replace(figures, warning=_CUT_SPELLS if measured.has_cut_spells else fault)
        if is_swamped(figures.cost, figures.ci95, reference.cost) and not figures.warning:
            figures = replace(figures, warning=why_no_gap(figures.cost, figures.ci95, reference.cost, events))
        return Score(
            **asdict(figures),
            # Regrets are taken from the reference itself, so their interval holds its error already.
            **reference.gaps(figures, has_own_error=method == "regret"),
            method=method,
            over_budget=reference.is_over_budget(figures),
            steps=measured.steps,
            copies=measured.copies,
            decisions=None if measured.sample is None else _kept(measured.sample),
            **scenario_fields(self.scenario),
        )
