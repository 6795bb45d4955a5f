"""What a paper takes from the report: rows that pool seeds alone, the remarks on them, the table and the figures."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from agents import runs
from agents.results import LearnerPlan, load_result, save_result
from agents.settings import Settings
from aoi_cli.figures.styles import line_styles
from aoi_cli.report.curves import curve_rows, curves_figure
from aoi_cli.report.latex import escaped
from aoi_cli.report.overview import profile_figure
from aoi_cli.report.remarks import cautions, set_ups
from aoi_cli.report.summary import gather
from aoi_env import InputError, load_scenario
from baselines import evaluate
from baselines.scoring.estimators import reference_for

AWKWARD = [r"\input{gone} 50% & $x_1^2$ #~", '[a] <b> | "c" -- *', "Gül λ 学习 \x1b", "_" + "long" * 20]


@cache
def scored(scenario="S3", bucket=15, **keywords):
    envs = gym.make_vec("aoi_env:AoI-v0", 64, scenario=scenario, max_episode_steps=50, **keywords)
    return evaluate(lambda _: np.tile([bucket, 2], (64, 1)), envs, 16_000)


@pytest.fixture
def save(tmp_path):
    def in_a_new_folder(score=None, scenario="S3", method="mine", **about):
        count = len(list(tmp_path.glob("runs/*")))
        about = {"seed": count, "steps": 1000} | about
        return save_result(tmp_path / f"runs/{count}", score or scored(scenario), scenario, method=method, **about)

    return in_a_new_folder


def by_name(folder):
    methods = {}
    for _, of_the_scenario in gather([folder])[0]:
        for method in of_the_scenario:
            methods.setdefault(method.name, []).append(method)
    return methods


def seeds(folder):
    return {name: [len(method.entries) for method in each] for name, each in by_name(folder).items()}


def test_runs_with_different_budgets_are_separate_rows_on_every_scenario(save, tmp_path):
    for scenario, steps in [("S3", 49_000), ("S3", 299_000), ("S3", 299_000), ("S4", 299_000), ("S3", None)]:
        save(scenario=scenario, steps=steps)
    assert seeds(tmp_path) == {
        "mine [steps=49000]": [1],
        "mine [steps=299000]": [2, 1],
        "mine [steps not recorded]": [1],
    }


@pytest.mark.parametrize(
    ("keywords", "tags"),
    [
        ({"observation": "scaled"}, [" [observation=raw]", " [observation=scaled]"]),
        ({"wait_buckets": 20}, [" [wait_buckets=20]", " [wait_buckets=32]"]),
        ({"reference_rate": 1.26477}, ["", " [told the optimal cost]"]),
        ({"reference_rate": 2}, [" [reference_rate=2.0]", " [reference_rate=None]"]),
        (None, ["", " [keywords not recorded]"]),
    ],
)
def test_runs_with_different_keywords_are_separate_rows(save, tmp_path, keywords, tags):
    save()
    save(scored(**keywords) if keywords else replace(scored(), env_keywords=None))
    assert seeds(tmp_path) == {f"mine{tag}": [1] for tag in tags}


def test_lists_of_buckets_part_a_method_by_their_length_and_only_failing_that_by_their_values(save, tmp_path):
    for scenario, unit in (("S3", 0.1), ("S4", 0.2)):
        for count in (20, 21):
            save(scored(scenario, wait_buckets=tuple(unit * np.arange(count))), scenario)
    assert seeds(tmp_path) == {f"mine [wait_buckets={count} listed]": [1, 1] for count in (20, 21)}
    save(scored(wait_buckets=tuple(0.05 * np.arange(20))))
    assert sorted(seeds(tmp_path).values()) == [[1], [1], [1], [1, 1]]


def test_a_method_stays_one_across_scenarios_and_its_set_up_on_each_is_told(save, tmp_path):
    save(scored("S3", reference_rate=1.26477))
    save(scenario="S4", steps=2000)
    on_s3, on_s4 = set_ups(by_name(tmp_path))
    assert on_s3.startswith("mine on S3: steps=1000, actions=pair") and on_s3.endswith(
        "centered, told the optimal cost."
    )
    assert on_s4.startswith("mine on S4: steps=2000") and on_s4.endswith(
        "reference_rate=None, not told the optimal cost."
    )


def test_what_all_methods_share_is_told_once(save, tmp_path):
    save(method="raw")
    save(scored(observation="scaled"), method="scaled")
    shared, *own = set_ups(by_name(tmp_path))
    assert shared.startswith("All methods: steps=1000, actions=pair") and "observation" not in shared
    assert own == ["raw: observation=raw.", "scaled: observation=scaled."]


def as_a_learners(folder, steps=1000, **files):
    plan = LearnerPlan(algo="mine", seed=0, steps=steps, options={}, files=files, command="", versions={})
    scenario, result = load_result(folder)
    runs.write_record(folder / runs.SCORE, result.model_copy(update={"learner": plan}), scenario)


def test_two_versions_of_a_learner_are_two_methods_but_a_file_for_each_seed_is_no_version(save, tmp_path):
    as_a_learners(save(), code="old", first_start="a")
    as_a_learners(save(steps=1010), code="old", second_start="b")
    assert seeds(tmp_path) == {"mine": [2]}
    as_a_learners(save(scenario="S4"), code="new")
    assert sorted(seeds(tmp_path).values()) == [[1], [2]]


def test_our_runs_are_one_method_also_where_the_budget_is_the_default_and_show_their_keywords(data, tmp_path):
    default = Settings(algo="sac").resolved(load_scenario("Triple")).steps
    for name in ("Fading", "Triple"):  # Their default budgets differ.
        folder, scenario = shutil.copytree(data / "format-4" / "sac", tmp_path / name), load_scenario(name)
        runs.write_scenario(folder, scenario)
        settings = Settings(algo="sac", steps=default).resolved(scenario)
        runs.write_record(folder / runs.PLAN, runs.Plan(settings=settings, command="", versions={}), scenario)
    assert seeds(tmp_path) == {f"sac (steps={default})": [1, 1]}
    on_triple, on_fading = set_ups(by_name(tmp_path))
    assert (
        "actions=box" in on_fading and "actions=spacing-box" in on_triple and "not told the optimal cost" in on_fading
    )


def test_different_scenarios_of_one_name_are_told_apart_and_none_passes_for_a_built_in_one(save, tmp_path):
    for name, source in [("link", "S3"), ("link", "S4"), ("S3", "S4"), ("alone", "S4"), ("S4", "S4")]:
        save(scored(source), load_scenario(load_scenario(source).to_dict() | {"name": name}))
    names = [method.scenario_name for method in by_name(tmp_path)["mine"]]
    assert [name.partition(" [")[:2] for name in names] == [
        ("S3", " ["),
        ("S4", ""),
        ("alone", ""),
        *[("link", " [")] * 2,
    ]
    assert len(set(names)) == 5


def test_too_few_seeds_and_a_broken_budget_draw_a_caution(save, tmp_path):
    for count in range(1, 6):
        folder = save()
        said = " ".join(cautions(by_name(tmp_path)))
        assert ("at least two" in said, f"the uncertainty: mine has {count}" in said) == (count == 1, 1 < count < 5)
    assert said == ""
    as_a_learners(folder, steps=500)
    assert "after 1,000 steps, where it had 500" in " ".join(cautions(by_name(tmp_path)))


def test_the_profile_tells_which_methods_lack_a_scenario(save, tmp_path):
    for scenario, method in [("S3", "both"), ("S4", "both"), ("S3", "one")]:
        save(scenario=scenario, method=method)
    methods = by_name(tmp_path)
    (axes,) = profile_figure(methods, line_styles(methods)).axes
    assert axes.get_legend_handles_labels()[1] == ["both", "one (on 1 of 2)"]


def test_the_caution_on_a_broken_budget_names_the_worst_run(save, tmp_path):
    for steps in (2000, 5000, 1500):
        folder = save()
        as_a_learners(folder, steps=1000)
        record = json.loads((folder / runs.SCORE).read_text())
        (folder / runs.SCORE).write_text(json.dumps(record | {"steps": steps}))
    assert "after 5,000 steps, where it had 1,000" in " ".join(cautions(by_name(tmp_path)))


def test_a_saved_curve_is_drawn_in_order_and_goes_with_its_score(save, tmp_path):
    early, doubtful = scored(bucket=31), replace(scored(), warning="too short")
    folder = save(method=AWKWARD[-1], curve={np.int64(1000): scored(), 500: early, 700: doubtful})
    methods = by_name(tmp_path)
    (axes,) = curves_figure(methods[AWKWARD[-1]], line_styles(methods), reference_for("S3"), "timeout", 0.04).axes
    assert axes.lines[0].get_xydata().tolist() == [[500, early.gap], [1000, scored().gap]]
    assert "".join(axes.get_legend().texts[0].get_text().split()) == AWKWARD[-1]
    save_result(folder, scored(), "S3", method="mine", overwrite=True)
    assert load_result(folder).result.curve is None


def test_the_bold_curve_is_the_median_of_the_seeds_also_if_they_were_scored_at_different_steps(save, tmp_path):
    good, middling, bad = sorted((scored(bucket=bucket) for bucket in (15, 20, 31)), key=lambda score: score.gap)
    save(good, curve={400: bad, 1000: good})
    save(middling, curve={600: bad, 900: middling})
    methods = by_name(tmp_path)
    (axes,) = curves_figure(methods["mine"], line_styles(methods), reference_for("S3"), "timeout", 0.04).axes
    medians = [bad.gap, (bad.gap + middling.gap) / 2, methods["mine"][0].row({})["median_gap"]]
    assert axes.lines[0].get_xydata().T.tolist() == [[600, 900, 1000], pytest.approx(medians)]
    rows = [*curve_rows(methods["mine"][0])]
    assert [(row["steps"], row["seeds"]) for row in rows] == [(600, 2), (900, 2), (1000, 2)]
    assert [row["median_gap"] for row in rows] == pytest.approx(medians)
    assert (rows[-1]["best_gap"], rows[-1]["worst_gap"]) == (good.gap, middling.gap)
    (band,) = axes.collections[0].get_paths()
    assert {y for steps, y in band.vertices if steps == 1000} == {good.gap, middling.gap}


def test_a_method_can_be_renamed_but_never_merged_with_another(save, tmp_path):
    for method in ("a", "a=b", "c"):
        save(method=method)
    ((_, methods),) = gather([tmp_path], renames=["a=b=λ=1", "a=c", "c=a"])[0]
    assert {method.name: method.entries[0].seed for method in methods} == {"c": 0, "λ=1": 1, "a": 2}
    for rename, words in [("d=e", "one of these: a; a=b; c"), ("c=", "write OLD=NEW"), ("c=a", "both be called a")]:
        with pytest.raises(InputError, match=words):
            gather([tmp_path], renames=[rename])


def test_a_bad_curve_is_refused_and_nothing_is_written(save, tmp_path):
    for curve, words in [
        ([scored()], "map steps to scores"),
        ({5: 0.1}, "at step 5 is a float"),
        ({-1: scored()}, "whole number"),
        ({5: scored("S4")}, "at step 5 was not measured on S3"),
    ]:
        with pytest.raises(InputError, match=words):
            save(curve=curve)
    assert not any(tmp_path.iterdir())


def test_latex_gets_users_text_as_text():
    assert escaped(r"\a{b}_1 5% --é") == r"\textbackslash{}a\{b\}\_\allowbreak{}1 5\% -{}-\allowbreak{}\'{e}"
    assert escaped("λ学\n") == r"$\lambda$(U+5B66)\allowbreak{}\textbackslash{}n"


# The first has the page of llncs. In the second, = is active, as under Turkish babel.
PREAMBLES = [
    r"\documentclass{article}\textwidth122mm\textheight193mm",
    r"\documentclass[12pt]{article}\AtBeginDocument{\catcode61 13 }",
]


def compile_paper(preamble, more=""):
    if not shutil.which("pdflatex") and not os.environ.get("AOI_REQUIRE_LATEX"):
        pytest.skip("there is no pdflatex on PATH")
    body = rf"\begin{{table}}\centering\caption{{Gaps.}}\input{{table}}\end{{table}}{more}"
    active_equals = r"{\catcode61 13 \gdef={\thinspace\string=}}"
    Path("paper.tex").write_text(rf"{preamble}" + active_equals + rf"\begin{{document}}{body}\end{{document}}")
    words = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    compiled = subprocess.run(words, capture_output=True, text=True, errors="replace", timeout=120)
    assert compiled.returncode == 0, compiled.stdout
    assert "Overfull" not in compiled.stdout and "too large" not in compiled.stdout, compiled.stdout


@pytest.mark.slow
def test_the_table_with_all_references_fits_a_small_page_and_tells_of_unequal_terms(save, aoi):
    for scenario in ("S3", "S4", "Twin", "Lossy", "Satellite", "Lottery", "Flash"):  # They take two blocks of columns.
        save(scenario=scenario, steps=3_000_000, method="mine (lr=1)")
    save(scored(reference_rate=1.26477), method="other", steps=2_000_000)
    aoi("report", "--references", "--latex", "table.tex")
    table = Path("table.tex").read_text("ascii")
    assert "other (1 seed, 2,000,000 steps, told the reference's cost)" in table
    assert table.count(r"\boldmath") == 7  # One in each scenario.
    for preamble in PREAMBLES:
        compile_paper(preamble)


@pytest.mark.slow
def test_the_table_and_the_figures_compile_into_a_paper_and_are_never_replaced_unasked(save, aoi):
    scenario = load_scenario(load_scenario("S3").to_dict() | {"name": "../" + AWKWARD[0]})
    for method in AWKWARD:
        for bucket in (15, 31):
            save(scored(bucket=bucket), scenario, method, curve={500: scored(bucket=20), 1000: scored(bucket=bucket)})
    save(scored(bucket=0), scenario, "stops the clock")
    assert "understates the uncertainty" in aoi("report", "--latex", "table.tex", "--figures", "figures", "--width", 3)
    assert b"/MediaBox [ 0 0 216 " in Path("figures/profile.pdf").read_bytes()
    assert len(Path("report-curves.csv").read_text("utf-8").splitlines()) == 1 + 2 * len(AWKWARD)
    figures = sorted(path.as_posix() for path in Path("figures").iterdir())
    assert [name.rpartition("-")[2] for name in figures] == ["curves.pdf", "maps.pdf", "figures/profile.pdf"]
    table, low, high = Path("table.tex").read_text("ascii"), 100 * scored().gap, 100 * scored(bucket=31).gap
    own = 100 * np.hypot(scored().gap_ci95, scored(bucket=31).gap_ci95) / 2**0.5
    cell = rf"{(low + high) / 2:.2f}\$}}?\\aoinoise{{{own:.2f}}}\\aoibelow{{\${low:.2f}\$--\${high:.2f}\$}}"
    assert len(re.findall(cell, table)) == len(AWKWARD)
    assert re.search(r"stops the clock \(1 seed\).*infty.*{1 diverged}", table) and "Medians of 2 seeds" in table
    pictures = "".join(rf"\pdfximage width 9cm{{{name}}}\noindent\pdfrefximage\pdflastximage\par" for name in figures)
    compile_paper(PREAMBLES[0], pictures)
    for flag, name in (("--latex", "table.tex"), ("--figures", "figures")):
        assert "--overwrite" in aoi("report", "--out", "again.html", flag, name, code=2)
    assert not Path("again.html").exists()
