import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

from aoi_env import AoIEnv, AoIVectorEnv, InputError, load_family, load_scenario, simulate
from aoi_env.kernel.estimates import EDGES
from aoi_env.kernel.sampling import LOST
from aoi_env.scenarios.identity import fingerprint
from baselines import lower_bound, solve

MIXED = ["Lossy", "S3", "Satellite"]


def network(*routes, cost=0.1, **rest):
    return {"sampling_cost": cost, "transmission_cost": cost, "routes": list(routes)} | rest


def constant(value, **rest):
    return {"law": "constant", "value": value} | rest


def drawn_delays(env):
    return env._state["delay"]


def test_unknown_draws_from_its_law_and_never_a_test_network():
    family = load_family("unknown")
    assert (len(family.scenarios), len(family.tests), family.horizon) == (1024, 32, 500)
    assert not {*map(fingerprint, family.scenarios)} & {*map(fingerprint, family.tests)}
    routes = [route for each in family.scenarios for route in each.routes]
    shift, mean, std, loss = np.array([(each.shift, each.mean, each.std, each.loss) for each in routes]).T
    for values, low, high in ((shift, 0.1, 1.5), (mean, 0.1, 2), (std / mean, 0.3, 3)):
        assert stats.kstest(values, stats.loguniform(low, high).cdf).pvalue > 0.001
    assert abs(np.mean(loss == 0) - 0.5) < 0.04 and stats.kstest(loss[loss > 0] / 0.3, "uniform").pvalue > 0.001
    assert fingerprint(family)[:16] == "6e77b317f5d9658e"  # A released id keeps its networks.


def test_a_file_takes_tables_paths_and_names_and_reads_back_what_it_writes(tmp_path):
    (tmp_path / "nets").mkdir()
    (tmp_path / "nets" / "slow.json").write_text(json.dumps(network(constant(3), constant(4))))
    routes = '[{law = "exponential", mean = 1}, {law = "constant", value = 2}]'
    inline = f"{{sampling_cost = 1, transmission_cost = 0, routes = {routes}}}"
    (tmp_path / "mine.toml").write_text(
        f"horizon = 40\nScenarios = ['nets\\slow.json', 'twin', {inline}]\ntests = ['S1']"
    )
    family = load_family(tmp_path / "mine.toml")
    assert [each.name for each in (family, *family.scenarios, *family.tests)] == [
        "mine",
        "slow",
        "Twin",
        "network-3",
        "S1",
    ]
    assert load_family(json.loads(json.dumps(family.to_dict()))) == family == pickle.loads(pickle.dumps(family))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ([], "scenarios is empty"),
        (["S1", "Triple"], "Triple has 3 route"),
        (["S1", "Unknown"], r"scenarios\[2\] is itself a family"),
        (["S1", "nowhere.toml"], "neither a file nor built in"),
        (["S1", 7], r"scenarios\[2\]: the content must be a table"),
        ([network(constant(-1))], r"scenarios\[1\]: routes\[1\].value is -1"),
        ([network(constant(1), max_sampling_rate=1)], "max_sampling_rate"),
        ({"scenarios": ["S1"], "horizon": 0}, "horizon is 0"),
        ({"scenarios": ["S1"], "sampling_cost": 1}, "sampling_cost is not a known key"),
        ({"scenarios": ["S1"], "format_version": 99}, "upgrade"),
    ],
)
def test_a_bad_family_is_refused_by_name(source, words):
    with pytest.raises(InputError, match=words):
        load_family(source)


def test_a_file_that_names_itself_is_refused(tmp_path):
    (tmp_path / "loop.toml").write_text('scenarios = ["loop.toml"]')
    with pytest.raises(InputError, match="itself a family"):
        load_family(tmp_path / "loop.toml")


@pytest.mark.parametrize("takes_one", [load_scenario, solve, lower_bound, lambda family: simulate(family, print)])
def test_what_takes_one_scenario_says_so(takes_one):
    with pytest.raises(InputError, match="is a family"):
        takes_one(MIXED)


@pytest.mark.parametrize("knowledge", ["state", "estimates", "laws"])
@pytest.mark.parametrize("observation", ["raw", "dict"])
def test_gymnasiums_checker_passes(knowledge, observation):
    check_env(
        gym.make("aoi_env:AoI-Unknown-v0", knowledge=knowledge, observation=observation).unwrapped,
        skip_render_check=True,
    )


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("knowledge", ["state", "estimates", "laws"])
def test_the_vector_env_returns_what_single_envs_return(mode, knowledge):
    keywords = {"scenario": MIXED, "knowledge": knowledge, "max_episode_steps": 7}
    native = gym.make_vec("aoi_env:AoI-v0", 4, autoreset_mode=mode, **keywords)
    singles = gym.make_vec("aoi_env:AoI-v0", 4, "sync", {"autoreset_mode": mode}, **keywords)
    assert data_equivalence(native.reset(seed=3)[0], singles.reset(seed=3)[0])
    native.action_space.seed(0)
    met = set()
    for _ in range(60):
        action = native.action_space.sample()
        assert data_equivalence(native.step(action)[:4], singles.step(action)[:4])
        assert native.get_network() == list(singles.call("get_network"))
        met.add(tuple(each.name for each in native.get_network()))
    assert len(met) > 4 and {name for names in met for name in names} == set(MIXED)


def test_each_copy_has_the_delays_and_the_prices_of_its_own_network():
    lognormal = {"law": "lognormal", "mean": 2, "std": 5, "shift": 0.5, "loss": 0.2, "transmission_cost": 3}
    family = load_family([network(lognormal, {"law": "gamma", "mean": 1, "std": 2}, preemption_cost=7), "Satellite"])
    env, picks = AoIVectorEnv(40_000, family, actions="exact"), np.arange(40_000) % 2
    env.reset(seed=0, options={"scenario": picks})
    both = np.zeros(40_000), np.ones((40_000, 2), dtype=int)
    assert env.step(both)[4]["impulse_cost"][:2] == pytest.approx([3.2, 0.03])
    for index, member in enumerate(family.scenarios):
        for delays, law in zip(drawn_delays(env)[picks == index].T, member.routes, strict=True):
            times = np.quantile(np.minimum(delays, 1e9), np.linspace(0.01, 0.99, 50)) * (1 - 1e-9)
            assert np.abs((delays[:, None] > times).mean(axis=0) - law.survival(times)).max() < 0.014
    assert env.step(both)[4]["impulse_cost"][:2] == pytest.approx([17.2, 0.03])


def test_set_state_draws_from_the_far_tail_of_a_copys_own_network():
    laws = {"law": "lognormal", "mean": 1, "std": 0.5, "shift": 1, "loss": 0.001}, {"law": "exponential", "mean": 0.5}
    family = load_family([network(law) for law in laws])
    env, picks = AoIVectorEnv(8000, family), np.arange(8000) % 2
    env.reset(seed=0, options={"scenario": picks, "state": (6.0, [1], [5.0])})
    for index, (law,) in enumerate(each.routes for each in family.scenarios):
        delays, times = drawn_delays(env)[picks == index], np.array([5.0, 5.3, 6, LOST / 2])
        assert (delays > times).mean(axis=0) == pytest.approx(law.survival(times) / law.survival(5.0), abs=0.03)


def test_a_pick_is_an_index_a_name_or_any_scenario_and_lasts_one_episode():
    env = AoIVectorEnv(3, MIXED, max_episode_steps=2, autoreset_mode="SameStep", actions="exact")
    outsiders = [network(constant(value), constant(9), name=f"outsider-{value}") for value in (2, 3)]
    env.reset(seed=0, options={"scenario": [outsiders[0], 2, "S3"]})
    assert [each.name for each in env.get_network()] == ["outsider-2", "Satellite", "S3"]
    env.reset(options={"scenario": outsiders[1], "reset_mask": np.array([False, True, False])})
    env.step((np.zeros(3), np.ones((3, 2), dtype=int)))
    assert drawn_delays(env)[:2, 0].tolist() == [2, 3]
    env.step((np.zeros(3), np.ones((3, 2), dtype=int)))
    assert {each.name for each in env.get_network()} <= set(MIXED)
    for bad, words in ((3, "from 0 to 2"), ("S33", "no network"), ("Triple", "3 route"), ([0], "1 entries")):
        with pytest.raises(InputError, match=words):
            env.reset(options={"scenario": bad})


@pytest.mark.parametrize("knowledge", ["state", "estimates"])
def test_two_networks_look_the_same_until_they_act_otherwise(knowledge):
    """Their packets take longer than these waits. The earlier episode, in a third network, leaves no trace either."""
    family = [network(constant(5)), network(constant(50, loss=0.5)), network(constant(0.01))]
    seen = []
    for pick in (0, 1):
        env = AoIEnv(family, actions="exact", knowledge=knowledge, observation="scaled")
        env.reset(seed=0, options={"scenario": 2})
        for _ in range(10 * pick):
            env.step((1.0, [1]))
        seen.append([env.reset(options={"scenario": pick}), *(env.step((wait, [1])) for wait in (0, 1, 4, 2))])
    assert data_equivalence(*seen, exact=True)


def test_the_first_observation_shows_no_prices_either():
    env = AoIVectorEnv(3, MIXED, knowledge="estimates")
    first = env.reset(options={"scenario": [0, 1, 2]})[0]
    assert (first == first[0]).all()


@pytest.mark.parametrize("scenario", ["Lossy", ["S3"]])
def test_estimates_from_censored_delays_come_to_the_true_laws(scenario):
    """Most packets are preempted or discarded here, and those that arrive are the quick ones."""
    env, told = (AoIVectorEnv(2, scenario, knowledge=level, max_episode_steps=None) for level in ("estimates", "laws"))
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers([32, 3], size=(30_000, 2, 2)):
        env.step(action)
    seen, truth = env.set_state((0.0, [0, 0], [0, 0])), told.reset()[0]
    watched = EDGES < 1
    for route, law in enumerate(env.get_network()[0].routes):
        estimate = env.carried_arrays()["survival"][:, route, watched]
        assert np.abs(estimate - law.survival(env.time_scale * EDGES[watched])).max() < 0.04
    assert seen[:, 9:13] == pytest.approx(truth[:, 9:13], abs=0.04)  # The blind sender's cost, and the price.


def test_estimates_follow_a_replay_and_hold_no_units():
    def last_features(unit):
        trace = {"law": "trace", "samples": [unit] * 50 + [3 * unit] * 50, "interval": unit, "resolution": 0.01 * unit}
        env = AoIEnv(network(trace, cost=0.1 * unit**2, replay=True), actions="exact", knowledge="estimates")
        env.reset(seed=0)
        return np.array([env.step((4 * unit * (step % 2), [1]))[0][3:] for step in range(400)]), env.time_scale

    (small, scale), (large, _) = last_features(1), last_features(1000)
    assert small == pytest.approx(large, abs=1e-4)
    assert {*(np.expm1(small[5:, 10]) * scale / 3).round(3).tolist()} == {1, 3}  # The latest delay.


def test_a_copy_of_the_env_goes_its_own_way_with_its_estimates():
    env = AoIEnv(MIXED, knowledge="estimates")
    env.reset(seed=0, options={"scenario": 1})
    for _ in range(20):
        env.step([12, 2])
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = [env.step([12, 2]) for _ in range(20)], env.reset(), [env.step([12, 2]) for _ in range(20)]
    for twin in twins:
        found = [twin.step([12, 2]) for _ in range(20)], twin.reset(), [twin.step([12, 2]) for _ in range(20)]
        assert data_equivalence(found, expected, exact=True)
