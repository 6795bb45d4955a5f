"""Before a solution is trusted, its policy runs in the env's own kernel, which shares no code with the grid."""

import warnings
from dataclasses import replace

from aoi_env.base.progress import listening
from aoi_env.rollout.measuring.cost_rate import Measurement
from aoi_env.rollout.measuring.figures import MEANS
from aoi_env.rollout.measuring.simulation import run_policy
from baselines.errors import NotConverged
from baselines.solver.solution import Solution

_SEED = 2**41  # Apart from the seeds of users, of training and of the baselines.
# A short run clears most solutions, and a long one settles a doubt. Each has its events, and the multiple of its 95%
# half-width that counts as noise: chance exceeds the first about once in a hundred, and the second hardly ever.
_SHORT_NOISE, _LONG_NOISE = 1.3, 2.5
_RUNS = ((32_000, _SHORT_NOISE), (600_000, _LONG_NOISE))
_UNSEEN_PREEMPTIONS = 10  # A run may meet none of so few, though they are part of the cost.
_RATE_SLACK = 0.02  # Of the budget. A short run holds few turns.
# These are shares of the cost.
_SLIGHT = 0.005  # Between the nodes, a policy may lose a little that the grid does not see. Such a loss joins `error`.
_AGE_SLACK = 0.02  # Policies of nearly one cost split it differently into the penalty and the prices.


def _unseen_cost(solution: Solution, measured: Measurement) -> float:
    """The cost that the run may lack if, by chance, it met none of a few expensive preemptions."""
    found = measured.performance
    missing_prices = (solution.cost - solution.penalty) - (found.cost - found.penalty)
    time = measured.steps / 2 / found.sampling_rate  # At least: no more steps deliver than send.
    return min(_UNSEEN_PREEMPTIONS * solution.scenario.preemption_cost / time, max(missing_prices, 0.0))


def _breaks_the_budget(solution: Solution, measured: Measurement) -> bool:
    """Two policies that take turns can differ in one atom alone, and agree there if it lies between two nodes."""
    budget, rate = solution.scenario.max_sampling_rate, measured.performance.sampling_rate
    least_rate = rate - _LONG_NOISE * measured.performance.sampling_rate_ci95
    if not budget or solution.other is None or least_rate <= (1 + _RATE_SLACK) * budget:
        return False
    warnings.warn(
        f"{solution.scenario.name}: the optimum's cost holds, but its policy takes {rate:.4g} samples per unit time, "
        f"and the budget is {budget:g}. The grid does not tell apart the two policies that should take turns.",
        stacklevel=2,
    )
    return True


def checked(solution: Solution, may_be_rough: bool) -> Solution:
    """The solution, with an `error` that covers what its policy does. A grid of the user's own `may_be_rough`.

    Where deliveries are so rare, or spells so long, that the short run gives no cost, nothing is checked.
    """
    for events, noise_factor in _RUNS:
        with listening(None):
            measured = run_policy(solution.scenario, solution, events, _SEED, patient=False)
        found = measured.performance
        if found.diverged:
            raise _refusal(solution, f"has an infinite cost, since {found.diverged}")
        if found.warning:
            return solution
        # Under a budget, a sampling rate that is a little off counts at the price.
        cost = found.cost + solution.price * (found.sampling_rate - solution.sampling_rate)
        allowed = solution.error + noise_factor * (found.ci95 + solution.price * found.sampling_rate_ci95)
        if cost < solution.cost:
            allowed += _unseen_cost(solution, measured)
        distance = abs(cost - solution.cost)
        slack = allowed + _AGE_SLACK * solution.cost
        has_other_age = abs(found.penalty - solution.penalty) > slack or solution.penalty < 0
        if distance <= allowed and (_breaks_the_budget(solution, measured) or not has_other_age):
            return solution
    if distance > allowed:
        if distance > _SLIGHT * solution.cost and not may_be_rough:
            raise _refusal(solution, f"costs {cost:.6g} ± {found.ci95:.2g}")
        solution = replace(solution, error=distance)
    if has_other_age:  # Two policies tie, and between the nodes the solution acts like the other one.
        figures = {name: getattr(found, name) for name in (*MEANS, "route_shares")}
        solution = replace(solution, **figures)
    return solution


def _refusal(solution: Solution, finding: str) -> NotConverged:
    return NotConverged(
        f"{solution.scenario.name}: the grid gives the cost {solution.cost:.6g} ± {solution.error:.2g}, but in the env "
        f"its policy {finding}. So the grid does not resolve this scenario. In Python, `rule` and `simulate` need none."
    )
