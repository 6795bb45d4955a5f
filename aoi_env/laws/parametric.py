"""Delay laws. A delay is `shift` plus a draw, or infinite with probability `loss`."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, ValidationInfo, model_serializer, model_validator
from scipy import special

from aoi_env.base.arrays import Floats
from aoi_env.base.validation import Record

LONGEST_TIME = 1e15  # Eleven days in nanoseconds. Squares and cubes of it are still far from overflow.


def not_boolean(value: Any) -> Any:
    """Pydantic would take `true` for 1."""
    if isinstance(value, bool):
        raise ValueError(f"is {value}; it must be a number")
    return value


Number = Annotated[float, BeforeValidator(not_boolean)]
Positive = Annotated[Number, Field(gt=0, le=LONGEST_TIME)]
NonNegative = Annotated[Number, Field(ge=0, le=LONGEST_TIME)]
Cost = Annotated[Number, Field(ge=0, le=LONGEST_TIME**2)]
Probability = Annotated[Number, Field(ge=0, le=1)]

# Tail probabilities at which a quantile function is tabulated: 64 to the octave in the tail, then steps of 1/2048.
_TAIL_LEVELS = np.concatenate([2.0 ** (np.arange(-50 * 64, -5 * 64) / 64), np.arange(64, 1025) / 2048])
_SMOOTH_STRIDE = 16  # Quadrature is of a higher order than the table, so it needs only one in so many levels.
_LARGEST_QUANTILE = 1e100  # A heavy tail is cut here, so that its square stays finite.
_LEAST_SPREAD, _MOST_SPREAD = 1e-7, 1e4  # Of std / mean. Beyond these, floats cannot resolve the quantiles.
_UNIFORM_KNOTS = 129  # About as many as a smooth law has outside its tails.


class Pieces(NamedTuple):
    """A law as a mixture of uniform pieces. An atom has low = high; loss is the mass that is missing."""

    mass: Floats
    low: Floats
    high: Floats


class Table(Record):
    """A table of a scenario file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _as_ack(content: Any, info: ValidationInfo) -> "Law | None":
    return None if content is None else Law.read_ack(content, info.context)


class Law(Table):
    """What all laws share. A subclass describes the draw."""

    shift: NonNegative = 0.0
    loss: Probability = 0.0
    weight: Probability | None = None
    transmission_cost: Cost | None = None
    # On a route, the `Law` of the acknowledgement's delay. None for one that is instant and sure.
    ack: Annotated[Any, BeforeValidator(_as_ack)] = None

    # Only `scenarios/scenario.py` knows all kinds of law, so it sets this.
    read_ack: ClassVar[Callable[[Any, Any], "Law"]]

    def survival(self, time: Floats | float) -> Floats:
        """P(delay > time), lost packets included."""
        drawn = np.asarray(time, dtype=float) - self.shift
        with np.errstate(all="ignore"):
            tail = np.where(drawn < 0, 1.0, self._survival(np.maximum(drawn, 0.0)))
        return self.loss + (1 - self.loss) * tail

    def pieces(self) -> Pieces:
        with np.errstate(all="ignore"):
            mass, low, high = self._pieces()
        return Pieces(mass * (1 - self.loss), low + self.shift, high + self.shift)

    def knots(self) -> Floats:
        """Times between which the survival function is smooth and changes little."""
        with np.errstate(all="ignore"):
            return np.unique(self._knots()) + self.shift

    def corners(self) -> Floats:
        """Times at which the survival function has a jump or a kink."""
        return self._corners() + self.shift

    def leaves(self) -> list["Law"]:
        """The laws inside this one that are not mixtures."""
        return [self]

    @property
    def switching_rate(self) -> float:
        """How often the part in force is drawn afresh: 1 / memory. It is 0 for a law without a memory."""
        return 0.0

    def spells(self) -> list[tuple[float, "Law"]]:
        """The laws that can be in force, each with its share of the time. Without a memory, that is this one alone."""
        return [(1.0, self)]

    def _survival(self, time: Floats) -> Floats:
        raise NotImplementedError

    def _pieces(self) -> Pieces:
        raise NotImplementedError

    def _knots(self) -> Floats:
        return np.concatenate(self._pieces()[1:])

    def _corners(self) -> Floats:
        _, low, high = self._pieces()
        return np.array([low.min(), high.max()])


def _between(quantiles: Floats) -> Pieces:
    """The pieces between the quantiles at `_TAIL_LEVELS` from both ends. The outermost take the rest of their tails."""
    half = np.diff(_TAIL_LEVELS)
    half[0] += _TAIL_LEVELS[0]
    return Pieces(np.concatenate([half, half[::-1]]), quantiles[:-1], quantiles[1:])


class _Smooth(Law):
    """A law with a smooth density, given by its quantile function."""

    def _inverse(self, lower: Floats, upper: Floats) -> Floats:
        """The inverse of the cdf at the probabilities `lower`, followed by that of the survival function at `upper`.

        The upper tail has probabilities of its own, since 1 - p would round the smallest away.
        """
        raise NotImplementedError

    def _quantiles(self, levels: Floats) -> Floats:
        times = self._inverse(levels, levels[-2::-1])
        return np.minimum(np.fmax.accumulate(np.fmax(times, 0.0)), _LARGEST_QUANTILE)

    def _pieces(self) -> Pieces:
        return _between(self._quantiles(_TAIL_LEVELS))

    def _knots(self) -> Floats:
        return np.concatenate([self._corners(), self._quantiles(_TAIL_LEVELS[::_SMOOTH_STRIDE])])

    def _corners(self) -> Floats:
        return np.zeros(1)


class _ByMoments(_Smooth):
    mean: Positive
    std: Positive

    @model_validator(mode="after")
    def _spread_is_representable(self) -> Self:
        if not _LEAST_SPREAD <= self.std / self.mean <= _MOST_SPREAD:
            raise ValueError(
                f"has std {self.std:g} and mean {self.mean:g}; std must be from 1e-7 to 1e4 times the mean "
                '(for a delay without spread, use law = "constant")'
            )
        return self


class Gamma(_ByMoments):
    law: Literal["gamma"] = "gamma"

    @property
    def _shape(self) -> float:
        return (self.mean / self.std) ** 2

    def _survival(self, time: Floats) -> Floats:
        return special.gammaincc(self._shape, time / self.mean * self._shape)

    def _inverse(self, lower: Floats, upper: Floats) -> Floats:
        standard = np.append(special.gammaincinv(self._shape, lower), special.gammainccinv(self._shape, upper))
        return standard / self._shape * self.mean


class LogNormal(_ByMoments):
    law: Literal["lognormal"] = "lognormal"

    @property
    def sigma(self) -> float:
        """The standard deviation of the draw's logarithm."""
        return math.sqrt(math.log1p((self.std / self.mean) ** 2))

    def _survival(self, time: Floats) -> Floats:
        return special.ndtr(-np.log(time / self.mean) / self.sigma - self.sigma / 2)

    def _inverse(self, lower: Floats, upper: Floats) -> Floats:
        standard = np.append(special.ndtri(lower), -special.ndtri(upper))
        return self.mean * np.exp(self.sigma * (standard - self.sigma / 2))


def normal_pieces() -> Pieces:
    """The standard normal law, cut at the levels at which a smooth law is."""
    lower = special.ndtri(_TAIL_LEVELS)
    return _between(np.concatenate([lower, -lower[-2::-1]]))


def _hazards(lower: Floats, upper: Floats) -> Floats:
    """The cumulative hazard, -log(survival), at the quantiles that `_inverse` asks for."""
    return -np.append(np.log1p(-lower), np.log(upper))


class Exponential(_Smooth):
    law: Literal["exponential"] = "exponential"
    mean: Positive

    def _survival(self, time: Floats) -> Floats:
        return np.exp(-time / self.mean)

    def _inverse(self, lower: Floats, upper: Floats) -> Floats:
        return self.mean * _hazards(lower, upper)


class Weibull(_Smooth):
    law: Literal["weibull"] = "weibull"
    shape: Positive
    scale: Positive

    def _survival(self, time: Floats) -> Floats:
        return np.exp(-((time / self.scale) ** self.shape))

    def _inverse(self, lower: Floats, upper: Floats) -> Floats:
        return self.scale * _hazards(lower, upper) ** (1 / self.shape)


class Lomax(_Smooth):
    law: Literal["lomax"] = "lomax"
    shape: Positive
    scale: Positive

    def _survival(self, time: Floats) -> Floats:
        return np.exp(-self.shape * np.log1p(time / self.scale))

    def _inverse(self, lower: Floats, upper: Floats) -> Floats:
        return self.scale * np.expm1(_hazards(lower, upper) / self.shape)


class Uniform(Law):
    law: Literal["uniform"] = "uniform"
    low: NonNegative
    high: Positive

    @model_validator(mode="after")
    def _is_an_interval(self) -> Self:
        if self.high <= self.low:
            raise ValueError(f"has high = {self.high:g} and low = {self.low:g}; high must be above low")
        return self

    def _survival(self, time: Floats) -> Floats:
        return np.clip((self.high - time) / (self.high - self.low), 0.0, 1.0)

    def _pieces(self) -> Pieces:
        return Pieces(np.ones(1), np.array([self.low]), np.array([self.high]))

    def _knots(self) -> Floats:
        return np.linspace(self.low, self.high, _UNIFORM_KNOTS)


class Constant(Law):
    law: Literal["constant"] = "constant"
    value: NonNegative

    def _survival(self, time: Floats) -> Floats:
        return (time < self.value).astype(float)

    def _pieces(self) -> Pieces:
        return Pieces(np.ones(1), np.array([self.value]), np.array([self.value]))


class Same(Law):
    """For an `ack` that takes as long as its packet did. As a law, it holds only what comes on top: shift and loss."""

    law: Literal["same"] = "same"

    def _survival(self, time: Floats) -> Floats:
        return np.zeros_like(time)

    def _pieces(self) -> Pieces:
        return Pieces(np.ones(1), np.zeros(1), np.zeros(1))


class ScipyLaw(_Smooth):
    """A continuous `scipy.stats` law: an object, or in a file its `name`, `args` and `kwargs`."""

    law: Literal["scipy"] = "scipy"
    distribution: Any

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        if not isinstance(data, dict) or "name" not in data:
            return data
        from scipy import stats

        rest = dict(data)
        name = str(rest.pop("name"))
        family = getattr(stats, name, None)
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"has name {name!r}; it must name a continuous scipy.stats law")
        try:
            args, kwargs = [float(x) for x in rest.pop("args", ())], dict(rest.pop("kwargs", {}))
            return rest | {"distribution": family(*args, **{key: float(x) for key, x in kwargs.items()})}
        except TypeError as error:
            raise ValueError(f"has args or kwargs that scipy.stats.{name} does not take: {error}") from None

    @model_validator(mode="after")
    def _is_a_delay(self) -> Self:
        law = self.distribution
        if not is_scipy_law(law):
            raise ValueError("has a distribution that is not a continuous scipy.stats law")
        try:
            lowest = law.support()[0]
        except TypeError:
            raise ValueError("has a distribution without its parameters; give them, as in gamma(2)") from None
        if np.ndim(lowest) or not lowest >= 0:
            raise ValueError(f"has a distribution that starts at {lowest}; use valid parameters and delays from 0 up")
        if hasattr(law, "pmf") and law.pmf(law.median()) > 0:  # SciPy's newer laws all have both a pmf and a pdf.
            raise ValueError(
                "has a discrete scipy.stats law, and only continuous ones can be used. Give its values as a mixture "
                'of constants, or a sample of them as {"law": "trace", "samples": [...]}'
            )
        return self

    @model_serializer
    def _by_name(self) -> dict[str, Any]:
        from scipy import stats

        law = self.distribution
        family = getattr(law, "dist", None)
        if family is None or type(getattr(stats, family.name, None)) is not type(family):
            raise ValueError("only a scipy.stats law that has a name, such as gamma(2), can be saved in a file")
        stored = {"args": [float(x) for x in law.args], "kwargs": {key: float(x) for key, x in law.kwds.items()}}
        common = {key: value for key, value in self if key in Law.model_fields and value is not None}
        if self.ack:
            common["ack"] = self.ack.model_dump(mode="json", exclude_none=True)
        return {"law": "scipy", "name": law.dist.name} | stored | common

    def _call(self, classic: str, modern: str, values: Floats) -> Floats:
        """SciPy's frozen distributions and its newer random variables have different names for one method."""
        law = self.distribution
        return np.asarray(getattr(law, classic if hasattr(law, classic) else modern)(values), dtype=float)

    def _survival(self, time: Floats) -> Floats:
        return np.clip(np.nan_to_num(self._call("sf", "ccdf", time)), 0.0, 1.0)

    def _inverse(self, lower: Floats, upper: Floats) -> Floats:
        return np.append(self._call("ppf", "icdf", lower), self._call("isf", "iccdf", upper))

    def _corners(self) -> Floats:
        ends = np.array(self.distribution.support(), dtype=float)
        return ends[np.isfinite(ends)]


def is_scipy_law(value: object) -> bool:
    return hasattr(value, "support") and (hasattr(value, "isf") or hasattr(value, "iccdf"))
