import math

import numpy as np
import pytest
from scipy import stats

from aoi_env import AoIVectorEnv, load_scenario
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.scenarios.timescale import quadrature, time_scale

LAWS = [
    ({"law": "gamma", "mean": 16, "std": math.sqrt(4000)}, stats.gamma(0.064, scale=250)),
    ({"law": "lognormal", "mean": math.exp(0.5), "std": math.sqrt(math.e**2 - math.e)}, stats.lognorm(1)),
    ({"law": "exponential", "mean": 2, "shift": 1}, stats.expon(1, 2)),
    ({"law": "weibull", "shape": 0.7, "scale": 3}, stats.weibull_min(0.7, scale=3)),
    ({"law": "lomax", "shape": 2.05, "scale": 3}, stats.lomax(2.05, scale=3)),
    ({"law": "uniform", "low": 1, "high": 4}, stats.uniform(1, 3)),
    (stats.beta(2, 3, scale=4), stats.beta(2, 3, scale=4)),
    ({"law": "trace", "samples": [5, 6, 7, 8]}, stats.uniform(4.5, 4)),
]


def draws(scenario, count=100_000):
    env = AoIVectorEnv(count, scenario, actions="exact")
    env._streams[:] = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)  # Seeding each is slow.
    env.reset()
    env.step((np.zeros(count), np.ones((count, 1))))
    return env.step((np.full(count, 1e9), np.ones((count, 1))))[4]["duration"]


@pytest.mark.parametrize(("route", "truth"), LAWS)
def test_draws_survival_and_moments_match_scipy(scenario_of, route, truth):
    scenario = scenario_of(route)
    assert stats.kstest(draws(scenario), truth.cdf).pvalue > 1e-3
    times = truth.ppf([0.01, 0.3, 0.9, 0.9999])
    assert scenario.routes[0].survival(times) == pytest.approx(truth.sf(times))
    _, mean, square = FirstDelivery(quadrature(scenario), 1).below(math.inf)
    assert (mean, square) == pytest.approx((truth.mean(), truth.var() + truth.mean() ** 2), rel=1e-7)


def test_a_mixture_draws_its_parts_and_its_loss_by_weight(scenario_of):
    parts = [
        {"law": "constant", "value": 1, "weight": 0.25, "loss": 0.2},
        {"law": "constant", "value": 2, "weight": 0.75},
    ]
    values, counts = np.unique(
        draws(scenario_of({"law": "mixture", "parts": parts, "shift": 1, "loss": 0.1})), return_counts=True
    )
    assert values.tolist() == [2, 3, 1e9]
    assert counts / counts.sum() == pytest.approx([0.18, 0.675, 0.145], abs=0.005)


def test_the_time_scale_is_the_open_loop_policys_cost(scenario_of):
    assert time_scale(scenario_of({"law": "exponential", "mean": 1}, cost=0.5)) == pytest.approx(
        1 + math.sqrt(2), rel=1e-4
    )
    assert time_scale(scenario_of({"law": "constant", "value": 1, "loss": 0.5}, cost=0.1)) == pytest.approx(2.7)


def test_a_scipy_law_survives_saving(scenario_of):
    scenario = scenario_of({"law": stats.invgauss(0.5, scale=2), "loss": 0.1})
    assert load_scenario(scenario.to_dict()).routes[0].survival(1.0) == scenario.routes[0].survival(1.0)


def test_a_discrete_scipy_law_is_told_what_to_use_instead(scenario_of):
    newer = [stats.Binomial(n=3, p=0.5)] if hasattr(stats, "Binomial") else []
    for route in (stats.poisson(3), {"law": stats.geom(0.5), "loss": 0.1}, *newer):
        with pytest.raises(ValueError, match=r"routes\[1\] has a discrete.*mixture of constants"):
            scenario_of(route)
