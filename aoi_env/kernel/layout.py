"""Where each number stands in an observation: the age, and then blocks that have a column for each route.

The first two blocks are the busy flags and the service ages. The features of any `knowledge` follow them.
"""

from aoi_env.kernel.compiling import hot
from aoi_env.kernel.state import BASIC

AGE = BASIC.index("age")  # Its column.
_BLOCKS = BASIC[AGE + 1 :]
BUSY, SERVICE_AGE, FIRST_FEATURE = _BLOCKS.index("busy"), _BLOCKS.index("service_age"), len(_BLOCKS)


def _column(block: int, route: int, routes: int) -> int:
    return AGE + 1 + block * routes + route


column = hot(_column)  # For kernels. All other code takes slices from a `Layout`.


class Layout:
    def __init__(self, routes: int) -> None:
        self.routes, self.state_width = routes, _column(FIRST_FEATURE, 0, routes)
        self.age = slice(AGE, AGE + 1)
        self.busy = self.blocks(BUSY, BUSY + 1)
        self.service_age = self.blocks(SERVICE_AGE, SERVICE_AGE + 1)
        self.features = self.blocks(FIRST_FEATURE)

    def blocks(self, first: int, end: int | None = None) -> slice:
        """The columns from one block up to another, or to the end."""
        return slice(_column(first, 0, self.routes), None if end is None else _column(end, 0, self.routes))
