import re
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"


def gap(name, steps):
    output = subprocess.check_output([sys.executable, SCRIPTS / f"example_{name}.py", "--steps", str(steps)], text=True)
    return float(re.findall(r"gap (\S+)%", output)[-1]) / 100


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.frameworks) for name in ("sb3", "torchrl", "tianshou")),
        pytest.param("rllib", marks=pytest.mark.rllib),
    ],
)
def test_a_brief_run_beats_the_papers_best_baseline(name):
    assert 0 < gap(name, 80_000) < 0.47  # That is the gap of uowv-cost on S3.


@pytest.mark.frameworks
def test_the_reloaded_dataset_has_the_experts_cost_per_unit_time():
    assert abs(gap("minari", 10_000)) < 0.04
