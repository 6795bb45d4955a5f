"""How far a policy is from the optimum, or from the best known policy where there is no optimum."""

import math
import warnings
from dataclasses import asdict, replace

import numpy as np

from aoi_env.base.errors import whole_number
from aoi_env.rollout.measuring import MAX_EVENTS, Measurement, Performance, ratio_interval
from aoi_env.rollout.policy import Policy, check_policy
from aoi_env.rollout.samples import AgeLimit
from aoi_env.rollout.simulation import run_policy
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.loading import FamilyLike, load_either
from baselines.rules.simulated import EVENTS
from baselines.scoring import finite_horizon as families
from baselines.scoring.reference import Reference, reference_for
from baselines.scoring.scores import FAULT_CAUSES, Method, Score
from baselines.solver.solution import Solution
from baselines.trained.mlp import TrainedPolicy

_REGRET_EVENTS = 200_000  # A regret costs about as much as ten simulated events.


def scored(found: Performance, reference: Reference, method: Method, rate_ci95: float = 0.0) -> Score:
    cost, warning = reference.charged(found.cost, found.sampling_rate), found.warning
    least = reference.least
    if cost + found.ci95 + reference.price * rate_ci95 < least:
        floor = "lower bound" if reference.lower_bound else "optimum"
        warning = (
            f"fault: the cost is {1 - cost / least:.2%} below the {floor}, which is beyond its interval, and no policy "
            f"can be. {FAULT_CAUSES}"
        )
    return Score(
        **asdict(replace(found, warning=warning)),
        gap=(cost - reference.cost) / reference.cost,
        method=method,
        gap_at_most=cost / least - 1 if least > 0 else None,
        over_budget=reference.is_over(found.sampling_rate, rate_ci95),
    )


def sample_size(reference: Reference) -> int:
    """How many decisions `judge` can use."""
    return _REGRET_EVENTS if reference.kind == "optimum" and isinstance(reference.policy, Solution) else 0


def judge(measured: Measurement, reference: Reference) -> Score:
    """The score of a measurement, sharpened by its regrets where they apply.

    In the long run h telescopes, so cost − ρ* equals total regret over total time. The regrets hold none of the
    delays' luck, which makes that estimate far sharper. It is used when its interval, with the solver's error added,
    is the narrower one, and when it agrees with the plain total cost over total time.
    """
    (plain, sample, is_heavy, rate_ci95), best = measured, reference.policy
    if sample is None or is_heavy or not sample_size(reference) or reference.error >= plain.ci95:
        return scored(plain, reference, "simulation", rate_ci95)
    sums, parts = np.zeros((2, sample.lane.max() + 1)), np.random.default_rng(0).integers(4, size=len(sample.lane))
    for part in (sample.rows(parts == index) for index in range(4)):
        found = best.regret_and_duration(part.states, part.wait, part.mask)
        sums += [np.bincount(part.lane, each, sums.shape[1]) for each in found]
        excess, spread = ratio_interval(*sums)
        if spread < reference.error / 3:  # More regrets would narrow the interval but little.
            break
    cost = best.on_grid.cost_rate + excess - best.grid_price * plain.sampling_rate  # Regrets include a budget's price.
    ci95 = spread + reference.error + best.grid_price * rate_ci95
    if ci95 < plain.ci95 and abs(cost - plain.cost) <= 2 * math.hypot(plain.ci95, ci95):
        return scored(replace(plain, cost=cost, ci95=ci95), reference, "regret", rate_ci95)
    return scored(plain, reference, "simulation", rate_ci95)


def score_quietly(
    scenario: ScenarioOrFamily,
    policy: Policy,
    events: int,
    seed: int,
    reference: Reference | None,
    age_limit: AgeLimit = None,
) -> Score:
    """For callers that show a score's `warning` themselves."""
    if isinstance(scenario, Family):
        played = families.run_policy(scenario, scenario.tests, policy, events, seed, age_limit)
        return families.score_on(scenario, scenario.tests, played)
    reference = reference or reference_for(scenario)
    return judge(
        run_policy(scenario, policy, events, seed, kept=sample_size(reference), age_limit=age_limit), reference
    )


def announce(found: Score) -> Score:
    if found.warning:
        warnings.warn(found.warning, stacklevel=3)
    return found


def score(
    scenario: FamilyLike,
    policy: Policy,
    events: int = EVENTS,
    seed: int = 0,
    *,
    against: Reference | None = None,
    age_limit: AgeLimit = None,
) -> Score:
    """Simulate a policy on states, and measure its gap. For an agent that acts on observations, use `evaluate`.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`; or a family.
        policy: A `Policy`.
        events: About how many decisions to count, as in `aoi_env.simulate`.
        seed: The same seed gives the same result.
        against: Internal: what the gap is measured from.
        age_limit: An age, or a list of them, for the score's `violation`.

    Returns:
        A `Score`, or a `FamilyScore`. Its `warning`, if it has one, is also issued as a Python warning.

    Raises:
        InputError: If an argument, or an answer of the policy, is invalid.
        NotConverged: If the solver fails on the scenario.
    """
    found, policy = load_either(scenario), check_policy(policy)
    whole_number("events", events, 1, MAX_EVENTS)
    if isinstance(policy, TrainedPolicy) and policy.travels:
        policy = policy.fitted_to(found, "policy")
        for note in policy.assumptions:
            warnings.warn(f"a note on the policy: {note}.", stacklevel=2)
    return announce(score_quietly(found, policy, events, seed, against, age_limit))
