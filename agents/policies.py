"""Policies from wherever users keep them, and those that ship with the package."""

import importlib
import importlib.util
import os
import re
import sys
from pathlib import Path
from typing import Any

from agents import runs
from agents.zips import is_model, load_model
from aoi_env import SCENARIOS, InputError, Policy, Scenario, from_predict, load_scenario
from aoi_env.scenarios.loading import ScenarioLike
from baselines.trained.perceptron import PerceptronPolicy
from baselines.trained.shipped import shipped

__all__ = ["load_policy", "pretrained"]


def load_policy(source: str | os.PathLike[str], scenario: ScenarioLike | None = None) -> Policy:
    """Load a policy. A zip or a function runs code, so load only those that you trust.

    Args:
        source: A policy file, a run's folder, a stable-baselines3 zip, "module:function" or "file.py:function".
        scenario: The scenario that it is meant for. A zip needs it.

    Returns:
        A `Policy`. For a zip, its `assumptions` tell which buckets and which normaliser it was given.

    Raises:
        InputError: If it cannot be read, does not fit the scenario, or needs wrappers or a memory.
    """
    path, target = Path(source), None if scenario is None else load_scenario(scenario)
    if not path.exists() and (named := re.fullmatch(r"(.+\.py|[\w.]+):(\w+)", str(source))):
        return _from_code(named[1], named[2], target)
    if path.is_dir():
        if runs.load_run(path).result is None:
            raise InputError(f"{path}: the run is unfinished; resume it, or give a file in {runs.CHECKPOINTS}/.")
        path /= runs.POLICY
    if path.suffix.lower() == ".zip" and is_model(path):
        return load_model(path, target)
    policy = PerceptronPolicy.load(path)
    if target is not None:
        policy.check_fit(target, path)
    return policy


def pretrained(scenario: ScenarioLike, algo: str = "ppo") -> PerceptronPolicy:
    """A policy that ships with the package. It needs no torch.

    Args:
        scenario: A built-in scenario, in any form.
        algo: "ppo" or "sac".

    Returns:
        A `Policy`, with `predict` for an env in the default modes, and the command that made it in `header.command`.

    Raises:
        InputError: If none ships for this scenario and algorithm.
    """
    found = shipped(load_scenario(scenario))
    if algo not in found:
        raise InputError(f"no {algo} policy ships for this scenario; ppo and sac do, for {', '.join(SCENARIOS)}.")
    return found[algo]


def _from_code(module: str, name: str, scenario: Scenario | None) -> Policy:
    folder = str(Path(module).resolve().parent) if module.endswith(".py") else os.getcwd()
    sys.path.insert(0, folder)
    try:
        if module.endswith(".py") and (spec := importlib.util.spec_from_file_location(Path(module).stem, module)):
            loaded = importlib.util.module_from_spec(spec)
            sys.modules.setdefault(spec.name, loaded)
            spec.loader.exec_module(loaded)  # type: ignore[union-attr]
        else:
            loaded = importlib.import_module(module)
        found = getattr(loaded, name)
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"{module}:{name} cannot be loaded: {type(error).__name__}: {error}.") from error
    finally:
        sys.path.remove(folder)
    if not callable(found) or isinstance(found, type) or hasattr(found, "observation_space"):
        if scenario is None or isinstance(found, type) or not hasattr(found, "predict"):
            raise InputError(f"{module}:{name} must be a function of the states, or an object with predict.")
        return from_predict(found, scenario)

    def policy(states: Any) -> Any:
        try:
            return found(states)
        except Exception as error:
            raise InputError(
                f"{module}:{name} raised {type(error).__name__}: {error}. "
                "A policy takes a batch of States, and returns the waits and the activation vectors."
            ) from error

    return policy
