"""Policy iteration on one grid, and the step from one grid to a finer one."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.compiling import routine
from baselines.acoe.evaluation import build_chain, evaluate
from baselines.acoe.improvement import improve
from baselines.acoe.interpolation import Stencil, new_stencil, place, value_at
from baselines.acoe.problem import GridPolicy, GridProblem

_GAIN = 1e-5  # A step's gain below this fraction of its usual cost is no improvement.


class NotConverged(RuntimeError):
    """The solver could not reach a result that it can stand behind."""


class GridSolution(NamedTuple):
    problem: GridProblem
    cost_rate: float
    values: Floats
    policy: GridPolicy


def policy_iteration(
    problem: GridProblem, policy: GridPolicy, guess: tuple[float, Floats] | None, max_rounds: int = 80
) -> GridSolution:
    """Alternate evaluation and improvement until no state gains."""
    for rounds in range(max_rounds):
        chain = build_chain(problem, policy)
        cost_rate, values, solved = evaluate(problem, chain, chain.steps.cost, guess)
        usual = problem.impulse_costs[1] + problem.scale * chain.steps.duration + 1e-3 * np.abs(values)
        del chain
        if not solved and guess is not None:
            # The policy has nearly separate cycles. Damped value iteration moves past it, and cannot fail.
            cost_rate, values = guess
            for _ in range(10):
                values = (values + improve(problem, cost_rate, values)[1]) / 2
        improved, best = improve(problem, cost_rate, values)
        # The linear solve's residual can look like a gain, and keep tied decisions changing for ever.
        noise = (1e-8 if rounds < 20 else 1e-6) * problem.scale**2
        repeats = all(map(np.array_equal, improved, policy))
        if solved and (repeats or (values - best <= _GAIN * usual + noise).all()):
            return GridSolution(problem, cost_rate, values, policy)
        policy, guess = improved, (cost_rate, values)
    raise NotConverged(f"the policy still changed after {max_rounds} rounds of policy iteration")


def start_from_blind(problem: GridProblem, mask: int) -> GridSolution:
    """Solve, starting with the policy that always waits for the blind sender's period."""
    shape = len(problem.layouts), len(problem.axes.ages)
    allowed = problem.axes.waits[problem.axes.may_send]
    wait = allowed[min(int(np.searchsorted(allowed, problem.period)), len(allowed) - 1)]
    return policy_iteration(problem, GridPolicy(np.full(shape, wait), np.full(shape, mask, dtype=np.uint8)), None)


def start_from_coarse(problem: GridProblem, coarse: GridSolution) -> GridSolution:
    """Solve, starting with the policy that is greedy for a coarser grid's h."""
    values = np.empty((len(problem.layouts), len(problem.axes.ages)))
    _interpolate(coarse.problem, coarse.values, problem, values, new_stencil(problem.layouts.shape[1]))
    return policy_iteration(problem, improve(problem, coarse.cost_rate, values)[0], (coarse.cost_rate, values))


@routine
def _interpolate(coarse: GridProblem, known: Floats, fine: GridProblem, values: Floats, stencil: Stencil) -> None:
    for layout in range(len(fine.layouts)):
        place(coarse, fine.layouts[layout], 0.0, np.inf, stencil)
        for index in range(len(fine.axes.ages)):
            values[layout, index] = value_at(coarse, known, fine.axes.ages[index], 0, stencil)


def usage(solution: GridSolution) -> tuple[float, Floats]:
    """Under the solution's policy: the impulse cost per unit time, and each route's transmissions per unit time."""
    problem, masks = solution.problem, solution.policy.mask
    chain = build_chain(problem, solution.policy)

    def rate(per_send: Floats) -> float:
        return max(evaluate(problem, chain, chain.steps.sends * per_send, tolerance=1e-8)[0], 0.0)

    transmissions = [rate((masks >> route & 1).astype(float)) for route in range(problem.layouts.shape[1])]
    return rate(problem.impulse_costs[masks]), np.array(transmissions)
