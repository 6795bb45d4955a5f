"""Total cost over total time, with a 95% interval; or the reason why a run cannot give one."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from aoi_env.base.arrays import Floats
from aoi_env.base.progress import ProgressCallback, working_on
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.totals import AREA, DELIVERIES, IMPULSE, PEAKS, SAMPLES, SENT, TIME
from aoi_env.rollout.divergence import Diverges, Watch, rare_area
from aoi_env.rollout.samples import MAX_LAG, DecisionLog, Source

MAX_EVENTS = 10**10
LEAST_EVENTS = 16_000
BATCHES = 32  # The fewest from which an interval is taken.
_WINDOW = 250  # Steps between checks for divergence.
_FORGETTING = 8  # The deliveries after which a copy has forgotten its start.
_SETTLING = 4  # The further windows that estimates get.
_ENOUGH = 2000  # The deliveries that make the mean nearly normal.


@dataclass(frozen=True)
class Performance:
    """What a policy costs in the long run. Times are in the scenario's unit.

    Attributes:
        cost: The cost per unit time. Infinite if the policy diverges; NaN if the run was too short to tell.
        age: The average age, which is the cost without that of the sends.
        route_shares: Each route's fraction of the transmissions.
        ci95: The half-width of the 95% interval on `cost`; 0 for a formula.
        diverged: Why the cost is infinite, or None.
        warning: Why the figures are missing or not to be trusted, or None.
        sampling_rate: The samples per unit time.
        peak_age: The mean age just before a delivery lowers it.
        violation: The share of time with the age above `age_limit`, if one was given; a tuple for several.
        violation_ci95: The half-width of the 95% interval on that share, in the same form.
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

    @classmethod
    def infinite(cls, routes: int, reason: str) -> "Performance":
        """The performance of a policy on this many `routes` that diverges for this `reason`."""
        return cls(math.inf, math.inf, (math.nan,) * routes, math.nan, reason)


class Measurement(NamedTuple):
    performance: Performance
    sample: DecisionLog | None = None  # Counted decisions, if there is a cost. `lane` holds their batch.
    is_heavy: bool = False  # Whether steps too rare for the run to meet matter to the cost.
    rate_ci95: float = 0.0  # The half-width on the sampling rate.


class _TooShort(Exception):
    def __init__(self, reason: str, needed: float) -> None:
        events = float(f"{1.5 * needed:.2g}")
        cure = f"about {events:,.0f} events would do" if events <= MAX_EVENTS else f"it would take {events:.0e} events"
        super().__init__(f"the run was too short to give a cost: {reason}; {cure}")


def ratio_interval(amounts: Floats, times: Floats) -> tuple[float, float]:
    """Total amount over total time, and its 95% half-width by the delta method across independent batches."""
    ratio = amounts.sum() / times.sum()
    spread = np.std(amounts - ratio * times, ddof=1) / times.mean() / math.sqrt(len(times))
    return float(ratio), float(special.stdtrit(len(times) - 1, 0.975) * spread)


def _cost(totals: Floats) -> tuple[float, float]:
    rows = totals.reshape(-1, totals.shape[-1])
    return ratio_interval(rows[:, AREA] + rows[:, IMPULSE], rows[:, TIME])


def _check_pace(watch: Watch, limit: float) -> None:
    steps = watch.steps_per_delivery
    needed = max(steps * (_FORGETTING * watch.source.count + _ENOUGH), watch.events if watch.events > 2 * limit else 0)
    if needed > limit:
        raise _TooShort(f"a delivery takes about {steps:,.0f} steps, and it needs {_ENOUGH:,} of them", needed)


def _warm_up(watch: Watch, events: int, limit: float) -> None:
    """The start, at age 0, is cheaper than the long run. Go on until a typical copy has forgotten it."""
    source = watch.source
    delivered = watch.run(2 * MAX_LAG).totals[:, DELIVERIES]
    for _ in range(_SETTLING * source.is_learning):
        delivered += watch.run(_WINDOW).totals[:, DELIVERIES]
    while np.median(delivered) < 1.5 * _FORGETTING:  # The lagging copies have fewer than the typical one.
        if _FORGETTING * watch.steps_per_delivery * source.count > events / 2 or not delivered.any():
            source.narrow(4 * BATCHES)
        delivered = delivered[: source.count] + watch.run(_WINDOW).totals[:, DELIVERIES]
        _check_pace(watch, limit)


def _count(watch: Watch, events: float, kept: int, report_progress: ProgressCallback) -> tuple[Floats, DecisionLog]:
    """Totals by [period, lane]. Few copies are cut into many periods, each of which serves as a batch."""
    lanes, routes = watch.source.count, len(watch.source.scenario.routes)
    periods = 2 * math.ceil(BATCHES / 2 / lanes)
    windows = max(int(events / lanes / periods / _WINDOW), 1)
    steps = max(math.ceil(events / lanes / periods / windows), _WINDOW)
    chance = kept / (steps * windows * periods * lanes)
    totals, samples = np.zeros((periods, lanes, SENT + routes + len(watch.source.limits))), []
    for index in range(periods * windows):
        window, period = watch.run(steps, chance), index // windows
        totals[period] += window.totals
        if len(window.sample.lane):
            samples.append(window.sample._replace(lane=window.sample.lane + lanes * period * (lanes < BATCHES)))
        report_progress((index + 1) / periods / windows)
    return totals, DecisionLog.join(samples, routes)


def _flaw(source: Source, totals: Floats) -> str | None:
    """Why these totals do not stand for the long run."""
    (early, early_error), (late, late_error) = map(_cost, np.split(totals, 2))
    if totals[..., DELIVERIES].sum() < _ENOUGH / 2:
        return "it saw too few deliveries"
    if abs(late - early) > 2.2 * math.hypot(early_error, late_error) + 1e-9 * late:
        return f"the cost still drifts, from {early:.4g} to {late:.4g}"
    if source.count < BATCHES and totals[..., TIME].sum() < 2 * max(tabulate(source.scenario).periods):
        return "it did not cover the replayed trace"
    return None


def _measure(watch: Watch, events: int, limit: float, kept: int, report_progress: ProgressCallback) -> Measurement:
    source = watch.source
    _warm_up(watch, events, limit)
    counted = max(events, _ENOUGH * watch.steps_per_delivery)
    while True:
        totals, sample = _count(watch, counted, kept, report_progress)
        rare = rare_area(source.scenario, sample, int(counted)) / totals[..., TIME].sum()
        _check_pace(watch, limit)
        flaw = _flaw(source, totals)
        if flaw is None:
            break
        counted *= 2
        if watch.events + counted > limit:
            raise _TooShort(flaw, watch.events + counted)
    batches = totals.sum(axis=0) if source.count >= BATCHES else totals.reshape(-1, totals.shape[-1])
    return _figures(source, batches, sample, rare)


def _figures(source: Source, batches: Floats, sample: DecisionLog, rare: float) -> Measurement:
    (cost, spread), total, above = _cost(batches), batches.sum(axis=0), SENT + len(source.scenario.routes)
    rate, rate_ci95 = ratio_interval(batches[:, SAMPLES], batches[:, TIME])
    shares, intervals = np.reshape([ratio_interval(each, batches[:, TIME]) for each in batches.T[above:]], (-1, 2)).T
    # Where no excursion was seen, the spread is 0, but up to three might have been expected.
    intervals = np.maximum(intervals, 3 / total[DELIVERIES])

    def as_asked(values: Floats) -> Any:
        return None if not len(values) else values.item() if len(values) == 1 else tuple(values.tolist())

    found = Performance(
        cost,
        float(total[AREA] / total[TIME]),
        tuple((total[SENT:above] / total[SENT:above].sum()).tolist()),
        float(spread + rare + 1e-9 * cost),
        sampling_rate=rate,
        peak_age=float(total[PEAKS] / total[DELIVERIES]),
        violation=as_asked(shares),
        violation_ci95=as_asked(intervals),
    )
    return Measurement(found, sample, rare > spread / 2, rate_ci95)


def measure(source: Source, events: int, limit: float, kept: int = 0) -> Measurement:
    """Count about `events` decisions after a warm-up, and more if the policy needs it, up to about `limit` in all.

    About `kept` of the decisions come back in the sample.
    """
    routes, events = len(source.scenario.routes), max(events, LEAST_EVENTS)
    try:
        with working_on(f"Simulating {source.scenario.name}") as report_progress:
            kept = max(kept, 32 * source.count, 4096)
            return _measure(
                Watch(source),
                events,
                max(limit, 4 * events, 4000 * source.count * (1 + source.is_learning)),
                kept,
                report_progress,
            )
    except Diverges as reason:
        return Measurement(Performance.infinite(routes, str(reason)))
    except _TooShort as reason:
        return Measurement(Performance(math.nan, math.nan, (math.nan,) * routes, math.inf, None, str(reason)))
