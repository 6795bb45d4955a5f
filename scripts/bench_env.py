"""Steps per second against CartPole in the same run, with observations, rewards, infos and resets included."""

import importlib.util
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_env import load_scenario

S3 = "aoi_env:AoI-S3-v0"


def stepper(env: Any, lanes: int = 0) -> Callable[[], float]:
    """A function that steps `env` for a while with random actions, and returns the env steps per second."""
    env.action_space.seed(0)
    if hasattr(env, "send"):  # EnvPool's action space describes one env.
        actions = list(np.random.default_rng(0).integers(2, size=(64, lanes), dtype=np.int32))
    else:
        actions = [env.action_space.sample() for _ in range(64)]
    env.reset()
    calls = int(np.clip(1_000_000 // max(lanes, 1), 100, 10_000))

    def run() -> float:
        started = time.perf_counter()
        for call in range(calls):
            _, _, terminated, truncated, _ = env.step(actions[call & 63])
            if not lanes and (terminated or truncated):
                env.reset()
        return calls * max(lanes, 1) / (time.perf_counter() - started)

    return run


def rates(*runs: Callable[[], float]) -> list[float]:
    """The median of seven rounds. The contenders take turns, so that they share the machine's moods."""
    return np.median([[run() for run in runs] for _ in range(8)][1:], axis=0).tolist()


def against_peers() -> None:
    print("| Envs | AoI-S3, M steps/s | CartPole-v1 | Ratio | EnvPool CartPole | Ratio |\n" + "|---" * 6 + "|")
    ours, theirs = rates(stepper(gym.make(S3)), stepper(gym.make("CartPole-v1")))
    print(f"| single | {ours / 1e6:.3g} | {theirs / 1e6:.3g} | {ours / theirs:.1f} | | |")
    for lanes in (1, 16, 128, 1024, 10_240):
        envs = [gym.make_vec(S3, lanes), gym.make_vec("CartPole-v1", lanes, "vector_entry_point")]
        if importlib.util.find_spec("envpool"):
            envs.append(importlib.import_module("envpool").make_gymnasium("CartPole-v1", num_envs=lanes))
        ours, *peers = rates(*(stepper(env, lanes) for env in envs))
        cells = [f"{peer / 1e6:.3g} | {ours / peer:.1f}" for peer in peers] + ["not installed | "]
        print(f"| {lanes} | {ours / 1e6:.3g} | {' | '.join(cells[:2])} |", flush=True)


def by_routes() -> None:
    print("\n| Routes | M steps/s at 1024 envs | Vector CartPole beside it | Ratio |\n|---|---|---|---|")
    peer = stepper(gym.make_vec("CartPole-v1", 1024, "vector_entry_point"), 1024)
    for routes in range(1, 9):
        scenario = {
            "sampling_cost": 0.1,
            "transmission_cost": 0.1,
            "routes": [{"law": "gamma", "mean": 2, "std": 3}] * routes,
        }
        ours, theirs = rates(stepper(gym.make_vec("aoi_env:AoI-v0", 1024, scenario=scenario), 1024), peer)
        print(f"| {routes} | {ours / 1e6:.3g} | {theirs / 1e6:.3g} | {ours / theirs:.1f} |", flush=True)


def families() -> None:
    print("\n| At 1024 envs | Seconds to make | M steps/s | AoI-S3 beside it | Ratio |\n" + "|---" * 5 + "|")
    means = np.random.default_rng(0).uniform(1, 3, (256, 2))
    routes = [[{"law": "gamma", "mean": mean, "std": 3} for mean in pair] for pair in means]
    gammas = [{"sampling_cost": 0.1, "transmission_cost": 0.1, "routes": each} for each in routes]
    cases: dict[str, dict[str, Any]] = {
        "Unknown": {"scenario": "Unknown"},
        "Unknown, with estimates": {"scenario": "Unknown", "knowledge": "estimates"},
        "16 networks of gamma laws": {"scenario": gammas[:16]},
        "256 networks of gamma laws": {"scenario": gammas},
    }
    peer = stepper(gym.make_vec(S3, 1024), 1024)
    for name, keywords in cases.items():
        started = time.perf_counter()
        env = gym.make_vec("aoi_env:AoI-v0", 1024, **keywords)
        seconds = time.perf_counter() - started
        ours, theirs = rates(stepper(env, 1024), peer)
        print(f"| {name} | {seconds:.1f} | {ours / 1e6:.3g} | {theirs / 1e6:.3g} | {ours / theirs:.2f} |", flush=True)


def real_networks() -> None:
    print("\n| At 1024 envs | M steps/s | Without the keys | Ratio |\n" + "|---" * 4 + "|")
    late = {"law": "same", "loss": 0.1}
    for name in ("S3", "Satellite"):
        plain = load_scenario(name).to_dict()
        peer = stepper(gym.make_vec("aoi_env:AoI-v0", 1024, scenario=plain), 1024)
        for replaced in ("dropped", "travels", "in-order"):
            scenario = plain | {"replaced": replaced, "routes": [route | {"ack": late} for route in plain["routes"]]}
            ours, theirs = rates(stepper(gym.make_vec("aoi_env:AoI-v0", 1024, scenario=scenario), 1024), peer)
            print(f"| {name}, {replaced} | {ours / 1e6:.3g} | {theirs / 1e6:.3g} | {ours / theirs:.2f} |", flush=True)


def memory() -> None:
    run, peaks = stepper(gym.make_vec(S3, 1024), 1024), []
    for _ in range(101):
        run()
        peaks.append(
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        )
    print(f"Peak memory after 10^6 steps: {peaks[0]:.1f} MB; after 10^8: {peaks[-1]:.1f} MB\n")


if __name__ == "__main__":
    memory()  # First, while no larger env has raised the peak.
    against_peers()
    by_routes()
    families()
    real_networks()
