import runpy
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "check_solver.py"))


@pytest.mark.parametrize("seed", range(20))
def test_one_random_route_agrees_with_simulation_baselines_and_a_finer_grid(seed):
    assert SCRIPT["check"](SCRIPT["random_scenario"](seed, 1), finer=True, events=100_000) == []


@pytest.mark.parametrize("seed", range(6))
def test_two_random_routes_agree_with_simulation_baselines_reordering_and_one_route(seed):
    assert SCRIPT["check"](SCRIPT["random_scenario"](seed, 2), events=200_000) == []
