"""A total over a total time, such as the cost rate, with its 95% interval by the method of batch means.

A run is a table by [period, copy]. Its copies need not be independent, since an agent may toss one coin for all of
them; nor need its periods be, where deliveries are rare. So it is batched both ways, and the wider interval counts.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from aoi_env.base.arrays import Floats

LEAST_BATCHES = 32  # Fewer copies than this are each cut into several batches.
_SIGNIFICANCE = 0.001  # How often independent copies may be taken to move together.
_DRIFT_MARGIN = 2.2  # In 95% half-widths, so that chance is hardly ever taken for a drift.


class Ratio(NamedTuple):
    value: float
    across_copies: float  # The half-width with the copies as batches.
    across_periods: float  # The half-width with the periods as batches.

    @property
    def ci95(self) -> float:
        return max(self.across_copies, self.across_periods)


def student_factor(degrees_of_freedom: float) -> float:
    """From a standard error to the half-width of a 95% interval."""
    return float(special.stdtrit(degrees_of_freedom, 0.975))


def _half_width(residuals: Floats, total_time: float) -> float:
    """Batch means for a ratio estimator, by the delta method. The batches are taken to be independent."""
    batches = residuals.size
    return student_factor(batches - 1) * float(np.std(residuals, ddof=1)) * math.sqrt(batches) / total_time


def ratio_of(amounts: Floats, times: Floats) -> Ratio:
    """The sum of the `amounts` over the sum of the `times`. Both are by [period, copy]."""
    total_time = float(times.sum())
    value = float(amounts.sum()) / total_time
    residuals = amounts - value * times
    periods, copies = residuals.shape
    stretches = np.array_split(residuals, min(math.ceil(LEAST_BATCHES / copies), periods))
    by_copy = np.array([stretch.sum(axis=0) for stretch in stretches])
    return Ratio(value, _half_width(by_copy, total_time), _half_width(residuals.sum(axis=1), total_time))


def copies_move_together(amounts: Floats, times: Floats) -> bool:
    """Whether periods are expensive or cheap in all copies at once, by the F-test of a two-way analysis of variance."""
    periods, copies = times.shape
    if copies == 1:
        return False
    residuals = amounts - amounts.sum() / times.sum() * times
    period_means = residuals.mean(axis=1, keepdims=True)
    rest = residuals - period_means - residuals.mean(axis=0)
    period_degrees, rest_degrees = periods - 1, (periods - 1) * (copies - 1)
    shared, own = copies * (period_means**2).sum() / period_degrees, (rest**2).sum() / rest_degrees
    rounding = (1e-9 * amounts.mean()) ** 2
    return bool(shared > special.fdtri(period_degrees, rest_degrees, 1 - _SIGNIFICANCE) * own + rounding)


def drift(amounts: Floats, times: Floats) -> tuple[float, float] | None:
    """The ratios of the first and the second half of the periods, if they differ beyond chance."""
    half = len(times) // 2
    if not (times[:half].any() and times[-half:].any()):
        return None
    early, late = (ratio_of(amounts[part], times[part]) for part in (slice(half), slice(-half, None)))
    # A drift would widen the usual interval across periods. It hardly shows in the steps from one period to the next.
    residuals = (amounts - amounts.sum() / times.sum() * times).sum(axis=1)
    period_variance = np.mean(np.diff(residuals) ** 2) / 2
    across_periods = student_factor(half) * math.sqrt(2 * period_variance / half) / times.sum(axis=1).mean()
    noise = max(math.hypot(early.across_copies, late.across_copies), across_periods)
    if abs(late.value - early.value) > _DRIFT_MARGIN * noise + 1e-9 * late.value:
        return early.value, late.value
    return None
