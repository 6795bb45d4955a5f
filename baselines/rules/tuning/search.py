"""An evolution strategy from many starts. There are local optima, so many short searches go first, and the best go on.

A candidate is the logarithm of a threshold rule's table, in time scales.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.base.progress import working_on
from aoi_env.kernel.state import MOST_UNDER_WAY
from baselines.rules.tuning.kernels import ROWS, TIMES
from baselines.rules.tuning.trials import Trials

# The evolution strategy. Spreads are of logarithms.
_FIRST_SPREADS = np.array([0.3, 0.15, 0.5, 0.2, 0.3, 0.3])[:, None]  # By row. The timeouts matter most.
_WIDEST_SPREAD = 0.5
_SPREAD_LEARNING_RATE = 0.2
_FINAL_SHRINKING = 0.2  # Over all generations, the spreads are also drawn down by this factor.
_AVERAGED_PART = 6  # The result is the mean over the last sixth of the generations.
# By route count. On more routes, trials are slow, so the fewest searches start.
_FIRST_SEARCHES, _FEWEST_SEARCHES = {1: 6, 2: 48, 3: 24, 4: 12}, 6
_RANKING = 4  # Searches are ranked on trials so many times as long as their own.

# Successive halving over mutations. It finds what small steps cannot, such as a condition to switch on or off.
_CHANGED = 3  # About so many numbers of a mutation differ from the best so far. With more, hardly any would be better.
_HALVING_ROUNDS = ((600, 0.2), (60, 1.5), (6, 12))  # The mutations in each, and its length in usual trials.
_SPREADS = (0.4, 0.4)  # Of the mutations, in each run of successive halving.
# In replay, a few long stalls make much of the cost. What each adds depends on how soon after its end a resend falls.
_SPREADS_IN_REPLAY = (0.4, 0.4, 0.1, 0.02)

_BUDGET_ROUNDS = 10  # Of stretching a rule's times. Each round leaves a small part of the excess.
_BUDGET_MARGIN = 5e-4  # A stretch aims this far below the budget, since a score's sampling rate has noise of its own.
_ROOM_ROUNDS, _ROOM_STRETCH = 60, 1.08  # The same, for a rule with too many packets under way: to 100 times in all.
SETTLING = 2  # In multiples of the usual trial: the default for a search's last small steps.


class Starts(NamedTuple):
    candidates: Floats  # [group, member, row, route]. Each group's best member begins a search.
    free_rows: list[int]  # Those that the search may change.
    are_tied: bool = False  # Whether all routes share each of those numbers.

    def steps(self, generator: np.random.Generator, *batch: int) -> Floats:
        """Standard normal steps in the numbers that are free, and 0 in the others."""
        is_free = np.isin(np.arange(ROWS), self.free_rows)[:, None]
        return generator.standard_normal((*batch, ROWS, 1 if self.are_tied else self.candidates.shape[-1])) * is_free


def _evolve(trials: Trials, starts: Starts, means: Floats, generations: int, events: int) -> Floats:
    """For each of the `means`, a generation tries mirrored pairs of steps, and moves towards the better half."""
    pairs = 4 + (2 if starts.are_tied else 2 * trials.scenario.route_count)
    weights = np.log(pairs + 0.5) - np.log(np.arange(1, pairs + 1))  # By rank, as in CMA-ES.
    weights, spreads, history = weights / weights.sum(), np.broadcast_to(_FIRST_SPREADS, means.shape), []
    for _ in range(generations):
        steps = starts.steps(trials.generator, len(means), pairs)
        steps = np.concatenate([steps, -steps], axis=1)  # [search, member, row, route]
        ranking = np.argsort(trials.costs(means[:, None] + spreads[:, None] * steps, events), kind="stable")
        best = np.take_along_axis(steps, ranking[:, :pairs, None, None], axis=1)
        means = means + spreads * np.tensordot(weights, best, (0, 1))
        growth = np.exp(_SPREAD_LEARNING_RATE * (np.tensordot(weights, best**2, (0, 1)) - 1))
        spreads = np.minimum(spreads * growth, _WIDEST_SPREAD) * _FINAL_SHRINKING ** (1 / generations)
        history.append(means)
    return np.mean(history[-generations // _AVERAGED_PART :], axis=0)


def _best_of_each(trials: Trials, groups: Floats, events: int) -> Floats:
    """The best member of each group, from the best group to the worst."""
    costs = trials.costs(groups, events)
    return groups[np.arange(len(groups)), costs.argmin(axis=1)][np.argsort(costs.min(axis=1), kind="stable")]


def _improved(trials: Trials, starts: Starts, means: Floats, generations: int, events: int) -> Floats:
    """From the best to the worst. A search that has lost its way falls back on where it began."""
    evolved = _evolve(trials, starts, means, generations, events)
    return _best_of_each(trials, np.stack([means, evolved], axis=1), _RANKING * events)


def _best_mutation(trials: Trials, starts: Starts, best: Floats, spread: float) -> Floats:
    """Successive halving over mutations of the best rule, which have a few numbers moved or taken from a start. That
    rule is kept in every round, so that noise in a short trial cannot displace it."""
    generator, (count, _) = trials.generator, _HALVING_ROUNDS[0]
    steps, pool = starts.steps(generator, count), starts.candidates.reshape(-1, *best.shape)
    is_changed = (steps != 0) & (generator.random(steps.shape) < _CHANGED / np.count_nonzero(steps[0]))
    takes_from_a_start = generator.random(steps.shape) < 0.5
    others = np.where(takes_from_a_start, generator.choice(pool, count), best + spread * steps)
    ranked = np.where(is_changed, others, best)
    for survivors, length in _HALVING_ROUNDS:
        candidates = np.concatenate([best[None], ranked[:survivors]])
        ranked = candidates[np.argsort(trials.costs(candidates, int(length * trials.events)), kind="stable")]
    return ranked[0]


def with_room(trials: Trials, candidate: Floats) -> Floats:
    """The candidate with its times stretched, where a long trial brings it near the limit on packets under way."""
    if not trials.scenario.is_real_network:
        return candidate
    candidate, trial = candidate.copy(), trials.draw_long()
    for _ in range(_ROOM_ROUNDS):
        if not trial(candidate).are_crowded:
            return candidate
        candidate[TIMES] += math.log(_ROOM_STRETCH)
    raise InputError(
        f"{trials.scenario.name}: no rule can be tuned, since a useful one would have more than {MOST_UNDER_WAY} "
        "packets and acknowledgements under way, which is the limit. Is each ack in the unit of the delays?"
    )


def within_limits(trials: Trials, candidate: Floats) -> Floats:
    """`with_room`, and stretched further where the search has ended just above the budget."""
    candidate = with_room(trials, candidate).copy()
    if trials.scenario.max_sampling_rate:
        trial = trials.draw_long()
        for _ in range(_BUDGET_ROUNDS):
            if not (excess := trial(candidate).excesses):
                break
            candidate[TIMES] += np.log1p(excess + _BUDGET_MARGIN)
    return candidate


def search(trials: Trials, name: str, starts: Starts, settling: int = SETTLING) -> Floats:
    routes = 1 if starts.are_tied else trials.scenario.route_count
    events = trials.events
    searches = min(_FIRST_SEARCHES.get(routes, _FEWEST_SEARCHES), len(starts.candidates))
    # The searches that go on in each stage, their generations, and the length of their trials.
    stages = (
        (searches, 6 + 2 * routes, events // 8),
        (math.ceil(searches / 5), 8 + 4 * routes, events // 3),
        (math.ceil(searches / 16), 6 + 6 * routes, events),
    )
    with working_on(f"Tuning the {name} rule for {trials.scenario.name}") as report_progress:
        ranked = _best_of_each(trials, starts.candidates, events // 8)
        for number, (survivors, generations, length) in enumerate(stages, 1):
            ranked = _improved(trials, starts, ranked[:survivors], generations, length)
            report_progress(number / (len(stages) + 1))
        best = ranked[0]
        for spread in _SPREADS_IN_REPLAY if trials.scenario.replay else _SPREADS:
            best = _best_mutation(trials, starts, best, spread)
        if not trials.scenario.replay:  # The cost is smooth, so small steps can settle what a mutation has changed.
            best = _improved(trials, starts, best[None], 8 + 2 * routes, settling * events)[0]
        return within_limits(trials, best)
