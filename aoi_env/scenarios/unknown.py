"""The built-in family Unknown: two independent routes, each a shift plus a lognormal, with loss."""

import random
from collections.abc import Sequence
from typing import Any

NAME = "Unknown"
DRAWS = 1024  # The training networks: too many for an agent to learn by heart.
_HORIZON = 500.0  # A few hundred time scales, so that both learning a network and using it count.
_COST = 0.02  # Of a sample, and of a transmission.
# The law of a route. The first three are the ends of log-uniform ranges.
_SHIFTS, _MEANS, _STDS_PER_MEAN = (0.1, 1.5), (0.1, 2), (0.3, 3)
_MOST_LOSS = 0.3  # Half of the routes lose nothing, and the others' loss is uniform up to this.
_DECIMALS = 4
_KEYS = ("shift", "mean", "std", "loss")
# Draws from the same law as the others, but from another stream. They serve for final scores alone.
_TESTS = (
    ((0.3999, 1.2221, 0.7047, 0.1088), (1.3117, 0.2327, 0.1439, 0.2282)),
    ((0.1478, 0.1905, 0.1175, 0.0079), (1.3053, 0.6789, 0.7684, 0.134)),
    ((0.2327, 1.1153, 3.1348, 0.1116), (0.3147, 1.7938, 3.2029, 0.0)),
    ((0.9407, 0.157, 0.2911, 0.0383), (0.3029, 0.424, 0.7307, 0.0668)),
    ((0.443, 1.459, 1.7305, 0.0), (0.1077, 0.3548, 0.8806, 0.1163)),
    ((0.7695, 0.5847, 0.8584, 0.2375), (0.4294, 0.1076, 0.1022, 0.0)),
    ((0.2442, 0.752, 0.2694, 0.0), (0.8458, 1.5695, 1.4499, 0.2197)),
    ((0.2273, 1.1905, 0.583, 0.1805), (0.3415, 1.4193, 0.578, 0.0863)),
    ((0.1438, 0.723, 0.6955, 0.2348), (0.2979, 0.2087, 0.3817, 0.0)),
    ((0.1735, 0.9997, 0.5915, 0.0226), (0.2035, 0.1885, 0.3321, 0.2889)),
    ((0.763, 1.2065, 1.2141, 0.0), (0.2137, 0.1207, 0.051, 0.0)),
    ((0.3721, 1.1857, 3.2815, 0.1588), (1.4238, 0.1637, 0.1238, 0.1835)),
    ((1.3521, 0.3077, 0.1822, 0.0102), (0.7119, 0.2583, 0.5448, 0.056)),
    ((0.433, 0.7933, 0.317, 0.0), (0.2117, 0.1707, 0.2774, 0.0)),
    ((0.1545, 0.3277, 0.1515, 0.0476), (1.3827, 0.1018, 0.0754, 0.0)),
    ((0.4045, 0.2195, 0.1123, 0.0), (0.1369, 0.3532, 0.7351, 0.0)),
    ((0.5411, 0.1373, 0.1012, 0.0), (0.8193, 0.6664, 1.8861, 0.0)),
    ((0.526, 0.3126, 0.3957, 0.0829), (1.199, 0.8783, 1.3013, 0.0402)),
    ((0.1113, 0.7091, 0.7069, 0.0138), (0.4185, 0.3639, 0.2224, 0.0)),
    ((0.3469, 1.344, 1.0025, 0.0), (0.1184, 0.6644, 1.7397, 0.0)),
    ((0.5679, 1.1329, 0.5402, 0.1353), (1.0064, 0.2784, 0.8129, 0.0)),
    ((0.4981, 0.5097, 0.8765, 0.2862), (0.2023, 0.18, 0.1237, 0.239)),
    ((0.9722, 1.977, 2.598, 0.2015), (0.3974, 0.2072, 0.1495, 0.0)),
    ((0.3989, 0.2159, 0.1559, 0.0), (0.7685, 0.1245, 0.1192, 0.0068)),
    ((0.1493, 0.2165, 0.0675, 0.0354), (0.9204, 0.9837, 0.9195, 0.0)),
    ((0.6362, 0.8091, 2.2735, 0.0), (0.8427, 0.147, 0.0851, 0.1799)),
    ((0.168, 0.3087, 0.5186, 0.0), (0.8783, 0.3529, 0.2935, 0.0793)),
    ((0.1679, 0.7331, 0.3561, 0.0865), (0.1247, 0.3919, 0.9447, 0.0)),
    ((1.0135, 0.5795, 0.1807, 0.0), (1.0303, 1.2372, 0.7466, 0.1952)),
    ((1.0737, 0.8814, 2.6382, 0.182), (0.3589, 0.2985, 0.1637, 0.0)),
    ((0.21, 0.3832, 0.812, 0.0), (0.1019, 0.3009, 0.3641, 0.0)),
    ((0.5747, 0.1389, 0.2666, 0.0469), (0.7026, 0.1838, 0.2354, 0.1157)),
)


def _network(name: str, routes: Sequence[Sequence[float]]) -> dict[str, Any]:
    laws = [{"law": "lognormal", **dict(zip(_KEYS, route, strict=True))} for route in routes]
    return {"name": name, "sampling_cost": _COST, "transmission_cost": _COST, "routes": laws}


def draws(count: int, seed: int) -> list[dict[str, Any]]:
    """Python promises that `random()` gives the same numbers in every version; rounding hides those of `pow`."""
    uniform = random.Random(seed).random

    def log_uniform(low: float, high: float) -> float:
        return low * (high / low) ** uniform()

    def route() -> list[float]:
        shift, mean = log_uniform(*_SHIFTS), log_uniform(*_MEANS)
        std = mean * log_uniform(*_STDS_PER_MEAN)
        loss = max(2 * _MOST_LOSS * uniform() - _MOST_LOSS, 0.0)
        return [round(value, _DECIMALS) for value in (shift, mean, std, loss)]

    return [_network(f"draw-{number}", [route(), route()]) for number in range(1, count + 1)]


def content() -> dict[str, Any]:
    tests = [_network(f"network-{number}", routes) for number, routes in enumerate(_TESTS, 1)]
    return {"name": NAME, "horizon": _HORIZON, "scenarios": draws(DRAWS, seed=0), "tests": tests}
