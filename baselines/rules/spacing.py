"""The spacing rule: send on route i, alone, once it is free and the newest sample is spacing_i old.

The newest sample may be delivered or under way. A route is free when it is idle, or when its packet has been under way
for timeout_i plus backoff_i times the age at its send.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.state import new_state
from aoi_env.rollout.figures import Performance
from aoi_env.rollout.policy import Decisions, StatePolicy
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.observations import States, write_visible
from baselines.cache import remembered
from baselines.rules.simulated import UNSCORED, scored
from baselines.rules.tuning.kernels import ONE_AT_A_TIME, Settings, decide_all
from baselines.rules.tuning.spacing import tune_spacing


@dataclass(frozen=True, eq=False)
class SpacingRule(StatePolicy):
    spacings: Floats
    timeouts: Floats
    backoffs: Floats
    performance: Performance

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Earlier releases pickled the spacings as `gaps`, and had no backoffs."""
        renamed = {"spacings" if name == "gaps" else name: value for name, value in fields.items()}
        vars(self).update({"backoffs": np.zeros_like(renamed["spacings"])} | renamed)

    @property
    def gaps(self) -> Floats:
        """The spacings, under the name that earlier releases gave them."""
        return self.spacings

    def __call__(self, states: States) -> Decisions:
        count, routes = len(states.age), len(self.spacings)
        state, waits, masks = new_state(count, routes), np.empty(count), np.empty(count, dtype=np.int64)
        write_visible(states, state)
        spacings, timeouts, backoffs = (tuple(row.tolist()) for row in (self.spacings, self.timeouts, self.backoffs))
        decide_all(Settings(spacings, timeouts, backoffs, ONE_AT_A_TIME), state, waits, masks)
        return Decisions(waits, to_activation(masks, routes))


def spacing_rule(scenario: Scenario) -> SpacingRule:
    settings = remembered(scenario, "spacing settings", lambda: tune_spacing(scenario).tolist())
    spacings, timeouts, backoffs = np.array(settings)
    return scored(scenario, SpacingRule(spacings, timeouts, backoffs, UNSCORED), "spacing")
