"""Penalties of the age. With one, a scenario pays p(age) per unit time in the place of the age. p never falls.

These classes are p for NumPy. `kernel/costs.py` and `jax_env/dynamics.py` have a step's area for their back ends.
"""

import math
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from aoi_env.base.arrays import Floats
from aoi_env.laws.parametric import Cost, NonNegative, Number, Positive, Table

MIN_EXPONENT = 0.01  # A lower power is so nearly level that no time scale can be read from it.
MAX_EXPONENT = 8  # The area under a higher power of the longest wait would overflow.
MAX_POINTS = 1000
_SATURATED = 7.0  # At so many times 1 / rate, a saturating penalty is within 0.1% of its ceiling.
_SERIES_BELOW = 1e-2  # For a smaller x, x − (1 − exp(−x)) would lose its digits, so its series is used.


class Segments(NamedTuple):
    """A function that is linear from each start to the next, and from the last one on. The first start is 0."""

    starts: Floats
    values: Floats  # Just after each start.
    slopes: Floats
    areas: Floats  # The integral from 0 to each start.

    @classmethod
    def of(cls, starts: Any, values: Any, slopes: Any) -> "Segments":
        starts, values, slopes = (np.array(column, dtype=float) for column in (starts, values, slopes))
        widths = np.diff(starts)
        return cls(starts, values, slopes, np.cumsum(np.append(0.0, widths * (values[:-1] + slopes[:-1] * widths / 2))))


class Penalty(Table):
    """What all penalties share."""

    def at(self, age: Any) -> Any:
        """p"""
        raise NotImplementedError

    def integral(self, age: Any) -> Any:
        """P, the integral of p from 0."""
        raise NotImplementedError

    def age_at(self, level: float) -> float:
        """The age at which p reaches this level; or, if it never does, at which it has all but stopped rising."""
        raise NotImplementedError

    def corners(self) -> Floats:
        """The ages at which p has a jump or a kink, the sharpest first."""
        return np.empty(0)

    @property
    def ceiling(self) -> float:
        """The limit of p at high ages, and so the cost of never sending."""
        return math.inf if self.growth else 1.0

    @property
    def growth(self) -> float:
        """The power of the age with which p grows in the end."""
        return 0.0

    @property
    def in_words(self) -> str:
        """What the mean of p is."""
        return "mean penalty"


class Power(Penalty):
    """age^exponent"""

    kind: Literal["power"] = "power"
    exponent: Annotated[Number, Field(ge=MIN_EXPONENT, le=MAX_EXPONENT)]

    def at(self, age: Any) -> Any:
        return age**self.exponent

    def integral(self, age: Any) -> Any:
        return age ** (self.exponent + 1) / (self.exponent + 1)

    def age_at(self, level: float) -> float:
        with np.errstate(over="ignore"):
            return float(np.float64(level) ** (1 / self.exponent))

    @property
    def growth(self) -> float:
        return self.exponent

    @property
    def in_words(self) -> str:
        return f"mean of age^{self.exponent:g}"


class Saturating(Penalty):
    """1 − exp(−rate · age)"""

    kind: Literal["saturating"] = "saturating"
    rate: Positive

    def at(self, age: Any) -> Any:
        return -np.expm1(-self.rate * age)

    def integral(self, age: Any) -> Any:
        x = self.rate * age
        series = x**2 / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
        return np.where(x < _SERIES_BELOW, series, x + np.expm1(-x)) / self.rate

    def age_at(self, level: float) -> float:
        return min(-math.log1p(-level) if level < 1 else math.inf, _SATURATED) / self.rate

    @property
    def in_words(self) -> str:
        return f"mean of 1 - exp(-{self.rate:g} age)"


class PiecewiseLinear(Penalty):
    @property
    def segments(self) -> Segments:
        raise NotImplementedError

    def _within(self, age: Any) -> tuple[Any, Segments]:
        """Each age's distance into its segment, and that segment."""
        segments = self.segments
        index = np.maximum(np.searchsorted(segments.starts, age) - 1, 0)
        return age - segments.starts[index], Segments._make(column[index] for column in segments)

    def at(self, age: Any) -> Any:
        offset, segment = self._within(age)
        return segment.values + segment.slopes * offset

    def integral(self, age: Any) -> Any:
        offset, segment = self._within(age)
        return segment.areas + offset * (segment.values + segment.slopes * offset / 2)


class Deadline(PiecewiseLinear):
    """1 above the limit, and 0 up to it."""

    kind: Literal["deadline"] = "deadline"
    limit: Positive

    @property
    def segments(self) -> Segments:
        return Segments.of(starts=[0, self.limit], values=[0, 1], slopes=[0, 0])

    def age_at(self, level: float) -> float:
        return self.limit

    def corners(self) -> Floats:
        return np.array([self.limit])

    @property
    def in_words(self) -> str:
        return f"share of time with the age above {self.limit:g}"


class Tabulated(PiecewiseLinear):
    """Linear between the points, and level outside them."""

    kind: Literal["table"] = "table"
    ages: tuple[NonNegative, ...] = Field(max_length=MAX_POINTS)
    values: tuple[Cost, ...] = Field(max_length=MAX_POINTS)

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if len(self.ages) != len(self.values) or len(self.ages) < 2:
            raise ValueError(
                f"has {len(self.ages)} ages and {len(self.values)} values; give one value for each of two ages or more"
            )
        for number in range(1, len(self.ages)):
            (earlier, age), (before, value) = self.ages[number - 1 : number + 1], self.values[number - 1 : number + 1]
            if age <= earlier:
                raise ValueError(f"has ages[{number + 1}] = {age:g} after {earlier:g}; the ages must rise")
            if value < before:
                raise ValueError(f"falls from {before:g} to {value:g} at values[{number + 1}]; it must never fall")
        if self.values[-1] == self.values[0]:
            raise ValueError("has the same value at every age, so never sending is best; let the values rise")
        return self

    @property
    def segments(self) -> Segments:
        starts = np.union1d(0.0, self.ages)
        values = np.interp(starts, self.ages, self.values)
        return Segments.of(starts, values, np.append(np.diff(values) / np.diff(starts), 0.0))

    def age_at(self, level: float) -> float:
        reached = max(int(np.searchsorted(self.values, min(level, self.ceiling))), self.values.count(self.values[0]))
        return float(np.interp(level, self.values[reached - 1 : reached + 1], self.ages[reached - 1 : reached + 1]))

    def corners(self) -> Floats:
        starts, _, slopes, _ = self.segments
        bends = np.abs(np.diff(slopes))
        return starts[1:][np.argsort(-bends, kind="stable")[: np.count_nonzero(bends)]]

    @property
    def ceiling(self) -> float:
        return self.values[-1]


AnyPenalty = Power | Deadline | Saturating | Tabulated
PLAIN_AGE = Power(exponent=1)
