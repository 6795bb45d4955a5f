"""Time, memory and error of the solver, and the intervals of scores (Linux or macOS).

Each case is solved compiled and uncached, in a process of its own.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context

from agents.policies import pretrained
from aoi_env import load_scenario, simulate
from aoi_env.scenarios.builtin import REFERENCE_RATES
from baselines import bucket_optimum, rule, score, solve
from baselines.rules.simulated import EVENTS
from baselines.solver.refinement import refinements


def compile_kernels() -> None:
    solve({"sampling_cost": 1, "transmission_cost": 1, "routes": [{"law": "exponential", "mean": 1}]}, cache=False)


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)


def one_scenario(name: str) -> None:
    compile_kernels()
    best = solve(name, cache=False)
    memory = peak_megabytes()
    buckets = "" if best.scenario.battery else f"{bucket_optimum(name).cost / best.cost - 1:.2%}"
    print(f"| {name} | {best.cost:.5f} | {best.error / best.cost:.3%} | {best.seconds:.1f} | {memory} | {buckets} |")


def halving(name: str, levels: int) -> None:
    compile_kernels()
    started, previous = time.perf_counter(), float("nan")
    for level, grid in enumerate(islice(refinements(load_scenario(name)), levels)):
        seconds, change = time.perf_counter() - started, abs(grid.cost_rate / previous - 1)
        print(f"| {name} | 1/{2**level} | {grid.values.size:,} | {grid.cost_rate:.6f} ", end="")
        print(f"| {f'{change:.4%}' if level else ''} | {seconds:.2f} | {peak_megabytes()} |", flush=True)
        started, previous = time.perf_counter(), grid.cost_rate


def with_capacity(capacity: int) -> None:
    """Harvest, with a battery of this size."""
    harvest = load_scenario("Harvest").to_dict()
    solve(harvest | {"routes": harvest["routes"][:1]}, cache=False)  # This loads the battery's kernels.
    at_start = peak_megabytes()
    best = solve(harvest | {"battery": harvest["battery"] | {"capacity": capacity}}, cache=False)
    print(f"| {capacity} | {best.cost:.4f} | {best.error / best.cost:.2%} | {best.seconds:.1f} ", end="")
    print(f"| {peak_megabytes() - at_start} |", flush=True)


def intervals(name: str) -> None:
    policy = pretrained(name)
    plain, sharpened = simulate(name, policy, EVENTS), score(name, policy)
    print(f"| {name} | {plain.ci95 / plain.cost:.3%} | {sharpened.ci95 / plain.cost:.3%} | {sharpened.method} |")


def simulator() -> None:
    policy = rule("S3", "timeout")
    simulate("S3", policy, 1)
    started = time.perf_counter()
    simulate("S3", policy, 10**7)
    print(f"\n10^7 simulated events of the timeout rule on S3: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(REFERENCE_RATES))
    names = parser.parse_args().scenarios
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        fresh.submit(compile_kernels).result()  # Compiling takes memory of its own.
        print(
            "| Scenario | Optimum | Error estimate | Seconds | Peak MB | Buckets cost |\n" + "|---" * 6 + "|",
            flush=True,
        )
        for name in names:
            fresh.submit(one_scenario, name).result()
        print("\n| Scenario | Step | States | Cost | Change | Seconds | Peak MB |\n" + "|---" * 7 + "|", flush=True)
        for name in ("S3", "Twin"):
            fresh.submit(halving, name, 5).result()
        if "Harvest" in names:
            print("\n| Capacity | Optimum | Error estimate | Seconds | Further MB |\n" + "|---" * 5 + "|", flush=True)
            for capacity in (1, 2, 4, 8, 16, 32):
                fresh.submit(with_capacity, capacity).result()
        print("\n| Pretrained PPO on | Plain interval | Reported | Method |\n" + "|---" * 4 + "|", flush=True)
        for name in names:
            fresh.submit(intervals, name).result()
        fresh.submit(simulator).result()
