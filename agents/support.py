"""The features that each learner supports. `aoi_env/scenarios/support.py` has the idea."""

from aoi_env.scenarios.support import ONE_NETWORK, Feature, Support

_USE_PPO = {Feature.FAMILY: "On a family, `aoi train` takes ppo."}

LEARNERS = {
    "ppo": Support("ppo", ONE_NETWORK | {Feature.FAMILY}),
    "sac": Support("sac", ONE_NETWORK, _USE_PPO),
    "dqn": Support("dqn", ONE_NETWORK, _USE_PPO),
}
