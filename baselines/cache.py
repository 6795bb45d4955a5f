"""Results on disk, keyed by the scenario's content and by the code that computes them. The cache is never needed."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy

import aoi_env
from aoi_env.base import caches
from aoi_env.base.arrays import Array
from aoi_env.base.files import atomic
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import fingerprint


@cache
def code_version() -> tuple[str, ...]:
    """All that a result or its format may depend on, so that no change can leave a stale entry in use.

    `baselines` imports no package of ours but `aoi_env`, so both are taken whole, but for bytecode and hidden files.
    """
    digest = hashlib.sha256()
    for package in Path(aoi_env.__file__).parent, Path(__file__).parent:
        for file in sorted(package.rglob("*")):
            name = file.relative_to(package)
            if file.is_file() and not any(part.startswith(".") or part == "__pycache__" for part in name.parts):
                digest.update(name.as_posix().encode() + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest(), np.__version__, scipy.__version__, numba.__version__


def entry_for(scenario: ScenarioOrFamily, *settings: object) -> Path:
    key = code_version(), fingerprint(scenario), scenario.replay, settings
    name = hashlib.sha256(repr(key).encode()).hexdigest()[: caches.NAME_LENGTH]
    return caches.results_folder() / f"{name}.npz"


def store(entry: Path, figures: Any, arrays: dict[str, Any]) -> None:
    with contextlib.suppress(OSError), atomic(entry) as scratch:  # A read-only home only costs time.
        np.savez(scratch, key=entry.stem, figures=json.dumps(figures), **arrays)
    caches.prune(entry.parent, caches.RESULTS_LIMIT)


def load(entry: Path) -> tuple[Any, dict[str, Array]] | None:
    """What was stored, or None if it is absent or damaged. The archive's checksums cover every array."""
    try:
        with entry.open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
        if arrays["key"] != entry.stem:
            return None
        figures = json.loads(arrays["figures"].item())
    except Exception:  # Damage shows as any of a dozen errors, from zipfile, zlib, tokenize and numpy.
        return None
    caches.mark_used(entry)
    return figures, arrays


def remembered(scenario: ScenarioOrFamily, name: str, compute: Callable[[], Any]) -> Any:
    """The result of `compute`, which must be fit for JSON, and comes back as JSON would give it."""
    entry = entry_for(scenario, name)
    if stored := load(entry):
        figures, _ = stored
        return figures
    figures = compute()
    store(entry, figures, {})
    return json.loads(json.dumps(figures))
