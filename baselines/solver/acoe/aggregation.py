"""A preconditioner for policy evaluation with a battery: two-level aggregation of the states by their charge.

The charge moves like a random walk, so without this a Krylov method needs more products the larger the capacity is.
The walk is fitted with a birth-death chain, whose own evaluation equations are solved exactly.
"""

import numpy as np

from aoi_env.base.arrays import Floats
from baselines.solver.acoe.battery_chain import BatteryChain
from baselines.solver.acoe.problem import GridProblem

_MIXING_STEPS = 8  # After so many steps from the start, the states of each charge have about their long-run weights.
_LAZINESS = 0.3  # The chance of staying put in each of them, so that no charge loses all of its weight.


class ByCharge:
    """An approximate inverse of the system of `evaluate`, in which the start state's unknown is the cost rate."""

    def __init__(self, problem: GridProblem, chain: BatteryChain) -> None:
        duration, layouts = chain.duration.T / problem.scale, len(problem.layouts)
        self._origin = int(problem.layout_at[0])
        self._group = group = (
            np.arange(duration.size) // layouts % problem.charges
        )  # The units short of a full battery.
        weights = np.zeros(duration.shape)
        weights[0, self._origin :: layouts] = 1.0
        self._weights = weights.ravel()
        for _ in range(_MIXING_STEPS):
            moved = _LAZINESS * self._weights + (1 - _LAZINESS) * chain.pass_on(self._weights, np.empty(duration.shape))
            self._weights = moved / np.bincount(group, moved)[group]

        # The birth-death chain has the mean and the mean square of one step's change of the group.
        mean, square = (chain.back_up(np.zeros(duration.shape), group.astype(float) ** power) for power in (1, 2))
        drift, spread = self._means(mean - group), self._means(square - 2 * group * mean + group**2)
        up, down = (spread + drift)[:-1] / 2, (spread - drift)[1:] / 2
        up[0], down[-1] = drift[0], -drift[-1]
        moves = np.diag(up, 1) + np.diag(down, -1)
        system = np.diag(moves.sum(axis=1)) - moves
        system[:, 0] = self._means(duration.ravel())
        self._inverse = np.linalg.pinv(system)

    def _means(self, by_state: Floats) -> Floats:
        return np.bincount(self._group, self._weights * by_state).astype(float)

    def apply(self, residual: Floats) -> Floats:
        rate, *offsets = self._inverse @ self._means(residual)
        correction = residual - residual[self._origin] + np.append(0.0, offsets)[self._group]
        correction[self._origin] = rate
        return correction

    def apply_transposed(self, residual: Floats) -> Floats:
        correction = residual.copy()
        correction[self._origin] -= residual.sum()
        sums = np.bincount(self._group, residual)
        sums[0] = residual[self._origin]
        return correction + self._weights * (self._inverse.T @ sums)[self._group]
