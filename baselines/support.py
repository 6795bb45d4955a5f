"""The features that each solver, rule and bound supports. `aoi_env/scenarios/support.py` has the idea."""

from aoi_env.scenarios.support import CORRELATED_DELAYS, INDEPENDENT_DELAYS, PRICES, Feature, Support
from baselines.errors import TooLarge

_IN_REPLAY = {Feature.REPLAY, Feature.PARTIAL_REPLAY}
_NO_PROOF = "Where a route has a memory, or the order of some delays alone is known, neither proof holds."

SOLVER = Support(
    "the solver",
    PRICES | {Feature.BUDGET, Feature.MEMORY},
    {
        Feature.MANY_ROUTES: "Each route adds a dimension to its grid, so it takes at most 3. "
        "`aoi compare` brackets the optimum between a proved lower bound and the best known policy.",
        Feature.LARGE_MEMORY: "With a memory, it takes at most 2 routes of 2 parts. "
        "`aoi compare` measures gaps from the best known policy.",
    },
    sets_aside=_IN_REPLAY,
    error=TooLarge,
)
UNIFORM_GRID = Support(
    "a uniform grid", PRICES | {Feature.BUDGET}, {Feature.MEMORY: "Let the solver choose."}, sets_aside=_IN_REPLAY
)
LOWER_BOUND = Support(
    "the lower bound",
    INDEPENDENT_DELAYS | {Feature.REPLAY},
    dict.fromkeys((Feature.MEMORY, Feature.PARTIAL_REPLAY), _NO_PROOF),
)
SIMPLE_RULES = Support("the rules", INDEPENDENT_DELAYS | CORRELATED_DELAYS)
FORMULAS = Support("the rules' formulas", INDEPENDENT_DELAYS)  # Elsewhere, the rules' costs are simulated.
