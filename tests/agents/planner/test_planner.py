import json
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from scipy import stats

from agents.planner.laws import estimate_law
from agents.planner.policy import PlannedPolicy
from agents.planner.probing import Prober, without_laws
from aoi_env import (
    AoIEnv,
    AoIVectorEnv,
    Event,
    InputError,
    NotConverged,
    Scenario,
    Settings,
    load_policy,
    load_run,
    load_scenario,
    score,
    train,
)
from aoi_env.scenarios.units import converted

DATA = Path(__file__).parents[2] / "data"
EVENTS = 20_000
ONE_UNIT = {"capacity": 1, "recharge_rate": 2}
EXPONENTIAL, DEAD = {"law": "exponential", "mean": 1}, {"law": "constant", "value": 1, "loss": 1}


@pytest.fixture(autouse=True)
def short_scores(monkeypatch):
    monkeypatch.setattr("agents.planner.run.EVENTS", EVENTS)
    monkeypatch.setattr("agents.planner.run._CHECK_EVENTS", EVENTS // 4)


def network(*routes, **keys):
    return Scenario(**{"sampling_cost": 0.1, "transmission_cost": 0.05, "routes": routes} | keys)


def constant(value, **keys):
    return {"law": "constant", "value": value, **keys}


def planned(scenario, folder, **settings):
    return train(scenario, folder, Settings(algo="planner", **{"checkpoints": 1} | settings))


def law_of(delays, timeouts=()):
    return network(estimate_law(list(delays), list(timeouts))).routes[0]


def test_the_estimate_uses_probes_that_were_given_up_early():
    generator = np.random.default_rng(0)
    delays = np.where(generator.random(20_000) < 0.3, np.inf, 1 + generator.exponential(size=20_000))
    limits = generator.choice([1.5, 50], size=len(delays))
    law, times = law_of(delays[delays <= limits], limits[delays > limits]), np.linspace(0, 10, 101)
    assert law.survival(times) == pytest.approx(0.3 + 0.7 * stats.expon(1).sf(times), abs=0.015)
    assert law.survival(0.9999) == 1  # Smoothing keeps the floor.


def test_the_estimate_keeps_atoms_and_gaps():
    spread = np.random.default_rng(0).uniform([2, 8], [3, 9], size=(500, 2)).ravel()
    law = law_of([1.0] * 500 + [1 + 2e-16] * 500 + list(spread))
    assert law.survival(np.array([1 - 1e-9, 1, 3.5, 7.5])) == pytest.approx([1, 0.5, 0.25, 0.25], abs=0.004)


@pytest.mark.parametrize("delays", [[2.0], [0.0, 0.0], [0.0, 1e-320, 1e-200, 1e9], [1.0, 1.0, 3.0], [1.0, 3.0]])
def test_a_few_odd_delays_give_a_law_that_can_be_stored(delays):
    scenario = network(estimate_law(delays, [1e10]))
    assert load_scenario(scenario.to_dict()) == scenario
    assert scenario.routes[0].survival(1e12) == pytest.approx(1 / (len(delays) + 1))


@pytest.mark.parametrize(
    "scenario",
    [
        "Satellite",
        network(EXPONENTIAL, penalty={"kind": "deadline", "limit": 2}),
        network(constant(1, loss=0.2)),
        network(DEAD, EXPONENTIAL),
        network(EXPONENTIAL, preemption_cost=1e12),
        network(constant(1e6, loss=0.5), sampling_cost=1e-9, transmission_cost=0),
    ],
    ids=["Satellite", "deadline", "constant", "dead-route", "no-preemption", "delays-far-above-the-prices"],
)
def test_it_is_near_the_optimum_after_3000_steps(scenario, tmp_path):
    run = planned(scenario, tmp_path)
    assert run.result.steps == 3000 and run.result.gap < 0.01 + run.result.gap_ci95 < 0.03


def test_the_gap_is_the_same_in_any_unit(tmp_path):
    def in_unit(factor):
        times = converted(
            network({"law": "lognormal", "mean": 1, "std": 2, "loss": 0.4}), "time", lambda time: time * factor
        )
        return converted(times, "price", lambda price: price * factor**2)

    gaps = [planned(in_unit(factor), tmp_path / str(factor), steps=100).result.gap for factor in (1e-6, 3e4)]
    assert gaps[0] > 0.001 and gaps[0] == pytest.approx(gaps[1], abs=2e-4)


def test_what_it_is_told_does_not_depend_on_the_laws():
    keys = {"battery": ONE_UNIT, "preemption_cost": 2, "penalty": {"kind": "deadline", "limit": 3}}
    one = network(EXPONENTIAL | {"transmission_cost": 7}, DEAD, name="one", **keys)
    other = network(constant(1e5, transmission_cost=7), EXPONENTIAL | {"shift": 9}, name="other", **keys)
    assert without_laws(one) == without_laws(other)
    assert (without_laws(one).route_costs, without_laws(one).penalty) == ((7, 0.05), one.penalty)


def test_a_run_learns_from_its_steps_and_not_from_the_scenario_that_it_is_scored_on(tmp_path, monkeypatch):
    """Two runs step in one env. Whatever one of them read of its own scenario's laws would set them apart."""
    real, slower, steps = network(EXPONENTIAL), network(EXPONENTIAL | {"mean": 3, "loss": 0.3}), []

    class Swapped(gymnasium.Wrapper):
        def __init__(self, _, **keywords):
            super().__init__(AoIEnv(real, **keywords))
            self.get_state = self.env.get_state

        def step(self, action):
            steps.append(action)
            return super().step(action)

    monkeypatch.setattr("agents.planner.run.AoIEnv", Swapped)
    honest, misled = (
        load_policy(planned(scenario, tmp_path / name, steps=200).folder)
        for name, scenario in (("honest", real), ("misled", slower))
    )
    assert len(steps) == 400 and steps[:200] == steps[200:] and honest.estimate == misled.estimate
    env = AoIVectorEnv(1, real)
    env.reset(seed=0)
    for age in np.geomspace(0.1, 1000, 9):  # The guard acts at the high ones.
        env.set_state((age, [1], [0.05]))
        assert honest(env.get_state()).wait == misled(env.get_state()).wait


def test_it_measures_each_delay_exactly():
    scenario = network(constant(0.3), constant(70))
    env, prober = AoIEnv(scenario, actions="exact"), Prober(without_laws(scenario))
    env.reset(seed=0)
    for _ in range(40):
        event = env.step(prober.act())[4]["event"]
        prober.observe(env.get_state(), event == Event.SEND)
    for route, delay in zip(prober.estimate().routes, (0.3, 70), strict=True):
        assert route.survival(delay * np.array([1 - 1e-9, 1 + 1e-9])).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        (network(EXPONENTIAL | {"mean": 0.1}), network(constant(2))),
        (network(EXPONENTIAL, DEAD), network(DEAD, constant(3))),
        (network(constant(1)), network(constant(1, loss=0.5))),
        (network(EXPONENTIAL, preemption_cost=1e4), network(EXPONENTIAL | {"loss": 0.5}, preemption_cost=1e4)),
        (without_laws(network(DEAD, EXPONENTIAL)), network(DEAD, constant(2))),
        (network(EXPONENTIAL, DEAD, battery=ONE_UNIT), network(DEAD, constant(1), battery=ONE_UNIT)),
    ],
    ids=["far-slower", "wrong-route", "unseen-loss", "loss-without-preemption", "no-delivery-yet", "battery"],
)
def test_a_badly_wrong_estimate_never_starves_the_receiver(estimate, truth):
    policy, env = PlannedPolicy(estimate, truth), AoIVectorEnv(8, truth, actions="exact", max_episode_steps=10**6)
    env.reset(seed=0)
    deliveries = np.zeros(8)
    for _ in range(1500):
        waits, activation = policy(env.get_state())
        assert waits.max() < 1000
        deliveries += env.step((waits, activation))[4]["event"] == Event.DELIVERY
    assert deliveries.min() >= 3


def test_an_estimate_that_cannot_be_solved_does_not_fail_the_run(tmp_path, monkeypatch):
    def refuse(scenario):
        raise NotConverged("no grid")

    monkeypatch.setattr("agents.planner.policy.coarse_optimum", refuse)
    with pytest.warns(UserWarning, match="sends periodically: no grid"):
        assert 0.01 < planned("S3", tmp_path, steps=500).result.gap < 0.3


def test_a_run_that_is_cut_off_ends_as_an_unbroken_one(tmp_path):
    def interrupt(steps, curve):
        if len(curve) == 2:
            raise KeyboardInterrupt

    scenario, settings = network(EXPONENTIAL), Settings(algo="planner", steps=400, checkpoints=3)
    whole = train(scenario, tmp_path / "whole", settings)
    with pytest.raises(KeyboardInterrupt):
        train(scenario, tmp_path / "cut", settings, progress=interrupt)
    resumed = train(scenario, tmp_path / "cut", settings)
    assert [point.steps for point in whole.curve] == [100, 200, 400]
    assert (resumed.curve, resumed.result.cost) == (whole.curve, whole.result.cost)


def test_a_setting_of_another_learner_is_refused():
    with pytest.raises(InputError, match="planner has no setting gamma"):
        Settings.from_flat({"algo": "planner", "gamma": 0.9})


def test_a_stored_run_opens_and_its_policy_has_its_score():
    folder = DATA / "format-5" / "planner"
    run, policy = load_run(folder), load_policy(folder, "S3")
    assert score("S3", policy, EVENTS).gap == pytest.approx(run.result.gap, abs=0.002)
    env = gymnasium.make("AoI-S3-v0")
    assert pickle.loads(pickle.dumps(policy)).predict(env.reset(seed=0)[0])[0] in env.action_space
    assert "mistaken" in load_policy(folder, "Internet").assumptions[0] and not policy.assumptions
    with pytest.raises(InputError, match="does not fit"):
        load_policy(folder, "S2")


def test_a_file_whose_estimate_is_of_another_network_is_refused(tmp_path):
    PlannedPolicy(network(EXPONENTIAL), load_scenario("S3")).save(tmp_path / "policy.npz")
    with pytest.raises(InputError, match="its estimate does not fit its scenario"):
        load_policy(tmp_path / "policy.npz")


@pytest.mark.slow
def test_the_commands_need_no_torch(tmp_path):
    """The sweep's worker is a process of its own, so the libraries are hidden by files that fail on import."""
    for library in ("torch", "stable_baselines3"):
        (tmp_path / f"{library}.py").write_text("raise ImportError('not installed')")

    def aoi(*words):
        command = [sys.executable, "-m", "aoi_cli", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    aoi("sweep", "S3", "--algo", "planner", "--seeds", "1", "--set", "checkpoints=2", "--out", "runs")
    assert json.loads(aoi("train", "S3", "--algo", "planner", "--set", "checkpoints=2", "--json"))["gap"] < 0.01
    assert "planner-seed0" in aoi("compare", "S3", "--policy", "runs/S3/planner-seed0", "--json")
    assert "planner" in aoi("report", "runs", "--out", "report.html")


def test_it_runs_where_torch_is_not_installed(tmp_path, monkeypatch):
    monkeypatch.setattr("agents.requirements.find_spec", lambda name: None)
    for name in [name for name in sys.modules if name.split(".")[0] in ("torch", "stable_baselines3")] + ["torch"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert planned(network(EXPONENTIAL), tmp_path / "planner", steps=1).result.cost < np.inf
    with pytest.raises(InputError, match=r"aoi-env\[train\]"):
        train("S3", tmp_path / "ppo")
