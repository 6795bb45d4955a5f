"""stable-baselines3 zips as policies, with what our runs and those of rl-zoo3 keep beside them."""

import base64
import io
import json
import pickle
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents import runs
from agents.requirements import require
from aoi_env import InputError
from aoi_env.base.packages import name_of
from aoi_env.base.signatures import signature_of
from aoi_env.rollout.calling.adapters import ModelPolicy
from aoi_env.rollout.calling.models import USE_EVALUATE, doubt_about, look_normalised, task_for
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.knowledge import LAW_LEVELS
from baselines.trained.mlp import TrainedPolicy

_STATISTICS = "vecnormalize.pkl"
_WRAPPING = ("env_wrapper", "vec_env_wrapper", "frame_stack")
_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde", "_last_obs")


@dataclass(eq=False)
class _Normalised:
    actor: Any
    normaliser: Any

    def predict(self, observation: Any, **keywords: Any) -> Any:
        return self.actor.predict(self.normaliser.normalize_obs(observation), **keywords)


def is_model(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "policy.pth" in archive.namelist()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """A zip of ours names our package `agents`, and in this process that name may be the user's."""
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            return super().find_class(name_of(module), name)


def _attributes(path: Path) -> dict[str, Any]:
    """Those of the model that acting needs. stable-baselines3 stores each as JSON, or else as a pickle in base 64."""
    with zipfile.ZipFile(path) as archive:
        attributes = {key: value for key, value in json.loads(archive.read("data")).items() if key in _NEEDED}
    for key, value in attributes.items():
        if isinstance(value, dict) and ":serialized:" in value:
            attributes[key] = _Unpickler(io.BytesIO(base64.b64decode(value[":serialized:"]))).load()
    return attributes


def _actor(path: Path) -> tuple[Any, Any]:
    """The acting part of the model, and the last observations that it saw in training, if the zip has them."""
    from stable_baselines3.common.save_util import load_from_zip_file

    try:
        # Every algorithm's zip rebuilds its actor in this way, so the algorithm need not be known.
        data = _attributes(path)
        weights: Any = load_from_zip_file(path, load_data=False, device="cpu")[1]
        policy_class, keywords = data["policy_class"], dict(data["policy_kwargs"])
        arguments = [data["observation_space"], data["action_space"]]
        if data.get("use_sde"):
            keywords.setdefault("use_sde", True)
        if _takes_a_learning_rate(policy_class):
            arguments.append(lambda _: 0.0)
        actor = policy_class(*arguments, **keywords)
        actor.load_state_dict(weights["policy"])
    except Exception as error:  # Unpickling can raise anything.
        raise InputError(f"stable-baselines3 cannot load it ({error}); save it again.") from None
    return actor, data.get("_last_obs")


def _takes_a_learning_rate(policy_class: type) -> bool:
    """All do that have an optimiser. Those of ARS have none."""
    return any("lr_schedule" in signature_of(base.__init__).parameters for base in policy_class.__mro__)  # type: ignore[misc]


def _zoo_folder(path: Path) -> Path | None:
    """rl-zoo3 keeps a run's settings in a folder that is named for the env, beside its zips."""
    folders = [args.parent for args in path.parent.glob("*/args.yml") if args.with_name("config.yml").exists()]
    return folders[0] if len(folders) == 1 else next((folder for folder in folders if folder.name == path.stem), None)


def _zoo_settings(folder: Path) -> dict[str, Any]:
    """They are ordered dicts under Python tags. The base loader runs none of those, and leaves every value as text."""
    import yaml

    settings: dict[str, Any] = {}
    for name in ("config.yml", "args.yml"):
        try:
            content = yaml.load((folder / name).read_bytes(), yaml.BaseLoader)
            pairs = dict(content if isinstance(content, dict) else content[0])
        except (yaml.YAMLError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{folder / name} is damaged ({error}); restore it.") from None
        settings |= {key: value for key, value in pairs.items() if value not in ("null", "false", "False", "", [], {})}
    return settings


def _normaliser(path: Path, zoo: Path | None) -> tuple[Path, Any] | None:
    checkpoint = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", path.stem) + ".pkl"
    places = [path.with_name(checkpoint)] if "_vecnormalize_" in checkpoint else []
    places += [zoo / _STATISTICS] if zoo else [path.with_suffix("") / _STATISTICS, path.with_name(_STATISTICS)]
    for place in filter(Path.exists, places):
        try:
            normaliser = pickle.loads(place.read_bytes())
            normaliser.normalize_obs(normaliser.observation_space.sample())
        except Exception as error:  # Unpickling can raise anything.
            raise InputError(f"{place} cannot be loaded ({error}); restore it.") from None
        return place, normaliser
    return None


def _load(path: Path, scenario: ScenarioOrFamily) -> ModelPolicy:
    (actor, last_observations), zoo = _actor(path), _zoo_folder(path)
    buckets: Any = None
    knowledge = None
    settings = _zoo_settings(zoo) if zoo else {}
    if wrapping := [key for key in _WRAPPING if key in settings]:
        raise InputError(f"its run has {' and '.join(wrapping)}, which a policy cannot apply. {USE_EVALUATE}")
    if path.name == runs.MODEL and path.with_name(runs.POLICY).exists():  # A run of ours knows more than its zip.
        sibling = TrainedPolicy.load(path.with_name(runs.POLICY))
        if sibling.fitted_to(scenario, runs.POLICY) is not sibling or sibling.knowledge in LAW_LEVELS:
            raise InputError("its run has knowledge, or is of another scenario; give the run's folder instead.")
        buckets, knowledge = sibling.header.wait_buckets, sibling.knowledge
    elif isinstance(keywords := settings.get("env_kwargs"), dict) and keywords.get("wait_buckets", "null") != "null":
        buckets = keywords["wait_buckets"]
        buckets = int(buckets) if isinstance(buckets, str) and buckets.isdecimal() else buckets
    task = task_for(actor, scenario, {"wait_buckets": buckets, "knowledge": knowledge})
    if doubt := doubt_about(actor, task):
        raise InputError(f"{doubt}. {USE_EVALUATE}")

    waits = task.actions.buckets
    origin = "the default ones, as a zip does not hold its own" if buckets is None else "those of its run"
    assumptions = [f"the buckets are taken to be {origin}: {len(waits)}, from {waits[0]:.4g} to {waits[-1]:.4g}"]
    if "action_masks" in signature_of(actor.predict).parameters:
        assumptions.append("it is given the env's own action masks")
    if stored := _normaliser(path, zoo):
        place, normaliser = stored
        if normaliser.observation_space != actor.observation_space:
            raise InputError(f"{place} is for other observations than the model's; move it away.")
        actor = _Normalised(actor, normaliser)
        if normaliser.norm_obs:
            assumptions.append(f"observations are normalised by {place}")
    elif last_observations is not None and look_normalised(last_observations, task.observations.space, task):
        raise InputError(
            f"it was trained under VecNormalize or the like; save that beside it, as {_STATISTICS}. Or: {USE_EVALUATE}"
        )
    return ModelPolicy(actor, task, assumptions=tuple(assumptions))


def load_model(path: Path, scenario: ScenarioOrFamily | None) -> ModelPolicy:
    require("train", "a stable-baselines3 zip")
    if scenario is None:
        raise InputError(f"{path}: a stable-baselines3 zip does not hold its scenario; give the scenario too.")
    try:
        return _load(path, scenario)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
