"""What a measurement gets from the copies that it runs, whether they are simulated or a user's own envs."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_env.base.arrays import Array, Floats, Ints
from aoi_env.base.errors import InputError, brief
from aoi_env.scenarios.scenario import Scenario
from aoi_env.spaces.observations import States

# Copies of a periodic policy would all be cut at the same point of its cycle. So they lag by up to this many steps.
MAX_LAG = 60

AgeLimit = float | Sequence[float] | Floats | None


class DecisionLog(NamedTuple):
    """Decisions, each with the state in which it was made."""

    lane: Ints
    age: Floats
    busy: Array
    service_age: Floats
    wait: Floats
    mask: Ints

    @property
    def states(self) -> States:
        return States(self.age, self.busy, self.service_age)

    def rows(self, chosen: Array | slice) -> "DecisionLog":
        return DecisionLog._make(part[chosen] for part in self)

    @classmethod
    def join(cls, samples: Sequence["DecisionLog"], routes: int) -> "DecisionLog":
        whole, wide = np.empty(0, dtype=np.int64), np.empty((0, routes))
        nothing = cls(whole, np.empty(0), wide > 0, wide, np.empty(0), whole)
        return cls(*map(np.concatenate, zip(nothing, *samples, strict=True)))

    def survival(self, scenario: Scenario, times: Floats) -> Floats:
        """[decision, k]: the probability that nothing arrives within `times[decision, k]`, whatever the wait."""
        survival = np.ones(times.shape)
        for law, busy, service_age in zip(scenario.routes, self.busy.T, self.service_age.T, strict=True):
            so_far = service_age[busy, None]
            lasted = np.where(so_far > 0, np.maximum(law.survival(so_far), 1e-300), 1.0)
            survival[busy] *= np.minimum(law.survival(so_far + times[busy]) / lasted, 1.0)
        return survival


def age_limits(given: Any) -> Floats:
    try:
        limits = np.array([] if given is None else given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        limits = np.array([np.nan])
    if limits.ndim != 1 or len(limits) > 1000 or not (np.isfinite(limits) & (limits >= 0)).all():
        raise InputError(f"age_limit is {brief(given)}; it must be a finite age from 0 up, or up to 1000 of them.")
    return limits


class Window(NamedTuple):
    totals: Floats  # [lane, column of `kernel.totals`]
    sample: DecisionLog


class Source(Protocol):
    """Copies of a scenario, each in one unbroken run under some agent."""

    scenario: Scenario
    count: int
    limits: Floats  # The ages above which the time is counted.
    is_learning: bool  # Whether the agent acts on estimates, which take a while to settle.

    def run(self, steps: int, chance: float) -> Window:
        """Take these steps in every copy, and keep each decision with this probability."""

    def narrow(self, count: int) -> None:
        """Go on with no more than this many copies, if that is possible."""
