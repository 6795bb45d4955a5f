"""The state of the simulated system, described once in `FIELDS`.

A copy of the env is one record of `state`, and one entry of `streams`, which holds its random stream. The record's
type follows from the table, and so do `States`, `get_state`, `set_state` and the observation's columns.

numba tells record types apart by a counter that differs between processes. A kernel that Python calls with a state
must therefore also take `Tables`, or another tuple with an entry for each route, or two cached versions could clash.
"""

from collections.abc import Callable
from enum import Enum, IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.support import Feature

State = Array  # One record for each copy, with the fields of `record_type`.
CopyState = Any  # One of those records, as a kernel sees it.

IDLE = np.inf  # The delay on a route that carries no packet.
# A packet has arrived once its service age reaches this fraction of its delay, so that rounding cannot split a tie.
ARRIVED = 1 - 1e-14
MOST_UNDER_WAY = 128  # On a real network: the packets of one copy that may still lower the true or the known age.


class Event(IntEnum):
    """What ended a step, as in `info["event"]`: RESET (0), SEND (1), DELIVERY (2) or RECHARGE (3).

    On a real network, DELIVERY is the acknowledgement by which the sender learns of one. RECHARGE is a unit of
    charge that a battery has stored.
    """

    RESET = 0
    SEND = 1
    DELIVERY = 2
    RECHARGE = 3


# As plain numbers, which kernels and hot paths need.
RESET, SEND, DELIVERY, RECHARGE = (event.value for event in Event)

# What a field holds. Chances sum to 1 along their last axis. A stock is a whole number from 0 to its start value.
Kind = Enum("Kind", ["TIME", "COST", "COUNT", "FLAG", "CHANCE", "STOCK"])


class Field(NamedTuple):
    axes: tuple[str, ...]  # Its shape in one copy. "part" counts the parts of the route with the most.
    kind: Kind
    start: float | Callable[[Any], Floats] = 0.0  # Or a function of the scenario. `restart` draws the hidden ones.
    is_seen: bool = False  # Whether the sender knows it.
    feature: Feature | None = None  # If there is one, only scenarios with that feature have the field.
    knowledge: str | None = None  # If there is one, observations show the field only at that level of `knowledge`.
    is_stored: bool = True


# Checkpoints store the records as rows of floats, so this order is part of their format. A feature's fields must not
# all come last: numba would take such a record for a subtype of the one without them, and warn.
FIELDS = {
    "age": Field((), Kind.TIME, is_seen=True),
    "clock": Field((), Kind.TIME),  # The time within the replayed traces.
    # These two decay, and their ratio is the running cost rate that centers the reward.
    "recent_cost": Field((), Kind.COST),
    "recent_time": Field((), Kind.TIME),
    "episode_step": Field((), Kind.COUNT),
    "part": Field(("route",), Kind.COUNT, feature=Feature.MEMORY),  # The Markov-modulated route's hidden state.
    "belief": Field(
        ("route", "part"),
        Kind.CHANCE,
        start=lambda scenario: scenario.part_weights,
        is_seen=True,
        feature=Feature.MEMORY,
        knowledge="belief",
    ),
    # `real_network.py` explains these. With them, `age` is the age that the sender knows of.
    "true_age": Field((), Kind.TIME, feature=Feature.REAL_NETWORK),
    "overflows": Field((), Kind.COUNT, feature=Feature.REAL_NETWORK),  # Packets that found `under_way` full.
    "blocked_for": Field(("route",), Kind.TIME, feature=Feature.REAL_NETWORK),  # Until a route's last packet arrives.
    "arrival_count": Field((), Kind.COUNT, feature=Feature.REAL_NETWORK),
    "under_way_count": Field((), Kind.COUNT, feature=Feature.REAL_NETWORK),
    "charge": Field((), Kind.STOCK, lambda scenario: scenario.battery.capacity, is_seen=True, feature=Feature.BATTERY),
    "until_unit": Field((), Kind.TIME, feature=Feature.BATTERY),  # The time until the next unit of charge.
    "busy": Field(("route",), Kind.FLAG, is_seen=True, is_stored=False),  # It is `delay < IDLE`.
    "service_age": Field(("route",), Kind.TIME, is_seen=True),
    "delay": Field(("route",), Kind.TIME, start=IDLE),  # Of the packet on each route. It is drawn at the send.
    # These are long and mostly empty. At the end, they keep the rest of a record within a few cache lines.
    "under_way": Field(("packet", "packet's column"), Kind.TIME, feature=Feature.REAL_NETWORK),
    "arrivals": Field(("packet", "arrival's column"), Kind.TIME, feature=Feature.REAL_NETWORK),
}
# The names of what the sender sees: in every scenario, and only with some feature.
BASIC = tuple(name for name, field in FIELDS.items() if field.is_seen and not field.feature)
OPTIONAL = tuple(name for name, field in FIELDS.items() if field.is_seen and field.feature)


@cache
def record_type(routes: int, parts: int = 0, features: frozenset[Feature] = frozenset()) -> np.dtype[Any]:
    sizes = {"route": routes, "part": parts, "packet": MOST_UNDER_WAY, "packet's column": 4, "arrival's column": 2}
    entries = [
        (name, float, tuple(sizes[axis] for axis in field.axes))
        for name, field in FIELDS.items()
        if field.is_stored and field.feature in {None, *features}
    ]
    return np.dtype((np.record, entries))


def new_state(copies: int, scenario: ScenarioOrFamily) -> State:
    """Each field at its start value."""
    state = np.empty(copies, record_type(*scenario.part_weights.shape, frozenset(scenario.features)))
    for name in state.dtype.names or ():
        start = FIELDS[name].start
        state[name] = start(scenario) if callable(start) else start
    return state
