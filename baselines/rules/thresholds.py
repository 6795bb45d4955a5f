"""The threshold rule, and the spacing rule that it contains.

A route is *due* once all of these hold: it is idle, or its packet is `timeout` old; the newest sample, delivered or
under way, is `spacing` old; and the age is at least `age`. The route that is due first leads a send. Each other route
*joins* that send if the age is at least its `join_age`, and it is idle or its packet is `join_timeout` old. Both
timeouts are longer by `backoff` times the age at the packet's send.

With no ages and no joins this is the spacing rule. With one timeout and one age, and joins at once, it is the timeout
rule.

With a battery, those numbers hold when it is full. With less charge, each time is longer by a share of its *saving*.
That share is the square root of log(capacity / charge) / log(capacity). Like the optimal thresholds, it is steep near a
full battery, which wastes what comes, and near an empty one. It is 1 for the last unit, with which no route joins.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.state import record_type
from aoi_env.rollout.calling.policy import Decisions, StatePolicy
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States, needed_field, write_visible
from baselines.rules.tuning.kernels import by_charge, decide_all
from baselines.rules.tuning.starts import spacing_table

ROW_NAMES = ("spacings", "timeouts", "backoffs", "ages", "join_ages", "join_timeouts")


@dataclass(frozen=True, eq=False)
class ThresholdRule(StatePolicy):
    """Each array has a number for each route, and an infinite one is never reached. They are the rows of its table.

    `kind` is the rule's name, which differs if it was tuned as a special case. `savings` has the shape of the table,
    and is for a battery of this `capacity`; a rule that ignores the charge has None.
    """

    spacings: Floats
    timeouts: Floats
    backoffs: Floats
    ages: Floats
    join_ages: Floats
    join_timeouts: Floats
    performance: Performance
    kind: str = "thresholds"
    savings: Floats | None = None
    capacity: int = 0

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Earlier releases pickled the spacing rule with only its own rows, and at first with `gaps` for spacings."""
        if "ages" not in fields:
            spacings = fields.get("spacings", fields.get("gaps"))
            table = spacing_table(np.asarray(spacings), fields["timeouts"], fields.get("backoffs", 0.0))
            fields = vars(ThresholdRule.of(table, "spacing", fields["performance"]))
        vars(self).update(fields)

    @classmethod
    def of(cls, table: Floats, kind: str, performance: Performance) -> "ThresholdRule":
        return cls(**dict(zip(ROW_NAMES, table, strict=True)), performance=performance, kind=kind)

    @property
    def table(self) -> Floats:
        return np.array([getattr(self, name) for name in ROW_NAMES])

    @cached_property
    def tables(self) -> Floats:
        """[charge, row, route], from the charge 0 up. A rule that ignores the charge has just one."""
        numbers = self.table if self.savings is None else np.hstack([self.table, self.savings])
        return by_charge(numbers, len(self.spacings), self.capacity)

    @property
    def gaps(self) -> Floats:
        """The spacings, under the name that earlier releases gave them."""
        return self.spacings

    def __call__(self, states: States) -> Decisions:
        count, routes = len(states.age), len(self.spacings)
        state, waits, masks = np.zeros(count, record_type(routes)), np.empty(count), np.empty(count, dtype=np.int64)
        write_visible(states, state)
        charges = needed_field(states, "charge", np.array(self.capacity)) if self.capacity else np.zeros(count)
        decide_all(self.tables, charges.astype(np.int64), tuple(range(routes)), state, waits, masks)
        return Decisions(waits, to_activation(masks, routes))
