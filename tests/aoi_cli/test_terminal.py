import json
from pathlib import Path

import pytest

from aoi_cli.terminal import print_table

FEW = ["--events", 20_000]


def widest(output):
    return max(map(len, output.splitlines()))


def test_a_wide_table_is_cut_in_parts_that_keep_every_figure_whole(capsys):
    figures = [f"{column}.23456789" for column in range(12)]
    print_table(["name", *"abcdefghijkl"], [["runs/" * 30, *figures], ["short", *figures]])
    output = capsys.readouterr().out
    assert widest(output) <= 80 and all(output.count(f" {figure}") == 2 for figure in figures)


@pytest.mark.slow
def test_tables_fit_80_columns_with_a_budget_an_age_limit_and_eight_routes(aoi):
    budget = {"sampling_cost": 0, "transmission_cost": 0.1, "max_sampling_rate": 0.5}
    Path("budget.json").write_text(json.dumps(budget | {"routes": [{"law": "exponential", "mean": 1}]}))
    for words in (["budget.json", "--age-limit", 2], ["Constellation"]):
        assert widest(aoi("compare", *words, *FEW)) <= 80


def test_the_plain_table_is_in_one_part_and_explains_its_short_names(aoi):
    output = aoi("compare", "S3", *FEW)
    assert widest(output) <= 80 and output.count("\noptimum ") == 1
    assert all(words in " ".join(output.split()) for words in ("jsr: ", "uowv: ", "zw: ", '"from" tells'))


@pytest.mark.parametrize("name", ["timeout", "optimum", "pretrained-sac", "best-pair"])
def test_compare_takes_the_names_that_the_other_commands_take(aoi, name):
    assert name in aoi("compare", "S3", "--policy", name, *FEW, "--json")["policies"]


def test_a_misspelt_policy_gets_a_suggestion(aoi):
    assert "timeout" in aoi("compare", "S3", "--policy", "timout", code=2)


def test_half_of_a_policys_name_is_completed(aoi, tmp_path):
    (tmp_path / "mine.zip").touch()
    assert "Did you mean mine.zip?" in aoi("compare", "S3", "--policy", "mine", code=2)
    assert "Did you mean pretrained-ppo?" in aoi("compare", "S3", "--policy", "ppo", code=2)
