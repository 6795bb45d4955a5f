import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from aoi_env import InputError, load_scenario
from aoi_env.scenarios.timescale import time_scale

GAMMA = {"law": "gamma", "mean": 1, "std": 1}
VALID = {"name": "Köln", "sampling_cost": 1, "transmission_cost": 0.5, "routes": [GAMMA]}
TOML = 'name = "Köln"\nsampling_cost = 1\nTransmission_Cost = 0.5\n[[routes]]\nlaw = "Gamma"\nmean = 1\nstd = 1\n'


def nested(depth):
    return {"law": "mixture", "parts": [nested(depth - 1) | {"weight": 1}]} if depth else GAMMA


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(("name", "text"), [("a.toml", TOML), ("a.json", json.dumps(VALID, ensure_ascii=False))])
def test_a_file_reads_the_same_in_any_encoding(tmp_path, encoding, name, text):
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(tmp_path / name) == load_scenario(VALID)


def test_built_in_names_take_any_letter_case():
    assert load_scenario("sATELLITE").name == "Satellite"
    with pytest.raises(InputError, match="Did you mean Satellite"):
        load_scenario("satelite")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"routes": [GAMMA, GAMMA | {"std": -1}]}, r"routes\[2\].std is -1; it must be above 0"),
        ({"routes": [GAMMA | {"mean": float("nan")}]}, r"routes\[1\].mean is nan"),
        ({"routes": [GAMMA | {"mean": True}]}, r"mean is True"),
        ({"routes": [GAMMA | {"shfit": 1}]}, "shfit is not a known key. Did you mean shift"),
        ({"routes": [GAMMA | {"law": "gama"}]}, "Did you mean gamma"),
        ({"routes": [{"mean": 1}]}, "law is missing"),
        ({"routes": [GAMMA | {"loss": 1}]}, "total loss"),
        ({"routes": [{"law": "mixture", "parts": [GAMMA | {"weight": 0.5}]}]}, "weights sum to 0.5"),
        ({"routes": [{"law": "mixture", "parts": [GAMMA | {"weight": 1, "std": 0}]}]}, r"routes\[1\].parts\[1\].std"),
        ({"routes": [{"law": "uniform", "low": 2, "high": 1}]}, "high must be above low"),
        ({"routes": [stats.norm()]}, "starts at -inf"),
        ({"routes": [nested(9)]}, "more than 8 mixtures deep"),
        ({"routes": [GAMMA] * 9}, "the limit is 8"),
        ({"routes": []}, "routes is empty"),
        ({"sampling_cost": -1}, "sampling_cost is -1"),
        ({"sampling_cost": 0, "transmission_cost": 0}, "both 0"),
        ({"format_version": 99}, "upgrade aoi-env"),
        ({"replay": True}, "replay needs a route whose law is trace"),
    ],
)
def test_an_invalid_scenario_names_its_field(change, message):
    with pytest.raises(InputError, match=message):
        load_scenario(VALID | change)


def test_mixtures_nest_up_to_the_limit():
    assert time_scale(load_scenario(VALID | {"routes": [nested(8)]})) == pytest.approx(time_scale(load_scenario(VALID)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (bytes(range(256)), "binary"),
        (b"name = \n", "line 1"),
        (b'{"name": "a", "name": "b"}', "twice"),
        (b'{"a":' + b"[" * 100_000, "nests too deeply"),
        (b"#" * (5 << 20), "limit is 4 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    (tmp_path / "link.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"link.toml: .*{message}"):
        load_scenario(tmp_path / "link.toml")


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
KEYS = [
    "law",
    "mean",
    "std",
    "shift",
    "loss",
    "weight",
    "parts",
    "file",
    "samples",
    "data",
    "name",
    "args",
    "scale",
    "column",
]
BASES = [GAMMA, {"law": "trace", "samples": [1, 2]}, {"law": "trace"}, {"law": "scipy", "name": "expon"}, nested(1)]


@settings(max_examples=400)
@given(st.sampled_from(BASES), st.dictionaries(st.sampled_from(KEYS), ANYTHING, max_size=2))
def test_any_route_gives_a_usable_scenario_or_an_input_error(base, change):
    try:
        scenario = load_scenario(VALID | {"routes": [base | change]})
    except InputError:
        return
    assert 0 < time_scale(scenario) < float("inf")


@settings(max_examples=200)
@given(st.integers(0, len(TOML)), st.integers(0, 5), st.binary(max_size=4))
def test_any_damage_to_a_file_gives_a_scenario_or_an_input_error(tmp_path, place, cut, junk):
    content = TOML.encode()
    (tmp_path / "a.toml").write_bytes(content[:place] + junk + content[place + cut :])
    try:
        assert load_scenario(tmp_path / "a.toml").routes
    except InputError as error:
        assert "a.toml" in str(error)
