"""The timeout rule where its formula does not hold: a route set, a threshold, a timeout and a backoff."""

from itertools import product

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import working_on
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import blind_sender, time_scale
from baselines.rules.tuning.evolution import search, trial_events
from baselines.rules.tuning.polishing import polished
from baselines.rules.tuning.trials import Trials

_START_THRESHOLDS = (0.3, 0.6, 1.1)  # In periods of the best blind sender.
_START_TIMEOUTS = (0.25, 0.5, 1.0, 2.0, 4.0, 16.0)  # In time scales.
_START_BACKOFFS = (0.03, 0.3)
_SCREENED = slice(None, None, 7)  # The starts on which every route set is tried. This stride mixes all three settings.
_SEARCHED_SETS = 3  # Those that did best in that.


def _starts(scenario: Scenario) -> Floats:
    """From short timeouts to long ones."""
    thresholds = np.array(_START_THRESHOLDS) * blind_sender(scenario).period / time_scale(scenario)
    grid = product(_START_TIMEOUTS, thresholds, _START_BACKOFFS)
    return np.log([[[threshold], [timeout], [backoff]] for timeout, threshold, backoff in grid])


def tune_timeout(scenario: Scenario) -> tuple[int, float, float, float]:
    """The mask, the threshold, the timeout and the backoff."""
    trials, starts, events = Trials(scenario), _starts(scenario), trial_events(scenario.route_count)
    masks = np.arange(1, 1 << scenario.route_count)
    with working_on(f"Tuning the timeout rule for {scenario.name}") as report_progress:
        few = starts[_SCREENED]
        screened = trials.costs(np.tile(few, (len(masks), 1, 1)), events // 2, np.repeat(masks, len(few)))
        ranking = np.argsort(screened.reshape(len(masks), len(few)).min(axis=1), kind="stable")
        leaders = masks[ranking[:_SEARCHED_SETS]]
        tuned = []
        for mask in leaders:
            tuned.append(search(trials, starts, mask, lambda _: None))
            report_progress(len(tuned) / len(leaders))
        best = int(np.argmin(trials.costs(np.array(tuned), 20 * events, leaders)))
        mask = int(leaders[best])
        threshold, timeout, backoff = trials.values(polished(trials, tuned[best], mask))[:, 0].tolist()
    return mask, threshold, timeout, backoff
