"""Simulate a policy: total cost over total time, with a 95% interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from aoi_env.base.arrays import Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.kernel.dynamics import AGE, Event, new_state
from aoi_env.kernel.sampling import LONGEST_WAIT, tabulate
from aoi_env.kernel.totals import AREA, DELIVERIES, IMPULSE, SENT, TIME, advance_all, restart_all
from aoi_env.policies.policy import Policy, decide
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.observations import States, visible

_WINDOW = 500  # Steps between checks for divergence.
_WARM_UP = 100

Observer = Callable[[States, Floats, Ints], None]


@dataclass(frozen=True)
class Performance:
    """What a policy costs in the long run."""

    cost: float  # Per unit time; infinite if the policy diverges.
    age: float
    route_shares: tuple[float, ...]  # Each route's fraction of the transmissions.
    ci95: float = 0.0  # The half-width on `cost`; 0 for a formula.
    diverged: str | None = None  # Why the cost is infinite.

    @classmethod
    def infinite(cls, routes: int, reason: str) -> "Performance":
        return cls(math.inf, math.inf, (math.nan,) * routes, math.nan, reason)


class Lanes:
    """Independent copies of a scenario, driven by one policy."""

    def __init__(self, scenario: Scenario, policy: Policy, lanes: int, seed: int) -> None:
        self.tables, self._policy, self._routes = tabulate(scenario), policy, len(scenario.routes)
        self.state = new_state(lanes, self._routes)
        # The spawn key keeps these streams apart from those of an env with the same seed.
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._streams = generator.integers(2**64, size=lanes, dtype=np.uint64)
        restart_all(self.tables, self.state, self._streams)

    def run(self, steps: int, observer: Observer | None = None) -> Floats:
        """Each lane's totals over these steps: time, area, impulse cost, deliveries, and sends on each route."""
        totals = np.zeros((len(self.state), SENT + self._routes))
        for _ in range(steps):
            waits, masks = decide(self._policy, visible(self.state))
            if observer:
                observer(visible(self.state), waits, masks)
            advance_all(self.tables, self.state, self._streams, waits, masks, totals)
        return totals

    def step_first(self) -> tuple[float, Event]:
        """Take one step, and tell the first lane's duration and event."""
        totals = self.run(1)[0]
        return float(totals[TIME]), Event.DELIVERY if totals[DELIVERIES] else Event.SEND

    def divergence(self, window: Floats) -> str | None:
        """Why the cost is infinite, judging by the totals of a long run of steps."""
        time, deliveries, scale = window[:, TIME], window[:, DELIVERIES], self.tables.scale
        if (time <= 1e-12 * scale).any():
            return "it stops the clock: it keeps choosing a wait of 0"
        if (time >= LONGEST_WAIT * scale).any():
            return "it waits for ever, for a packet that is lost or was never sent"
        # A replayed outage can be long, but not longer than its trace.
        too_old = self.state[:, AGE] > 100 * scale + 2 * max(self.tables.periods)
        left_behind = deliveries.mean() > 50 and not any(self.tables.periods)
        if not deliveries.any() or ((deliveries == 0) & (too_old | left_behind)).any():
            return "it starves the receiver: its packets are preempted or lost before they arrive"
        return None


def ratio_interval(amounts: Floats, times: Floats) -> tuple[float, float]:
    """Total amount over total time, and its 95% half-width by the delta method across independent lanes."""
    ratio = amounts.sum() / times.sum()
    spread = np.std(amounts - ratio * times, ddof=1) / times.mean() / math.sqrt(len(times))
    return float(ratio), float(special.stdtrit(len(times) - 1, 0.975) * spread)


def simulate(
    scenario: ScenarioLike,
    policy: Policy,
    events: int = 1_000_000,
    seed: int = 0,
    *,
    observer: Observer | None = None,
) -> Performance:
    """Run `policy` for about `events` decisions, and at least 16,000, in independent lanes after a warm-up.

    `observer`, if given, sees the states, waits and route masks of every counted step.
    """
    for field, value, least in (("events", events, 1), ("seed", seed, 0)):
        if not isinstance(value, int | float | np.integer) or not least <= value < math.inf or value % 1:
            raise InputError(f"{field} is {brief(value)}; it must be a whole number from {least} up.")
    scenario = load_scenario(scenario)
    count = int(np.clip(events // (4 * _WINDOW), 32, 1024))
    windows = max(int(events) // count // _WINDOW, 1)
    steps = max(math.ceil(events / count / windows), _WINDOW)
    lanes = Lanes(scenario, policy, count, int(seed))

    # The start, at age 0, is cheaper than the long run. It is left out until a typical lane has forgotten it.
    warm_up = lanes.run(_WARM_UP)
    for _ in range(windows * steps // _WARM_UP):
        if np.median(warm_up[:, DELIVERIES]) >= 8 or not warm_up[:, DELIVERIES].any():
            break
        warm_up += lanes.run(_WARM_UP)

    totals = np.zeros_like(warm_up)
    for _ in range(windows):
        window = lanes.run(steps, observer)
        if reason := lanes.divergence(window):
            return Performance.infinite(len(scenario.routes), reason)
        totals += window
    cost, ci95 = ratio_interval(totals[:, AREA] + totals[:, IMPULSE], totals[:, TIME])
    sent = totals[:, SENT:].sum(axis=0)
    age = float(totals[:, AREA].sum() / totals[:, TIME].sum())
    return Performance(cost, age, tuple((sent / sent.sum()).tolist()), ci95)
