import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from aoi_env import InputError
from baselines import lower_bound, rule

NODES_PER_PROBE = 4
STEP = 1 / NODES_PER_PROBE


def best_schedule_cost(delays, send_cost):
    """By brute force: the cheapest cycle among all sequences of sends at multiples of STEP, in a repeating trace.

    A state is the latest send's time and route, and the steps from then until the other route is free.
    """
    steps = np.repeat(delays / STEP, NODES_PER_PROBE, axis=1)
    routes, period = steps.shape
    longest = int(steps[np.isfinite(steps)].max())
    states = list(itertools.product(range(period), range(routes), range(longest + 1 if routes > 1 else 1)))
    number = {state: index for index, state in enumerate(states)}
    sources, targets, spacings, costs = [], [], [], []
    for (time, route, other_busy), spacing, chosen in itertools.product(states, range(1, 2 * period), range(routes)):
        earlier, delay = steps[route, time], steps[chosen, (time + spacing) % period]
        own_busy, left_busy = (earlier, other_busy) if chosen == route else (other_busy, earlier)
        if np.isfinite(earlier + delay) and spacing >= own_busy and spacing + delay > earlier:
            sources.append(number[time, route, other_busy])
            targets.append(number[(time + spacing) % period, chosen, int(max(left_busy - spacing, 0))])
            spacings.append(spacing * STEP)
            costs.append(spacing * (delay + spacing / 2) * STEP**2 + send_cost)

    def incidence(rows):
        return sparse.coo_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(states), len(rows)))

    flows = sparse.vstack([incidence(sources) - incidence(targets), sparse.coo_array([spacings])])
    return linprog(costs, A_eq=flows, b_eq=[0] * len(states) + [1]).fun


def replayed(scenario_of, delays, cost, unit=1.0, **rest):
    routes = [
        {"law": "trace", "samples": np.where(np.isfinite(row), unit * row, -1).tolist(), "interval": unit}
        | {"resolution": 0}
        for row in delays
    ]
    return scenario_of(*routes, cost=cost * unit**2, replay=True, **rest)


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_is_just_below_the_best_schedule_of_a_tiny_trace(scenario_of, seed):
    generator = np.random.default_rng(seed)
    delays = STEP * generator.integers(2, 11, (1 + seed % 2, 4))
    if seed % 3 == 0:
        delays[0, 2] = np.inf
    cost, unit = generator.choice([0.001, 0.05, 0.5]), generator.choice([1e-3, 1, 1e3])
    bound = lower_bound(replayed(scenario_of, delays, cost, unit)) / unit
    # The bound rounds in the sender's favour, which can be worth as much as delays that are one step shorter.
    assert 0.95 * best_schedule_cost(delays - STEP, 2 * cost) < bound <= best_schedule_cost(delays, 2 * cost)


@pytest.mark.parametrize("routes", [1, 2])
def test_on_steady_links_the_bound_is_near_the_cost_of_even_staggering(scenario_of, routes):
    exact = 1 + 0.5 / routes + 0.002 * routes
    assert 0.97 * exact < lower_bound(replayed(scenario_of, np.ones((routes, 3)), 0.001)) <= exact


@pytest.mark.parametrize("routes", [3, 8])
def test_on_more_routes_it_stays_below_that_cost(scenario_of, routes):
    assert 1 < lower_bound(replayed(scenario_of, np.ones((routes, 3)), 0.001)) <= 1 + 0.5 / routes + 0.002 * routes


def test_a_budget_raises_the_bound_to_the_cost_of_even_sampling(scenario_of):
    scenario = replayed(scenario_of, np.ones((1, 3)), 0.0, max_sampling_rate=0.25)
    assert 0.97 * 3 < lower_bound(scenario) <= 3


def test_a_drawn_route_beside_a_replayed_one_has_no_bound(scenario_of):
    trace = {"law": "trace", "samples": [1, 2], "interval": 1}
    with pytest.raises(InputError, match="route 2 is drawn at random beside a replayed one"):
        lower_bound(scenario_of(trace, {"law": "constant", "value": 1}, replay=True))


def test_on_a_public_log_the_bound_and_the_rule_match_a_separate_computation(shared_traces, scenario_of):
    route = {"law": "trace", "file": str(shared_traces / "three_carriers.csv.gz"), "column": "verizon_rtt_ms"}
    scenario = scenario_of(route | {"interval": 200, "part": [0.5, 1]}, cost=100, replay=True)
    assert 0.96 * 117.84 < lower_bound(scenario) < 119.24
    assert rule(scenario, "spacing").performance.cost < 1.01 * 129.68
