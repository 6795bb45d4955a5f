from pathlib import Path

import pytest

from baselines.trained.shipped import PRETRAINED_FOLDER

COSTS = "sampling_cost = 1\ntransmission_cost = 1\n[[routes]]\n"
ROUTE = COSTS + 'law = "exponential"\nmean = 1\n'


@pytest.mark.parametrize("command", ["solve", "compare", "train"])
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ROUTE + "los = 0.1", ["routes[1].los", "Did you mean loss"]),
        (ROUTE + "shift = nan", ["routes[1].shift", "finite"]),
        (ROUTE + "shift = -1", ["routes[1].shift", "at least 0"]),
        (ROUTE + "loss = 1", ["total loss", "lower"]),
        (COSTS + 'law = "mixture"\nparts = [{law = "constant", value = 1, weight = 0.5}]', ["routes[1]", "sum to 1"]),
        (COSTS + 'law = "trace"\nfile = "gone.csv"', ["routes[1]", "gone.csv", "check the path"]),
        ("format_version = 99\n" + ROUTE, ["format_version", "upgrade"]),
        ("", ["empty"]),
        ("\0\1\2\3\4" * 100, ["binary"]),
    ],
)
def test_a_bad_scenario_exits_with_2_and_names_the_file_the_place_and_the_cure(aoi, command, content, words):
    Path("link.toml").write_text(content)
    message = aoi(command, "link.toml", code=2)
    assert all(word in message for word in ["link.toml", *words]), message
    assert [path.name for path in Path().iterdir()] == ["link.toml"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve S33", "Did you mean S3"),
        ("solve S3 --step 0.1", "--max-age"),
        ("solve S3 --tolerance nan", "tolerance"),
        ("solve Twin --tolerance 1e-5", "3e-05 or more"),
        ("compare S3 --events 1000000000000000", "--events"),
        ("regret S3 --events 100000000", "20,000,000"),
        ("train S3 --algo sac --set buffer_size=100000000000", "buffer_size is 100,000,000,000, which needs"),
        ("train S3 --set n_steps=10000000000", "n_steps is"),
        ("train S3 --out cut.npz/run", "cannot be written"),
        ("plot S3 --out cut.npz/map.png", "map.png: it cannot be written"),
        ("compare S3 --policy cut.npz", "cut.npz: this is not a whole policy file"),
        ("compare S3 --policy nowhere:policy", "cannot be loaded"),
        ("compare S3 --policy math:sqrt", "A policy takes a batch"),
        ("compare S3 --age-limit -1", "age_limit is -1"),
        ("compare S3 --replay", "replay needs a route"),
        ("train S3 --algo a2c", "algo"),
        ("train S3 --set gamma", "KEY=VALUE"),
        ("train S3 --set gamma=high", "gamma is 'high'; it must be a number"),
        ("train S3 --set gamma=9.5", "from 0 to 1"),
        ("train S3 --out cut.npz", "not a run"),
        ("sweep S3 --seeds many", "--seeds"),
        ("sweep S3 --algo gone.py:learn --steps 9", "gone.py: there is no such file"),
        ("sweep S3 --algo gone:learn --steps 9", "no such module"),
        ("sweep S3 --algo learner.py --steps 9", "file.py:function"),
        ("sweep S3 --algo json:dumps", "give --steps, or name a suite"),
        ("sweep core S3", "different budgets"),
        ("train S3 --algo learner.py:learn", "aoi sweep"),
        ("report .", "no finished run"),
        ("plot S3 --out map.bmp", ".png"),
        ("trace cut.npz", "cut.npz"),
        ("trace two.csv", "The choices are up, down"),
        ("init two.csv --column up --out two.csv --overwrite", "new TOML file"),
    ],
)
def test_a_bad_argument_exits_with_2_and_says_why(aoi, command, words):
    Path("cut.npz").write_bytes((PRETRAINED_FOLDER / "S3-ppo.npz").read_bytes()[:3000])
    Path("two.csv").write_text("up,down\n3,9\n5,7\n4,8\n")
    assert words in aoi(*command.split(), code=2)
    assert not Path("runs").exists()
