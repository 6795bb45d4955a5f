"""Average-reward policy iteration for the semi-Markov decision process on one grid, warm-started from a coarser one."""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.threads import in_parts
from aoi_env.kernel.compiling import routine
from aoi_env.spaces.actions import to_activation
from baselines.errors import NotConverged
from baselines.solver.acoe.evaluation import Evaluation, build_chain, evaluate, visit_rates
from baselines.solver.acoe.improvement import improve
from baselines.solver.acoe.interpolation import Stencil, blend, new_stencil, place, surround
from baselines.solver.acoe.problem import NO_PACKET, GridPolicy, GridProblem, Span, first_row, value_unit

# The relative tolerance of the evaluation in each round; the last holds from then on. Early rounds only point the way.
_TOLERANCES = (1e-5, 1e-7, 1e-8, 1e-9)
_DAMPED_SWEEPS = 10  # Enough to change a policy that cannot be evaluated.

# The linear solve's residual can look like a gain, and keep tied decisions changing for ever. So gains count only above
# this noise, in the unit of h. If the iteration drags on, ties are the likely cause, and more is put down to it.
_NOISE, _LATE_NOISE, _LATE_ROUND = 1e-8, 1e-6, 20
_VALUE_SHARE = 1e-3  # This share of |h| is added to a step's size, since large values have large errors.
_GAIN = 1e-5  # A gain below this fraction of a step's size is no improvement.
_MEAN_GAIN = 10 * _GAIN  # Below this mean, hardly any state gains.
_SETTLED = 1e-5  # A relative change of the cost that is well below the least error that the solver claims.

# Most of a line lies far beyond the best wait. So the first policy on a finer grid looks only this far: multiples of
# the coarse grid's longest wait, and of the open-loop policy's period.
_HORIZON_PER_WAIT, _HORIZON_PER_PERIOD = 1.2, 0.1
_LAYOUTS_PER_THREAD = 2000  # Interpolating takes little time for each, so fewer are not worth handing over.

_Tables = tuple[Floats, Floats]  # h by [layout, age], and the longest wait by layout.


class GridSolution(NamedTuple):
    problem: GridProblem
    cost_rate: float
    values: Floats
    policy: GridPolicy


def policy_iteration(
    problem: GridProblem, policy: GridPolicy, guess: Evaluation | None, max_rounds: int = 80
) -> GridSolution:
    """Alternate evaluation and improvement until no state gains.

    With a `guess` from a coarser grid it also stops once the cost has settled, since further rounds would only mend a
    few states that the policy never meets.
    """
    is_refinement = guess is not None
    for round_number in range(max_rounds):
        chain = build_chain(problem, policy)
        current, solved = evaluate(problem, chain, guess, _TOLERANCES[min(round_number, len(_TOLERANCES) - 1)])
        unit = value_unit(problem, current.cost_rate)
        step_size = _step_size(problem, unit, chain.duration, current.values)
        del chain  # Here and below, `del` lowers the peak of memory.
        if not solved and guess is not None:
            current = _damped_value_iteration(problem, guess)
        improved, best = improve(problem, current)
        noise = (_NOISE if round_number < _LATE_ROUND else _LATE_NOISE) * unit
        gains = (current.values - best - noise).clip(0) / step_size
        if solved and round_number > 0:  # The first evaluation is too rough to stop on.
            if _is_stable(policy, improved, gains):
                return GridSolution(problem, *current, policy)
            if is_refinement and guess is not None and _has_settled(guess.cost_rate, current.cost_rate, gains):
                return GridSolution(problem, current.cost_rate, np.where(gains > _GAIN, best, current.values), improved)
        policy, guess = improved, current
        del step_size, best, gains
    raise NotConverged(f"the policy still changed after {max_rounds} rounds of policy iteration")


def _step_size(problem: GridProblem, unit: float, durations: Floats, values: Floats) -> Floats:
    """[layout, age]: about what a step costs. Gains are measured against it."""
    if problem.recharge_rate:  # A send may have no price, but its unit of charge is worth about one period.
        durations = durations + problem.period
    return problem.impulse_costs[1] + unit / problem.scale * durations + _VALUE_SHARE * np.abs(values)


def _is_stable(policy: GridPolicy, improved: GridPolicy, gains: Floats) -> bool:
    return gains.max() <= _GAIN or all(map(np.array_equal, improved, policy))


def _has_settled(previous_rate: float, cost_rate: float, gains: Floats) -> bool:
    return abs(cost_rate - previous_rate) <= _SETTLED * cost_rate and gains.mean() <= _MEAN_GAIN


def _damped_value_iteration(problem: GridProblem, current: Evaluation) -> Evaluation:
    """The fallback for a policy whose chain is so nearly multichain that the linear solver cannot evaluate it."""
    for _ in range(_DAMPED_SWEEPS):
        current = current._replace(values=(current.values + improve(problem, current).values) / 2)
    return current


def start_from_open_loop(problem: GridProblem, mask: int, timeout: float) -> GridSolution:
    """Solve, starting from a policy that waits for one open-loop period if idle, and for the `timeout` if busy."""
    shape = problem.charges * len(problem.layouts), len(problem.axes.ages)
    if problem.recharge_rate:  # The greedy policy for h = 0 sends once the age costs more than the open-loop policy.
        level = Evaluation(problem.slope * problem.scale, np.zeros(shape))
        return policy_iteration(problem, improve(problem, level).policy, None)
    allowed = problem.axes.waits[problem.axes.may_send]
    wanted = np.where((problem.layouts != NO_PACKET).any(axis=1), timeout, problem.period)
    waits = allowed[np.minimum(np.searchsorted(allowed, wanted), len(allowed) - 1)].repeat(shape[1]).reshape(shape)
    return policy_iteration(problem, GridPolicy(waits, np.full(shape, mask, dtype=np.uint8)), None)


def start_from_coarse(problem: GridProblem, coarse: GridSolution) -> GridSolution:
    """Solve, starting with the policy that is greedy for a coarser grid's h."""
    rows = problem.charges * len(problem.layouts)
    known = coarse.values, coarse.policy.wait.max(axis=1)
    values, longest_waits = np.empty((rows, len(problem.axes.ages))), np.zeros(rows)

    def interpolate(start: int, stop: int) -> None:
        out = values, longest_waits
        _interpolate(coarse.problem, known, problem, out, (start, stop), new_stencil(coarse.problem))

    in_parts(interpolate, len(problem.layouts), _LAYOUTS_PER_THREAD)
    guess = Evaluation(coarse.cost_rate, values)
    horizons = _HORIZON_PER_WAIT * longest_waits + _HORIZON_PER_PERIOD * problem.period
    return policy_iteration(problem, improve(problem, guess, horizons).policy, guess)


@routine
def _interpolate(
    coarse: GridProblem, known: _Tables, fine: GridProblem, out: _Tables, layouts: Span, stencil: Stencil
) -> None:
    (known_values, known_waits), (values, waits) = known, out
    for layout in range(*layouts):
        place(coarse, (fine.layouts[layout], fine.beliefs[layout]), 0.0, np.inf, stencil)
        corners = surround(coarse, 0, stencil)
        for charge in range(fine.charges):
            row, first = first_row(fine, charge) + layout, first_row(coarse, charge)
            for corner in range(corners):
                waits[row] = max(waits[row], known_waits[first + stencil.layout[corner]])
            for index, age in enumerate(fine.axes.ages):
                values[row, index] = blend(coarse, known_values[first:], age, corners, stencil)


class Usage(NamedTuple):
    """What a solution's policy does in the long run. All but the two ages are per unit time."""

    impulse_cost: float
    transmissions: Floats  # By route.
    samples: float
    decisions: float
    peak_age: float
    age: float


def usage(solution: GridSolution) -> Usage:
    problem = solution.problem
    chain = build_chain(problem._replace(penalty=None), solution.policy)  # Its costs then give the mean age.
    visits, solved = visit_rates(problem, chain)
    if not solved:
        raise NotConverged("the long-run use of the routes could not be computed")
    sends, deliveries = chain.events(visits)
    by_route = sends @ to_activation(np.arange(sends.shape[1]), problem.layouts.shape[1])  # [layout, route]
    preemptions = by_route[problem.layouts != NO_PACKET].sum()
    cost = float(sends.sum(axis=0) @ problem.impulse_costs + problem.preemption_cost * preemptions)
    # The drops of the age add up to all of the time. A peak is a drop, plus the age that the delivery leaves.
    peak_age = float((1 + deliveries @ problem.axes.ages) / deliveries.sum())
    age = float(np.vdot(visits, chain.cost) - cost)
    return Usage(cost, by_route.sum(axis=0).clip(0), float(sends.sum()), float(visits.sum()), peak_age, age)
