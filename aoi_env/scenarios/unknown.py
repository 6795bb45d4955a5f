"""The built-in family Unknown: two independent routes, each a shift plus a lognormal, with loss."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np

NAME = "Unknown"
DRAWS = 1024  # The training networks: too many for an agent to learn by heart.
_TESTS = 32  # Draws from the same law as the others, but from another stream. They serve for final scores alone.
_HORIZON = 500.0  # A few hundred time scales, so that both learning a network and using it count.
_COST = 0.02  # Of a sample, and of a transmission.
_RANGES = (0.1, 1.5), (0.1, 2), (0.3, 3)  # A route's shift, its mean and its std / mean are log-uniform in these.
_MOST_LOSS = 0.3  # Half of the routes lose nothing, and the others' loss is uniform up to this.
_DECIMALS = 4  # Rounding hides how `pow` differs between platforms.


def _route(uniforms: Sequence[float], loss: float) -> dict[str, Any]:
    shift, mean, spread = (low * (high / low) ** share for (low, high), share in zip(_RANGES, uniforms, strict=True))
    numbers = {"shift": shift, "mean": mean, "std": mean * spread, "loss": loss}
    return {"law": "lognormal"} | {key: round(value, _DECIMALS) for key, value in numbers.items()}


def _networks(stem: str, routes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each takes the next two routes."""
    costs, pairs = {"sampling_cost": _COST, "transmission_cost": _COST}, zip(routes[::2], routes[1::2], strict=True)
    return [{"name": f"{stem}-{number}", **costs, "routes": list(pair)} for number, pair in enumerate(pairs, 1)]


def draws(count: int, seed: int) -> list[dict[str, Any]]:
    """Python promises that `random()` gives the same numbers in every version."""
    uniform = random.Random(seed).random
    rows = [[uniform() for _ in range(4)] for _ in range(2 * count)]
    return _networks("draw", [_route(row, max(2 * _MOST_LOSS * last - _MOST_LOSS, 0.0)) for *row, last in rows])


def content() -> dict[str, Any]:
    """NumPy promises the same of `RandomState` and `PCG64`, though not of `default_rng`."""
    rows = np.random.RandomState(np.random.PCG64(1)).random_sample((5, 2 * _TESTS)).T.tolist()
    tests = _networks("network", [_route(row, _MOST_LOSS * share if coin < 0.5 else 0.0) for *row, share, coin in rows])
    return {"name": NAME, "horizon": _HORIZON, "scenarios": draws(DRAWS, seed=0), "tests": tests}
