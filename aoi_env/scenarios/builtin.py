"""The built-in scenarios. S1 to S5 are those of Atasayar, Li and Uysal."""

from math import sqrt
from typing import Any


def _gamma(mean: float, std: float, **rest: float) -> dict[str, Any]:
    return {"law": "gamma", "mean": mean, "std": std, **rest}


def _lognormal(mean: float, std: float, **rest: float) -> dict[str, Any]:
    return {"law": "lognormal", "mean": mean, "std": std, **rest}


def _spells(memory: float, *parts: dict[str, Any]) -> dict[str, Any]:
    return {"law": "mixture", "memory": memory, "parts": parts}


def _scenario(sampling_cost: float, transmission_cost: float, *routes: dict[str, Any]) -> dict[str, Any]:
    return {"sampling_cost": sampling_cost, "transmission_cost": transmission_cost, "routes": routes}


def _deadline(limit: float) -> dict[str, Any]:
    return {"penalty": {"kind": "deadline", "limit": limit}}


def _battery(capacity: int, recharge_rate: float) -> dict[str, Any]:
    return {"battery": {"capacity": capacity, "recharge_rate": recharge_rate}}


_MATCHED = _gamma(2, sqrt(10)), _lognormal(2, sqrt(10))  # Two shapes with one mean and one variance.
_LATE_AND_LOSSY = {"law": "same", "loss": 0.1}  # An acknowledgement takes as long as its packet did.
_FAST_OR_STALLED = [_lognormal(0.1, 0.05, shift=0.2, weight=0.25), _lognormal(4, 4, shift=2, weight=0.75)]
_QUICK_OR_NOT = [_gamma(0.02, 0.02, shift=0.3, weight=0.6), _gamma(0.2, 0.2, shift=0.8, weight=0.4)]
_DRAWS = [
    _gamma(0.02, 0.02, weight=0.13),
    _gamma(0.15, 0.2, shift=0.8, weight=0.48),
    _gamma(0.1, 0.1, shift=4.8, weight=0.39),
]

BUILT_IN = {
    "S1": _scenario(1, 1, _gamma(16, sqrt(4000)), _lognormal(4, sqrt(1000))),
    "S2": _scenario(1, 0.1, *_MATCHED),
    "S3": _scenario(0.1, 0.1, *_MATCHED),
    "S4": _scenario(0.1, 1, *_MATCHED),
    "S5": _scenario(5, 1, _gamma(2, 6), _lognormal(4, sqrt(10))),
    "Twin": _scenario(0.02, 0.02, _gamma(0.2, 0.1, shift=1), _gamma(0.2, 0.1, shift=1)),
    "Lossy": _scenario(0.05, 0.05, _gamma(0.1, 0.05, shift=1, loss=0.1), _lognormal(0.15, 0.1, shift=1.1, loss=0.05)),
    "Satellite": _scenario(0.01, 0.01, {"law": "mixture", "parts": _FAST_OR_STALLED}, _gamma(0.1, 0.05, shift=1)),
    "Triple": _scenario(
        0.02,
        0.02,
        _lognormal(0.15, 0.1, shift=0.8, loss=0.1),
        _gamma(0.15, 0.1, shift=1),
        _gamma(0.1, 0.05, shift=1.2),
    ),
    "Quad": _scenario(
        0.005,
        0.005,
        _lognormal(0.1, 0.05, shift=0.8, loss=0.05),
        _gamma(0.1, 0.05, shift=0.9),
        _gamma(0.08, 0.04, shift=1, loss=0.02),
        _gamma(0.05, 0.03, shift=1.1),
    ),
    "Constellation": _scenario(
        0.002,
        0.001,
        _lognormal(0.06, 0.04, shift=0.8, loss=0.1),
        _gamma(0.05, 0.03, shift=0.85, loss=0.05),
        _gamma(0.05, 0.03, shift=0.9, loss=0.02),
        _lognormal(0.08, 0.06, shift=0.9),
        _gamma(0.04, 0.02, shift=0.95),
        _gamma(0.04, 0.02, shift=1, loss=0.02),
        _gamma(0.03, 0.02, shift=1.05),
        _gamma(0.03, 0.02, shift=1.3),
    ),
    "Fading": _scenario(
        0.05,
        0.1,
        _spells(
            30, _lognormal(0.3, 0.3, shift=0.2, weight=0.5), _lognormal(0.3, 0.3, shift=0.2, loss=0.85, weight=0.5)
        ),
        _gamma(0.1, 0.05, shift=1, transmission_cost=0.5),
    ),
    "Handover": _scenario(
        0.05,
        0.2,
        _spells(30, _lognormal(0.2, 0.15, shift=0.3, weight=0.6), _gamma(0.6, 0.3, shift=1.2, weight=0.4)),
        _spells(30, _gamma(0.2, 0.1, shift=0.5, weight=0.7), _gamma(0.3, 0.2, shift=0.7, loss=0.6, weight=0.3)),
    ),
    "Lottery": _scenario(0.01, 0.01, _gamma(0.05, 0.05, shift=0.45, loss=0.75), {"law": "mixture", "parts": _DRAWS})
    | {"preemption_cost": 0.2},
    "Flash": _scenario(0.005, 0, _lognormal(2, 3, shift=0.1), _gamma(0.01, 0.01, loss=0.9, transmission_cost=0.2)),
    "Deadline": _scenario(0.02, 0.02, *_MATCHED) | _deadline(2),
    "Internet": _scenario(0.1, 0.1, *(route | {"ack": _LATE_AND_LOSSY} for route in _MATCHED))
    | {"replaced": "travels"},
    "Harvest": _scenario(0, 0, *_MATCHED) | _battery(4, 1.5),
    "Metered": _scenario(
        0.002, 0, _lognormal(0.7, 0.4, shift=0.25), _lognormal(1, 1.2, shift=0.1, transmission_cost=0.02)
    )
    | _deadline(2.2),
    "Backup": _scenario(
        0.002,
        0,
        _lognormal(0.4, 0.4, shift=0.65),
        {"law": "mixture", "parts": _QUICK_OR_NOT, "loss": 0.15, "transmission_cost": 0.025},
    )
    | _deadline(2.2),
    "Solar": _scenario(0, 0, *_MATCHED) | _battery(5, 2) | _deadline(2.5),
}

# The default reference_rate of each built-in id: what `aoi solve` prints, and a test holds it to that.
# Only the centered reward reads these figures. An id without an optimum centers on its running rate.
REFERENCE_RATES = {
    "S1": 2.45846,
    "S2": 2.17768,
    "S3": 1.26477,
    "S4": 2.48142,
    "S5": 4.11021,
    "Twin": 1.58026,
    "Lossy": 1.70840,
    "Satellite": 1.21204,
    "Triple": 1.43513,
    "Fading": 1.62413,
    "Handover": 1.44735,
    "Lottery": 1.61496,
    "Flash": 1.71327,
    "Deadline": 0.10607,
    "Harvest": 1.21693,
    "Metered": 0.036947,
    "Backup": 0.033529,
    "Solar": 0.032713,
}
