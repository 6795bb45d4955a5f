import re

import gymnasium as gym
import numpy as np
import pytest

from agents.policies import pretrained
from aoi_env import InputError, Predictor, load_scenario, simulate
from baselines import Grid, TooLarge, evaluate, lower_bound, rule, score, solve
from baselines.scoring.estimators import compare

GOOD = {"law": "lognormal", "mean": 0.3, "std": 0.4, "shift": 0.3, "weight": 0.8}
CONGESTED = {"law": "gamma", "mean": 1, "std": 0.6, "shift": 1.5, "weight": 0.2}


def one_route(memory=20, parts=(GOOD, CONGESTED), **rest):
    route = {"law": "mixture", "memory": memory, "parts": parts}
    return load_scenario({"sampling_cost": 0.05, "transmission_cost": 0.05, "routes": [route]} | rest)


@pytest.mark.parametrize(
    ("scenario", "reference", "tolerance"),
    [
        (one_route(), 1.6448, 0.003),
        ("Fading", 1.6228, 0.005),
        pytest.param("Handover", 1.4404, 0.01, marks=pytest.mark.slow),
    ],
    ids=["congested", "Fading", "Handover"],
)
@pytest.mark.slow
def test_the_optimum_matches_a_separate_lattice_and_its_policy_attains_it(scenario, reference, tolerance):
    best = solve(scenario)
    attained = score(scenario, best, 400_000)
    assert best.cost == pytest.approx(reference, rel=tolerance) and best.error < 0.003 * best.cost
    # Regrets are taken under the true beliefs, so they show what the grid has let the solver get away with.
    assert attained.method == "regret" and attained.cost == pytest.approx(best.cost, abs=best.error)


@pytest.mark.parametrize("name", ["Fading", pytest.param("Handover", marks=pytest.mark.slow)])
def test_the_id_centers_its_reward_on_the_optimum(name):
    assert gym.spec(f"AoI-{name}-v0").kwargs["reference_rate"] == pytest.approx(solve(name).cost, rel=1e-4)


def test_solved_as_independent_it_costs_several_times_its_claim():
    independent = solve(one_route().independent())
    figures = simulate(one_route(), independent, 2_000_000)
    assert independent.cost == pytest.approx(1.342, rel=2e-3) and figures.cost == pytest.approx(6.13, rel=0.05)


def test_as_the_memory_falls_to_0_it_is_the_optimum_of_independent_delays():
    best, independent = solve(one_route(1e-4)), solve(one_route().independent())
    assert best.cost == pytest.approx(independent.cost, abs=best.error + independent.error)


def test_as_the_memory_grows_it_nears_the_mean_of_the_parts_own_optima():
    costs = [solve(one_route(None, [part | {"weight": 1}])).cost for part in (GOOD, CONGESTED)]
    informed = 0.8 * costs[0] + 0.2 * costs[1]
    assert solve(one_route(5000)).cost == pytest.approx(informed, rel=0.005)


def test_the_ages_of_long_outages_are_covered():
    """The age is at least the time since the outage began, and probing each 0.5 is within reach of any policy."""
    memory, part = 200, {"law": "constant", "value": 0.5}
    best = solve(one_route(memory, [part | {"weight": 0.8}, part | {"weight": 0.2, "loss": 1}]))
    in_outages = memory * 0.2 / 0.8
    assert in_outages + 0.5 < best.cost < in_outages + 0.5 + 0.25 + 0.2 + 0.07


@pytest.mark.parametrize("prices", [{"preemption_cost": 0.5}, {"max_sampling_rate": 0.8}])
@pytest.mark.slow
def test_prices_and_budgets_work_with_it(prices):
    scenario = one_route(**prices)
    best = solve(scenario)
    figures = simulate(scenario, best, 1_000_000)
    assert best.cost > solve(one_route()).cost + best.error
    assert figures.cost == pytest.approx(best.cost, abs=1.5 * figures.ci95 + best.error)
    assert figures.sampling_rate == pytest.approx(prices.get("max_sampling_rate", best.sampling_rate), rel=0.015)


def test_the_rules_are_simulated_on_the_true_dynamics():
    for name in ("timeout", "zw"):
        figures, formula = (rule(scenario, name).performance for scenario in (one_route(), one_route().independent()))
        assert figures.ci95 > 0 == formula.ci95 and figures.cost > solve(one_route()).cost - figures.ci95
    assert rule(one_route(), "timeout").performance.cost < 1.1 * solve(one_route()).cost


@pytest.mark.slow
def test_beyond_the_solvers_size_gaps_are_from_the_best_known_policy_and_no_bound_is_shown():
    scenario = one_route(parts=[GOOD | {"weight": 0.5}, GOOD | {"loss": 0.3, "weight": 0.3}, CONGESTED])
    with pytest.raises(TooLarge, match="2 routes of 2 parts"):
        solve(scenario)
    with pytest.raises(InputError, match="has a memory"):
        lower_bound(scenario)
    with pytest.raises(InputError, match="uniform grid"):
        solve(one_route(), grid=Grid(0.1, 10))
    result = score(scenario, rule(scenario, "spacing"), 200_000)
    assert result.gap_at_most is None and abs(result.gap) < 0.05


def test_a_policy_on_beliefs_acts_in_an_env_that_shows_them_or_not():
    policy, scores = pretrained("Fading"), []
    for knowledge in ("belief", "state"):
        envs = gym.make_vec("aoi_env:AoI-Fading-v0", 64, knowledge=knowledge, actions="exact", max_episode_steps=-1)
        scores.append(evaluate(policy, envs))
    assert scores[0].cost == pytest.approx(scores[1].cost, abs=scores[0].ci95) and scores[0].gap < 0.01
    with pytest.raises(InputError, match='knowledge="belief"'):
        Predictor(policy, gym.make("aoi_env:AoI-Fading-v0"))
    with pytest.raises(InputError, match="acts on the belief of Fading"):
        simulate("Handover", policy)


@pytest.mark.slow
def test_the_events_that_a_warning_asks_for_reach_the_baselines(monkeypatch):
    scenario = one_route(memory=25)
    with monkeypatch.context() as patch:  # Far smaller runs stand in for a far longer memory.
        for module in ("rules.simulated", "scoring.estimators", "scoring.reference"):
            patch.setattr(f"baselines.{module}.EVENTS", 16_000)
        patch.setattr("aoi_env.rollout.measuring.simulation._LONGEST_RUN", 0)
        patch.setattr("aoi_env.rollout.measuring.cost_rate._ENOUGH_MEMORIES", 10_000)
        short = compare(scenario, {}, 16_000, 0)[1]["timeout"]
        advised = int(re.search(r"about ([\d,]+) events would do", short.warning)[1].replace(",", ""))
        longer = compare(scenario, {}, advised, 0)[1]["timeout"]
    assert np.isnan(short.cost) and longer.warning is None and 0 < longer.gap < 0.2
