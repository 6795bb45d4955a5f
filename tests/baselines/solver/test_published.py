"""Results from other work that the solver reproduces. docs/paper.md derives each."""

import math

import pytest
from scipy.optimize import brentq

from baselines import rule, solve

EXPONENTIAL = {"law": "exponential", "mean": 1}
ZERO_OR_TWO = {"law": "mixture", "parts": [{"law": "constant", "value": value, "weight": 0.5} for value in (0, 2)]}


def scenario(route, sampling_cost=1e-6):
    return {"sampling_cost": sampling_cost, "transmission_cost": 0, "routes": [route]}


def test_update_or_wait_on_exponential_delays():
    threshold = brentq(lambda beta: beta**2 - 2 * math.exp(-beta), 0, 2)
    assert 1 + threshold == pytest.approx(1.901201, abs=1e-6)
    assert rule(scenario(EXPONENTIAL), "uowv").performance.age == pytest.approx(1 + threshold, rel=1e-5)


def test_update_or_wait_on_delays_of_0_or_2():
    assert rule(scenario(ZERO_OR_TWO), "uowv").performance.age == pytest.approx(2 * math.sqrt(2) - 1, rel=1e-5)


def test_a_delay_of_1_with_half_of_the_packets_lost():
    assert solve(scenario({"law": "constant", "value": 1, "loss": 0.5})).age == pytest.approx(2.5, rel=1e-4)


def test_exponential_delays_with_a_price_of_1_for_every_send():
    assert solve(scenario(EXPONENTIAL, sampling_cost=1)).cost == pytest.approx(1 + math.sqrt(2), rel=1e-4)
