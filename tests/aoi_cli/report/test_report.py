import csv
import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from agents.settings import Settings
from agents.training import train
from aoi_cli.arguments import Report
from aoi_cli.report.page import report

NAMES = ["<script>document.title = 'ran'</script>", "=1+1"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    scenario = {"sampling_cost": 0.5, "transmission_cost": 0.5, "routes": [{"law": "exponential", "mean": 1}]}
    for index, seed in ((0, 0), (0, 1), (0, 2), (1, 0)):
        settings = Settings(seed=seed, steps=8192, checkpoints=2)
        train(scenario | {"name": NAMES[index]}, folder / f"{index}-{seed}", settings)
    report(Report([folder], folder / "report.html"))
    return folder


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append((self.lasttag, data))


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_csv_holds_students_interval_and_no_formula(folder):
    summary, runs = rows(folder / "report.csv"), rows(folder / "report-runs.csv")
    assert [row["scenario"] for row in summary] == [NAMES[0], "'=1+1"]
    gaps = [float(row["gap"]) for row in runs[:3]]
    assert float(summary[0]["median_gap"]) == np.median(gaps)
    assert float(summary[0]["ci95_gap"]) == pytest.approx(stats.sem(gaps) * stats.t(2).ppf(0.975))
    assert summary[1]["ci95_gap"] == ""


def test_in_chromium_names_stay_text_and_the_page_needs_no_other_file(folder, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser and not os.environ.get("AOI_REQUIRE_CHROMIUM"):
        pytest.skip("there is no chromium on PATH")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    page = Page(subprocess.check_output([*words, (folder / "report.html").as_uri()], text=True, timeout=120))
    assert {("title", "aoi-env report"), ("h2", NAMES[0]), ("h2", NAMES[1])} <= set(page.texts)
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert [found["src"][:14] for _, found in page.tags if "src" in found] == ["data:image/png"] * 5


def test_unfinished_and_repeated_runs_are_left_out_with_a_warning(folder, aoi):
    for name in ("first", "again", "unfinished"):
        shutil.copytree(folder / "1-0", name)
    Path("unfinished/result.json").unlink()
    assert [row["seeds"] for row in aoi("report", ".", "--json")["summary"]] == [1]
    assert "unfinished" in aoi.errors and "repeats" in aoi.errors
    assert "--overwrite" in aoi("report", ".", code=2)
