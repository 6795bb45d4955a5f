"""Scenarios from names, files and dicts."""

import json
import os
import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.base.files import check_file, check_version, detect_encoding
from aoi_env.base.validation import explain
from aoi_env.scenarios.builtin import BUILT_IN
from aoi_env.scenarios.scenario import FORMAT_VERSION, AnyLaw, Scenario

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]

MAX_NESTING = 8
MAX_TOML_BYTES = 4 << 20
MAX_JSON_BYTES = 512 << 20  # The scenario.json of a run holds the samples of its traces.
_MAX_JSON_ITEMS = 2_000_000
_LAWS = {law.model_fields["law"].default: law for law in get_args(AnyLaw)}


def load_scenario(source: ScenarioLike) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A built-in name in any letter case, the path of a TOML or JSON file, a dict, or a `Scenario`. A file or
            dict has the keys of `Scenario`. Each route is a table such as {"law": "gamma", "mean": 2, "std": 1}, with
            an optional `shift`, `loss` and `transmission_cost`.

    Returns:
        A `Scenario`.

    Raises:
        InputError: If it cannot be found or read, or a value is invalid. The message names the key.
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return build_scenario(source, "scenario")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario is {brief(source)}; it must be a name, a path, a dict or a Scenario.")
    if isinstance(source, str) and (name := built_in_name(source)):
        return _built_in(name)
    path = Path(source)
    if not os.path.exists(path):
        raise InputError(f"scenario {source} is neither a file nor built in. {suggest(str(source).title(), BUILT_IN)}")
    return build_scenario(_parse(path), path, folder=path.parent, name=path.stem)


def built_in_name(text: str) -> str | None:
    """The built-in scenario that `text` names, in any letter case. Such a name wins over a path."""
    return next((name for name in BUILT_IN if name.lower() == text.lower()), None)


@cache
def _built_in(name: str) -> Scenario:
    return build_scenario(BUILT_IN[name], name, name=name)


def build_scenario(content: Any, where: object, folder: Path = Path(), name: str = "scenario") -> Scenario:
    """Validate a scenario's content. Errors start with `where`; trace files are relative to `folder`."""
    if not isinstance(content, Mapping):
        raise InputError(f"{where}: the content must be a table with sampling_cost, transmission_cost and routes.")
    tidied = _tidy(content, where, depth=0)
    check_version(tidied.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, where)
    try:
        return Scenario.model_validate({"name": name} | tidied, context={"folder": folder})
    except ValidationError as error:
        raise explain(error, where, Scenario, _LAWS) from None


def _tidy(table: Mapping[Any, Any], where: object, depth: int) -> dict[str, Any]:
    """Fold the letter case of keys and law names, and stop at nesting that would exhaust the stack."""
    if depth > MAX_NESTING + 1:
        raise InputError(f"{where}: parts nest more than {MAX_NESTING} mixtures deep; flatten them.")
    tidied: dict[str, Any] = {}
    for given, value in table.items():
        key = str(given).strip().lower()
        if key in tidied:
            raise InputError(f"{where}: the key {key} is given twice; remove one.")
        if key == "law" and isinstance(value, str):
            value = value.strip().lower()
        if key in ("routes", "parts") and isinstance(value, list | tuple):
            # Past 100 entries the list is refused anyway, so its other traces need not be read.
            value = [_tidy(item, where, depth + 1) if isinstance(item, Mapping) else item for item in value[:100]]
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
