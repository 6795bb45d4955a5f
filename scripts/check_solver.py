"""Check the solver on seeded random scenarios.

For each: the returned policy's simulated cost agrees with ρ*, no baseline beats it, the lower bound is below it,
reordering the routes changes nothing, and dropping a route never lowers it. With --finer, the error estimate must
also cover the distance to the cost on a grid with half the step.

With --extremes, the scenarios have atoms, buckets that end on those atoms, and prices up to the stated limits. There
the solver may refuse, but it must not be wrong.

With --penalties, each scenario gets a random penalty, and some a budget or a price for preempting.

With --closed-forms, each scenario has a penalty, prices from 1e-9 to 1e12, and a route whose optimum is known exactly.
The solver must be right within its error, or refuse.

With --battery, each scenario has one, from scarce to plentiful, and every other one has a penalty. The error must be at
most 0.5%, and the optimum no better than without the battery. --finer goes with it.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from aoi_env import Performance, Scenario, load_scenario, simulate
from aoi_env.base.arrays import Floats
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.penalty import MAX_EXPONENT
from aoi_env.scenarios.timescale import time_scale
from baselines import RULES, NotConverged, Solution, TooLarge, bucket_optimum, lower_bound, rule, solve
from baselines.errors import NeverSend
from baselines.solver.refinement import refinements


def random_law(generator: np.random.Generator, unit: float, may_mix: bool = True) -> dict[str, Any]:
    def spread(low: float, high: float) -> float:
        return float(np.exp(generator.uniform(np.log(low), np.log(high))))

    size = unit * spread(0.3, 3)
    laws: list[dict[str, Any]] = [
        {"law": "gamma", "mean": size, "std": size * spread(0.02, 4)},
        {"law": "lognormal", "mean": size, "std": size * spread(0.02, 8)},
        {"law": "exponential", "mean": size},
        {"law": "weibull", "shape": spread(0.3, 8), "scale": size},
        {"law": "lomax", "shape": spread(0.6, 4), "scale": size},
        {"law": "uniform", "low": size * generator.random(), "high": size},
        {"law": "constant", "value": size},
        {"law": "trace", "samples": np.rint(generator.gamma(4, 5, 200)).tolist(), "scale": size / 20},
    ]
    law = laws[generator.integers(len(laws))]
    if may_mix and generator.random() < 0.25:
        weight = generator.uniform(0.05, 0.95)
        parts = [law | {"weight": weight}, random_law(generator, 3 * unit, False) | {"weight": 1 - weight}]
        law = {"law": "mixture", "parts": parts}
    if generator.random() < 0.4:
        law["shift"] = unit * spread(0.1, 10)
    if generator.random() < 0.4:
        law["loss"] = spread(0.01, 0.9)
    return law


def random_scenario(seed: int, routes: int) -> Scenario:
    generator = np.random.default_rng(seed)
    unit = float(generator.choice([1e-3, 1.0, 1e3]))
    sampling, transmission = unit**2 * 10 ** (generator.uniform(-4, 3) + generator.uniform(-1, 0, 2))
    laws = [random_law(generator, unit) for _ in range(routes)]
    return load_scenario(
        {"name": f"seed {seed}", "sampling_cost": sampling, "transmission_cost": transmission, "routes": laws}
    )


def penalised_scenario(seed: int, routes: int) -> Scenario:
    """The kinds take turns. A deadline lies anywhere from where it is mostly missed to where it hardly ever is."""
    generator, plain = np.random.default_rng([seed, 2]), random_scenario(seed, routes)
    scale = time_scale(plain)
    age = scale * 2 ** generator.uniform(-0.5, 2)
    kinds: list[dict[str, Any]] = [
        {"kind": "deadline", "limit": age},
        {"kind": "power", "exponent": 2 ** generator.uniform(-1.5, 1.7)},
        {"kind": "saturating", "rate": 1 / age},
        {"kind": "table", "ages": age * np.sort(generator.uniform(0, 2, 4)), "values": np.sort(generator.random(4))},
    ]
    penalty = kinds[seed % len(kinds)]
    content: dict[str, Any] = plain.to_dict() | {
        "penalty": {key: np.array(value).tolist() for key, value in penalty.items()}
    }
    ageing = load_scenario(content).ageing
    slope = float(ageing.at(2 * age) - ageing.at(0.0)) / (2 * age) * 10 ** generator.uniform(-1, 0)
    content |= {key: content[key] * slope for key in ("sampling_cost", "transmission_cost")}
    extras = [{}, {}, {"preemption_cost": slope * scale**2}, {"max_sampling_rate": generator.uniform(0.2, 3) / scale}]
    return load_scenario(content | extras[generator.integers(len(extras))])


def check_penalised(seed: int, routes: int, events: int = 500_000) -> list[str]:
    """The properties that fail. Where never sending is said to be best, no rule may beat it."""
    scenario = penalised_scenario(seed, routes)
    rules = [rule(scenario, name).performance for name in RULES if name != "zw"]  # That one ignores a budget.
    least = np.nanmin([figures.cost + 2 * figures.ci95 for figures in rules])
    try:
        best = solve(scenario)
    except (NeverSend, NotConverged, TooLarge) as refusal:
        print(f"{scenario.name}: REFUSED: {refusal}", flush=True)
        return ["never sending"] if isinstance(refusal, NeverSend) and least < 0.995 * scenario.ageing.ceiling else []
    simulated = simulate(scenario, best, events, seed)
    charged = simulated.cost + best.price * (simulated.sampling_rate - best.sampling_rate)
    holds = {
        "simulation": abs(charged - best.cost)
        <= best.error + 2 * simulated.ci95 + 0.003 * best.price * best.sampling_rate,
        "baselines": best.cost - best.error <= least + 0.003 * best.price * best.sampling_rate,
        "age": abs(simulated.age / best.age - 1) < 0.03,
    }
    rule_gap = least / max(best.cost, best.error) - 1
    features = ", ".join(feature.value for feature in scenario.features)
    remark = f" ({type(scenario.penalty).__name__}; {features}; best rule {rule_gap:+.1%})"
    return _report(best, simulated, holds, remark)


def battery_scenario(seed: int, routes: int) -> Scenario:
    """The recharge rate is from a tenth to ten units in each time scale. Half of the scenarios have no prices."""
    generator = np.random.default_rng([seed, 4])
    plain = penalised_scenario(seed // 2, routes) if seed % 2 else random_scenario(seed, routes)
    rate = 10 ** generator.uniform(-1, 1) / time_scale(plain)
    changes: dict[str, Any] = {"battery": {"capacity": int(generator.integers(1, 11)), "recharge_rate": rate}}
    if generator.random() < 0.5:
        changes |= {"sampling_cost": 0, "transmission_cost": 0}
    return load_scenario(plain.to_dict() | changes | {"name": f"seed {seed}", "max_sampling_rate": None})


def check_battery(seed: int, routes: int, finer: bool = False, events: int = 200_000) -> list[str]:
    """The properties that fail. A refusal is no failure, and is printed."""
    scenario = battery_scenario(seed, routes)
    try:
        best = solve(scenario)
    except (NeverSend, NotConverged, TooLarge) as refusal:
        print(f"{scenario.name}: REFUSED: {refusal}", flush=True)
        return []
    simulated = simulate(scenario, best, events, seed)
    holds = {
        "simulation": abs(simulated.cost - best.cost) <= best.error + 2 * simulated.ci95 < np.inf,
        "sampling rate": abs(simulated.sampling_rate / best.sampling_rate - 1) < 0.03,
        "small error": best.error <= 0.005 * best.cost,
    }
    if scenario.least_impulse:
        unlimited = solve(scenario.model_copy(update={"battery": None}))
        holds["no battery"] = unlimited.cost - unlimited.error <= best.cost + best.error
    remark = f" ({type(scenario.ageing).__name__}; {scenario.battery})"
    return _report(best, simulated, holds, remark + (_check_finer(best, holds) if finer else ""))


def extreme_scenario(seed: int, routes: int) -> tuple[Scenario, list[float] | None]:
    """In turn: slots with their buckets; atoms with any waits; a dear preemption; and prices far from the delays."""
    generator, plain, kind = np.random.default_rng([seed, 1]), random_scenario(seed, routes).to_dict(), seed % 4
    if kind == 2:
        return load_scenario(plain | {"preemption_cost": 10 ** generator.uniform(2, 30)}), None
    if kind == 3:
        return load_scenario(plain | {"sampling_cost": 10 ** generator.uniform(-30, 30), "transmission_cost": 0}), None
    slot = float(generator.choice([1e-3, 0.1, 1.0, 1e3]))

    def slotted_law() -> dict[str, Any]:
        slots = generator.choice(np.arange(1, 7), generator.integers(1, 4), replace=False)
        weights = generator.dirichlet(np.ones(len(slots)))
        parts = [{"law": "constant", "value": n * slot, "weight": w} for n, w in zip(slots, weights, strict=True)]
        return {"law": "mixture", "parts": parts, "loss": generator.choice([0, generator.uniform(0, 0.6)])}

    prices = slot**2 * 10 ** generator.uniform(-2, 1, 3) * [1, 1, generator.integers(2)]
    keys = dict(zip(("sampling_cost", "transmission_cost", "preemption_cost"), prices, strict=True))
    scenario = load_scenario(plain | keys | {"routes": [slotted_law() for _ in range(routes)]})
    return scenario, [slot * n for n in range(12)] if kind == 0 else None


def check_extreme(seed: int, routes: int, events: int = 500_000) -> list[str]:
    """The properties that fail. A refusal is no failure, and is printed."""
    scenario, buckets = extreme_scenario(seed, routes)
    try:
        best = solve(scenario) if buckets is None else bucket_optimum(scenario, buckets)
    except (NotConverged, TooLarge) as refusal:
        print(f"{scenario.name}: REFUSED: {refusal}", flush=True)
        return []
    measured = run_policy(scenario, best, events, seed, patient=False).performance
    # In slots, a timeout rule is a policy on the buckets only if its threshold is a whole number of them.
    free = rule(scenario, "timeout").performance.cost if buckets is None else np.inf
    holds = {
        "simulation": bool(measured.warning) or abs(measured.cost - best.cost) <= best.error + 2 * measured.ci95,
        "baselines": best.on_grid.cost_rate - best.error <= free * (1 + 1e-9),
        "age": 0 <= best.age <= best.cost,
        "buckets only restrict": buckets is None or best.cost + best.error >= solve(scenario).cost * (1 - 1e-3),
    }
    return _report(best, measured, holds)


def least_over_thresholds(cost_at: Callable[[float], float], low: float, high: float) -> float:
    """The minimum of a function that falls and then rises. Each round zooms in on the best of a few points."""
    for _ in range(40):
        points = np.geomspace(low, high, 9)
        costs = [cost_at(point) for point in points]
        best = int(np.argmin(costs))
        low, high = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
    return min(costs)


def slotted_optimum(scenario: Scenario) -> float:
    """The exact optimum of the first route alone, whose delay is one of a few constants.

    The route must either have one delay, or lose nothing and be too expensive to preempt. The optimum then sends once
    the age has reached a threshold, and resends as soon as a packet is overdue. The renewal-reward theorem gives its
    cost: that of a cycle from one delivery to the next, over the cycle's length.
    """
    route, area = scenario.routes[0], scenario.ageing.integral
    chances, delays, _ = route.pieces()
    chances = chances / chances.sum()
    transits, transit_chances = delays, chances  # The time from the first send of a cycle to its delivery.
    if route.loss:
        sends = np.arange(1, 2000)
        transits, transit_chances = sends * delays[0], (1 - route.loss) * route.loss ** (sends - 1)
    prices = (scenario.impulse_cost(1) + route.loss * scenario.preemption_cost) / (1 - route.loss)

    def cost_at(threshold: float) -> float:
        send_ages: Floats = np.maximum(delays, threshold)
        ageing = chances @ (area(send_ages[:, None] + transits) - area(delays[:, None])) @ transit_chances
        return (prices + ageing) / (chances @ (send_ages - delays) + transit_chances @ transits)

    return min(least_over_thresholds(cost_at, delays.min(), 1e12 * delays.min()), scenario.ageing.ceiling)


def closed_form_scenario(seed: int, routes: int) -> Scenario:
    """The four penalties take turns, on a lossy constant route and on a slotted one that is never preempted.

    Any further route has a price that is never worth paying, so it leaves the optimum as it is.
    """
    generator = np.random.default_rng([seed, 3])
    slot = float(generator.choice([0.1, 1.0, 10.0]))
    age = slot * (generator.integers(2, 25) + generator.choice([0, generator.random()]))
    penalties: list[dict[str, Any]] = [
        {"kind": "deadline", "limit": age},
        {"kind": "power", "exponent": generator.choice([generator.uniform(0.3, MAX_EXPONENT), MAX_EXPONENT])},
        {"kind": "saturating", "rate": 1 / age},
        {"kind": "table", "ages": [age, 1.5 * age, 3 * age], "values": [0, generator.random(), 1]},
    ]
    penalty = penalties[seed % len(penalties)]
    unit = slot ** (1 + penalty.get("exponent", 0))  # Of a price.
    # Under a bounded penalty, a high price only ever makes it best never to send. So most draws are low.
    highest = 12 if penalty["kind"] == "power" or generator.random() < 0.2 else 1
    sampling, preemption = unit * 10 ** generator.uniform(-9, highest, 2)
    if seed // len(penalties) % 2:
        slots = generator.choice(np.arange(1, 7), generator.integers(1, 4), replace=False)
        weights = generator.dirichlet(np.ones(len(slots)))
        parts = [{"law": "constant", "value": n * slot, "weight": w} for n, w in zip(slots, weights, strict=True)]
        route: dict[str, Any] = {"law": "mixture", "parts": parts}
        preemption = 1e12 * unit
    else:
        route = {"law": "constant", "value": slot, "loss": 10 ** generator.uniform(-3, -0.1)}
        preemption *= generator.integers(2)
    unused = {"law": "constant", "value": 6 * slot, "transmission_cost": 1e20 * unit}
    prices = {"sampling_cost": sampling, "transmission_cost": 0, "preemption_cost": preemption}
    return load_scenario(
        {"name": f"seed {seed}", "routes": [route] + [unused] * (routes - 1), "penalty": penalty} | prices
    )


def check_closed_form(seed: int, routes: int) -> list[str]:
    """The properties that fail. A refusal is no failure, unless it wrongly says that never sending is best."""
    scenario, started = closed_form_scenario(seed, routes), time.process_time()
    exact = slotted_optimum(scenario)
    try:
        best = solve(scenario)
        finding, holds = (
            f"{best.cost / exact - 1:+.4%} ± {best.error / exact:.4%}",
            abs(best.cost - exact) <= best.error,
        )
    except NeverSend:
        finding, holds = "never sending", exact >= 0.995 * scenario.ageing.ceiling
    except (NotConverged, TooLarge) as refusal:
        finding, holds = f"REFUSED: {refusal}", True
    failures = [] if holds else ["closed form"]
    print(
        f"{scenario.name}: {exact:.6g} ({type(scenario.penalty).__name__}), solved in "
        f"{time.process_time() - started:.1f} s: {finding}",
        *(f"FAILS: {name}" for name in failures),
        flush=True,
    )
    return failures


def _report(best: Solution, simulated: Performance, holds: dict[str, bool], remark: str = "") -> list[str]:
    failures, cost = [name for name, ok in holds.items() if not ok], max(best.cost, best.error)
    print(
        f"{best.scenario.name}: {best.cost:.6g} ± {best.error / cost:.4%} in {best.seconds:.1f} s{remark}, "
        f"simulated {simulated.cost / cost - 1:+.3%} ± {simulated.ci95 / cost:.3%}",
        *(f"FAILS: {name}" for name in failures),
        flush=True,
    )
    return failures


def _check_finer(best: Solution, holds: dict[str, bool]) -> str:
    """Add to `holds` whether the error covers the change to the next grid. Returns a remark on that change."""
    further = (grid.cost_rate for grid in refinements(best.scenario) if grid.values.size > best.on_grid.values.size)
    distance = abs(next(further) - best.cost)
    holds["error estimate"] = distance <= best.error
    return f", finer {distance / best.cost:.4%}"


def check(seed: int, routes: int, finer: bool = False, events: int = 500_000) -> list[str]:
    """The properties that fail on this seed's scenario."""
    scenario = random_scenario(seed, routes)
    best = solve(scenario)
    raw, simulated = best.on_grid.cost_rate, simulate(scenario, best, events, seed)  # No baseline caps `raw`.
    rules = [rule(scenario, name).performance for name in RULES]
    holds = {
        "simulation": abs(simulated.cost - best.cost) <= best.error + 2 * simulated.ci95 < np.inf,
        "baselines": not any(raw - best.error > other.cost + 2 * other.ci95 for other in rules),
        "lower bound": lower_bound(scenario) <= best.cost + best.error,
    }
    if len(scenario.routes) > 1:
        reordered = solve(scenario.model_copy(update={"routes": scenario.routes[::-1]}))
        fewer = solve(scenario.model_copy(update={"routes": scenario.routes[1:]}))
        holds["reordering"] = abs(reordered.cost - best.cost) <= 1e-5 * best.cost
        holds["adding a route"] = best.cost - best.error <= fewer.cost + fewer.error
    return _report(best, simulated, holds, _check_finer(best, holds) if finer else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routes", type=int, default=2)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--finer", action="store_true")
    parser.add_argument("--extremes", action="store_true")
    parser.add_argument("--penalties", action="store_true")
    parser.add_argument("--closed-forms", action="store_true")
    parser.add_argument("--battery", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    checker: Callable[[int, int], list[str]]
    checker = check_extreme if options.extremes else partial(check, finer=options.finer)
    checker = check_penalised if options.penalties else checker
    checker = check_closed_form if options.closed_forms else checker
    checker = partial(check_battery, finer=options.finer) if options.battery else checker
    failed = [seed for seed in seeds if checker(seed, options.routes)]
    print(f"{options.count - len(failed)} of {options.count} scenarios hold")
    raise SystemExit(bool(failed))
