import numpy as np
import pytest

from aoi_env import Performance
from baselines import score, solve
from baselines.scoring.estimators import reference_for


@pytest.fixture
def two_slots(scenario_of):
    """Its optimum takes turns between two policies, and in a long run takes 1.0014 times the budget."""
    return scenario_of(
        {"law": "constant", "value": 1}, {"law": "constant", "value": 1.3}, cost=0, max_sampling_rate=1.2
    )


def test_the_optimum_keeps_its_budget_and_a_sender_one_percent_faster_does_not(two_slots):
    assert not score(two_slots, solve(two_slots), 400_000).over_budget

    def in_turn(states):
        first_is_next = (
            states.service_age[:, 0] + 9 * ~states.busy[:, 0] > states.service_age[:, 1] + 9 * ~states.busy[:, 1]
        )
        return np.maximum(1 / 1.212 - states.newest, 0), np.column_stack([first_is_next, ~first_is_next])

    found = score(two_slots, in_turn, 400_000)
    assert found.over_budget and found.sampling_rate == pytest.approx(1.212, rel=1e-3)


@pytest.mark.parametrize(("noise", "is_over"), [(0.001, True), (0.01, False)])
def test_a_rate_is_over_the_budget_only_beyond_its_noise(two_slots, noise, is_over):
    figures = Performance(1.5, 1.5, (0.5, 0.5), sampling_rate=1.215, sampling_rate_ci95=noise)
    assert reference_for(two_slots).is_over_budget(figures) == is_over
