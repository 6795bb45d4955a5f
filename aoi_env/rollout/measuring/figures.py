"""The figures of a policy. Those in `MEANS` follow from that table into scores, tables, JSON, CSV and stored runs."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.totals import Totals
from aoi_env.scenarios.scenario import Scenario


class Mean(NamedTuple):
    """One field of `Totals` over another."""

    amount: str
    per: str
    heading: str  # Of its column in a terminal.


MEANS = {  # By their fields in `Performance`.
    "penalty": Mean("ageing", per="time", heading="penalty"),
    "age": Mean("area", per="time", heading="age"),
    "peak_age": Mean("peaks", per="deliveries", heading="peak"),
    "sampling_rate": Mean("samples", per="time", heading="rate"),
}


def means_of(totals: Totals) -> dict[str, Any]:
    """`MEANS` and the route shares. With totals for each of several networks, they are averaged over those."""
    with np.errstate(invalid="ignore"):  # A policy may never send or deliver before a horizon.
        ratios = {name: getattr(totals, mean.amount) / getattr(totals, mean.per) for name, mean in MEANS.items()}
        shares = np.atleast_2d(totals.transmissions / totals.transmissions.sum(axis=-1, keepdims=True))
    means = {name: float(np.mean(ratio)) for name, ratio in ratios.items()}
    return means | {"route_shares": tuple(shares.mean(axis=0).tolist())}


def per_age_limit(values: Floats) -> Any:
    """Figures in the form that scores give them: None without an age limit, a float for one, and a tuple for more."""
    if len(values) == 0:
        return None
    return values.item() if len(values) == 1 else tuple(values.tolist())


@dataclass(frozen=True)
class Performance:
    """What a policy costs in the long run. Times are in the scenario's unit.

    Attributes:
        cost: The cost per unit time. Infinite if the policy diverges; NaN if the run was too short to tell.
        age: The average age.
        route_shares: Each route's fraction of the transmissions.
        ci95: The half-width of the 95% interval on `cost`; 0 for a formula.
        diverged: Why the cost is infinite, or None.
        warning: Why the figures are missing or not to be trusted, or None.
        sampling_rate: The samples per unit time.
        peak_age: The mean age just before a delivery lowers it.
        violation: The share of time with the age above `age_limit`, if one was given; a tuple for several.
        violation_ci95: The half-width of the 95% interval on that share, in the same form.
        penalty: The mean penalty, which is the cost without that of the sends. Without a penalty, it is `age`.
        sampling_rate_ci95: The half-width of the 95% interval on `sampling_rate`; 0 for a formula.
        penalty_ci95: The same for `penalty`. It is not measured on a family.
    """

    cost: float
    age: float
    route_shares: tuple[float, ...]
    ci95: float = 0.0
    diverged: str | None = None
    warning: str | None = None
    sampling_rate: float = math.nan
    peak_age: float = math.nan
    violation: float | tuple[float, ...] | None = None
    violation_ci95: float | tuple[float, ...] | None = None
    penalty: float = math.nan
    sampling_rate_ci95: float = field(default=0.0, kw_only=True, repr=False)
    penalty_ci95: float = field(default=0.0, kw_only=True, repr=False)

    @staticmethod
    def infinite(routes: int, reason: str) -> "Performance":
        """The performance of a policy on this many `routes` that diverges for this `reason`."""
        return Performance(math.inf, math.inf, (math.nan,) * routes, math.nan, reason, penalty=math.inf)

    @staticmethod
    def unknown(routes: int, reason: str) -> "Performance":
        """The performance of a policy on this many `routes` whose run, for this `reason`, gave no figures."""
        return Performance(math.nan, math.nan, (math.nan,) * routes, math.inf, warning=reason)

    @staticmethod
    def without_deliveries(scenario: Scenario, reason: str) -> "Performance":
        """Of a policy that in the long run only waits. A bounded penalty then stays at its ceiling."""
        ceiling, shares = scenario.ageing.ceiling, (math.nan,) * scenario.route_count
        if math.isinf(ceiling):
            return Performance.infinite(scenario.route_count, reason)
        return Performance(ceiling, math.inf, shares, sampling_rate=0.0, penalty=ceiling)
