import pytest
from scipy import stats

from aoi_env import InputError, load_scenario
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.scenarios.varying import find_key, numbers_of, with_numbers


def test_a_scenario_with_its_own_numbers_is_the_same(with_feature):
    for scenario in with_feature.networks:
        stated = {key: value for key, value in numbers_of(scenario).items() if value is not None}
        assert same_dynamics(with_numbers(scenario, stated), scenario)


def test_numbers_that_are_left_out_can_be_set():
    values = {"max_sampling_rate": 2, "preemption_cost": 3, "routes.2.transmission_cost": 4, "routes.1.memory": 5}
    varied = with_numbers(load_scenario("Satellite"), values | {"routes.1.parts.2.loss": 0.5})
    assert (varied.max_sampling_rate, varied.preemption_cost, varied.route_costs[1]) == (2, 3, 4)
    assert (varied.longest_memory, varied.routes[0].parts[1].loss) == (5, 0.5)


def test_the_other_parts_share_what_a_weight_leaves():
    lottery = load_scenario("Lottery")
    one = with_numbers(lottery, {"routes.2.parts.1.weight": 0.565})
    assert [part.weight for part in one.routes[1].parts] == pytest.approx([0.565, 0.24, 0.195])
    two = with_numbers(lottery, {"routes.2.parts.1.weight": 0.5, "routes.2.parts.3.weight": 0.2})
    assert [part.weight for part in two.routes[1].parts] == pytest.approx([0.5, 0.3, 0.2])
    with pytest.raises(InputError, match=r"weights sum to 1\.2"):
        with_numbers(lottery, {"routes.2.parts.1.weight": 0.6, "routes.2.parts.3.weight": 0.6})


def test_a_scipy_law_shows_its_parameters(scenario_of):
    varied = with_numbers(scenario_of(stats.gamma(2, scale=3)), {"routes.1.args.1": 4, "routes.1.kwargs.scale": 0.5})
    assert varied.routes[0].distribution.mean() == 2


def test_the_choices_are_the_numbers_that_would_have_an_effect(scenario_of):
    scenario = scenario_of({"law": "trace", "samples": [1, 2, 4]})
    assert find_key(scenario, "Routes[1].scale") == "routes.1.scale"
    with pytest.raises(InputError, match=r"routes\.1\.scale") as refusal:
        find_key(scenario, "routes.1.lost")
    assert not any(word in str(refusal.value).partition("choices")[2] for word in ("lost", "weight", "part", "replay"))
