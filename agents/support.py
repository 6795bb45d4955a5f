"""The features that each learner supports. `aoi_env/scenarios/support.py` has the idea."""

from aoi_env.scenarios.support import Feature, Support

_OF_ONE_NETWORK = (
    "route prices, preemption cost, budget, penalty, 4 to 8 routes, memory, large memory, replay, partial replay, "
    "real network, packets that travel on, battery, large battery"
)
_USE_PPO = {Feature.FAMILY: "On a family, `aoi train` takes ppo."}

LEARNERS = {
    "ppo": Support("ppo", f"{_OF_ONE_NETWORK}, family"),
    "sac": Support("sac", _OF_ONE_NETWORK, _USE_PPO),
    "dqn": Support("dqn", _OF_ONE_NETWORK, _USE_PPO),
    "planner": Support(
        "the planner",
        "route prices, preemption cost, budget, penalty, battery",
        dict.fromkeys(Feature, "It needs one network with independent delays that `aoi solve` takes. Use ppo."),
    ),
}
