"""Every pair of a feature and a consumer agrees with a simulation, or is refused by name. JAX has its own test."""

import math
import runpy
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from agents.sb3.model import make_model
from agents.settings import Settings
from agents.training import train
from aoi_env import AoIVectorEnv, InputError, Scenario, load_family, load_scenario, simulate
from aoi_env.laws.parametric import Law
from aoi_env.scenarios.support import Feature
from aoi_env.spaces.actions import to_activation
from baselines import RULES, Grid, lower_bound, rule, solve, true_values
from baselines.support import SIMPLE_RULES, TIMEOUT_FORMULA, WAITING_FORMULAS

ROOT = Path(__file__).parents[1]
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "support_table.py"))
EVENTS, COPIES = 50_000, 256


def assert_agrees(scenario, policy, cost, error, price=0.0):
    """Where the sampling rate is a little off the budget, that counts at the `price`."""
    simulated = simulate(scenario, policy, EVENTS * (3 if scenario.longest_memory else 1), seed=1)
    charged = simulated.cost + price * (simulated.sampling_rate - (scenario.max_sampling_rate or 0))
    assert cost == pytest.approx(charged, abs=2 * (error + simulated.ci95)) and simulated.ci95 < 0.03 * cost
    assert simulated.sampling_rate < 1.02 * (scenario.max_sampling_rate or math.inf)


def check_env(env, step):
    """Every copy keeps sending on all routes, at about the time scale. `step` gives the costs and the durations."""
    actions, every_route = env.task.actions, 2**env.task.routes - 1

    def constant(count):
        return actions.encode(np.full(count, env.time_scale / 2), np.full(count, every_route))

    def policy(states):
        waits, masks = actions.to_decisions(constant(len(states.age)), states)
        return waits, to_activation(masks, env.task.routes)

    cost, time = np.sum([step(constant(COPIES)) for _ in range(500)][100:], axis=(0, 2))
    assert cost / time == pytest.approx(simulate(env.scenario.tests[0], policy, EVENTS).cost, rel=0.03)


def gymnasium_env(scenario):
    env = AoIVectorEnv(COPIES, scenario)
    env.reset(seed=0)
    check_env(env, lambda actions: [*map(env.step(actions)[4].get, ("cost", "duration"))])


def simulator(scenario):
    """The envs are checked against it, so it is checked against an env in turn. It is the first to see the scenario."""
    simulate(scenario, lambda states: (np.ones(len(states.age)), np.ones_like(states.busy)), 1)
    gymnasium_env(scenario)


def knowledge(scenario):
    env = AoIVectorEnv(COPIES, scenario, knowledge="deliveries")
    env.reset(seed=0)
    check_env(env, lambda actions: [*map(env.step(actions)[4].get, ("cost", "duration"))])


def network_of_a_family(scenario):
    gymnasium_env(load_family([scenario]))


def learner(algo, scenario):
    options = {} if algo == "ppo" else {"buffer_size": 1000}
    settings = Settings(algo=algo, envs=COPIES, episode_steps=1000, options=options)
    _, env = make_model(scenario, settings.resolved(scenario))
    env.reset()
    check_env(env.native, lambda actions: [*map(env.step(actions)[3][0]["batch"].get, ("cost", "duration"))])


def planner(scenario):
    with tempfile.TemporaryDirectory() as folder, patch("agents.planner.run.EVENTS", EVENTS):
        result = train(scenario, folder, Settings(algo="planner", checkpoints=1)).result
    assert result.gap < 0.03


def solver(scenario, **keywords):
    best = solve(scenario, **keywords)
    assert best.scenario == (scenario.independent() if scenario.replay else scenario)
    assert_agrees(best.scenario, best, best.cost, best.error, best.price)


def bound(scenario):
    cost = simulate(scenario, rule(scenario, "timeout"), EVENTS).cost
    assert 0.6 * cost < lower_bound(scenario) < 1.01 * cost


def rules(scenario):
    for name in set(RULES) - {"zw"}:  # That one is free to break a budget.
        figures = rule(scenario, name).performance
        assert_agrees(scenario, rule(scenario, name), figures.cost, figures.ci95)


def values(scenario):
    """With gamma 0, the value of the start state is the reward of a first step that surely sends."""
    knowledge = "belief" if scenario.longest_memory else "state"
    env = AoIVectorEnv(COPIES, scenario, actions="exact", reward="cost", knowledge=knowledge)
    action = np.full(COPIES, env.time_scale), np.ones((COPIES, env.task.routes))
    start, rewards = env.reset(seed=0)[0][:1], env.step(action)[1]
    result = true_values(lambda _: action, env, start, gamma=0, rollouts=16, control_variate=False)
    assert result.value == pytest.approx(rewards[:1])


def formula(name, scenario):
    figures = rule(scenario, name).performance
    assert figures.ci95 == 0
    assert_agrees(scenario, rule(scenario, name), figures.cost, 0)


# No user asks for a formula, so none is refused. Where it does not hold, its rule is simulated and has an interval.
FORMULAS = {TIMEOUT_FORMULA.name: "timeout", WAITING_FORMULAS.name: "jsr-cost"}
CHECKS = {
    "the Gymnasium env": gymnasium_env,
    "knowledge beyond the state": knowledge,
    "the simulator": simulator,
    "a network of a family": network_of_a_family,
    "the solver": solver,
    "a uniform grid": partial(solver, grid=Grid(0.1, 12)),
    "the lower bound": bound,
    "the rules": rules,
    "true values": values,
    "the planner": planner,
    **{support: partial(formula, name) for support, name in FORMULAS.items()},
} | {algo: partial(learner, algo) for algo in ("ppo", "sac", "dqn")}
DECLARATIONS = [support for support in SCRIPT["declarations"]() if support.name != "the JAX env"]


@pytest.mark.parametrize("support", DECLARATIONS, ids=lambda support: support.name)
def test_a_consumer_agrees_with_a_simulation_or_refuses_by_name(support, feature, with_feature):
    assert feature in with_feature.features
    if feature in support.features or feature in support.sets_aside:
        CHECKS[support.name](with_feature)
    elif support.name in FORMULAS and feature in SIMPLE_RULES.features:
        assert rule(with_feature, FORMULAS[support.name]).performance.ci95 > 0
    else:
        with pytest.raises(InputError) as refusal:
            CHECKS[support.name](with_feature)
        assert any(words.removeprefix("is ") in str(refusal.value) for words in with_feature.features.values())


@pytest.mark.parametrize("support", DECLARATIONS, ids=lambda support: support.name)
def test_each_consumer_refuses_a_new_feature_even_if_all_others_take_it(support, monkeypatch):
    monkeypatch.setattr(Scenario, "features", {"queue": "has a queue"})
    for other in DECLARATIONS:
        if other is not support:
            monkeypatch.setitem(vars(other), "features", other.features | {"queue"})
    price = 0.123 + DECLARATIONS.index(support)  # So that no result is cached.
    scenario = Scenario(sampling_cost=price, transmission_cost=0, routes=[{"law": "exponential", "mean": 1}])
    if support.name in FORMULAS:
        assert rule(scenario, FORMULAS[support.name]).performance.ci95 > 0
    else:
        with pytest.raises(InputError, match=f"has a queue, which {support.name} cannot"):
            CHECKS[support.name](scenario)


def test_every_key_of_a_scenario_is_part_of_the_plain_model_or_makes_a_feature():
    plain = {"name", "sampling_cost", "routes", "shift", "loss", "weight"}
    with_features = {"transmission_cost", "preemption_cost", "max_sampling_rate", "replay", "penalty"}
    with_features |= {"ack", "replaced", "battery"}
    assert {*Scenario.model_fields, *Law.model_fields} == plain | with_features, "add a row to Scenario.features"
    assert load_scenario("S3").features == {} and Feature.MEMORY in load_scenario("Fading").features


def test_the_manual_has_the_table_that_the_declarations_give():
    assert SCRIPT["table"]() in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
