"""Wall time to a 1% gap on one core: `aoi train` beside stock stable-baselines3 PPO on the plain env.

For `aoi train` it is the time of the first checkpoint that is within 1% when scored on fresh seeds, with the earlier
checkpoints' simulations included. Stock PPO is scored every 50,000 steps, with the clock stopped. Imports are left out.
"""

import argparse
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from agents.policies import load_policy
from agents.runs import Checkpoint
from agents.settings import Settings
from agents.training import train
from aoi_env import from_predict
from baselines import score, solve

TARGET, EVENTS = 0.01, 200_000


def ours(name: str, seed: int) -> str:
    reached: dict[int, float] = {}
    started = time.perf_counter()

    def note(_: int, curve: list[Checkpoint]) -> None:
        if curve:
            reached.setdefault(curve[-1].steps, time.perf_counter() - started)

    with tempfile.TemporaryDirectory() as folder:
        train(name, folder, Settings(seed=seed), progress=note)
        for steps, seconds in reached.items():
            if score(name, load_policy(Path(folder, "checkpoints", f"step-{steps}.npz")), EVENTS).gap <= TARGET:
                return f"{seconds:.0f} s"
    return "not reached"


def stock(name: str, seed: int, limit: float) -> str:
    model, seconds, best = (
        PPO("MlpPolicy", gym.make(f"aoi_env:AoI-{name}-v0"), seed=seed, device="cpu"),
        0.0,
        float("inf"),
    )
    while seconds < limit:
        started = time.perf_counter()
        model.learn(50_000, reset_num_timesteps=False)
        seconds += time.perf_counter() - started
        best = min(best, score(name, from_predict(model, name), EVENTS).gap)
        if best <= TARGET:
            return f"{seconds:.0f} s"
    return f"not in {seconds:.0f} s; at best {best:.1%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=120, help="the seconds that stock PPO gets")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Scenario | `aoi train` | Stock PPO |\n|---|---|---|")
    for scenario in ("S3", "Satellite"):
        solve(scenario)
        print(
            f"| {scenario} | {ours(scenario, options.seed)} | {stock(scenario, options.seed, options.limit)} |",
            flush=True,
        )
