"""From the words of a command line to scenarios, policies and output paths."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from agents.planner.policy import load_policy_file
from agents.policies import load_policy, pretrained
from agents.runs import load_run
from aoi_cli.terminal import note
from aoi_env import InputError, Policy, Scenario, load_family, load_scenario
from aoi_env.base.errors import choose, suggest
from aoi_env.base.files import check_writable
from aoi_env.rollout.calling.adapters import MODES, ModelPolicy, policy_in_modes
from aoi_env.scenarios import unknown
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.loading import build_scenario, built_in_name, load_either, pick, single
from aoi_env.traces.law import Trace
from aoi_env.traces.recording import Recording
from baselines import RULES, bucket_optimum, rule, solve
from baselines.rules.named import TUNED_RULES
from baselines.scoring.real_order import why_no_replay
from baselines.scoring.reference import AS_IDEALISED, AS_INDEPENDENT
from baselines.solver.best_pair import BestPair
from baselines.trained.shipped import PRETRAINED_ALGOS, PRETRAINED_ON_FAMILY

USE_REPLAY = "Compare and train with --replay to use the real sequence."


def _load(source: str) -> ScenarioOrFamily:
    whole, colon, name = source.rpartition(":")
    if colon and not os.path.exists(source) and (built_in_name(whole) or os.path.exists(whole)):
        family = load_family(_load(whole))
        return load_scenario(pick(family, name, "the network"))  # type: ignore[arg-type]
    if not built_in_name(source) and os.path.isdir(source):
        return load_run(source).scenario
    return load_policy_file(Path(source)).scenario if source.lower().endswith(".npz") else load_either(source)


def open_either(source: str, replay: bool = False) -> ScenarioOrFamily:
    """Load a scenario or a family, also from the run or the policy file that carries it. FAMILY:NAME is one network."""
    loaded = _replayed(single(_load(source)), source) if replay else _load(source)
    for network in dict.fromkeys((*loaded.networks, *loaded.tests)):
        _warn_of_traces(network, is_in_family=network is not loaded)
    return loaded


def _replayed(scenario: Scenario, source: str) -> Scenario:
    return build_scenario(dict(scenario) | {"replay": True}, source)


def open_scenario(source: str, replay: bool = False) -> Scenario:
    return single(open_either(source, replay))


def _advice_on_order(scenario: Scenario, is_whole_route: bool, is_in_family: bool) -> str:
    if not is_whole_route:
        return "A part of a mixture cannot be replayed. To use the real sequence, make the trace a route of its own."
    if is_in_family:
        return "A family cannot be replayed. To use the real sequence, give that network alone, with --replay."
    obstacle = why_no_replay(scenario)
    return f"{USE_REPLAY} But first: {obstacle}." if obstacle else USE_REPLAY


def _warn_of_traces(scenario: Scenario, is_in_family: bool) -> None:
    for number, route in enumerate(scenario.routes, 1):
        for leaf in route.leaves():
            if isinstance(leaf, Trace) and leaf.data.is_correlated and not (scenario.replay and leaf is route):
                advice = _advice_on_order(scenario, leaf is route, is_in_family)
                warn_of_correlation(leaf.data, leaf.file or f"route {number}", advice)


def warn_of_correlation(recording: Recording, name: object, advice: str) -> None:
    note(
        f"warning: {name}: the delays are correlated ({recording.correlation:.2f} at lag 1), but the model "
        f"assumes independent draws from them. {advice}"
    )


_SOLVED: dict[str, Callable[[Scenario], Policy]] = {
    "optimum": solve,
    "bucket-optimum": bucket_optimum,
    AS_INDEPENDENT: lambda scenario: solve(scenario.independent()),
    AS_IDEALISED: lambda scenario: solve(scenario.idealised().independent()),
    "best-pair": lambda scenario: BestPair(scenario.idealised().independent()),
}
IDEALISED_RULES = {f"{name}-idealised": name for name in TUNED_RULES}  # Each is tuned without `ack` and `replaced`.
_PRETRAINED = {f"pretrained-{algo}": algo for algo in (*PRETRAINED_ALGOS, *PRETRAINED_ON_FAMILY)}
POLICY_NAMES = (*_SOLVED, *RULES, *IDEALISED_RULES, *_PRETRAINED)


def open_policy(name: str, scenario: ScenarioOrFamily, replay: bool = False) -> Policy:
    """Whatever --policy takes: one of `POLICY_NAMES`, or a policy of the user's."""
    if name in RULES:
        return rule(single(scenario), name)
    if name in IDEALISED_RULES:
        return rule(single(scenario).idealised(), IDEALISED_RULES[name])
    if name in _SOLVED:
        return _SOLVED[name](single(scenario))
    if name in _PRETRAINED:
        return pretrained(scenario, _PRETRAINED[name])
    return open_users_policy(name, scenario, replay)


def _made_elsewhere(kind: str, source: str, scenario: ScenarioOrFamily, replay: bool) -> Policy:
    """The optimum or a tuned rule of another scenario. The flag --replay holds for that one's traces too."""
    other, name = single(_load(source)), f"{kind}:{source}"
    if other.route_count != scenario.route_count:
        raise InputError(f"{name} has {other.route_count} route(s), and {scenario.name} has {scenario.route_count}.")
    if kind == "optimum":
        return solve(other)
    if replay and any(isinstance(route, Trace) for route in other.routes):
        other = _replayed(other, source)
    if scenario.replay and not other.replay:
        note(f"{name}: {other.name} does not replay, so the rule is tuned on independent delays.")
    return rule(other, kind)


def _stated_modes(text: str) -> dict[str, Any]:
    """From ",observation=scaled,wait_buckets=0,0.5,2"."""
    modes: dict[str, Any] = {}
    for keyword, value in re.findall(r",(\w+)=(.*?)(?=,\w+=|$)", text):
        modes[choose("a mode of --policy", keyword, MODES)] = value
    if buckets := modes.get("wait_buckets"):
        modes["wait_buckets"] = int(buckets) if buckets.isdecimal() else buckets.rstrip(",").split(",")
    return modes


def _from_code(name: str, modes: dict[str, Any], scenario: ScenarioOrFamily) -> Policy:
    policy = load_policy(name, scenario)
    if not isinstance(policy, ModelPolicy):
        if modes:
            raise InputError(
                f"{name} is called with States, so it has no modes. "
                "Those are for a torch module, or an object with predict."
            )
        return with_notes(name, policy)
    policy = with_notes(name, policy_in_modes(policy.model, scenario, modes) if modes else policy)
    if getattr(policy, "assumptions", ()):
        example = {"actions": "flat", "observation": "scaled", "wait_buckets": 16} | modes
        stated = ",".join(
            f"{mode}={','.join(each) if isinstance(each, list) else each}" for mode, each in example.items()
        )
        note(f"If it was trained in other modes, state them, as in {name},{stated}.")
    return policy


def open_users_policy(source: str, scenario: ScenarioOrFamily, replay: bool = False) -> Policy:
    """Also another scenario's optimum or rule, as spacing:SCENARIO, and the agents of a family, as Unknown:ppo."""
    kind, _, name = source.partition(":")
    if kind in ("optimum", *TUNED_RULES) and name and not os.path.exists(source):
        return _made_elsewhere(kind, name, scenario, replay)
    if built_in_name(kind) == unknown.NAME and name in PRETRAINED_ON_FAMILY:
        return with_notes(source, pretrained(unknown.NAME, name).fitted_to(scenario, source))
    if not name and not os.path.exists(source) and not Path(source).suffix and len(Path(source).parts) == 1:
        completions = (f"{source}.zip", f"{source}.npz", f"pretrained-{source}")
        meant = [each for each in completions if each in POLICY_NAMES or os.path.exists(each)]
        advice = f"Did you mean {meant[0]}?" if meant else suggest(source, POLICY_NAMES)
        raise InputError(f"--policy {source} is neither a file nor a known policy. {advice}")
    if not os.path.exists(source) and (code := re.fullmatch(r"(.+:[\w.]+)(,\w+=.*)?", source)):
        return _from_code(code[1], _stated_modes(code[2] or ""), scenario)
    return with_notes(source, load_policy(source, scenario))


def with_notes(name: str, policy: Policy) -> Policy:
    """Say what had to be assumed about it."""
    for assumption in getattr(policy, "assumptions", ()):
        note(f"{name}: {assumption}.")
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


def claim_picture_and_data(out: Path, name: str, source: str, overwrite: bool) -> list[Path]:
    """The picture, and a CSV and a JSON file beside it. If `out` is a folder, the picture gets this `name` there.
    `source` is the scenario as the user gave it."""
    out = out if out.suffix else out / name
    if out.with_suffix(".json").resolve() == Path(source).resolve():
        raise InputError(f"{out}: the JSON file beside it would replace the scenario; give --out another name.")
    return [claim_picture(out, overwrite), *(claim(out.with_suffix(each), overwrite) for each in (".csv", ".json"))]
