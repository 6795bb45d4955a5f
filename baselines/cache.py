"""Results on disk, keyed by the scenario's content and by the code that computes them. The cache is never needed."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import aoi_env
from aoi_env.base import caches
from aoi_env.base.arrays import Array
from aoi_env.base.files import atomic
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import fingerprint

FORMAT_VERSION = 2


@cache
def solver_version() -> str:
    """A digest of all that a result may depend on, so that no change can leave a stale entry in use."""
    here, below = Path(__file__).parent, Path(aoi_env.__file__).parent
    files = [*here.rglob("*.py"), *here.rglob("*.npz"), below / "traces" / "law.py"]
    files += [file for part in ("laws", "scenarios", "kernel", "rollout") for file in (below / part).glob("*.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


def entry_for(scenario: ScenarioOrFamily, *settings: object) -> Path:
    key = FORMAT_VERSION, solver_version(), fingerprint(scenario), settings
    return caches.results_folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npz"


def store(entry: Path, figures: Any, arrays: dict[str, Any]) -> None:
    with contextlib.suppress(OSError), atomic(entry) as scratch:  # A read-only home only costs time.
        np.savez(scratch, format_version=FORMAT_VERSION, key=entry.stem, figures=json.dumps(figures), **arrays)
    caches.prune(entry.parent, caches.RESULTS_LIMIT)


def load(entry: Path) -> tuple[Any, dict[str, Array]] | None:
    """What was stored, or None if it is absent or damaged. The archive's checksums cover every array."""
    try:
        with entry.open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
        if arrays["format_version"] != FORMAT_VERSION or arrays["key"] != entry.stem:
            return None
        figures = json.loads(arrays["figures"].item())
    except Exception:  # Damage shows as any of a dozen errors, from zipfile, zlib, tokenize and numpy.
        return None
    caches.mark_used(entry)
    return figures, arrays


def remembered(scenario: ScenarioOrFamily, name: str, compute: Callable[[], Any]) -> Any:
    """The result of `compute`, which must be fit for JSON, and comes back as JSON would give it."""
    entry = entry_for(scenario, name)
    if found := load(entry):
        return found[0]
    store(entry, figures := compute(), {})
    return json.loads(json.dumps(figures))
