"""The features that each learner supports. `aoi_env/scenarios/support.py` has the idea."""

from aoi_env.scenarios.support import CORRELATED_DELAYS, INDEPENDENT_DELAYS, Feature, Support

_ONE_NETWORK = INDEPENDENT_DELAYS | CORRELATED_DELAYS
_USE_PPO = {Feature.FAMILY: "On a family, `aoi train` takes ppo."}

LEARNERS = {
    "ppo": Support("ppo", _ONE_NETWORK | {Feature.FAMILY}),
    "sac": Support("sac", _ONE_NETWORK, _USE_PPO),
    "dqn": Support("dqn", _ONE_NETWORK, _USE_PPO),
}
