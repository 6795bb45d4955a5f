"""Policies from wherever users keep them, and those that ship with the package."""

import importlib
import importlib.util
import os
import re
import sys
from contextlib import nullcontext, suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

from agents import runs
from agents.planner.policy import load_policy_file
from agents.zips import is_model, load_model
from aoi_env import SCENARIOS, AoIVectorEnv, InputError, Policy, from_predict
from aoi_env.base.packages import add_users_baselines, explain_clash
from aoi_env.rollout.calling.policy import decide
from aoi_env.rollout.calling.torch_modules import eval_mode, left_as_it_was, module_behind
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import FamilyLike, load_either
from baselines.trained.mlp import TrainedPolicy
from baselines.trained.shipped import shipped

__all__ = ["load_policy", "pretrained"]

NAMED_IN_CODE = re.compile(r"(.+\.py|[\w.]+):([\w.]+)")
_TRIAL_COPIES = 4
_LOAD_IT_YOURSELF = (
    "load the agent in a Python file, and give file.py:agent for a torch module or an object with predict, or "
    "file.py:net.act for a method. State its modes after that, as in file.py:net.act,actions=flat,observation=scaled."
)


def load_policy(source: str | os.PathLike[str], scenario: FamilyLike | None = None) -> Policy:
    """Load a policy. A zip or a function runs code, so load only those that you trust.

    Args:
        source: A policy file, a run's folder, a stable-baselines3 zip, "module:name" or "file.py:name". The name is
            that of a function of the states, an object with `predict`, a torch module, or a method as in "net.act".
        scenario: The scenario or family that it is meant for. A zip needs it. A policy that was trained on a family, or
            on features of the laws, fits any with as many routes.

    Returns:
        A `Policy`. Its `assumptions` tell which buckets and normaliser a zip was given, or that a policy was trained
        elsewhere.

    Raises:
        InputError: If it cannot be read, does not fit the scenario, or needs wrappers or a memory.
    """
    path, target = Path(source), None if scenario is None else load_either(scenario)
    if not path.exists() and (named := NAMED_IN_CODE.fullmatch(str(source))):
        return _from_code(named[1], named[2], target)
    if path.is_dir():
        if not (path / runs.PLAN).exists() and ((path / runs.SCORE).exists() or (path / runs.LEARNER).exists()):
            raise InputError(
                f"{path}: a saved score, or a run of a learner of yours, holds no policy; `aoi report` shows its "
                "scores once it is finished. To use the agent itself, have your learner save it (a parameter `folder` "
                f"gets {path / runs.LEARNER_FOLDER}). Then give its stable-baselines3 zip. Or {_LOAD_IT_YOURSELF}"
            )
        if runs.load_run(path).result is None:
            raise InputError(f"{path}: the run is unfinished; resume it, or give a file in {runs.CHECKPOINTS}/.")
        path /= runs.POLICY
    if path.suffix.lower() == ".zip" and is_model(path):
        return load_model(path, target)
    if path.suffix.lower() in (".pt", ".pth", ".ckpt", ".safetensors") and path.exists():
        raise InputError(f"{path}: a checkpoint of torch does not tell how its network acts. So {_LOAD_IT_YOURSELF}")
    policy = load_policy_file(path)
    return policy if target is None else policy.fitted_to(target, path)


def pretrained(scenario: FamilyLike, algo: str = "ppo") -> TrainedPolicy:
    """A policy that ships with the package. It needs no torch.

    Args:
        scenario: A built-in scenario, in any form; or a family of two routes, which gets those of Unknown.
        algo: "ppo" or "sac". For a family, "ppo" acts on estimates, and "ppo-laws" on the true laws.

    Returns:
        A `Policy`, with `predict` for an env in the default modes, and the command that made it in `header.command`.

    Raises:
        InputError: If none ships for this scenario and algorithm.
    """
    policies = shipped(load_either(scenario))
    if algo not in policies:
        raise InputError(
            f"no {algo} policy ships for this scenario; ppo does for {', '.join(SCENARIOS)}; "
            "sac for all but Fading, Handover and Internet; and ppo and ppo-laws for families of two routes."
        )
    return policies[algo]


def import_named(module: str, name: str, folder: Path) -> Any:
    """From a file whose path starts at `folder`, or a module that may be there."""
    file = folder / module
    home = str(file.resolve().parent if module.endswith(".py") else folder)
    sys.path.insert(0, home)
    add_users_baselines()
    try:
        if module.endswith(".py") and (spec := importlib.util.spec_from_file_location(file.stem, file)):
            loaded = importlib.util.module_from_spec(spec)
            sys.modules.setdefault(spec.name, loaded)
            spec.loader.exec_module(loaded)  # type: ignore[union-attr]
        else:
            loaded = importlib.import_module(module)
        return attrgetter(name)(loaded)
    except Exception as error:  # The user's code can raise anything.
        reason = f"{type(error).__name__}: {error}.{explain_clash(error)}"
        raise InputError(f"{module}:{name} cannot be loaded: {reason}") from error
    finally:
        sys.path.remove(home)


def _takes_states(module: Any, scenario: ScenarioOrFamily) -> bool:
    """A torch module is an agent, which acts on observations, unless a trial shows that it is a policy on states."""
    envs = AoIVectorEnv(_TRIAL_COPIES, scenario)
    envs.reset(seed=0)
    with suppress(Exception), left_as_it_was(module):  # The user's code can raise anything.
        decide(module, envs.get_state())
        return True
    return False


def _from_code(module: str, name: str, scenario: ScenarioOrFamily | None) -> Policy:
    target = import_named(module, name, Path.cwd())
    if isinstance(target, type):
        raise InputError(f"{module}:{name} is a class. Make an instance of it in your file, and name that.")
    network = module_behind(target)
    if network is not None and scenario is not None and not _takes_states(target, scenario):
        return from_predict(target, scenario)
    if not callable(target) or hasattr(target, "observation_space"):
        if scenario is None or not hasattr(target, "predict"):
            raise InputError(f"{module}:{name} must be a function of the states, a torch module, or have predict.")
        return from_predict(target, scenario)

    def policy(states: Any) -> Any:
        try:
            with nullcontext() if network is None else eval_mode(network):
                return target(states)
        except Exception as error:
            raise InputError(
                f"{module}:{name} raised {type(error).__name__}: {error}. "
                "A policy takes a batch of States, and returns the waits and the activation vectors."
            ) from error

    return policy
