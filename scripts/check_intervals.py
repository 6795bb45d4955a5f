"""How often the 95% interval of `score` covers the exact cost of a policy, on seeded random scenarios.

The scenarios are those of check_solver.py, with the costs drawn anew over twelve decades.

With --penalties, they take turns: a power of the age over a heavy tail; a deadline that is missed only when a delay is
very long; and one that is missed only after many losses in a row. A run misses such a deadline about 0.1 to 30 times.
Each is measured by `simulate`, and one in four by `score` too.
"""

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from check_solver import random_scenario

from aoi_env import Policy, Scenario, States, load_scenario, simulate
from baselines import NotConverged, rule, score


class Case(NamedTuple):
    name: str
    scenario: Scenario
    policy: Policy
    exact_cost: float
    measure: Callable[..., Any]


def plain_cases(seed: int, events: int) -> Iterator[Case]:
    generator, content = np.random.default_rng([seed, 1]), random_scenario(seed, 1 + (seed % 4 == 3)).to_dict()
    factor = 10 ** generator.uniform(-4, 1)
    scenario = load_scenario(content | {key: content[key] * factor for key in ("sampling_cost", "transmission_cost")})
    # Two routes would spend the time in the solver, so they check the plain interval alone.
    measure = score if len(scenario.routes) == 1 else simulate
    for name in ("timeout", "jsr-cost", "zw"):
        yield Case(name, scenario, rule(scenario, name), rule(scenario, name).performance.cost, measure)


def every_time_unit(states: States) -> Any:
    newest = np.where(states.busy[:, 0], states.service_age[:, 0], states.age)
    return np.maximum(1 - newest, 0), np.ones_like(states.busy)


def penalty_cases(seed: int, events: int) -> Iterator[Case]:
    generator = np.random.default_rng([seed, 3])
    exponent, rarity = generator.uniform(1.3, 3), 10 ** generator.uniform(-1, 1.5) / events
    tails: list[dict[str, Any]] = [
        {"law": "lognormal", "mean": 1, "std": generator.uniform(0.5, 3)},
        {"law": "weibull", "shape": generator.uniform(0.4, 1), "scale": 1},
        {"law": "lomax", "shape": exponent + generator.uniform(0.5, 4), "scale": 2},
    ]
    tail, price = tails[generator.integers(3)], rarity * 10 ** generator.uniform(-1, 1)

    def scenario_of(route: dict[str, Any], price: float, **penalty: Any) -> Scenario:
        return load_scenario({"sampling_cost": price, "transmission_cost": 0, "routes": [route], "penalty": penalty})

    policy: Any
    if seed % 3 == 2:
        # The age is 0.5, a uniform part of a period, and a whole period for each loss in a row.
        loss = generator.uniform(0.05, 0.6)
        losses = round(math.log(rarity, loss))
        lossy = {"law": "constant", "value": 0.5, "loss": loss}
        name, scenario = "losses in a row", scenario_of(lossy, price, kind="deadline", limit=0.5 + losses)
        policy, exact_cost = every_time_unit, price + loss**losses
    else:
        name, scenario = "power", scenario_of(tail, 0.3, kind="power", exponent=exponent)
        if seed % 3 == 1:
            times = np.geomspace(1, 1e4, 2000)
            limit = times[np.argmax(scenario.routes[0].survival(times) < rarity)]
            name, scenario = "long delay", scenario_of(tail, price, kind="deadline", limit=limit)
        policy = rule(scenario, "zw" if seed % 2 else "jsr-cost")
        exact_cost = policy.performance.cost
    for measure in (simulate, score) if seed % 4 == 0 else (simulate,):
        yield Case(f"{name}, {measure.__name__}", scenario, policy, exact_cost, measure)


def verdict(case: Case, events: int, seed: int) -> str:
    """One of "covers", "misses", "too short" or "unsolved"; or for an infinite cost, "infinite"."""
    try:
        with warnings.catch_warnings(action="ignore"):
            measured = case.measure(case.scenario, case.policy, events, seed)
    except NotConverged:
        return "unsolved"
    if math.isnan(measured.cost):
        return "too short"
    if measured.cost == case.exact_cost == math.inf:
        return "infinite"
    if abs(measured.cost - case.exact_cost) <= measured.ci95:
        return "covers"
    print(f"{case.name}: {measured.cost:.9g} ± {measured.ci95:.2g}, exactly {case.exact_cost:.9g}", flush=True)
    return "misses"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--events", type=int, default=100_000)
    parser.add_argument("--penalties", action="store_true")
    options = parser.parse_args()
    cases = penalty_cases if options.penalties else plain_cases
    tally = Counter(
        (case.name, verdict(case, options.events, 3 * seed + index))
        for seed in range(options.first, options.first + options.count)
        for index, case in enumerate(cases(seed, options.events))
    )
    for (name, outcome), count in sorted(tally.items()):
        print(f"{name}: {outcome} {count}")
