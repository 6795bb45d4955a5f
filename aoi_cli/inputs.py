"""From the words of a command line to scenarios, policies and output paths."""

import os
from pathlib import Path

from agents.policies import load_policy, pretrained
from agents.runs import load_run
from aoi_cli.terminal import note
from aoi_env import InputError, Policy, Scenario, load_scenario
from aoi_env.base.files import check_writable
from aoi_env.scenarios.loading import build_scenario, built_in_name
from aoi_env.traces.law import Trace
from aoi_env.traces.recording import Recording
from baselines import RULES, bucket_optimum, rule, solve
from baselines.trained.perceptron import PerceptronPolicy
from baselines.yardsticks import BestPair


def open_scenario(source: str, replay: bool = False) -> Scenario:
    """Load a scenario, also from the run or the policy file that carries it, and warn of what its traces hide."""
    if not built_in_name(source) and os.path.isdir(source):
        scenario = load_run(source).scenario
    elif source.lower().endswith(".npz"):
        scenario = PerceptronPolicy.load(Path(source)).scenario
    else:
        scenario = load_scenario(source)
    if replay:
        scenario = build_scenario(dict(scenario) | {"replay": True}, source)
    for number, route in enumerate(scenario.routes, 1):
        for leaf in route.leaves():
            if isinstance(leaf, Trace):
                warn_about(leaf.data, leaf.file or f"route {number}", scenario.replay and leaf is route, leaf.has_times)
    return scenario


def warn_about(recording: Recording, name: object, replayed: bool = False, has_interval: bool = False) -> None:
    if recording.is_correlated and not replayed:
        note(
            f"warning: {name}: the delays are correlated ({recording.correlation:.2f} at lag 1), but the optimum "
            "assumes independent delays. Compare and train with --replay to use the real sequence."
            + " For that, first give the route its interval, the time between probes."
            * (not (has_interval or recording.has_times))
        )
    if unreadable := recording.skipped.get("not a number"):
        note(f"warning: {name}: {unreadable} row(s) were left out because their delay is not a number.")


def open_policy(name: str, scenario: Scenario) -> Policy:
    if name in RULES:
        return rule(scenario, name)
    if name in ("optimum", "bucket-optimum"):
        return solve(scenario) if name == "optimum" else bucket_optimum(scenario)
    if name == "best-pair":
        return BestPair(scenario.independent())
    if name in ("pretrained-ppo", "pretrained-sac"):
        return pretrained(scenario, name.removeprefix("pretrained-"))
    return open_users_policy(name, scenario)


def open_users_policy(source: str, scenario: Scenario) -> Policy:
    """Load a policy, and say what had to be assumed about it."""
    policy = load_policy(source, scenario)
    for assumption in getattr(policy, "assumptions", ()):
        note(f"{source}: {assumption}.")
    return policy


def claim(path: Path, overwrite: bool) -> Path:
    """`path`, unless writing there would replace something unasked."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: it exists already; choose another name, or add --overwrite.")
    check_writable(path)
    return path


def claim_picture(path: Path, overwrite: bool) -> Path:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf.")
    return claim(path, overwrite)
