import json
import math

import numpy as np
import pytest
from scipy.integrate import quad

from aoi_env import AoIEnv, AoIVectorEnv, InputError, load_family, load_scenario, simulate
from aoi_env.scenarios.identity import fingerprint, same_problem

EXPONENTIAL = {"law": "exponential", "mean": 1}
DEADLINE = {"kind": "deadline", "limit": 1.5}
PENALTIES = [  # Each beside p as a user would write it.
    ({"kind": "power", "exponent": 2.5}, lambda age: age**2.5),
    (DEADLINE, lambda age: float(age > 1.5)),
    ({"kind": "saturating", "rate": 0.7}, lambda age: 1 - math.exp(-0.7 * age)),
    ({"kind": "saturating", "rate": 1e-9}, lambda age: -math.expm1(-1e-9 * age)),
    (
        {"kind": "table", "ages": [0.5, 1.5, 4], "values": [1, 3, 4]},
        lambda age: np.interp(age, [0.5, 1.5, 4], [1, 3, 4]),
    ),
]


def every(period):
    def policy(states):
        newest = np.where(states.busy[:, 0], states.service_age[:, 0], states.age)
        return np.maximum(period - newest, 0), np.ones_like(states.busy)

    return policy


@pytest.mark.parametrize(("penalty", "function"), PENALTIES)
def test_a_step_costs_the_exact_area_under_the_penalty_in_both_envs(penalty, function, scenario_of):
    scenario, generator = scenario_of(EXPONENTIAL, penalty=penalty), np.random.default_rng(0)
    single, vector = AoIEnv(scenario, actions="exact"), AoIVectorEnv(1, scenario, actions="exact")
    assert single.reset(seed=0)[1]["penalty_area"] == vector.reset(seed=0)[1]["penalty_area"][0] == 0
    for wait in 10 ** generator.uniform(-9, 1, 60):
        age = float(single.get_state().age)
        _, reward, _, _, info = single.step((wait, [1]))
        _, rewards, _, _, infos = vector.step((np.array([wait]), np.array([[1]])))
        corners = [corner - age for corner in (0.5, 1.5, 4) if 0 < corner - age < info["duration"]]
        area, _ = quad(lambda time, age=age: function(age + time), 0, info["duration"], points=corners, epsabs=0)
        assert info["penalty_area"] == pytest.approx(area, rel=1e-7, abs=0)
        assert info["cost"] == info["penalty_area"] + info["impulse_cost"]
        assert info["age_area"] == pytest.approx((age + info["duration"] / 2) * info["duration"])
        assert info == {key: infos[key][0] for key in info} and reward == rewards[0]


def test_without_a_penalty_info_has_no_such_key_and_the_mean_penalty_is_the_age():
    assert "penalty_area" not in AoIEnv("S3").reset(seed=0)[1]
    found = simulate("S3", every(1), 20_000)
    assert found.penalty == found.age


@pytest.mark.parametrize("knowledge", ["estimates", "laws"])
@pytest.mark.parametrize("kind", ["power", "deadline", "saturating", "table"])
def test_rewards_and_scaled_observations_depend_on_neither_the_unit_nor_the_size(kind, knowledge):
    def run(unit, size):
        penalty, level = {
            "power": ({"exponent": 2}, unit**2),
            "deadline": ({"limit": 2 * unit}, 1),
            "saturating": ({"rate": 0.5 / unit}, 1),
            "table": ({"ages": [unit, 3 * unit], "values": [0, size]}, size),
        }[kind]
        routes = [{"law": "gamma", "mean": unit, "std": 2 * unit, "loss": 0.1}, {"law": "constant", "value": unit}]
        prices = dict.fromkeys(["sampling_cost", "transmission_cost", "preemption_cost"], 0.03 * level * unit)
        scenario = prices | {"routes": routes, "penalty": {"kind": kind} | penalty}
        env = AoIEnv(scenario, observation="scaled", knowledge=knowledge)
        env.reset(seed=0)
        env.action_space.seed(0)
        return np.array([np.append(*env.step(env.action_space.sample())[:2]) for _ in range(200)])

    assert run(1000, 7e5) == pytest.approx(run(1, 1), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("penalty", "exact"), [({"kind": "power", "exponent": 2}, 7.625), ({"kind": "saturating", "rate": 1}, 7 / 9)]
)
def test_poisson_samples_that_preempt_have_their_closed_form(penalty, exact, scenario_of):
    generator = np.random.default_rng(0)

    def poisson(states):
        return generator.exponential(1 / 0.8, len(states.age)), np.ones_like(states.busy)

    found = simulate(scenario_of(EXPONENTIAL, penalty=penalty), poisson, 400_000)
    assert found.penalty == pytest.approx(exact, abs=1.5 * found.ci95) and found.ci95 < 0.02 * exact
    assert found.age == pytest.approx(1 + 1 / 0.8, rel=0.01)


def test_a_run_that_meets_no_violation_still_covers_the_rare_ones(scenario_of):
    """Only 17 losses in a row make the link late, which is so for a share 2^-17 of the time."""
    lossy, exact = {"law": "constant", "value": 0.5, "loss": 0.5}, 2e-7 + 0.5**17
    scenario = scenario_of(lossy, cost=1e-7, penalty={"kind": "deadline", "limit": 17.5})
    runs = [simulate(scenario, every(1), 50_000, seed) for seed in range(12)]
    assert any(run.penalty == 0 for run in runs) and all(abs(run.cost - exact) <= run.ci95 < 1e-2 for run in runs)


def wait_out(states):
    return np.where(states.busy[:, 0], np.inf, 0.0), np.ones_like(states.busy)


def test_whether_waiting_out_a_heavy_tail_costs_infinitely_much_depends_on_the_penalty(scenario_of):
    def found(shape, penalty):
        return simulate(scenario_of({"law": "lomax", "shape": shape, "scale": 1}, penalty=penalty), wait_out, 50_000)

    assert "moment of order 3" in found(2.5, {"kind": "power", "exponent": 2}).diverged
    assert math.isfinite(found(2.5, None).cost) and found(1.7, None).diverged
    bounded = found(1.7, DEADLINE)
    assert 0.2 < bounded.penalty < 0.9 and bounded.age == math.inf and not bounded.diverged


def test_under_a_bounded_penalty_a_stuck_policy_pays_the_ceiling_and_its_sends(scenario_of):
    scenario = scenario_of({"law": "constant", "value": 1, "loss": 0.1}, penalty=DEADLINE)
    waiting, starving = (simulate(scenario, policy, 20_000) for policy in (wait_out, every(0.5)))
    assert (waiting.cost, waiting.age, waiting.diverged, waiting.warning) == (1, math.inf, None, None)
    assert (starving.cost, starving.penalty, starving.sampling_rate) == pytest.approx((1 + 0.2 / 0.5, 1, 2))
    assert "stops the clock" in simulate(scenario, every(0), 20_000).diverged


def test_a_dear_policy_under_a_low_power_has_a_cost(scenario_of):
    scenario = scenario_of(EXPONENTIAL, cost=10, penalty={"kind": "power", "exponent": 0.01})
    assert simulate(scenario, every(0.01), 20_000).cost == pytest.approx(2001, rel=1e-3)


def test_a_replay_counts_the_penalty_over_whole_passes(scenario_of):
    log = {"law": "trace", "samples": [0.25] * 30 + [0.75] * 10, "interval": 1}
    scenario = scenario_of(log, replay=True, penalty={"kind": "deadline", "limit": 1.5})
    with pytest.warns(UserWarning, match="a pass of its log"):
        found = simulate(scenario, every(1), 50_000, age_limit=1.5)
    assert found.penalty == pytest.approx(found.violation) == pytest.approx(10 * 0.25 / 40, rel=0.01)


@pytest.mark.parametrize(
    ("penalty", "words"),
    [
        ({"kind": "table", "ages": [0, 1, 2], "values": [0, 2, 1]}, r"penalty falls from 2 to 1 at values\[3\]"),
        ({"kind": "table", "ages": [0, 1, 1], "values": [0, 1, 2]}, "the ages must rise"),
        ({"kind": "table", "ages": [0, 1], "values": [1]}, "2 ages and 1 values"),
        ({"kind": "table", "ages": [0, 1], "values": [1, 1]}, "never sending is best"),
        ({"kind": "table", "ages": [0, 1], "values": [-1, 1]}, r"penalty.values\[1\] is -1"),
        ({"kind": "power", "exponent": 0}, "penalty.exponent is 0; it must be at least 0.01"),
        ({"kind": "power", "exponent": 9}, "at most 8"),
        ({"kind": "deadline"}, "penalty.limit is missing"),
        ({"kind": "deadline", "limt": 2}, "penalty.limt is not a known key.*limit"),
        ({"kind": "saturating", "rate": math.nan}, "penalty.rate"),
        ({"kind": "dedline", "limit": 2}, "penalty.kind is 'dedline'.*deadline"),
        ({"limit": 2}, "penalty.kind is missing"),
        ("deadline", "penalty is 'deadline'; it must be a table"),
    ],
)
def test_a_bad_penalty_is_refused_with_its_cause(penalty, words, scenario_of):
    with pytest.raises(InputError, match=words):
        scenario_of(EXPONENTIAL, penalty=penalty)


def test_a_penalty_is_stored_in_version_4_and_tells_scenarios_apart(data, scenario_of):
    path = data / "format-4" / "penalty.json"
    assert load_scenario(path).to_dict() == json.loads(path.read_text()) and load_scenario(path).ageing.at(2.0) == 1
    kinds = [
        None,
        {"Kind": "Deadline", "limit": 2},
        {"kind": "power", "exponent": 2},
        {"kind": "saturating", "rate": 2},
    ]
    scenarios = [scenario_of(EXPONENTIAL, penalty=penalty) for penalty in kinds]
    assert len(set(map(fingerprint, scenarios))) == 4 and not same_problem(*scenarios[:2])
    assert "penalty" not in scenarios[0].to_dict()
    with pytest.raises(InputError, match="has a penalty, which a network of a family cannot have"):
        load_family(["Deadline", "S3"])
