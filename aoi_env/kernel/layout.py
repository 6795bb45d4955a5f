"""Where each number stands in an observation: the age, and then blocks that have a column for each route.

The first two blocks are the busy flags and the service ages. The features of any `knowledge` follow them.
"""

from typing import NamedTuple

from aoi_env.kernel.compiling import hot
from aoi_env.kernel.state import BASIC

AGE = BASIC.index("age")  # Its column.
_BLOCKS = BASIC[AGE + 1 :]
BUSY, SERVICE_AGE, FIRST_FEATURE = _BLOCKS.index("busy"), _BLOCKS.index("service_age"), len(_BLOCKS)


def _column(block: int, route: int, routes: int) -> int:
    return AGE + 1 + block * routes + route


column = hot(_column)  # For kernels. All other code takes slices from a `Layout`.


class Layout(NamedTuple):
    routes: int

    def blocks(self, first: int, end: int | None = None) -> slice:
        """The columns from one block up to another, or to the end."""
        return slice(_column(first, 0, self.routes), None if end is None else _column(end, 0, self.routes))

    @property
    def age(self) -> slice:
        return slice(AGE, AGE + 1)

    @property
    def busy(self) -> slice:
        return self.blocks(BUSY, BUSY + 1)

    @property
    def service_age(self) -> slice:
        return self.blocks(SERVICE_AGE, SERVICE_AGE + 1)

    @property
    def features(self) -> slice:
        return self.blocks(FIRST_FEATURE)

    @property
    def state_width(self) -> int:
        return _column(FIRST_FEATURE, 0, self.routes)
