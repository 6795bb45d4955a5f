"""What frameworks expect of an env, and what users of other envs have reported."""

import copy
import io
import json
import multiprocessing
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from aoi_env import SCENARIOS, AoIVectorEnv, load_family, load_scenario

S3 = "aoi_env:AoI-S3-v0"
MODES = [
    ("pair", "raw"),
    ("flat", "scaled"),
    ("box", "dict"),
    ("exact", "raw"),
    ("spacing", "scaled"),
    ("spacing-box", "raw"),
]


def rollout(env, seed, steps=50):
    env.action_space.seed(seed)
    return [env.reset(seed=seed), *(env.step(env.action_space.sample()) for _ in range(steps))]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*SCENARIOS, None])
def test_gymnasiums_checker_passes_without_a_warning(name):
    env = gym.make(f"aoi_env:AoI-{name}-v0") if name else gym.make("aoi_env:AoI-v0", scenario="lossy")
    check_env(env.unwrapped, skip_render_check=name != "S3")


@pytest.mark.parametrize(("actions", "observation"), MODES[1:])
def test_gymnasiums_checker_passes_in_the_other_modes(actions, observation):
    check_env(gym.make(S3, actions=actions, observation=observation).unwrapped, skip_render_check=True)


def test_an_episode_is_truncated_after_1000_steps_and_never_terminates():
    for env in (gym.make(S3), gym.make_vec(S3, 1)):
        steps = rollout(env, 0, 1000)[1:]
        assert [bool(np.any(step[3])) for step in steps] == [False] * 999 + [True]
        assert not np.any([step[2] for step in steps])


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("actions", "observation"), MODES)
def test_the_vector_env_returns_what_sync_vector_env_returns(mode, actions, observation):
    keywords = {"scenario": "Lossy", "actions": actions, "observation": observation, "max_episode_steps": 7}
    native = gym.make_vec("aoi_env:AoI-v0", 3, autoreset_mode=mode, **keywords)
    sync = gym.make_vec("aoi_env:AoI-v0", 3, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert isinstance(native, AoIVectorEnv) and native.autoreset_mode is native.metadata["autoreset_mode"] is mode
    assert data_equivalence(native.reset(seed=5), sync.reset(seed=5), exact=True)
    native.action_space.seed(0)
    for step in range(30):
        action = native.action_space.sample()
        ours = native.step(action)
        assert data_equivalence(ours, sync.step(action), exact=True)
        # One early reset puts the episodes out of step with each other.
        chosen = np.array([False, True, False]) if step == 2 else ours[3] & (mode is AutoresetMode.DISABLED)
        if chosen.any():
            both = [env.reset(options={"reset_mask": chosen.copy()}) for env in (native, sync)]
            assert data_equivalence(*both, exact=True)


def test_an_unknown_keyword_raises_pythons_own_type_error():
    for make in (gym.make, gym.make_vec):
        with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
            make(S3, frameskip=1)


@pytest.mark.parametrize(
    "context", [name for name in ("fork", "spawn") if name in multiprocessing.get_all_start_methods()]
)
def test_ids_work_in_workers_after_the_parent_has_stepped(context):
    expected = rollout(gym.make_vec(S3, 2), 1, 5)
    workers = AsyncVectorEnv([partial(gym.make, S3)] * 2, context=context)
    try:
        assert data_equivalence(rollout(workers, 1, 5), expected, exact=True)
    finally:
        workers.close()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=2)])
def test_a_copy_taken_with_packets_in_flight_continues_identically(clone, make):
    env = make("aoi_env:AoI-v0", scenario="Lossy", render_mode="ansi")
    env.reset(seed=0)
    assert env.step(np.broadcast_to([3, 2], env.action_space.shape))[0][..., 1:3].all()
    twin = clone(env)
    for step in range(60):
        action = env.action_space.sample()
        assert data_equivalence(env.step(action), twin.step(action), exact=True)
        if step == 30:
            env.reset(), twin.reset()


def test_interleaved_envs_match_their_solo_runs_with_any_64_bit_seed():
    seeds = [0, 2**63, 2**64 - 1]
    solo, envs = [rollout(gym.make(S3), seed) for seed in seeds], [gym.make(S3) for _ in seeds]
    for env, seed in zip(envs, seeds, strict=True):
        env.reset(seed=seed), env.action_space.seed(seed)
    for step in range(1, 51):
        for env, alone in zip(envs, solo, strict=True):
            assert data_equivalence(env.step(env.action_space.sample()), alone[step], exact=True)
    ages = [rollout(gym.make_vec(S3, 2), seed)[-1][0].tolist() for seed in seeds]
    assert len({str(each) for each in ages}) == 3


@pytest.mark.parametrize("observation", ["raw", "dict"])
@pytest.mark.parametrize(
    "make", [gym.make, *(partial(gym.make_vec, num_envs=2, autoreset_mode=m) for m in ("NextStep", "SameStep"))]
)
def test_returned_values_are_never_changed_afterwards(make, observation):
    env = make(S3, observation=observation, max_episode_steps=4)
    returned = [env.reset(seed=0)]
    copies = [copy.deepcopy(returned[0])]
    for _ in range(12):
        returned.append(env.step(env.action_space.sample()))
        copies.append(copy.deepcopy(returned[-1]))
    assert data_equivalence(returned, copies, exact=True)


def test_an_info_value_keeps_its_type():
    kinds = {tuple((key, type(value)) for key, value in step[-1].items()) for step in rollout(gym.make(S3), 0)}
    assert kinds == {
        (("duration", float), ("cost", float), ("age_area", float), ("impulse_cost", float), ("event", int))
    }
    sync = gym.make_vec(S3, 2, "sync", wait_buckets=[0, 0.7])
    sync.reset(seed=0)
    assert sync.step(np.array([[0, 0], [1, 0]]))[4]["duration"].tolist() == [0, 0.7]


@pytest.mark.parametrize("observation", ["raw", "scaled", "dict"])
def test_observations_stay_in_their_space_under_heavy_tails_and_starvation(scenario_of, observation):
    scenario = scenario_of({"law": "lomax", "shape": 0.05, "scale": 1e14, "loss": 0.999}, cost=1e29)
    env = gym.make("aoi_env:AoI-v0", scenario=scenario, actions="exact", observation=observation)
    env.reset(seed=0)
    for wait in [np.inf, 1e300, 0.0, 1e-300] * 50:
        seen, reward, *_ = env.step((wait, [1]))
        assert seen in env.observation_space and np.isfinite(reward)


def test_the_spec_survives_json():
    env = gym.make(S3, wait_buckets=[0, 0.5, 1], observation="scaled")
    assert data_equivalence(rollout(gym.make(EnvSpec.from_json(env.spec.to_json())), 0), rollout(env, 0), exact=True)


@pytest.mark.parametrize("form", ["Scenario", "Path", "Family", "dict"])
@pytest.mark.parametrize("is_vector", [False, True])
def test_so_does_one_with_objects_for_keywords(form, is_vector, tmp_path):
    content = {"sampling_cost": 0.1, "transmission_cost": 0, "routes": [{"law": "trace", "samples": np.arange(1.0, 4)}]}
    loaded, path = load_scenario(content), tmp_path / "link.json"
    path.write_text(json.dumps(loaded.to_dict()))
    scenario = {"Scenario": loaded, "Path": path, "Family": load_family([loaded, loaded]), "dict": content}[form]
    make = gym.make_vec if is_vector else gym.make
    keywords = {"autoreset_mode": AutoresetMode.SAME_STEP} if is_vector else {"reference_rate": np.float32(2)}
    env = make(S3, scenario=scenario, wait_buckets=np.linspace(0, 3, 5), **keywords)
    assert data_equivalence(rollout(make(EnvSpec.from_json(env.spec.to_json())), 0), rollout(env, 0), exact=True)
    assert isinstance(pickle.loads(pickle.dumps(env)).spec.kwargs["scenario"], type(scenario))


@pytest.mark.parametrize(("encoding", "bar"), [("cp1252", "#"), ("utf-8", "█")])
def test_without_a_screen_it_renders_to_a_stream_of_any_encoding(monkeypatch, encoding, bar):
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    env = gym.make(S3, render_mode="human")
    rollout(env, 0, 1)
    env.close()
    stream.seek(0)
    assert bar in stream.read()


def test_rendering_shows_the_age_and_the_packets(scenario_of, capsys):
    scenario = scenario_of({"law": "constant", "value": 1}, {"law": "constant", "value": 3})
    shown = {}
    for mode in ("ansi", "rgb_array", "human"):
        env = gym.make("aoi_env:AoI-v0", scenario=scenario, actions="exact", render_mode=mode)
        env.reset(seed=0)
        for action in [(0.5, [1, 1]), (0.5, [1, 0]), (2.0, [1, 0])]:
            env.step((np.array(action[0]), np.array(action[1], dtype=np.int8)))
        shown[mode] = env.render()
        env.close()
    first, second = (line for line in shown["ansi"].splitlines() if line.startswith(" route"))
    assert "x" in first and first.endswith("o") and second.endswith("/")
    assert shown["rgb_array"].shape == (400, 640, 3) and (shown["rgb_array"] == (0, 158, 115)).all(axis=2).any()
    assert shown["ansi"] in capsys.readouterr().out


def test_record_video_writes_a_film(tmp_path):
    pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(gym.make(S3, render_mode="rgb_array"), str(tmp_path / "films"))
    rollout(env, 0, 4)
    env.close()
    assert [film.stat().st_size > 1000 for film in (tmp_path / "films").glob("*.mp4")] == [True]


def test_each_env_has_metadata_of_its_own():
    envs = [gym.make_vec(S3, 2, "sync", {"autoreset_mode": mode}) for mode in AutoresetMode]
    assert [env.metadata["autoreset_mode"] for env in envs] == list(AutoresetMode)
    gym.make(S3).metadata["render_fps"] = 1
    assert gym.make(S3).metadata == {"render_modes": ["rgb_array", "human", "ansi"], "render_fps": 10}


def test_an_exact_action_in_the_default_mode_is_pointed_to_its_keyword():
    env = gym.make("aoi_env:AoI-S3-v0")
    env.reset(seed=0)
    with pytest.raises(ValueError, match='actions="exact"'):
        env.step((1.0, [1, 0]))
    assert env.step((0, 2))[4]["cost"] == pytest.approx(0.3)
