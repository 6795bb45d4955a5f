import numpy as np
import pytest
import torch

from agents.sb3.export import export
from agents.sb3.model import make_model
from agents.settings import Settings
from aoi_env import load_scenario


def scrambled_model(name, **overrides):
    """A model whose choices depend on all of its inputs, its env, and observations from the middle of an episode."""
    scenario = load_scenario(name)
    settings = Settings(envs=256, **overrides).resolved(scenario)
    model, env = make_model(scenario, settings)
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.3)
    observations = env.reset()
    for _ in range(12):
        observations = env.step(model.predict(observations)[0])[0]
    return model, env, observations, settings


@pytest.mark.parametrize("lead_only", [False, True])
@pytest.mark.parametrize("knowledge", ["state", "estimates"])
@pytest.mark.parametrize("name", ["Triple", "Quad"])
def test_forward_agrees_with_evaluate_actions_and_predict_values(name, knowledge, lead_only):
    model, env, observations, _ = scrambled_model(name, knowledge=knowledge)
    policy, observations = model.policy, torch.as_tensor(observations)
    policy.lead_only = lead_only
    actions, values, log_prob = policy(observations)
    evaluated_values, evaluated_log_prob, entropy = policy.evaluate_actions(observations, actions.float())
    torch.testing.assert_close(evaluated_log_prob, log_prob)
    torch.testing.assert_close(evaluated_values, values)
    torch.testing.assert_close(policy.predict_values(observations), values)  # What a rollout's end bootstraps from.
    masks = env.native.task.actions.decode(actions.numpy(), env.num_envs)[1]
    assert (max(int(mask).bit_count() for mask in masks) == 1) == lead_only and (entropy > 0).all()


@pytest.mark.parametrize("name", ["Triple", "Quad"])
def test_actions_are_drawn_as_often_as_their_log_probabilities_say(name):
    model, _, observations, _ = scrambled_model(name, wait_buckets=3)
    draws = 20_000
    with torch.no_grad():
        actions, _, log_prob = model.policy(torch.as_tensor(observations[:1]).expand(draws, -1))
    _, first, counts = np.unique(actions.numpy(), axis=0, return_index=True, return_counts=True)
    assert len(counts) > 5 and counts / draws == pytest.approx(log_prob[first].exp().numpy(), abs=0.012)


@pytest.mark.parametrize(("name", "actions"), [("Triple", "spacing"), ("Quad", "spacing"), ("Triple", "flat")])
def test_with_knowledge_torch_and_numpy_take_the_routes_in_the_same_order(name, actions):
    model, env, observations, settings = scrambled_model(name, knowledge="estimates", actions=actions)
    task = env.native.task
    states, features, _ = task.observations.decode(observations)
    wait, masks = task.actions.to_decisions(model.predict(observations, deterministic=True)[0], states)
    unguarded = export(model, task.scenario, settings, "").with_header(backoff_period=0.0, least_wait=0.0)
    ours = unguarded.with_features(states, features)
    assert ours.wait == pytest.approx(wait, abs=1e-5) and len(set(masks)) > 2
    assert (ours.activation @ (1 << np.arange(task.routes)) == masks).all()
