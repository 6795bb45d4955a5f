"""The module names that stored pickles hold, as in a stable-baselines3 zip, and where those modules are now."""

import importlib
import sys

_MOVED = {
    "actions": "spaces.actions",
    "dynamics": "kernel.dynamics",
    "errors": "base.errors",
    "observations": "spaces.observations",
    "policy": "rollout.policy",
    "scenario": "scenarios.scenario",
    "simulation": "rollout.measuring",
}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"aoi_env.{old}"] = importlib.import_module(f"aoi_env.{new}")
