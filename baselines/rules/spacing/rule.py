"""The tuned rule as a policy."""

from dataclasses import dataclass, replace

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.dynamics import AGE, IDLE, SERVICE, new_state
from aoi_env.rollout.measuring import Performance
from aoi_env.rollout.policy import Decisions
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.observations import States
from baselines.cache import remembered
from baselines.rules.simulated import simulated_performance
from baselines.rules.spacing.kernels import decide_all
from baselines.rules.spacing.tuning import tune


@dataclass(frozen=True, eq=False)
class SpacingRule:
    gaps: Floats
    timeouts: Floats
    performance: Performance
    takes_states = True

    def __call__(self, states: States) -> Decisions:
        count, routes = len(states.age), len(self.gaps)
        state, waits, masks = new_state(count, routes), np.empty(count), np.empty(count, dtype=np.int64)
        state[:, AGE], state[:, SERVICE:-routes] = states.age, states.service_age
        state[:, -routes:] = np.where(states.busy, 0.0, IDLE)
        decide_all(np.array([self.gaps, self.timeouts]), state, waits, masks)
        return Decisions(waits, to_activation(masks, routes))


def spacing_rule(scenario: Scenario) -> SpacingRule:
    gaps, timeouts = np.array(remembered(scenario, "spacing settings", lambda: tune(scenario).tolist()))
    unscored = SpacingRule(gaps, timeouts, Performance(np.nan, np.nan, ()))
    return replace(unscored, performance=simulated_performance(scenario, unscored, "spacing"))
