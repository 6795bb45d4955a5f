"""Scenarios and families from names, files, dicts and lists."""

import json
import os
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, get_args

from pydantic import ConfigDict, Field

from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.base.files import check_file, check_version, detect_encoding
from aoi_env.base.validation import validated
from aoi_env.laws.parametric import Positive, Same, Table
from aoi_env.scenarios import unknown
from aoi_env.scenarios.builtin import BUILT_IN
from aoi_env.scenarios.family import MAX_NETWORKS, Family, ScenarioOrFamily, check_networks
from aoi_env.scenarios.penalty import AnyPenalty
from aoi_env.scenarios.scenario import FORMAT_VERSION, AnyLaw, Scenario
from aoi_env.traces.law import Trace

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]
FamilyLike = Family | ScenarioLike | Sequence[ScenarioLike]

MAX_NESTING = 8
MAX_TOML_BYTES = 4 << 20
MAX_JSON_BYTES = 512 << 20  # The scenario.json of a run holds the samples of its traces.
_MAX_JSON_ITEMS = 2_000_000
_MOST_ENTRIES = 100  # Above the limits on routes and on parts.
_NAMES = (*BUILT_IN, unknown.NAME)
_LAWS = {law.model_fields["law"].default: law for law in (*get_args(AnyLaw), Same)}
_PENALTIES = {penalty.model_fields["kind"].default: penalty for penalty in get_args(AnyPenalty)}
# For keys that users reach for, by a pattern of their words. The nearest known key would mislead them.
_HINTS = {
    r"n?acks?|acknowledge?ments?|feedback|reverse|return|rtt": (
        'A route\'s acknowledgements are a table within that route, as in ack = { law = "same", loss = 0.1 }.'
    ),
    r"(in)?order(ed|ing)?|reorder(ing)?|fifo|replace[sd]?|preempt(ive|ible)?|cancel": (
        'What becomes of a replaced packet is a key of the scenario: replaced = "dropped", "travels" or "in-order".'
    ),
    r"batter(y|ies)|energy|harvest(ing)?|(re)?charg(e|ing)|capacity": (
        "A battery is a table of the scenario, as in battery = { capacity = 4, recharge_rate = 1.5 }."
    ),
    r"sources?|senders?|sensors?|users?|flows?|nodes?": "The model has one source. Several are out of its scope.",
    r"queue(s|ing)?|buffer|bandwidth|traffic": (
        'A route has no queue and no cross traffic. The nearest is replaced = "in-order", with measured delays.'
    ),
}


def load_scenario(source: ScenarioLike) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A built-in name in any letter case, the path of a TOML or JSON file, a dict, or a `Scenario`. A file or
            dict has the keys of `Scenario`. Each route is a table such as {"law": "gamma", "mean": 2, "std": 1}, with
            an optional `shift`, `loss` and `transmission_cost`.

    Returns:
        A `Scenario`.

    Raises:
        InputError: If it cannot be found or read, is a family, or has an invalid value. The message names the key.
    """
    return single(load_either(source))


def load_family(source: FamilyLike) -> Family:
    """Read and check a family.

    Args:
        source: "Unknown"; a list of anything that `load_scenario` takes; or a TOML or JSON file, or a dict, with such a
            list under `scenarios`, and optionally `name`, `horizon` and `tests`. Paths in a file start at its folder.
            One scenario makes a family of one.

    Returns:
        A `Family`.

    Raises:
        InputError: If a network is invalid, replays, has a budget, a memory, a penalty or a battery, or their numbers
            of routes differ.
    """
    loaded = load_either(source)
    return loaded if isinstance(loaded, Family) else Family(loaded.name, (loaded,), (loaded,))


def single(loaded: ScenarioOrFamily) -> Scenario:
    if isinstance(loaded, Family):
        raise InputError(
            f"{loaded.name} is a family, which this cannot take. Give one of its networks: on the command line as "
            f"FAMILY:{loaded.tests[0].name}, in Python as load_family(...).tests[0]. Or score the whole family."
        )
    return loaded


def pick(family: Family, wanted: Any, field: str) -> int | Scenario:
    """An index into a family's `scenarios`; or the network of that name, or any scenario that fits the family."""
    count = len(family.scenarios)
    if isinstance(wanted, Integral) and not isinstance(wanted, bool):
        if not 0 <= int(wanted) < count:
            raise InputError(f"{field} is {wanted}; an index into {family.name} must be from 0 to {count - 1}.")
        return int(wanted)
    if isinstance(wanted, str):
        named = {network for network in (*family.scenarios, *family.tests) if network.name == wanted}
        if len(named) > 1:
            raise InputError(f"{field} is {brief(wanted)}, and several networks of {family.name} have that name.")
        if not (named or built_in_name(wanted) or os.path.exists(wanted)):
            names = [network.name for network in family.tests[:8]]
            raise InputError(
                f"{field} is {brief(wanted)}, which is no network of {family.name}. {suggest(wanted, names)}"
            )
        wanted = named.pop() if named else wanted
    check_networks([network := load_scenario(wanted)], family.route_count)
    return network


def load_either(source: FamilyLike) -> ScenarioOrFamily:
    if isinstance(source, Scenario | Family):
        return source
    if isinstance(source, Mapping | list | tuple):
        content = source if isinstance(source, Mapping) else {"scenarios": source}
        return build_either(content, "family" if _is_family(content) else "scenario")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario is {brief(source)}; it must be a name, a path, a dict, a Scenario or a list.")
    if isinstance(source, str) and (name := built_in_name(source)):
        return _built_in(name)
    path = Path(source)
    if not os.path.exists(path):
        raise InputError(f"scenario {source} is neither a file nor built in. {suggest(str(source).title(), _NAMES)}")
    return build_either(_parse(path), path, folder=path.parent, name=path.stem)


def built_in_name(text: str) -> str | None:
    """The built-in scenario or family that `text` names, in any letter case. Such a name wins over a path."""
    return next((name for name in _NAMES if name.lower() == text.lower()), None)


def is_built_in(scenario: ScenarioOrFamily) -> bool:
    return scenario.name in _NAMES and _built_in(scenario.name) == scenario


@cache
def _built_in(name: str) -> ScenarioOrFamily:
    return build_either(BUILT_IN.get(name) or unknown.content(), name, name=name)


class _FamilyKeys(Table):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str = Field(min_length=1, max_length=200)
    scenarios: tuple[Any, ...] = Field(min_length=1, max_length=MAX_NETWORKS)
    tests: tuple[Any, ...] | None = Field(None, min_length=1, max_length=MAX_NETWORKS)
    horizon: Positive | None = None


def _is_family(content: Any) -> bool:
    return isinstance(content, Mapping) and any(str(key).strip().lower() == "scenarios" for key in content)


def build_either(content: Any, where: object, folder: Path = Path(), name: str | None = None) -> ScenarioOrFamily:
    if not _is_family(content):
        return build_scenario(content, where, folder, name or "scenario")
    tidied = _tidy(content, where, depth=0)
    check_version(tidied.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, where)
    keys = validated(_FamilyKeys, {"name": name or "family"} | tidied, where)
    scenarios, tests = (
        tuple(_network(entry, f"{where}: {key}[{n}]", folder, f"{stem}-{n}") for n, entry in enumerate(entries, 1))
        for key, stem, entries in (("scenarios", "network", keys.scenarios), ("tests", "test", keys.tests or ()))
    )
    try:
        return Family(keys.name, scenarios, tests or scenarios, keys.horizon)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _network(entry: Any, where: str, folder: Path, name: str) -> Scenario:
    """A file is not followed into another family, which might name the first."""
    if isinstance(entry, str) and (built_in := built_in_name(entry)):
        entry = _built_in(built_in)
    elif isinstance(entry, str | os.PathLike):
        path = folder / entry
        if not os.path.exists(path):  # A family written on Windows has backslashes.
            path = Path(str(path).replace("\\", "/"))
        if not os.path.exists(path):
            raise InputError(f"{where} is {brief(str(entry))}, which is neither a file nor built in.")
        entry, where, folder, name = _parse(path), str(path), path.parent, path.stem
    if isinstance(entry, Family) or _is_family(entry):
        raise InputError(f"{where} is itself a family; list its networks instead.")
    return entry if isinstance(entry, Scenario) else build_scenario(entry, where, folder, name)


def build_scenario(content: Any, where: object, folder: Path = Path(), name: str = "scenario") -> Scenario:
    """Validate a scenario's content. Errors start with `where`; trace files are relative to `folder`."""
    if not isinstance(content, Mapping):
        raise InputError(f"{where}: the content must be a table with sampling_cost, transmission_cost and routes.")
    tidied = _tidy(content, where, depth=0)
    check_version(tidied.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, where)
    unions = {"law": _LAWS, "kind": _PENALTIES}
    scenario = validated(Scenario, {"name": name} | tidied, where, unions, _HINTS, context={"folder": folder})
    warn_of_replay(scenario)
    return scenario


def warn_of_replay(scenario: Scenario) -> None:
    for number, route in enumerate(scenario.routes, 1):
        if scenario.replay and isinstance(route, Trace):
            for note in route.replay_notes():
                warnings.warn(f"{route.file or scenario.name}, route {number}: {note}.", stacklevel=3)


def _tidy(table: Mapping[Any, Any], where: object, depth: int) -> dict[str, Any]:
    """Fold the letter case of keys, laws and kinds, and stop at nesting that would exhaust the stack."""
    if depth > MAX_NESTING + 1:
        raise InputError(f"{where}: parts nest more than {MAX_NESTING} mixtures deep; flatten them.")
    tidied: dict[str, Any] = {}
    for written, value in table.items():
        key = str(written).strip().lower()
        if key in tidied:
            raise InputError(f"{where}: the key {key} is given twice; remove one.")
        if key in ("law", "kind", "replaced") and isinstance(value, str):
            value = value.strip().lower()
        if key in ("ack", "battery", "penalty") and isinstance(value, Mapping):
            value = _tidy(value, where, depth + 1)
        if key in ("routes", "parts") and isinstance(value, list | tuple):
            # A longer list is refused anyway, so its other traces need not be read.
            value = [
                _tidy(item, where, depth + 1) if isinstance(item, Mapping) else item for item in value[:_MOST_ENTRIES]
            ]
        tidied[key] = value
    return tidied


def _parse(path: Path) -> Any:
    suffix = path.suffix.lower()
    check_file(path, MAX_JSON_BYTES if suffix == ".json" else MAX_TOML_BYTES)
    encoding = detect_encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        head = file.read(4096).lstrip("\ufeff \t\n")
        is_json = head.startswith("{") or suffix == ".json"
        if is_json and not head.startswith("{"):
            raise InputError(f"{path}: line 1 does not open a JSON object; a scenario starts with {{.")
        file.seek(0)
        text = file.read().lstrip("\ufeff").rstrip("\0\x1a")
    if text.count(",") > _MAX_JSON_ITEMS:
        raise InputError(f"{path}: more than {_MAX_JSON_ITEMS:,} values; put long traces in files of their own.")

    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise ValueError(f"the key {key} is given twice")
            table[key] = value
        return table

    try:
        return json.loads(text, object_pairs_hook=once_each) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: the content nests too deeply; mixtures may nest {MAX_NESTING} deep.") from None
    except ValueError as error:
        raise InputError(
            f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}. "
            "Mend it there; text needs straight quotes, and decimals a point."
        ) from None
