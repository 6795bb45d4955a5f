"""The tuned rule as a policy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.state import new_state
from aoi_env.rollout.measuring import Performance
from aoi_env.rollout.policy import Decisions, StatePolicy
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.observations import States, write_visible
from baselines.cache import remembered
from baselines.rules.simulated import simulated_performance
from baselines.rules.spacing.kernels import decide_all
from baselines.rules.spacing.tuning import tune


@dataclass(frozen=True, eq=False)
class SpacingRule(StatePolicy):
    spacings: Floats
    timeouts: Floats
    performance: Performance

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Earlier releases pickled the spacings as `gaps`."""
        vars(self).update({"spacings" if name == "gaps" else name: value for name, value in fields.items()})

    def __call__(self, states: States) -> Decisions:
        count, routes = len(states.age), len(self.spacings)
        state, waits, masks = new_state(count, routes), np.empty(count), np.empty(count, dtype=np.int64)
        write_visible(states, state)
        decide_all((tuple(self.spacings.tolist()), tuple(self.timeouts.tolist())), state, waits, masks)
        return Decisions(waits, to_activation(masks, routes))


def spacing_rule(scenario: Scenario) -> SpacingRule:
    spacings, timeouts = np.array(remembered(scenario, "spacing settings", lambda: tune(scenario).tolist()))
    unscored = SpacingRule(spacings, timeouts, Performance(np.nan, np.nan, ()))
    return replace(unscored, performance=simulated_performance(scenario, unscored, "spacing"))
