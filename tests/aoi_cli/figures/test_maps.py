import json
import pickle
import re
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from agents.results import load_decisions
from aoi_cli.figures.maps import policy_figure, regret_figure
from aoi_env import AoIVectorEnv, InputError, States, evaluate, load_scenario, plot_policy, plot_regret, save_result
from baselines.scoring.regret import RegretMap

HARVEST = load_scenario("Harvest")


def saving(states):
    return 1 / (1 + states.charge), np.ones_like(states.busy)


def legend_of(figure):
    return [text.get_text() for axes in figure.axes if axes.get_legend() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize(("charge", "shown", "routes"), [(None, 2, "1+2"), (1, 1, "1"), (4, 4, "1+2"), (0, 0, "none")])
def test_a_policy_map_states_its_charge_and_shows_the_routes_that_there_is_charge_for(charge, shown, routes):
    asked = []
    figure = policy_figure(HARVEST, {"saving": lambda states: asked.extend(states.charge) or saving(states)}, charge)
    assert f"charge of {shown} out of 4" in figure.get_suptitle() and legend_of(figure) == [routes]
    assert set(asked) == {shown}


def test_a_regret_map_adds_up_all_charges():
    states = States(np.ones(2), np.zeros((2, 2), dtype=bool), np.zeros((2, 2)), charge=np.array([1, 3]))
    figure = regret_figure(HARVEST, RegretMap(states, np.array([0.01, 0.02]), []), "it")
    assert figure.axes[0].get_title().endswith("3.00%") and "charge" in figure.get_suptitle()


@pytest.mark.parametrize(("name", "charge", "words"), [("Harvest", 5, "from 0 to 4"), ("S3", 1, "no battery")])
def test_a_charge_that_cannot_be_is_refused(name, charge, words):
    with pytest.raises(InputError, match=words):
        policy_figure(load_scenario(name), {"saving": saving}, charge)


def test_the_charge_is_refused_where_no_map_is_drawn(aoi):
    for words in (["plot", "Harvest", "--kind", "path"], ["regret", "Harvest"]):
        aoi(*words, "--charge", 1, code=2)
        assert "--charge" in aoi.errors


def by_age(observations):
    """Route 1 below the age 1, and both routes above it."""
    return np.column_stack([np.full(len(observations), 15), 2 * (observations[:, 0] > 1)])


def recurrent(observations, state, episode_start):
    return by_age(observations), 0


def test_a_memoryless_agent_is_asked_in_every_state_and_a_recurrent_one_is_shown_by_its_decisions():
    env = AoIVectorEnv(32, "S3")
    asked, watched = (plot_policy(agent, env) for agent in (by_age, recurrent))
    idle, busy = 15, 16  # The panels of the agent's routes.
    ages = (np.arange(90) + 0.5) / 90 * asked.axes[idle].get_xlim()[1]
    colours = np.asarray(asked.axes[idle].images[0].get_array())[0]
    assert ((colours == colours[-1]).all(axis=1) == (ages > 1)).all() and "optimum" in asked.axes[0].get_ylabel()
    (dots,) = watched.axes[busy].collections
    is_old = dots.get_offsets()[:, 0] > 1
    assert len(is_old) > 100 and ((dots.get_facecolors()[:, :3] == colours[-1]).all(axis=1) == is_old).all()


def test_the_regret_map_of_an_agent_adds_up_to_its_gap():
    env = AoIVectorEnv(32, "S3")
    figure, score = plot_regret(recurrent, env, 32_000), evaluate(by_age, env, 32_000)
    parts = [float(re.search(r"([-\d.]+)%", axes.get_title())[1]) for axes in figure.axes[:-1]]
    assert sum(parts) / 100 == pytest.approx(score.gap, abs=score.gap_ci95)


def test_a_saved_score_keeps_its_decisions_for_the_report(aoi):
    env = AoIVectorEnv(32, "S3")
    score = pickle.loads(pickle.dumps(evaluate(recurrent, env, 16_000)))
    assert "decisions" not in json.loads(json.dumps(asdict(score)))
    folder = save_result("runs/mine", score, env, method="mine")
    states, (wait, activation) = load_decisions(folder, env.scenario)
    assert len(wait) > 3000 and (wait == env.wait_buckets[15]).all() and (activation[:, 1] == (states.age > 1)).all()
    aoi("report")
    with_map = Path("report.html").stat().st_size
    (folder / "decisions.json").write_text('{"format_version": 5, "states": {}, "wait": [1], "activation": [[1, 0]]}')
    aoi("report", "--overwrite")
    assert "not drawn" in aoi.errors and "decisions.json" in aoi.errors
    assert Path("report.html").stat().st_size < with_map - 10_000
