import json
from types import SimpleNamespace

import pytest

from aoi_env import load_scenario
from aoi_env.rollout.measuring.simulation import Simulation
from aoi_env.views.history import Moment, sample_path
from baselines.scoring import scan
from baselines.scoring.preference import Preference

SMALL = {
    "sampling_cost": 0,
    "transmission_cost": 0,
    "battery": {"capacity": 2, "recharge_rate": 1},
    "routes": [{"law": "exponential", "mean": 1}],
}


@pytest.fixture
def small(tmp_path):
    (path := tmp_path / "small.json").write_text(json.dumps(SMALL))
    return path


@pytest.mark.parametrize("is_log", [False, True])
@pytest.mark.parametrize("first_on_route_2", [2, 7, 10, 11, 30])
def test_a_scan_bisects_the_capacity_in_whole_numbers(is_log, first_on_route_2):
    axis, tried = scan.Axis("battery.capacity", (1.0, 10.0, 30.0), is_log), []

    def trial(base, key, value, name):
        tried.append(value)
        return scan.Trial(value, None, Preference((1 + (value >= first_on_route_2),)))

    points = [scan.ScanPoint({}, preferences={"optimum": trial(0, "", at, "").preference}) for at in axis.values]
    scorer, workers = SimpleNamespace(names=["optimum"], trial=trial), SimpleNamespace(count=1)
    (crossing,) = scan._bisect(workers, load_scenario("Harvest"), axis, scorer, points).crossings
    assert (crossing.low, crossing.value, crossing.high) == (first_on_route_2 - 1, first_on_route_2, first_on_route_2)
    assert all(value.is_integer() for value in tried) and len(set(tried)) == len(tried) <= 9


def test_a_scan_refuses_a_fractional_capacity_and_a_battery_that_is_not_there(aoi):
    assert "3.25; it must be a whole number" in aoi("scan", "Harvest", "--vary", "battery.capacity=1:10:5", code=2)
    assert "S3 has no battery" in aoi("scan", "S3", "--vary", "battery.recharge_rate=1,2", code=2)


def test_regret_tells_the_charge_at_which_a_rule_loses(aoi, small):
    """The periodic rule has one wait for both charges: too short for the last unit, and too long for a full battery."""
    losses = aoi("regret", small, "--policy", "periodic", "--events", 30_000, "--json")["losses"]
    assert {(loss["charge"], loss["wait"] < loss["best_wait"]) for loss in losses if loss["gap"] > 1e-3} == {
        (1, True),
        (2, False),
    }


def test_a_sample_path_has_the_charge_before_and_after_each_event():
    simulation = Simulation(load_scenario(SMALL), lambda states: (0 * states.age + 1e-9, [[1]]), 1, seed=0)
    moments = [Moment(0.0, 0, simulation.state[0].copy())]
    for _ in range(2):
        time = moments[-1].time + simulation.run(1).totals.time.item()
        moments.append(Moment(time, 1, simulation.state[0].copy()))
    assert sample_path(moments).charges.tolist() == [2, 2, 1, 1, 0]
