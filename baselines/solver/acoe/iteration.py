"""Policy iteration on one grid, and the step from one grid to a finer one."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import routine
from baselines.errors import NotConverged
from baselines.solver.acoe.chain import build_chain
from baselines.solver.acoe.evaluation import after_deliveries, evaluate, visit_rates
from baselines.solver.acoe.improvement import improve
from baselines.solver.acoe.interpolation import Stencil, blend, new_stencil, place, surround
from baselines.solver.acoe.problem import NO_PACKET, GridPolicy, GridProblem

_GAIN = 1e-5  # A step's gain below this fraction of its usual cost is no improvement.
_SETTLED = 1e-5  # A relative change of the cost that is well below the least error that the solver claims.


class GridSolution(NamedTuple):
    problem: GridProblem
    cost_rate: float
    values: Floats
    policy: GridPolicy


def policy_iteration(
    problem: GridProblem, policy: GridPolicy, guess: tuple[float, Floats] | None, max_rounds: int = 80
) -> GridSolution:
    """Alternate evaluation and improvement until no state gains, or until the cost stands and hardly any do."""
    is_refinement = guess is not None
    for rounds in range(max_rounds):
        chain = build_chain(problem, policy)
        # The first round only points the way, so it may be rough, and never ends the iteration.
        cost_rate, values, solved = evaluate(problem, chain, guess, 1e-9 if rounds > 2 else 1e-8 if rounds else 1e-6)
        usual = problem.impulse_costs[1] + problem.scale * chain.steps.duration + 1e-3 * np.abs(values)
        del chain
        if not solved and guess is not None:
            # The policy has nearly separate cycles. Damped value iteration moves past it, and cannot fail.
            cost_rate, values = guess
            for _ in range(10):
                values = (values + improve(problem, cost_rate, values).values) / 2
        improved, best = improve(problem, cost_rate, values)
        # The linear solve's residual can look like a gain, and keep tied decisions changing for ever.
        gains = (values - best - (1e-8 if rounds < 20 else 1e-6) * problem.scale**2).clip(0) / usual
        if rounds and solved and (gains.max() <= _GAIN or all(map(np.array_equal, improved, policy))):
            return GridSolution(problem, cost_rate, values, policy)
        # On a refined grid, further rounds would only mend a few states that the policy never meets.
        stands = is_refinement and guess is not None and abs(cost_rate - guess[0]) <= _SETTLED * cost_rate
        if solved and stands and rounds and gains.mean() <= 10 * _GAIN:
            return GridSolution(problem, cost_rate, np.where(gains > _GAIN, best, values), improved)
        policy, guess = improved, (cost_rate, values)
        del usual, best, gains
    raise NotConverged(f"the policy still changed after {max_rounds} rounds of policy iteration")


def start_from_blind(problem: GridProblem, mask: int) -> GridSolution:
    """Solve, starting with the policy that always waits for the blind sender's period."""
    shape = len(problem.layouts), len(problem.axes.ages)
    allowed = problem.axes.waits[problem.axes.may_send]
    wait = allowed[min(int(np.searchsorted(allowed, problem.period)), len(allowed) - 1)]
    return policy_iteration(problem, GridPolicy(np.full(shape, wait), np.full(shape, mask, dtype=np.uint8)), None)


def start_from_coarse(problem: GridProblem, coarse: GridSolution) -> GridSolution:
    """Solve, starting with the policy that is greedy for a coarser grid's h."""
    values, longest = np.empty((len(problem.layouts), len(problem.axes.ages))), np.empty(len(problem.layouts))
    known = coarse.values, coarse.policy.wait.max(axis=1)

    def interpolate(start: int, stop: int) -> None:
        fine = problem.layouts[start:stop], problem.axes.ages, values[start:stop], longest[start:stop]
        _interpolate(coarse.problem, known, fine, new_stencil(problem.layouts.shape[1]))

    in_parts(interpolate, len(values), 2000)
    # Most of a line lies far beyond the best wait, so this first guess looks only a little past the coarse one.
    greedy = improve(problem, coarse.cost_rate, values, 1.2 * longest + 0.1 * problem.period).policy
    return policy_iteration(problem, greedy, (coarse.cost_rate, values))


@routine
def _interpolate(
    coarse: GridProblem, known: tuple[Floats, Floats], fine: tuple[Floats, Floats, Floats, Floats], stencil: Stencil
) -> None:
    """From the coarse grid's h and longest waits, those at the fine grid's layouts and ages."""
    layouts, ages, values, longest = fine
    for layout in range(len(layouts)):
        place(coarse, layouts[layout], 0.0, np.inf, stencil)
        longest[layout] = 0.0
        corners = surround(coarse, 0, stencil)
        for corner in range(corners):
            longest[layout] = max(longest[layout], known[1][stencil.layout[corner]])
        for index in range(len(ages)):
            values[layout, index] = blend(coarse, known[0], ages[index], corners, stencil)


class Usage(NamedTuple):
    """What a solution's policy does in the long run. All but the last are per unit time."""

    impulse_cost: float
    transmissions: Floats  # By route.
    samples: float
    decisions: float
    peak_age: float


def usage(solution: GridSolution) -> Usage:
    problem, masks = solution.problem, solution.policy.mask
    chain = build_chain(problem, solution.policy)
    visits, solved = visit_rates(problem, chain)
    if not solved:
        raise NotConverged("the long-run use of the routes could not be computed")
    sends, cost, transmissions = visits * chain.steps.sends, 0.0, []
    for route, service_ages in enumerate(problem.layouts.T):
        by_layout = (sends * (masks >> route & 1)).sum(axis=1)
        transmissions.append(max(by_layout.sum(), 0.0))
        cost += problem.preemption_cost * by_layout[service_ages != NO_PACKET].sum()
    cost += float(np.bincount(masks.ravel(), sends.ravel(), len(problem.impulse_costs)) @ problem.impulse_costs)
    # The drops of the age add up to all of the time. A peak is a drop, plus the age that the delivery leaves.
    deliveries, left = (
        float((visits * after_deliveries(chain, each)).sum()) for each in (problem.axes.ages * 0 + 1, problem.axes.ages)
    )
    return Usage(float(cost), np.array(transmissions), float(sends.sum()), float(visits.sum()), (1 + left) / deliveries)
