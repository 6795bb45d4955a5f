"""A family's score: the mean, over its networks, of the gap from each one's optimum, from a reset to the horizon.

The plain cost over that time is a little too low, because an episode starts at age 0 and ends owing the rest of a
cycle. The regrets of its decisions add up to the same cost with that debt paid, and hold none of the delays' luck.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from aoi_env import AoIVectorEnv, Family, Scenario
from aoi_env.base.arrays import Floats
from aoi_env.base.errors import whole_number
from aoi_env.base.progress import listening, working_on
from aoi_env.base.threads import one_blas_thread
from aoi_env.kernel.totals import AREA, DELIVERIES, IMPULSE, PEAKS, SAMPLES, SENT, TIME
from aoi_env.rollout.divergence import Diverges
from aoi_env.rollout.driving import Driver
from aoi_env.rollout.episodes import SPANS, Episodes, Unfinished, episodes_for, play
from aoi_env.rollout.measuring import MAX_EVENTS, Performance
from aoi_env.rollout.policy import check_policy, decide, equip
from aoi_env.rollout.samples import AgeLimit, age_limits
from aoi_env.rollout.wrapped import logging_steps
from aoi_env.scenarios.timescale import horizon_of, time_scale
from aoi_env.spaces.actions import to_activation
from baselines.scoring.reference import Reference, reference_for
from baselines.scoring.scores import FAULT_CAUSES, FamilyScore, Method
from baselines.solver.solution import Solution

PATIENCE = 5
_MOST_LANES = 384  # A round lasts as long as its busiest network, so a few rounds are quicker than one.
_MOST_EPISODES = 200_000
Played = Episodes | Diverges | Unfinished


def run_agent(driver: Driver, networks: Sequence[Scenario], horizon: float, count: int, patience: float) -> Played:
    try:
        with one_blas_thread():
            return play(driver, networks, horizon, min(count, _MOST_EPISODES), patience)
    except (Diverges, Unfinished) as reason:
        return reason


def run_policy(
    family: Family,
    networks: Sequence[Scenario],
    policy: Any,
    events: int,
    seed: int,
    age_limit: AgeLimit = None,
    patience: float = PATIENCE,
) -> Played:
    """Episodes of a policy on states, which acts in a vector env as any other agent would."""
    events, seed = whole_number("events", events, 1, MAX_EVENTS), whole_number("seed", seed, 0)
    count = episodes_for(networks, horizon_of(family), events)
    lanes = math.ceil(count / math.ceil(count / _MOST_LANES))
    env = AoIVectorEnv(lanes, family, actions="exact", max_episode_steps=None)
    bound, known = equip(check_policy(policy), family, lanes)
    if known:
        env.keep_knowledge(known)

    def act(_: Any) -> Any:
        waits, masks = decide(bound, env.get_state())
        return waits, to_activation(masks, family.route_count)

    with logging_steps(env):
        driver = Driver(act, env, seed, True, age_limits(age_limit))
        return run_agent(driver, networks, horizon_of(family), count, patience)


class _Estimate(NamedTuple):
    """Of one network. `variance` is that of the mean cost, from so many `episodes`."""

    cost: float
    variance: float
    episodes: int
    excess: Floats  # The cost above the optimum's, by span.


@dataclass
class _Tally:
    """What one policy's episodes give, network by network."""

    plain: list[_Estimate] = field(default_factory=list)
    sharp: list[_Estimate] = field(default_factory=list)

    def add(self, played: Episodes, index: int, reference: Reference, horizon: float) -> None:
        episodes, best = np.flatnonzero(played.network == index), reference.policy
        costs = (played.totals[episodes, AREA] + played.totals[episodes, IMPULSE]) / horizon
        time, cost = played.spent[episodes].mean(axis=0).T
        self.plain.append(_estimate(costs, cost - reference.cost * time))
        if not isinstance(best, Solution):
            return
        rows = played.network[played.sample.lane] == index
        sample, at = played.sample.rows(rows), played.at[rows]
        waits = np.minimum(sample.wait, horizon - at + 4 * time_scale(best.scenario))  # What comes later is not scored.
        regrets = best.regret_and_duration(sample.states, waits, sample.mask)[0] / played.chance
        sums = np.bincount(np.searchsorted(episodes, sample.lane), regrets, len(episodes))
        spans = np.bincount(np.minimum(at / horizon * SPANS, SPANS - 1).astype(int), regrets, SPANS) / len(episodes)
        offset = (best.on_grid.cost_rate - reference.cost) * horizon / SPANS
        self.sharp.append(_estimate(best.on_grid.cost_rate + sums / horizon, spans + offset))


def _estimate(costs: Floats, excess: Floats) -> _Estimate:
    return _Estimate(float(costs.mean()), float(costs.var(ddof=1) / len(costs)), len(costs), excess)


def _half_width(estimates: list[_Estimate], weights: Floats) -> float:
    """Of the weighted mean of the costs, with Welch's degrees of freedom."""
    parts = np.array([each.variance for each in estimates]) * (weights / len(weights)) ** 2
    spread = (parts**2 / [each.episodes - 1 for each in estimates]).sum()
    return float(special.stdtrit(parts.sum() ** 2 / spread, 0.975) * math.sqrt(parts.sum())) if spread else 0.0


class Optima(NamedTuple):
    """Of each network: what its gap is measured from, that figure's error, and the least that the optimum can be."""

    networks: Sequence[Scenario]
    horizon: float
    performances: list[Performance]
    costs: Floats
    errors: Floats
    floors: Floats

    def score(
        self, costs: Floats, excess: Floats, widths: tuple[float, float], method: Method, **rest: Any
    ) -> FamilyScore:
        """`excess` is by [network, span], and `widths` are the intervals on the mean cost and on the mean gap."""
        gaps = costs / self.costs - 1
        worst = int(np.argmax(gaps))
        return FamilyScore(
            cost=float(costs.mean()),
            gap=float(gaps.mean()),
            ci95=widths[0],
            gap_ci95=widths[1],
            method=method,
            gap_at_most=float(np.mean(costs / self.floors - 1)),
            worst_gap=float(gaps[worst]),
            worst_network=self.networks[worst].name,
            network_gaps=tuple(gaps.tolist()),
            horizon=self.horizon,
            regret=tuple((excess / self.costs[:, None]).mean(axis=0).cumsum().tolist()),
            **rest,
        )

    def steady(self, found: list[Performance], method: Method) -> FamilyScore:
        """The score of policies that know their networks, and whose long-run figures are known."""
        costs, errors = np.array([(each.cost, each.ci95) for each in found]).T
        means = {
            key: float(np.mean([getattr(each, key) for each in found])) for key in ("age", "sampling_rate", "peak_age")
        }
        shares = tuple(np.mean([each.route_shares for each in found], axis=0).tolist())
        excess = np.outer(costs - self.costs, np.full(SPANS, self.horizon / SPANS))
        widths = float(errors.mean()), float(np.mean(errors / self.costs))
        return self.score(costs, excess, widths, method, route_shares=shares, **means)


def _usage(played: Episodes, routes: int) -> dict[str, Any]:
    """Means over the networks."""
    counts = np.bincount(played.network)
    totals = np.array([np.bincount(played.network, column) for column in played.totals.T])
    above = played.totals[:, SENT + routes :] / played.totals[:, [TIME]]
    within = above - (totals[SENT + routes :] / totals[TIME]).T[played.network]
    spread = np.sqrt((within**2).sum(axis=0) / (len(above) - len(counts)) / len(above))

    def as_asked(values: Floats) -> Any:
        return None if not len(values) else values.item() if len(values) == 1 else tuple(values.tolist())

    with np.errstate(invalid="ignore"):
        return {
            "age": float(np.mean(totals[AREA] / totals[TIME])),
            "route_shares": tuple(
                (totals[SENT : SENT + routes] / totals[SENT : SENT + routes].sum(0)).mean(1).tolist()
            ),
            "sampling_rate": float(np.mean(totals[SAMPLES] / totals[TIME])),
            "peak_age": float(np.mean(totals[PEAKS] / totals[DELIVERIES])),
            "violation": as_asked((totals[SENT + routes :] / totals[TIME]).mean(axis=1)),
            "violation_ci95": as_asked(special.stdtrit(len(above) - len(counts), 0.975) * spread),
        }


def _judged(played: Played, tally: _Tally, optima: Optima) -> FamilyScore:
    routes, weights = optima.networks[0].route_count, 1 / optima.costs
    if isinstance(played, Exception):
        value, reason = (math.inf, "diverged") if isinstance(played, Diverges) else (math.nan, "warning")
        blank = FamilyScore(value, value, value, math.nan, (math.nan,) * routes, "simulation", worst_gap=value)
        return replace(blank, horizon=optima.horizon, **{reason: str(played)})  # type: ignore[arg-type]
    # An episode's end owes about the square of a time scale. No more than this can come from the start at age 0.
    owed = np.mean([2 * time_scale(each) ** 2 for each in optima.networks] * weights) / optima.horizon
    method: Method = "simulation"
    chosen, plain = tally.plain, np.array([each.cost for each in tally.plain])
    if len(tally.sharp) == len(chosen):
        apart = np.mean(([each.cost for each in tally.sharp] - plain) * weights)
        noise = math.hypot(_half_width(tally.plain, weights), _half_width(tally.sharp, weights))
        if abs(apart) <= 2 * noise + owed * max(np.mean(plain * weights), 1.0) ** 2:
            chosen, method = tally.sharp, "regret"
    errors = optima.errors * (method == "regret")
    widths = (
        _half_width(chosen, np.ones(len(chosen))) + float(errors.mean()),
        _half_width(chosen, weights) + float(np.mean(optima.errors * weights)),
    )
    costs, excess = np.array([each.cost for each in chosen]), np.array([each.excess for each in chosen])
    found = optima.score(costs, excess, widths, method, **_usage(played, routes))
    if np.mean(plain / optima.floors - 1) + 2 * _half_width(tally.plain, weights) + owed < 0:
        return replace(found, warning="fault: the cost is below what any policy can reach. " + FAULT_CAUSES)
    return found


def judge(
    networks: Sequence[Scenario], horizon: float, plays: dict[str, Played]
) -> tuple[Optima, dict[str, FamilyScore]]:
    """Each network's optimum is held only while it is needed, since a family may have thousands."""
    tallies, performances, figures = {name: _Tally() for name in plays}, [], []
    with working_on("Measuring against each network's optimum") as report_progress, listening(None):
        for index, network in enumerate(networks):
            reference = reference_for(network)
            performances.append(reference.performance)
            figures.append((reference.cost, reference.error, reference.least))
            for name, played in plays.items():
                if isinstance(played, Episodes):
                    tallies[name].add(played, index, reference, horizon)
            report_progress((index + 1) / len(networks))
    optima = Optima(networks, horizon, performances, *np.array(figures).T)
    return optima, {name: _judged(played, tallies[name], optima) for name, played in plays.items()}


def score_on(family: Family, networks: Sequence[Scenario], played: Played) -> FamilyScore:
    return judge(networks, horizon_of(family), {"": played})[1][""]


def plain_performance(played: Played) -> Performance:
    """The mean cost over the networks, with its interval. No optimum enters it."""
    if isinstance(played, Exception):
        return Performance.infinite(0, str(played))
    costs = (played.totals[:, AREA] + played.totals[:, IMPULSE]) / played.totals[:, TIME]
    found = [_estimate(costs[played.network == index], np.empty(0)) for index in range(played.network.max() + 1)]
    return Performance(
        float(np.mean([each.cost for each in found])), math.nan, (), _half_width(found, np.ones(len(found)))
    )
