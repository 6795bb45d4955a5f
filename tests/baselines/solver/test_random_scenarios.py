import runpy
from itertools import islice
from pathlib import Path

import pytest

from baselines.solver.refinement import refinements

SCRIPT = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "check_solver.py"))


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 20))])
def test_one_random_route_agrees_with_simulation_baselines_and_a_finer_grid(seed):
    assert SCRIPT["check"](seed, 1, finer=True, events=100_000) == []


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6])  # Seed 2 takes a minute; the last test has its hard part.
@pytest.mark.slow
def test_two_random_routes_agree_with_simulation_baselines_reordering_and_one_route(seed):
    assert SCRIPT["check"](seed, 2, events=200_000) == []


# From 35 on, the best wait lies so near a node that three plain grids in a row agree on a wrong cost.
@pytest.mark.parametrize(
    "seed", [0, 2, 4, 9, 35, 1027, 1051, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 35))]
)
def test_with_a_penalty_and_any_prices_a_slotted_route_has_its_closed_form(seed):
    assert SCRIPT["check_closed_form"](seed, 1) == []


def test_a_singular_onset_gives_a_packet_no_second_chance():
    # One route has a Weibull part of shape 0.44 behind a shift. The cost is that of the finest grid, whose policy
    # simulates to the same; with weights that are linear in time, the solver claimed 1.2% less.
    *_, third = islice(refinements(SCRIPT["random_scenario"](2, 2)), 3)
    assert third.cost_rate == pytest.approx(6934.8, rel=1e-3)
