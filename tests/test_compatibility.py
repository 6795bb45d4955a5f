"""What was released keeps working: names, arguments and flags, and the files that users stored."""

import csv
import importlib
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer

from agents.policies import load_policy
from agents.runs import load_run
from agents.training import train
from aoi_cli.main import app
from aoi_env import InputError, States, load_scenario

DATA = Path(__file__).parent / "data"
SURFACE = json.loads((DATA / "surface.json").read_text())
STORED = DATA / "format-1"


@pytest.mark.parametrize(("name", "arguments"), SURFACE["python"].items())
def test_a_released_name_keeps_its_arguments_in_order(name, arguments):
    module, _, attribute = name.rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    assert not arguments or list(inspect.signature(found).parameters)[: len(arguments.split())] == arguments.split()


@pytest.mark.parametrize(("name", "flags"), SURFACE["command"].items())
def test_a_released_command_keeps_its_flags(name, flags):
    options = typer.main.get_command(app).commands[name].params
    assert set(flags.split()) <= {flag for option in options for flag in option.opts + option.secondary_opts}


def test_a_stored_run_opens_whole_and_its_policy_acts_as_it_did():
    run, expected = load_run(STORED / "finished"), json.loads((STORED / "decisions.json").read_text())
    assert (run.settings.algo, run.settings.seed, len(run.curve), run.result.steps) == ("sac", 3, 2, 40_000)
    assert [route.law for route in run.scenario.routes] == ["trace", "mixture"]
    assert run.scenario.routes[0].data.delays.tolist() == [12, 15, np.inf, 11, 40, 13]
    wait, activation = load_policy(run.folder, run.scenario)(States(*map(np.array, expected["states"])))
    assert wait == pytest.approx(expected["wait"], rel=1e-4) and activation.tolist() == expected["activation"]


def test_a_stored_policy_still_fits_the_scenario_file_that_it_was_trained_on():
    scenario = load_scenario(STORED / "scenario.toml")
    assert load_policy(STORED / "finished" / "policy.npz", scenario).scenario == scenario


def test_a_stored_unfinished_run_resumes(tmp_path):
    run = load_run(shutil.copytree(STORED / "unfinished", tmp_path / "run"))
    finished = train(run.scenario, run.folder, run.settings)
    assert run.result is None and finished.curve[:1] == run.curve and finished.result.steps == run.settings.steps


def test_the_report_keeps_its_columns_and_its_figures(aoi):
    aoi("report", STORED / "finished")
    for name in ("report.csv", "report-runs.csv"):
        (then,), (now,) = (csv.DictReader(path.read_text().splitlines()) for path in (STORED / name, Path(name)))
        then.pop("timeout_gap", None)  # It is computed anew.
        assert then.items() <= now.items()


@pytest.mark.parametrize("name", ["run.json", "scenario.json", "curve.json", "result.json"])
def test_a_run_from_a_newer_release_is_refused(tmp_path, name):
    path = shutil.copytree(STORED / "finished", tmp_path / "run") / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match=f"{name}.*upgrade aoi-env"):
        load_run(path.parent)
