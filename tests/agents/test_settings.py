import json

import pytest

from agents.runs import existing_run, load_run
from agents.settings import Settings
from aoi_env import InputError, load_family, load_scenario

KINDS = [(name, algo) for name in ("S3", "Triple", "Quad") for algo in ("ppo", "sac", "dqn")] + [("Unknown", "ppo")]


def load(name):
    return load_family(name) if name == "Unknown" else load_scenario(name)


@pytest.mark.parametrize(("name", "algo"), KINDS)
def test_naming_a_default_changes_nothing(name, algo):
    scenario = load(name)
    defaults = Settings(algo=algo).resolved(scenario)
    assert defaults.changes() == {}
    for key, value in defaults.as_flat().items():
        assert Settings.from_flat({"algo": algo, key: value}).resolved(scenario) == defaults, key


@pytest.mark.parametrize(
    ("name", "algo", "overrides"),
    [
        ("S3", "ppo", {"actions": "flat"}),
        ("S3", "sac", {"actions": "box"}),
        ("Quad", "sac", {"actions": "box", "gamma": 0.5}),
        ("Quad", "ppo", {"wait_buckets": 16, "steady_rate": False}),
        ("Unknown", "ppo", {"actions": "flat"}),
        ("Unknown", "ppo", {"knowledge": "state"}),
    ],
)
def test_an_override_changes_its_own_value_alone(name, algo, overrides):
    scenario = load(name)
    settings = Settings.from_flat({"algo": algo} | overrides).resolved(scenario)
    assert settings.as_flat() == Settings(algo=algo).resolved(scenario).as_flat() | overrides
    assert settings.changes() == overrides


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_short_budget_has_defaults_of_its_own_which_count_as_no_change(algo):
    full, short = (Settings(algo=algo, steps=steps).resolved(load("S3")) for steps in (3_000_000, 300_000))
    assert short.envs < full.envs and short.options["batch_size"] < full.options["batch_size"]
    assert short.changes() == {"steps": 300_000}
    named = Settings(algo=algo, steps=300_000, envs=full.envs).resolved(load("S3"))
    assert (named.changes(), named.options) == ({"steps": 300_000, "envs": full.envs}, short.options)


def test_a_misspelt_preset_is_refused_with_the_nearest_one():
    with pytest.raises(InputError, match=r"settings: preset is 'lage'\. Did you mean large"):
        Settings.from_flat({"preset": "lage"})


def test_a_key_of_policy_kwargs_leaves_the_others():
    settings = Settings.from_flat({"algo": "sac", "policy_kwargs.net_arch": [8]}).resolved(load("S3"))
    assert settings.options["policy_kwargs"] == Settings(algo="sac").options["policy_kwargs"] | {"net_arch": [8]}


@pytest.mark.parametrize(("overrides", "actions"), [({}, "flat"), ({"actions": "spacing"}, "spacing")])
def test_a_list_of_buckets_holds_waits_unless_the_actions_say_otherwise(overrides, actions):
    settings = Settings(wait_buckets=[0.5, 1], **overrides).resolved(load("S3"))
    assert settings.actions == actions and Settings.from_flat(settings.changes()).resolved(load("S3")) == settings


def test_the_released_presets_keep_their_values(data):
    for stored in (row for path in data.glob("format-*/presets.json") for row in json.loads(path.read_text())):
        settings = Settings(algo=stored["algo"], preset=stored["preset"]).resolved(load("S3"))
        assert settings.model_dump() == {"steady_rate": False, "route_entropy": 1.0, "discount_time": 0.0} | stored


def test_a_stored_run_is_matched_against_the_defaults_that_it_began_with(data):
    run = load_run(data / "format-2" / "unfinished")
    assert existing_run(run.folder, run.scenario, Settings.from_flat(run.settings.changes() | {"algo": "sac"})) == run
    with pytest.raises(InputError, match="differs in steps"):
        existing_run(run.folder, run.scenario, Settings(algo="sac"))


def test_a_value_that_is_left_out_reads_as_its_default_and_still_follows_the_scenario():
    settings, on_two_routes = Settings(envs=3), Settings().resolved(load("S3"))
    assert (settings.steps, settings.actions, settings.envs) == (on_two_routes.steps, "spacing", 3)
    assert settings.options == on_two_routes.options and Settings(preset="waits").steps == 3_000_000
    on_four_routes = settings.model_copy(update={"threads": 2}).resolved(load("Quad"))
    assert on_four_routes.changes() == {"envs": 3, "threads": 2} and on_four_routes.steps != settings.steps
