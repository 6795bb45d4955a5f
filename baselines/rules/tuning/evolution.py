"""The best candidate near some starts, by an evolution strategy."""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import ProgressCallback
from baselines.rules.tuning.trials import Trials

# Spreads are of logarithms.
_FIRST_SPREADS = np.array([[0.3], [0.1], [0.5]])  # By row. The cost is most sensitive to the timeouts.
_WIDEST_SPREAD = 0.5
_SPREAD_LEARNING_RATE = 0.2
_FINAL_SHRINKING = 0.2  # Over all generations, the spreads are also drawn down by this factor.
_AVERAGED_PART = 6  # The result is the mean over the last sixth of the generations.
_LONGER_WITH_BACKOFFS = 2  # The starts come from formulas for independent delays, so they are then further off.


def _evolve(
    trials: Trials, mean: Floats, together: int, generations: int, events: int, report_progress: ProgressCallback
) -> Floats:
    """Each generation tries mirrored pairs of steps from the mean, and moves towards the better half."""
    rows, routes = mean.shape
    pairs, spread, means = 4 + 2 * routes, np.repeat(_FIRST_SPREADS[:rows], routes, axis=1), []
    weights = np.log(pairs + 0.5) - np.log(np.arange(1, pairs + 1))  # By rank, as in CMA-ES.
    weights /= weights.sum()
    for generation in range(generations):
        steps = trials.generator.standard_normal((pairs, *mean.shape))
        steps = np.concatenate([steps, -steps])
        best = steps[np.argsort(trials.costs(mean + spread * steps, events, together), kind="stable")[:pairs]]
        mean = mean + spread * np.tensordot(weights, best, 1)
        growth = np.exp(_SPREAD_LEARNING_RATE * (np.tensordot(weights, best**2, 1) - 1))
        spread = np.minimum(spread * growth, _WIDEST_SPREAD) * _FINAL_SHRINKING ** (1 / generations)
        means.append(mean)
        report_progress(generation / generations)
    return np.mean(means[-generations // _AVERAGED_PART :], axis=0)


def trial_events(routes: int) -> int:
    """More routes mean smaller differences between candidates."""
    return 12_000 if routes < 3 else 20_000


def search(trials: Trials, starts: Floats, together: int, report_progress: ProgressCallback) -> Floats:
    """There are local optima, so short searches go first: one from the best of each group of neighbouring starts."""
    _, rows, routes = starts.shape
    has_backoffs, events, searches = rows > 2, trial_events(routes), 3 if routes < 3 else 4
    short_generations = 6 + 2 * routes
    long_generations = (6 + 7 * routes) * (_LONGER_WITH_BACKOFFS if has_backoffs else 1)

    def best_of(candidates: list[Floats], events: int) -> Floats:
        return candidates[np.argmin(trials.costs(np.array(candidates), events, together))]

    costs = trials.costs(starts, events, together)
    candidates = [starts[group[np.argmin(costs[group])]] for group in np.array_split(np.arange(len(starts)), searches)]
    candidates += [
        _evolve(trials, start, together, short_generations, events // 4, lambda _: None) for start in candidates
    ]
    leader = best_of(candidates, 5 * events)  # The fewer the candidates, the longer each is tried.
    return best_of([leader, _evolve(trials, leader, together, long_generations, events, report_progress)], 20 * events)
