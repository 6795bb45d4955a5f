import numpy as np
import pytest

from aoi_cli.figures.maps import policy_figure, regret_figure
from aoi_env import InputError, States, load_scenario
from baselines.scoring.regret import RegretMap

HARVEST = load_scenario("Harvest")


def saving(states):
    return 1 / (1 + states.charge), np.ones_like(states.busy)


def legend_of(figure):
    return [text.get_text() for axes in figure.axes if axes.get_legend() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize(("charge", "shown", "routes"), [(None, 2, "1+2"), (1, 1, "1"), (4, 4, "1+2"), (0, 0, "none")])
def test_a_policy_map_states_its_charge_and_shows_the_routes_that_there_is_charge_for(charge, shown, routes):
    figure = policy_figure(HARVEST, {"saving": saving}, charge)
    assert f"charge of {shown} out of 4" in figure.get_suptitle() and legend_of(figure) == [routes]
    waits = np.asarray(figure.axes[0].images[0].get_array())
    assert waits == pytest.approx(1 / (1 + shown) if shown else figure.axes[0].get_xlim()[1])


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
