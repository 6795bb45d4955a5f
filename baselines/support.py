"""The features that each solver, rule and bound supports. `aoi_env/scenarios/support.py` has the idea."""

from aoi_env.scenarios.scenario import SOLVED_CAPACITY
from aoi_env.scenarios.support import Feature, Support
from baselines.errors import TooLarge

_IN_REPLAY = {Feature.REPLAY, Feature.PARTIAL_REPLAY}
_NO_PROOF = "Where a route has a memory, or the order of some delays alone is known, neither proof holds."

SOLVER = Support(
    "the solver",
    "route prices, preemption cost, budget, penalty, memory, battery",
    {
        Feature.MANY_ROUTES: "Each route adds a dimension to its grid, so it takes at most 3. "
        "`aoi compare` brackets the optimum between a proved lower bound and the best known policy.",
        Feature.LARGE_MEMORY: "With a memory, it takes at most 2 routes of 2 parts. "
        "`aoi compare` measures gaps from the best known policy.",
        Feature.LARGE_BATTERY: f"With a battery, it takes at most 2 routes and a capacity of {SOLVED_CAPACITY}. "
        "`aoi compare` measures gaps from the best known policy.",
        Feature.REAL_NETWORK: "It is for the paper's model, in which acknowledgements are instant and a replaced "
        "packet is gone. `aoi compare` measures gaps from the best known policy. To solve the paper's model, remove "
        "ack and replaced, or use `scenario.idealised()`.",
    },
    sets_aside=_IN_REPLAY,
    error=TooLarge,
)
UNIFORM_GRID = Support(
    "a uniform grid",
    "route prices, preemption cost, budget, penalty",
    dict.fromkeys((Feature.MEMORY, Feature.BATTERY), "Let the solver choose."),
    sets_aside=_IN_REPLAY,
)
LOWER_BOUND = Support(
    "the lower bound",
    "route prices, preemption cost, budget, 4 to 8 routes, replay, real network, battery, large battery",
    dict.fromkeys((Feature.MEMORY, Feature.PARTIAL_REPLAY), _NO_PROOF)
    | {
        Feature.PENALTY: "Its proofs are for the plain age.",
        Feature.LASTING_PACKETS: "Packets that travel on can cost less than the paper's model allows.",
    },
)
SIMPLE_RULES = Support(
    "the rules",
    "route prices, preemption cost, budget, penalty, 4 to 8 routes, memory, large memory, replay, partial replay, "
    "real network, packets that travel on, battery, large battery",
)
# Elsewhere, the costs of these rules are simulated.
TIMEOUT_FORMULA = Support("the formula of timeout", "route prices, preemption cost, budget, 4 to 8 routes")
WAITING_FORMULAS = Support(
    "the formulas of jsr, uowv and zw", "route prices, preemption cost, budget, penalty, 4 to 8 routes"
)
TRUE_VALUES = Support(
    "true values",
    "route prices, preemption cost, budget, penalty, 4 to 8 routes, memory, large memory, battery, large battery",
    dict.fromkeys(_IN_REPLAY, "An observation does not tell the place in the trace. Turn replay off.")
    | {
        Feature.FAMILY: "An observation does not tell the network. Make an env of one of them.",
        Feature.REAL_NETWORK: "An observation tells neither the true age nor what is under way.",
    },
)
