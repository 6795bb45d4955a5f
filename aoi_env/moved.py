"""The names under which earlier releases pickled our classes, as in a stable-baselines3 zip."""

from aoi_env.base.errors import InputError
from aoi_env.kernel.state import Event
from aoi_env.rollout.calling.adapters import ModelPolicy, Predictor
from aoi_env.rollout.calling.caller import AgentCaller
from aoi_env.rollout.calling.policy import Decisions
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.scenario import Mixture, Scenario
from aoi_env.spaces.actions import ActivationSpace
from aoi_env.spaces.states import States

OLD_NAMES = {
    "aoi_env.actions.ActivationSpace": ActivationSpace,
    "aoi_env.dynamics.Event": Event,
    "aoi_env.errors.InputError": InputError,
    "aoi_env.observations.States": States,
    "aoi_env.policy.Decisions": Decisions,
    "aoi_env.scenario.Mixture": Mixture,
    "aoi_env.scenario.Scenario": Scenario,
    "aoi_env.simulation.Performance": Performance,
    "aoi_env.spaces.observations.States": States,
    "aoi_env.spaces.observations._BeliefStates": States,
    "aoi_env.policies.adapters.ModelPolicy": ModelPolicy,
    "aoi_env.policies.adapters.Predictor": Predictor,
    "aoi_env.policies.measuring.Performance": Performance,
    "aoi_env.policies.policy.Decisions": Decisions,
    "aoi_env.rollout.adapters.ModelPolicy": ModelPolicy,
    "aoi_env.rollout.adapters.Predictor": Predictor,
    "aoi_env.rollout.calling.AgentCaller": AgentCaller,
    "aoi_env.rollout.figures.Performance": Performance,
    "aoi_env.rollout.measuring.Performance": Performance,
    "aoi_env.rollout.policy.Decisions": Decisions,
}
