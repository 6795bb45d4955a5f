"""The estimator for a family: the mean of its networks' gaps, each from a reset to the horizon.

The plain cost over that time is a little too low, because an episode starts at age 0 and is cut off within a
cycle. The sum of its regrets corrects that bias. It uses the optimal value function as a control variate, as
`long_run.py` does, and so has far less noise.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env import AoIVectorEnv, Family, Performance, Scenario, simulate
from aoi_env.base.arrays import Floats
from aoi_env.base.errors import whole_number
from aoi_env.base.progress import listening, working_on
from aoi_env.base.threads import one_blas_thread
from aoi_env.rollout.calling.players import exact_player
from aoi_env.rollout.calling.wrappers import UsersEnv
from aoi_env.rollout.measuring.divergence import MAX_EVENTS, Diverges, TooShort
from aoi_env.rollout.measuring.driving import Driver
from aoi_env.rollout.measuring.figures import MEANS
from aoi_env.rollout.measuring.horizon import COST, COST_FROM_REGRETS, SPANS, TIME, Episodes, episodes_for, play
from aoi_env.rollout.measuring.recording import recording
from aoi_env.rollout.measuring.samples import AgeLimit, age_limits
from aoi_env.scenarios.timescale import horizon_of, time_scale
from baselines.rules.adaptive import AdaptiveRule
from baselines.rules.named import rule
from baselines.rules.single_timeout import single_timeout_rule
from baselines.scoring.episode_costs import add_regrets, by_network, half_width, network_costs, usage
from baselines.scoring.reference import Reference, reference_of_network
from baselines.scoring.scores import FAULT_CAUSES, FamilyScore, Method, Score, scenario_fields

INFORMED = ("optimum", "best-known", "timeout")  # The baselines that are told each network's laws.
UNINFORMED = ("single-timeout", "adaptive")

_PATIENCE, _CHECK_PATIENCE = 5, 2  # How many times the usual steps an episode may take.
_CHECK_NETWORKS = 16  # The training networks of a quick check.
_MOST_COPIES = 384  # A round lasts as long as its busiest network, so a few rounds are quicker than one.
_MOST_EPISODES = 200_000
_AGREEMENT = 2  # Two estimates agree if they are within so many of their joint half-widths.
_MOST_OWED = 2  # In time scales squared: the most that the start at age 0 can save.

Played = Episodes | Diverges | TooShort


class FiniteHorizon:
    """The `Estimator` of a family. By default it plays the test networks."""

    def __init__(self, family: Family, networks: Sequence[Scenario] = (), patience: float = _PATIENCE) -> None:
        self.scenario, self.horizon = family, horizon_of(family)
        self._networks, self._patience = networks or family.tests, patience
        self._references: list[Reference] = []  # Of each network, without its policy.

    # The networks' references.

    def _each_reference(self) -> Iterator[Reference]:
        """Each network's optimum is held only while it is needed, since a family may have thousands."""
        without_policies = []
        with working_on(f"Solving the networks of {self.scenario.name}") as report_progress, listening(None):
            for network in self._networks:
                reference = reference_of_network(network)
                yield reference
                without_policies.append(replace(reference, policy=None))
                report_progress(len(without_policies) / len(self._networks))
        self._references = without_policies

    def _of_each_reference(self, attribute: str) -> Any:
        if not self._references:
            for _ in self._each_reference():
                pass
        return np.array([getattr(reference, attribute) for reference in self._references])

    @cached_property
    def reference(self) -> Reference:
        """Means, for reports. A family's gap is the mean of its networks' gaps, and not a gap between means."""
        cost, error, least = (float(self._of_each_reference(name).mean()) for name in ("cost", "error", "least"))
        shares = np.mean([reference.performance.route_shares for reference in self._references], axis=0)
        means = Performance(cost, math.nan, tuple(shares.tolist()), error)
        if (self._of_each_reference("kind") == "optimum").all():
            return Reference("optimum", "optimum", cost, error, None, means)
        return Reference("best-known", "each network's own", cost, error, None, means, least)

    # Playing.

    def run_agent(self, driver: Driver, events: int, age_limits: Floats) -> Played:
        episodes = min(episodes_for(self._networks, self.horizon, events), _MOST_EPISODES)
        try:
            return play(driver, self._networks, self.horizon, episodes, self._patience, age_limits)
        except (Diverges, TooShort) as reason:
            return reason

    def run_policy(self, policy: Any, events: int, seed: int, age_limit: AgeLimit = None) -> Played:
        """The policy acts in a vector env, as any agent would."""
        events, seed = whole_number("events", events, 1, MAX_EVENTS), whole_number("seed", seed, 0)
        episodes = episodes_for(self._networks, self.horizon, events)
        rounds = math.ceil(episodes / _MOST_COPIES)
        native = AoIVectorEnv(math.ceil(episodes / rounds), self.scenario, actions="exact", max_episode_steps=None)
        env = UsersEnv(native)
        with recording(env.inner), one_blas_thread():
            return self.run_agent(Driver(env, exact_player(policy, native), seed), events, age_limits(age_limit))

    def quick_check(self, policy: Any, events: int, seed: int) -> tuple[Performance, float]:
        """On some training networks, so that the test networks serve for the final score alone."""
        check = FiniteHorizon(self.scenario, self.scenario.spread_of(_CHECK_NETWORKS), _CHECK_PATIENCE)
        played = check.run_policy(policy, events, seed)
        if isinstance(played, Exception):
            return Performance.infinite(self.scenario.route_count, str(played)), math.inf
        (score,) = check.judge([played])
        return Performance(float(network_costs(played, COST).mean()), math.nan, (), half_width(played, COST)), score.gap

    # Scoring.

    def judge(self, runs: Sequence[Played]) -> list[Score]:
        for network, reference in enumerate(self._each_reference()):
            for played in runs:
                if isinstance(played, Episodes) and reference.kind == "optimum":
                    add_regrets(played, network, reference.policy)
        return [self._score_episodes(run) if isinstance(run, Episodes) else self._failure(run) for run in runs]

    def _failure(self, reason: Exception) -> FamilyScore:
        figures_for = Performance.infinite if isinstance(reason, Diverges) else Performance.unknown
        figures = figures_for(self.scenario.route_count, str(reason))
        fields = asdict(figures) | scenario_fields(self.scenario)
        return FamilyScore(
            **fields, gap=figures.cost, worst_gap=figures.cost, method="simulation", horizon=self.horizon
        )

    def _score_episodes(self, played: Episodes) -> FamilyScore:
        weights, errors = 1 / self._of_each_reference("cost"), self._of_each_reference("error")
        plain_costs, plain_ci95 = network_costs(played, COST), half_width(played, COST, weights)
        scales = np.array([time_scale(network) for network in self._networks])
        most_saved = np.mean(_MOST_OWED * scales**2 * weights) / self.horizon  # As a gap.
        estimate, solver_error = COST, 0.0
        if self.reference.kind == "optimum":
            difference = np.mean((network_costs(played, COST_FROM_REGRETS) - plain_costs) * weights)
            noise = math.hypot(plain_ci95, half_width(played, COST_FROM_REGRETS, weights))
            # A more expensive policy has longer cycles, so the cut at the horizon saves it more.
            if abs(difference) <= _AGREEMENT * noise + most_saved * max(np.mean(plain_costs * weights), 1.0) ** 2:
                estimate, solver_error = COST_FROM_REGRETS, self.reference.error
        span_costs, span_times = (by_network(played, played.by_span[amount]) for amount in (estimate, TIME))
        score = self._score(
            network_costs(played, estimate),
            span_costs - span_times / weights[:, None],
            method="simulation" if estimate == COST else "regret",
            ci95=half_width(played, estimate) + solver_error,
            gap_ci95=half_width(played, estimate, weights) + float(np.mean(errors * weights)),
            **usage(played),
        )
        if np.mean(plain_costs / self._of_each_reference("least") - 1) + _AGREEMENT * plain_ci95 + most_saved < 0:
            return replace(score, warning=f"fault: the cost is below what any policy can reach. {FAULT_CAUSES}")
        return score

    def _score(self, costs: Floats, excess_by_span: Floats, **fields: Any) -> FamilyScore:
        """From each network's cost, and its cost above the reference's by [network, span]."""
        reference_costs = self._of_each_reference("cost")
        gaps = costs / reference_costs - 1
        worst = int(np.argmax(gaps))
        return FamilyScore(
            cost=float(costs.mean()),
            gap=float(gaps.mean()),
            gap_at_most=float(np.mean(costs / self._of_each_reference("least") - 1)),
            worst_gap=float(gaps[worst]),
            worst_network=self._networks[worst].name,
            network_gaps=tuple(gaps.tolist()),
            horizon=self.horizon,
            penalty_ci95=math.nan,
            regret=tuple((excess_by_span / reference_costs[:, None]).mean(axis=0).cumsum().tolist()),
            **scenario_fields(self.scenario),
            **fields,
        )

    # The baselines.

    def score_all_baselines(self, events: int, seed: int, age_limit: float | None) -> dict[str, Score]:
        """The uninformed ones are played. An informed policy has nothing to learn, so its long-run figures serve."""
        uninformed = single_timeout_rule(self.scenario), AdaptiveRule()
        played = self.judge([self.run_policy(policy, events, seed, age_limit) for policy in uninformed])
        kind = self.reference.kind
        best = [reference.performance for reference in self._references]
        timeouts = [rule(network, "timeout") for network in self._networks]
        scores: dict[str, Score] = {
            kind: self._informed_score(best, "solver" if kind == "optimum" else "simulation"),
            "timeout": self._informed_score([timeout.performance for timeout in timeouts], "formula"),
        }
        if age_limit is not None:
            best_policies = (reference_of_network(network).policy for network in self._networks)
            for name, policies in ((kind, best_policies), ("timeout", timeouts)):
                scores[name] = replace(scores[name], **self._violation(policies, events, seed, age_limit))
        return scores | dict(zip(UNINFORMED, played, strict=True))

    def _informed_score(self, performances: list[Performance], method: Method) -> FamilyScore:
        def of_each(attribute: str) -> Floats:
            return np.array([getattr(performance, attribute) for performance in performances])

        reference_costs = self._of_each_reference("cost")
        return self._score(
            of_each("cost"),
            np.outer(of_each("cost") - reference_costs, np.full(SPANS, self.horizon / SPANS)),
            method=method,
            ci95=float(of_each("ci95").mean()),
            gap_ci95=float(np.mean(of_each("ci95") / reference_costs)),
            route_shares=tuple(of_each("route_shares").mean(axis=0).tolist()),
            **{name: float(of_each(name).mean()) for name in MEANS},
        )

    def _violation(self, policies: Iterable[Any], events: int, seed: int, age_limit: float) -> dict[str, Any]:
        """The mean share of time above an age, with each network under its own policy."""
        events_each = events // len(self._networks) + 1
        runs = [
            simulate(network, policy, events_each, seed, age_limit=age_limit)
            for network, policy in zip(self._networks, policies, strict=True)
        ]
        shares, half_widths = np.array([(run.violation, run.violation_ci95) for run in runs], dtype=float).T
        return {"violation": float(shares.mean()), "violation_ci95": math.hypot(*half_widths) / len(runs)}
