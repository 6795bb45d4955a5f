"""A route's delay law from its probes: the Kaplan-Meier estimate, smoothed by a kernel of variable width.

Unsmoothed, the solver would fit its timeouts to chance clusters of delays. Delays that recur are kept as atoms.
"""

from typing import Any

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.traces.recording import Recording

_ROUNDING = 1e-12  # Delays that differ by less than this fraction are one.
_LEAST_ATOM = 0.02  # Of the deliveries. Each atom adds nodes to the solver's grid.
_KERNELS = 256


def estimate_law(delays: list[float], timeouts: list[float]) -> dict[str, Any]:
    """As a route's table. `timeouts` are the service ages at which probes were given up; what outlasts all is lost."""
    from scipy import stats  # It takes half a second to import.

    if not delays:
        return {"law": "constant", "value": 0.0, "loss": 1.0}
    ordered = np.sort(delays)
    values = ordered[np.diff(ordered, prepend=-np.inf) > _ROUNDING * ordered]
    groups = np.searchsorted(values, ordered, side="right") - 1
    survival = stats.ecdf(stats.CensoredData(values[groups], right=timeouts)).sf.evaluate(values)
    weights = -np.diff(survival, prepend=1.0) / (1 - survival[-1])
    is_atom = np.bincount(groups) > max(1, _LEAST_ATOM * len(delays))
    is_atom |= np.count_nonzero(~is_atom) == 1  # One delay alone has no spread.
    atoms = zip(values[is_atom], weights[is_atom].clip(max=1), strict=True)
    parts = [{"law": "constant", "value": value, "weight": weight} for value, weight in atoms]
    if not is_atom.all():
        rest = _smoothed(values[~is_atom], weights[~is_atom])
        parts.append({"law": "trace", "data": rest, "weight": min(weights[~is_atom].sum(), 1)})
    return {"law": "mixture", "parts": parts, "loss": survival[-1]}


def _smoothed(values: Floats, weights: Floats) -> Recording:
    """Spread each quantile evenly, as far as the nearer of two neighbouring quantiles. Floors and gaps then stay sharp.

    A quantile's level is sin²(angle), since the noise of an empirical distribution is the same at all angles. The
    neighbours are n^(-1/3) away in that angle, the usual rate of a bandwidth for a distribution function.
    """
    levels = np.cumsum(weights) - weights / 2
    levels = (levels - levels[0]) / (levels[-1] - levels[0])

    def quantiles(angles: Floats) -> Floats:
        return np.interp(np.sin(angles.clip(0, np.pi / 2)) ** 2, levels, values)

    edges, reach = np.linspace(0, np.pi / 2, _KERNELS + 1), 1 / np.cbrt(len(values))
    angles, masses = (edges[:-1] + edges[1:]) / 2, np.diff(np.sin(edges) ** 2)
    centres = quantiles(angles)
    radii = np.minimum(centres - quantiles(angles - reach), quantiles(angles + reach) - centres)
    radii = np.maximum(radii, _ROUNDING * centres + np.finfo(float).tiny)
    times = np.unique([(centres - radii).clip(min=0), centres + radii])
    arrived = np.maximum.accumulate(((times[:, None] - centres).clip(-radii, radii) / radii) @ masses)
    return Recording(times, kind="cdf", survival=1 - (arrived - arrived[0]) / (arrived[-1] - arrived[0]))
