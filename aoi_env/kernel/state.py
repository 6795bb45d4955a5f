"""The state of the simulated system. A lane is one copy of the system: a record of `state`, and an entry of `streams`.

numba tells record types apart by a counter that differs between processes. A kernel that Python calls with a state
must therefore also take `Tables`, or another tuple with an entry for each route, or two cached versions could clash.
"""

from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from aoi_env.base.arrays import Array

State = Array  # One record for each lane, with the fields of `state_type`.
LaneState = Any  # One of those records, as a kernel sees it.

IDLE = np.inf  # The delay on a route that carries no packet.


class Event(IntEnum):
    """What ended a step, as in `info["event"]`: RESET (0), SEND (1) or DELIVERY (2)."""

    RESET = 0
    SEND = 1
    DELIVERY = 2


# As plain numbers, which kernels and hot paths need.
RESET, SEND, DELIVERY = Event.RESET.value, Event.SEND.value, Event.DELIVERY.value


@cache
def state_type(routes: int, parts: int = 0) -> np.dtype[Any]:
    """`parts` is the most that any route with a memory has; 0 if there is none.

    Checkpoints store the records as rows of floats, so the order of the fields is part of their format.
    """
    scalars = [
        ("age", float),
        ("clock", float),  # The time within the replayed traces.
        ("recent_cost", float),  # These two decay, and their ratio is the running cost rate that centers the reward.
        ("recent_time", float),
        ("episode_step", float),
    ]
    spells = [
        ("part", float, (routes,)),  # The one that is in force now. It is hidden from agents.
        ("belief", float, (routes, parts)),  # Each part's chance: now on an idle route, and at the send on a busy one.
    ]
    packets = [
        ("service_age", float, (routes,)),
        ("delay", float, (routes,)),  # Of the packet on each route. It is drawn at the send, and hidden from agents.
    ]
    # With the spells last, numba would take this record for a subtype of the one without them, and warn.
    return np.dtype((np.record, [*scalars, *(spells if parts else []), *packets]))


def new_state(lanes: int, routes: int, parts: int = 0) -> State:
    """Age 0, with all routes idle."""
    state = np.zeros(lanes, state_type(routes, parts))
    state["delay"] = IDLE
    return state
