"""The costs that are labelled exact, against closed forms and against independent sums and integrals."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

from aoi_env import load_scenario
from baselines import rule

EXPONENTIAL = {"law": "exponential", "mean": 1}


def tuned(name, penalty, *routes, price=0.01):
    content = {"sampling_cost": price, "transmission_cost": 0, "routes": list(routes), "penalty": penalty}
    return rule(load_scenario(content), name)


def deadline(limit):
    return {"kind": "deadline", "limit": limit}


def exactly(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(("limit", "unit"), [(0.01, 1), (4, 1), (4, 1e-6), (4, 1e9), (13.7, 1), (40, 1), (150, 1e3)])
def test_zero_wait_misses_a_deadline_as_an_erlang_age_does(limit, unit):
    found = tuned("zw", deadline(limit * unit), EXPONENTIAL | {"mean": unit}, price=0.01 * unit).performance
    assert found.penalty == exactly((1 + limit) * math.exp(-limit))


@pytest.mark.parametrize("width", [1e-11, 0.3, 20])
def test_a_ramp_is_the_mean_of_the_deadlines_along_it(width):
    ramp = {"kind": "table", "ages": [4, 4 + width], "values": [0, 1]}
    exact, _ = integrate.quad(lambda share: (5 + share * width) * math.exp(-4 - share * width), 0, 1)
    assert tuned("zw", ramp, EXPONENTIAL).performance.penalty == exactly(exact)


@pytest.mark.parametrize(("name", "limit", "price"), [("uowv", 4, 1), ("uowv-cost", 4, 0.1), ("uowv-cost", 25, 1e-7)])
def test_a_wait_on_two_exponential_routes_has_its_closed_form(name, limit, price):
    policy = tuned(name, deadline(limit), *[EXPONENTIAL | {"mean": 2}] * 2, price=price)
    (threshold,) = policy.plan.thresholds
    assert 0 < threshold < limit
    late = math.exp(threshold - limit) + (limit - threshold) * math.exp(-limit)
    assert policy.performance.cost == exactly((late + price) / (threshold + math.exp(-threshold)))


@pytest.mark.parametrize(
    ("route", "law", "limit"),
    [
        ({"law": "gamma", "mean": 1, "std": 2, "shift": 0.5}, stats.gamma(0.25, 0.5, 4), 3),
        ({"law": "gamma", "mean": 1, "std": 0.1}, stats.gamma(100, 0, 0.01), 3.5),
        ({"law": "weibull", "shape": 3, "scale": 1}, stats.weibull_min(3), 5),
        ({"law": "lomax", "shape": 1.5, "scale": 1}, stats.lomax(1.5), 30),
        ({"law": "uniform", "low": 1, "high": 2}, stats.uniform(1, 1), 3.999),
    ],
)
def test_zero_wait_agrees_with_a_convolution(route, law, limit):
    """The age is above the limit at the time t after a send if the packet is under way and the last took limit − t."""
    breaks = [each for end in law.support() for each in (end, limit - end) if 0 < each < limit]
    settings = {"epsabs": 0, "epsrel": 1e-10, "limit": 200}
    early, _ = integrate.quad(lambda t: law.sf(t) * law.sf(limit - t), 0, limit, points=breaks or None, **settings)
    late, _ = integrate.quad(law.sf, limit, np.inf, **settings)
    assert tuned("zw", deadline(limit), route).performance.penalty == exactly((early + late) / law.mean(), 1e-6)


@pytest.mark.parametrize("rare", [0.3, 1e-13])
def test_a_rule_that_switches_routes_agrees_with_a_sum_over_its_atoms(rare):
    laws, limit = [{0.2: 1 - rare, 2.6: rare}, {1.1: 0.9, 0.3: 0.1}], 3.0
    routes = [
        {"law": "mixture", "parts": [{"law": "constant", "value": delay, "weight": w} for delay, w in law.items()]}
        for law in laws
    ]
    policy = tuned("jsr-cost", deadline(limit), *routes)
    ages = [delay for law in laws for delay in law]
    chances, lengths, late = np.zeros((4, 4)), np.zeros(4), np.zeros(4)
    for (now, age), (then, delay) in product(enumerate(ages), repeat=2):
        option = policy.plan.options[np.searchsorted(policy.plan.ends, age)]
        chances[now, then] = chance = laws[option].get(delay, 0)
        peak = max(age, policy.plan.thresholds[option]) + delay
        lengths[now] += chance * (peak - age)
        late[now] += chance * max(peak - limit, 0)
    shares = np.linalg.matrix_power(chances, 1000)[0]
    assert policy.performance.cost == exactly((shares @ late + 0.01) / (shares @ lengths), 1e-9)


def test_a_deadline_that_is_just_met_costs_nothing():
    assert tuned("zw", deadline(2), {"law": "constant", "value": 1}).performance.penalty == 0


@pytest.mark.parametrize("exponent", [0.1, 2.5, 6])
def test_a_power_has_the_moment_of_an_erlang_age(exponent):
    found = tuned("zw", {"kind": "power", "exponent": exponent}, EXPONENTIAL).performance
    assert found.penalty == exactly(math.gamma(2 + exponent))


def test_a_high_power_feels_the_whole_of_a_heavy_tail():
    def penalty(shape):
        lomax = {"law": "lomax", "shape": shape, "scale": 1}
        return tuned("zw", {"kind": "power", "exponent": 6}, lomax).performance.penalty

    moments = [math.factorial(k) / math.prod(7.1 - j for j in range(1, k + 1)) for k in range(8)]
    area = sum(math.comb(7, k) * moments[k] * moments[7 - k] for k in range(7)) / 7
    assert penalty(7.1) == exactly(area / moments[1], 1e-6) and penalty(7) == math.inf


def test_a_lossy_route_beside_a_sound_one_gives_a_mixture_of_two_exponentials():
    def survival(time):
        return math.exp(-time) * (0.3 + 0.7 * math.exp(-time))

    policy = tuned("uowv-cost", deadline(4), EXPONENTIAL, EXPONENTIAL | {"loss": 0.3})
    (threshold,) = policy.plan.thresholds
    early, _ = integrate.quad(lambda t: survival(t) * survival(4 - t), 0, 4 - threshold)
    late, _ = integrate.quad(survival, 4 - threshold, np.inf)
    length = threshold + integrate.quad(survival, threshold, np.inf)[0]
    assert policy.performance.penalty == exactly((early + late) / length)


@pytest.mark.parametrize(("delay", "limit"), [(0.3, 0.3863978), (0.3, 0.55), (7, 7.01), (2e-4, 3.1e-4)])
def test_a_threshold_at_an_age_that_no_delivery_leaves_does_not_move_the_cost(delay, limit):
    routes, price = [{"law": "constant", "value": delay}], 1e-8 * delay
    scenario = {"sampling_cost": price, "transmission_cost": 0, "routes": routes}
    cost = rule(scenario | {"penalty": {"kind": "deadline", "limit": limit}}, "jsr-cost").performance.cost
    assert cost == pytest.approx((2 * delay - limit + price) / delay, rel=1e-7)


def test_a_rule_that_never_preempts_is_the_same_at_any_price_of_preemption():
    scenario = {"sampling_cost": 1, "transmission_cost": 0, "routes": [{"law": "exponential", "mean": 1}]}
    scenario["penalty"] = {"kind": "power", "exponent": 8}
    free, priced = (rule(scenario | {"preemption_cost": price}, "uowv-cost").performance.cost for price in (0, 1e30))
    assert priced == pytest.approx(free, rel=1e-6)
