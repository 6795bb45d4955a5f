import numpy as np
import pytest

from aoi_env import load_scenario
from baselines.solver.acoe import lookahead
from baselines.solver.acoe.evaluation import Evaluation
from baselines.solver.acoe.grid import BELIEF_SHARES, Grid, uniform_axes
from baselines.solver.acoe.improvement import improve
from baselines.solver.acoe.iteration import GridSolution
from baselines.solver.acoe.problem import build_problem, count_corners
from baselines.solver.basis import basis_for


def test_improvement_sums_all_five_corners_of_three_routes_with_two_beliefs():
    parts = [{"law": "exponential", "mean": mean, "weight": 0.5} for mean in (0.5, 3)]
    routes = [{"law": "mixture", "memory": memory, "parts": parts} for memory in (2, 5)]
    scenario = load_scenario(
        {"sampling_cost": 0.1, "transmission_cost": 0, "routes": [*routes, {"law": "exponential", "mean": 2}]}
    )
    # The service ages are uneven, so that a wait ends between their nodes.
    axes = uniform_axes(3, Grid(0.5, 2, 4))._replace(service_ages=np.array([0, 0.7, 1.9, 4.3]))
    problem = build_problem(scenario, basis_for(scenario, None), axes, BELIEF_SHARES)
    assert count_corners(problem) == 5

    values = np.random.default_rng(0).uniform(1, 2, (len(problem.layouts), len(axes.ages)))
    policy, improved = improve(problem, Evaluation(2.0, values))
    # The look-ahead values the same decisions, at the age 0, by an interpolation of its own.
    expected = np.empty((len(values), 2))
    states = lookahead.Batch(np.zeros(len(values)), problem.layouts, problem.beliefs, np.zeros(len(values), dtype=int))
    decisions = policy.wait[:, 0].copy(), policy.mask[:, 0].astype(np.int64)
    solution = GridSolution(problem, 2.0, values, policy)
    lookahead.action_values(solution, states, *decisions, expected, *lookahead.scratch_for(problem))
    assert improved[:, 0] == pytest.approx(expected[:, 0], rel=1e-9)
