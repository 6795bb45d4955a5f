import math

import pytest

from baselines import rule
from baselines.scoring.crossings import places_to_try, read_course
from baselines.scoring.preference import Preference, alike_routes, baseline_figures, preference


def bisected(routes_at, steps=10, is_exact=False):
    course = {float(place): Preference(routes_at(place)) for place in range(steps + 1)}
    while places := places_to_try(course, is_exact):
        course |= {place: Preference(routes_at(place)) for place in places}
    return *read_course("policy", course, float), len(course) - steps - 1


def test_a_third_route_within_one_step_gives_two_crossings():
    _, crossings, _ = bisected(lambda x: (1,) if x < 3.2 else (3,) if x < 3.7 else (2,))
    assert [each.value for each in crossings] == pytest.approx([3.2, 3.7], abs=0.003)
    assert [(each.before, each.after) for each in crossings] == [((1,), (3,)), ((3,), (2,))]


@pytest.mark.parametrize(("width", "expected"), [(0.1, [4]), (0.4, []), (2.5, [])])
def test_only_a_brief_tie_is_a_crossing(width, expected):
    _, crossings, _ = bisected(lambda x: (1,) if x < 4 - width else (2,) if x > 4 + width else (1, 2))
    assert [each.value for each in crossings] == pytest.approx(expected, abs=0.003)


def test_the_end_of_a_tie_is_looked_for_only_where_that_is_free():
    def routes_at(x):
        return (1,) if x < 4.3 else (1, 2)

    assert bisected(routes_at)[1:] == ([], 0)
    assert bisected(routes_at, is_exact=True)[0][1].low == pytest.approx(4.3, abs=1e-4)


def test_a_crossing_among_failed_points_has_a_bracket_and_no_value():
    _, (crossing,), _ = bisected(lambda x: (1,) if x < 3.5 else (2,) if x > 4.5 else ())
    assert math.isnan(crossing.value) and (crossing.low, crossing.high) == (3, 5)


def test_routes_are_alike_however_they_are_written(scenario_of):
    plain = {"law": "exponential", "mean": 2}
    others = {"law": "gamma", "mean": 2, "std": 2}, {"law": "weibull", "shape": 1, "scale": 2}
    unlike = plain | {"transmission_cost": 1}, plain | {"loss": 0.001}, plain | {"mean": 2.001}
    assert alike_routes(scenario_of(plain, *unlike, *others)) == [(1, 5, 6)]


def test_routes_that_a_rule_cannot_tell_apart_are_equally_good(scenario_of):
    """Zero wait feels the mean and the variance alone. JSR feels the shape too, but no price."""
    gamma, lognormal = ({"law": law, "mean": 2, "std": 3} for law in ("gamma", "lognormal"))
    shapes, prices = scenario_of(gamma, lognormal), scenario_of(gamma | {"transmission_cost": 1}, gamma)

    def found(scenario, name):
        return preference(scenario, name, baseline_figures(scenario, name))

    assert found(shapes, "zw") == found(prices, "jsr") == ((1, 2), True)
    assert (found(shapes, "jsr"), found(prices, "jsr-cost")) == (((1,), False), ((2,), False))
    assert preference(shapes, "uowv", rule(shapes, "uowv").performance) == ((1, 2), False)
