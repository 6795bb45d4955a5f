"""The shipped references: what they hold, the manual's table of them, and their place in a report."""

import math
import re
import shutil
import statistics
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from agents import runs
from agents.results import save_result
from agents.sweep.suites import SUITES
from aoi_cli.figures.styles import COLOURS, line_styles
from aoi_cli.report import references
from aoi_cli.report.curves import curves_figure
from aoi_cli.report.entries import Entry
from aoi_cli.report.methods import renamed
from aoi_cli.report.remarks import cautions, on_references
from aoi_cli.report.summary import gather
from aoi_env import InputError, load_scenario
from baselines import evaluate, rule
from baselines.scoring.estimators import reference_for
from baselines.scoring.reference import best_rule

ROOT = Path(__file__).parents[3]
METHODS = ("SB3 PPO", "SB3 SAC", "SB3 DQN", "aoi-env PPO", "aoi-env SAC", "Q-learning")
SCENARIOS = (*SUITES["core"].scenarios, *SUITES["extended"].scenarios)
SHORT, FULL, LONG = 300_000, 3_000_000, 8_000_000
HARD, MEMORY = SUITES["hard"].scenarios, SUITES["memory"].scenarios
REMEMBERING = ("SB3 PPO on 8 frames", "SB3 RecurrentPPO")
KNOWLEDGE = dict.fromkeys(REMEMBERING, "deliveries") | {
    "aoi-env PPO": "state",
    "aoi-env PPO given the belief": "belief",
}
PLANNERS = {"planner, 3,000 steps": 3000, "planner, 30,000 steps": 30_000}


@cache
def shipped():
    """By budget, scenario and method."""
    found = defaultdict(list)
    for entry in references.shipped():
        found[entry.budget, entry.scenario.name, entry.result.method].append(entry)
    return dict(found)


def manuals_table(budget):
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    table = re.search(rf"^\| {budget:,} steps .*?\n\n", page, re.MULTILINE | re.DOTALL)[0]
    heading, _, *rows = (
        [cell.strip(" *") for cell in line.strip("|").split("|")] for line in table.strip().split("\n")
    )
    return {row[0]: dict(zip(heading[1:], row[1:], strict=True)) for row in rows}


def test_each_method_has_whole_runs_on_its_suites_in_under_a_megabyte():
    expected = {(steps, name, method) for steps in (SHORT, FULL) for name in SCENARIOS for method in METHODS}
    expected |= {(FULL, name, method) for name in HARD for method in METHODS}
    expected |= {
        (steps, name, method) for method, steps in PLANNERS.items() for name in {*SCENARIOS, *HARD} - {"Handover"}
    }
    expected |= {(FULL, "Handover", method) for method in REMEMBERING}
    expected |= {(LONG, name, method) for name in MEMORY for method in KNOWLEDGE}
    assert set(shipped()) == expected
    for (budget, _, method), entries in shipped().items():
        assert len({entry.seed for entry in entries}) == len(entries) >= 3
        for entry in entries:
            assert entry.result.steps == pytest.approx(budget, rel=0.02) and len(entry.curve) >= 3
            assert entry.keywords["told_optimum"] is False and f"--steps {budget}" in entry.command
            assert entry.keywords["knowledge"] == KNOWLEDGE.get(method, "state")
            assert entry.result.gap == pytest.approx(entry.result.cost / entry.result.reference.cost - 1, abs=1e-5)
    for sweep in runs.read_record(references.FILE, references.References).sweeps:
        assert {"aoi-env", "numpy"} <= sweep.versions.keys() and ("torch" in sweep.versions or sweep.budget < SHORT)
    assert references.FILE.stat().st_size < 1_000_000


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("method", METHODS)
def test_on_the_hard_suite_no_run_without_a_model_or_a_memory_is_near_the_optimum_and_each_is_sharp(name, method):
    for entry in shipped()[FULL, name, method]:
        assert entry.result.diverged or (entry.result.gap >= 0.02 and entry.result.gap_ci95 < entry.result.gap / 4)


@pytest.mark.parametrize("method", REMEMBERING)
def test_on_the_hard_suite_the_median_of_a_reference_with_a_memory_is_not_near_the_optimum(method):
    """Single runs can be, as the manual says."""
    results = [entry.result for entry in shipped()[FULL, "Handover", method]]
    median = statistics.median(result.gap for result in results)
    assert median >= 0.02 and all(result.diverged or result.gap_ci95 < median / 4 for result in results)


@pytest.mark.parametrize(("budget", "names"), [(SHORT, SCENARIOS), (FULL, SCENARIOS + HARD), (LONG, MEMORY)])
def test_the_manuals_table_has_the_shipped_medians(budget, names):
    table = manuals_table(budget)
    assert tuple(table) == names
    for name, row in table.items():
        for method in list(row)[1:]:
            gaps = [entry.result.gap for entry in shipped().get((PLANNERS.get(method, budget), name, method), ())]
            if not gaps:
                assert row[method] == ""
                continue
            median, diverged = 100 * statistics.median(gaps), sum(map(math.isinf, gaps))
            expected = f"{median:.2f}".replace("inf", "∞").replace("-", "−") + (f" ({diverged})" if diverged else "")
            assert row[method] == expected, (name, method)


@pytest.mark.slow
@pytest.mark.parametrize("name", dict.fromkeys(SCENARIOS + HARD + MEMORY))
def test_the_shipped_gaps_are_from_todays_optimum(name):
    reference = reference_for(name)
    for entries in (each for key, each in shipped().items() if key[1] == name):
        assert entries[0].result.reference.cost == pytest.approx(reference.cost, abs=reference.error + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["S3", "Twin", "Satellite", "Lottery"])  # On the others, tests cut its tuning short.
def test_the_manual_has_todays_best_rule(name):
    reference, scenario = reference_for(name), load_scenario(name)
    best = rule(scenario, best_rule(scenario, reference)).performance
    for budget in (SHORT, FULL):
        shown = float(manuals_table(budget)[name]["Best rule"].replace("−", "-")) / 100
        assert shown == pytest.approx(reference.gaps(best)["gap"], abs=1e-4 + 2 * best.ci95 / reference.cost)


@pytest.mark.slow
@pytest.mark.parametrize("method", [method for method in METHODS if "aoi-env" not in method])
def test_a_references_command_still_makes_a_run_like_the_shipped_ones(aoi, method):
    """Another machine rounds otherwise, so it gives another run. An untrained agent is far outside this range."""
    entries = shipped()[SHORT, "S3", method]
    shutil.copytree(ROOT / "scripts", "scripts")
    words = entries[0].command.replace("core extended", "S3").split()[1:]
    (run,) = aoi(*words, "--seeds", "200-200", "--json")["runs"]
    assert 0 < run["gap"] < 2 * max(entry.result.gap for entry in entries)


@cache
def scored(name):
    envs = gym.make_vec("aoi_env:AoI-v0", 64, scenario=name, max_episode_steps=50)
    return evaluate(lambda _: np.tile([15, 2], (64, 1)), envs, 16_000)


@pytest.fixture
def save(tmp_path):
    def in_a_new_folder(scenario="S3", steps=FULL, method="mine", named=None):
        count, score = len(list(tmp_path.glob("runs/*"))), scored(scenario)
        scenario = load_scenario(scenario).to_dict() | {"name": named or scenario}
        save_result(tmp_path / f"runs/{count}", score, scenario, method=method, seed=count, steps=steps)

    return in_a_new_folder


def beside(folder):
    """The budget of each reference by scenario, and the remarks on them."""
    by_name, budgets = defaultdict(list), defaultdict(list)
    for _, methods in gather([folder], with_references=True)[0]:
        for method in methods:
            by_name[method.name].append(method)
            if method.is_shipped and "planner" not in method.name:
                (budget,) = {entry.budget for entry in method.entries}
                budgets[method.scenario_name].append(budget)
    return dict(budgets), " ".join(on_references(by_name))


@pytest.mark.parametrize(
    ("steps", "shown", "is_even"),
    [(FULL, FULL, True), (303_104, SHORT, True), (50_000, SHORT, False), (2_400_000, FULL, False), (None, FULL, False)],
)
def test_the_references_have_the_nearest_budget_and_an_uneven_comparison_is_told(save, tmp_path, steps, shown, is_even):
    save(steps=steps)
    budgets, said = beside(tmp_path)
    assert budgets == {"S3": [shown] * 6}
    assert (f"had {shown:,} steps, and these had another budget or recorded none: mine." in said) != is_even


def test_two_budgets_meet_both_sets_of_references(save, tmp_path):
    save(steps=SHORT)
    save(steps=FULL)
    budgets, said = beside(tmp_path)
    assert sorted(budgets["S3"]) == [SHORT] * 6 + [FULL] * 6 and "another budget" not in said


@pytest.mark.parametrize(("steps", "count"), [(FULL, len(METHODS) + len(REMEMBERING)), (LONG, len(KNOWLEDGE))])
def test_a_scenario_of_two_suites_gets_the_references_of_the_one_whose_budget_the_run_had(steps, count):
    mine = replace(shipped()[FULL, "Handover", "SB3 PPO"][0], folder=Path("mine"), budget=steps)
    found = references.beside([mine], references.shipped())
    assert {entry.budget for entry in found} == {steps} and len({entry.method for entry in found}) == count


def test_references_go_by_a_scenarios_content_and_not_by_its_name(save, tmp_path):
    save("S1", named="S3", steps=SHORT)
    assert beside(tmp_path)[0] == {} and "There are no references for S3 [" in beside(tmp_path)[1]
    save("S4", named="my copy")
    assert beside(tmp_path)[0] == {"my copy": [FULL] * 6}


def test_a_users_run_is_never_pooled_with_a_reference_of_its_name(save, tmp_path):
    save(method="reference: SB3 PPO")
    ((_, methods),) = gather([tmp_path], with_references=True)[0]
    assert {method.name: len(method.entries) for method in methods if "SB3 PPO" in method.name} == {
        "reference: SB3 PPO": 1,
        "reference: SB3 PPO [shipped]": 5,
    }


def test_a_reference_is_drawn_as_the_median_of_its_seeds_and_the_users_method_keeps_the_first_colour(save, tmp_path):
    save(method="zzz")
    ((_, methods),) = gather([tmp_path], with_references=True)[0]
    styles = line_styles(method.name for method in methods)
    (axes,) = curves_figure(methods[1:], styles, reference_for("S3"), "timeout", 0.04).axes
    assert styles["zzz"]["color"] == COLOURS[0]
    for line, method in zip(axes.lines[:8], methods[1:], strict=True):
        gaps = [[point.gap for point in entry.curve] for entry in method.entries]
        medians = np.median(gaps, axis=0).tolist()
        assert line.get_label() == method.name
        assert line.get_ydata().tolist() == ([medians[-1]] * 2 if "planner" in method.name else medians)


def test_references_can_be_chosen_by_a_part_of_their_names(save, tmp_path):
    save()
    ((_, methods),) = gather([tmp_path], with_references=True, chosen=["sb3 p", "30,000"])[0]
    assert [method.name for method in methods] == ["mine", "reference: SB3 PPO", "reference: planner, 30,000 steps"]
    with pytest.raises(InputError, match=r"--reference td3: .* reference: SB3 PPO"):
        gather([tmp_path], with_references=True, chosen=["td3"])


def test_without_runs_all_the_references_are_shown_and_each_kept_to_its_budget():
    groups, left_out = gather([], with_references=True)
    by_name = defaultdict(list)
    for method in (method for _, methods in groups for method in methods):
        by_name[method.name].append(method)
    assert sum(map(len, by_name.values())) == len(shipped())
    assert len(by_name) == len({(budget, method) for budget, _, method in shipped()})
    assert not left_out and not any("budget" in caution or "no figure" in caution for caution in cautions(by_name))


@pytest.mark.slow
def test_the_report_sets_the_references_beside_a_users_run_only_if_asked(save, aoi):
    save()
    assert [row["method"] for row in aoi("report", "--json")["summary"]] == ["mine"]
    summary = aoi("report", "--references", "--latex", "table.tex", "--overwrite", "--json")["summary"]
    assert [row["method"] for row in summary] == [
        "mine",
        *sorted(f"reference: {method}" for method in (*METHODS, *PLANNERS)),
    ]
    for row in summary[1:]:
        shown = manuals_table(FULL)["S3"][row["method"].removeprefix("reference: ")].split()[0]
        assert f"{100 * row['median_gap']:.2f}" == shown and f"${shown}$" in Path("table.tex").read_text()
    assert "--seeds 200-204" in Path("report.html").read_text(encoding="utf-8")


def test_a_method_can_be_renamed_without_its_settings_if_that_leaves_no_doubt():
    entries = [Entry(None, None, name, 0, None, (), 0, None, None) for name in ("a (lr=1)", "b (lr=1)", "b (lr=2)")]
    assert [entry.method for entry in renamed(entries, ["a=Mine"])] == ["Mine", "b (lr=1)", "b (lr=2)"]
    with pytest.raises(InputError, match="OLD is one of these"):
        renamed(entries, ["b=Mine"])
