"""The threshold rule, and the spacing rule that it contains.

A route is *due* once all of these hold: it is idle, or its packet is `timeout` old; the newest sample, delivered or
under way, is `spacing` old; and the age is at least `age`. The route that is due first leads a send. Each other route
*joins* that send if the age is at least its `join_age`, and it is idle or its packet is `join_timeout` old. Both
timeouts are longer by `backoff` times the age at the packet's send.

With no ages and no joins this is the spacing rule. With one timeout and one age, and joins at once, it is the timeout
rule.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.state import record_type
from aoi_env.rollout.figures import Performance
from aoi_env.rollout.policy import Decisions, StatePolicy
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States, write_visible
from baselines.rules.tuning.kernels import decide_all
from baselines.rules.tuning.starts import spacing_table


def _decide(numbers: Floats, states: States) -> Decisions:
    count, routes = len(states.age), numbers.shape[1]
    state, waits, masks = np.zeros(count, record_type(routes)), np.empty(count), np.empty(count, dtype=np.int64)
    write_visible(states, state)
    decide_all(numbers, tuple(range(routes)), state, waits, masks)
    return Decisions(waits, to_activation(masks, routes))


@dataclass(frozen=True, eq=False)
class ThresholdRule(StatePolicy):
    """Each array has a number for each route, and an infinite one is never reached. They are the rows of its table."""

    spacings: Floats
    timeouts: Floats
    backoffs: Floats
    ages: Floats
    join_ages: Floats
    join_timeouts: Floats
    performance: Performance

    @property
    def table(self) -> Floats:
        return np.array([self.spacings, self.timeouts, self.backoffs, self.ages, self.join_ages, self.join_timeouts])

    def __call__(self, states: States) -> Decisions:
        return _decide(self.table, states)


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

    @property
    def table(self) -> Floats:
        return spacing_table(self.spacings, self.timeouts, self.backoffs)

    def __call__(self, states: States) -> Decisions:
        return _decide(self.table, states)
