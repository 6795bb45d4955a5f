import json
import math
import pickle
import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from aoi_cli.rules import rule_in_words, rule_numbers
from aoi_env import Performance, States, load_scenario, simulate
from aoi_env.base.files import strict_json
from baselines import rule, score
from baselines.rules.named import TUNED_RULES
from baselines.rules.thresholds import ThresholdRule
from baselines.rules.tuning.starts import timeout_table
from baselines.rules.tuning.trials import Trials

MANUAL = Path(__file__).parents[3] / "docs" / "thresholds.md"
NEVER = math.inf


def rule_of(*rows, cost=1.0):
    table = np.array(rows, dtype=float)
    return ThresholdRule(*table, Performance(cost, cost, (1 / table.shape[1],) * table.shape[1]))


@pytest.fixture
def s3_travels():
    return load_scenario(load_scenario("S3").to_dict() | {"replaced": "travels", "format_version": 5})


def manuals_function():
    code, names = re.search(r"```python\n(def decide.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)[1], {}
    exec(code, names)
    assert "import" not in code
    return names["decide"]


@pytest.mark.parametrize(("name", "most"), [("S3", 0.013), ("Satellite", 0.013), ("Lottery", 0.008)])
def test_it_is_near_the_optimum_where_the_simpler_rules_are_not(name, most):
    assert score(name, rule(name, "thresholds"), 200_000).gap < most


@pytest.mark.parametrize("name", ["Twin", "S3"])
def test_it_is_no_worse_than_the_rules_that_it_contains(name):
    found, *others = (rule(name, each).performance for each in ("thresholds", "spacing", "timeout"))
    assert found.cost <= min(other.cost for other in others) + found.ci95


def test_with_the_timeout_rules_numbers_it_has_that_rules_exact_cost():
    timeout = rule("S3", "timeout")
    same = rule_of(*timeout_table(2, timeout.mask, timeout.threshold, timeout.timeout))
    measured = simulate("S3", same, 500_000)
    assert measured.cost == pytest.approx(timeout.performance.cost, abs=1.7 * measured.ci95)


def test_the_search_finds_the_quick_resends_that_cheap_sends_call_for(scenario_of):
    scenario = scenario_of({"law": "exponential", "mean": 1}, {"law": "exponential", "mean": 2}, cost=1e-4)
    assert rule(scenario, "spacing").performance.cost < 0.705


def test_a_clause_that_is_worth_nothing_is_not_spelled_out():
    sentences = rule_in_words(rule("Twin", "thresholds"))
    assert len(sentences) == 2 and not any("Add" in each or "the age is" in each for each in sentences)


def test_the_words_leave_out_no_number_that_matters():
    # Rows: spacings, timeouts, backoffs, ages, join ages, join timeouts.
    policy = rule_of(
        [0.3, NEVER, NEVER], [2, NEVER, NEVER], [0] * 3, [0.8, NEVER, NEVER], [NEVER, 1.5, NEVER], [NEVER] * 3
    )
    assert rule_in_words(policy) == [
        "Send on route 1 once the age is at least 0.8, and the newest sample is 0.3 old, and it is idle or its packet "
        "has been under way for 2.",
        "Add route 2 to any other route's send, if the age is at least 1.5, and it is idle.",
        "Leave route 3 unused.",
    ]


def test_it_can_be_pickled():
    tuned = rule("S3", "thresholds")
    assert (pickle.loads(pickle.dumps(tuned)).table == tuned.table).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_manuals_function_decides_as_the_rule_does(seed):
    generator, routes, decide = np.random.default_rng(seed), 1 + seed % 3, manuals_function()
    table = generator.choice([0, 0.4, 0.9, 1.7, NEVER], (6, routes))
    table[2], table[[0, 1, 3], 0] = generator.choice([0, 0.2], routes), (0.3, 1.1, 0.5)  # One route can always lead.
    policy, ages = rule_of(*table), generator.uniform(0, 3, 300)
    busy = generator.random((300, routes)) < 0.6
    service_ages = busy * ages[:, None] * generator.random(busy.shape)
    numbers = json.loads(strict_json(rule_numbers(policy)))
    waits, sends = policy(States(ages, busy, service_ages))
    for age, is_busy, its_ages, wait, send in zip(ages, busy, service_ages, waits, sends, strict=True):
        packets = [each if flag else None for each, flag in zip(its_ages, is_busy, strict=True)]
        assert decide(numbers, age, packets) == (pytest.approx(wait), np.flatnonzero(send).tolist())


def test_the_manuals_function_has_the_commands_cost_in_the_env(aoi):
    row, decide = aoi("compare", "S3", "--json")["policies"]["thresholds"], manuals_function()
    env = gym.make("aoi_env:AoI-S3-v0", actions="exact", observation="dict", max_episode_steps=10**6).unwrapped
    (state, _), cost, time = env.reset(seed=0), 0.0, 0.0
    for _ in range(60_000):
        packets = [float(age) if busy else None for busy, age in zip(state["busy"], state["service_age"], strict=True)]
        wait, routes = decide(row["rule"], state["age"].item(), packets)
        state, *_, info = env.step((wait, [route in routes for route in range(2)]))
        cost, time = cost + info["cost"], time + info["duration"]
    assert cost / time == pytest.approx(row["cost"], rel=0.015)  # The timeout rule costs 3.5% more.


@pytest.mark.parametrize("name", TUNED_RULES)
@pytest.mark.parametrize("network", ["Twin", "travels"])
def test_the_manuals_function_makes_the_simulators_decisions_for_every_exported_rule(s3_travels, network, name):
    scenario = s3_travels if network == "travels" else network
    tuned, decide, seen = rule(scenario, name), manuals_function(), []
    numbers = json.loads(strict_json(rule_numbers(tuned)))
    simulate(scenario, tuned, 20_000, observer=lambda *step: seen.append(step))
    assert len(seen) > 100
    for states, waits, masks in seen:
        age, busy, service_ages = states.rows(0)
        wait, routes = decide(numbers, age, np.where(busy, service_ages, None).tolist())
        assert (wait, sum(1 << route for route in routes)) == (pytest.approx(waits[0]), masks[0])


@pytest.mark.parametrize("name", TUNED_RULES)
@pytest.mark.parametrize("scenario", ["Twin", "S3"])
def test_an_exported_rule_sends_again_after_a_loss_on_every_route(scenario, name):
    numbers = json.loads(strict_json(rule_numbers(rule(scenario, name))))
    wait, _ = manuals_function()(numbers, 2.0, [0.0, 0.5])
    assert wait < 10 and None not in numbers.get("timeouts", [])


def test_twins_timeouts_cost_nothing_measurable():
    trials, finite = Trials(load_scenario("Twin")), rule("Twin", "thresholds")
    endless = replace(finite, timeouts=np.full(2, NEVER))
    with_them, without = trials.costs(trials.candidate(np.array([finite.table, endless.table])), 1_000_000)
    assert with_them < 1.0002 * without


def test_where_packets_travel_on_the_rules_match_an_independent_tuning(s3_travels):
    periodic, timeout, found = (rule(s3_travels, name).performance for name in ("periodic", "timeout", "thresholds"))
    assert (periodic.cost, found.cost) == pytest.approx((1.244, 1.159), rel=0.015)
    assert found.cost < timeout.cost < periodic.cost


def test_it_is_never_above_the_periodic_rule_even_where_that_is_the_optimum(scenario_of):
    scenario = scenario_of({"law": "constant", "value": 1})
    assert rule(scenario, "thresholds").performance.cost <= rule(scenario, "periodic").performance.cost


def test_solve_tells_the_optimum_in_short_and_compare_spells_out_one_rule(aoi):
    told = " ".join(aoi("solve", "S3").split())
    assert re.search(r"threshold rule, whose gap is \+0\.\d\d% ± 0\.\d\d%: Send on route", told)
    compared = aoi("compare", "S3")
    assert compared.count("tuned rule is") == 1 and "The best tuned rule is thresholds:" in compared


def test_infinite_baselines_with_one_cause_share_a_line_and_have_no_row(aoi):
    lines = aoi("compare", "Lossy").splitlines()
    assert not any(line.startswith(("zw ", "jsr ")) for line in lines)
    assert sum(line.startswith("Infinite for jsr, jsr-cost, uowv, uowv-cost, zw") for line in lines) == 1
