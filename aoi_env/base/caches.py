"""The folders of results that can be computed again, and their limits. No cache is ever needed."""

import contextlib
import os
import re
import shutil
import time
from pathlib import Path

import platformdirs

RESULTS_LIMIT = 1 << 30
KERNELS_LIMIT = 256 << 20
# A user may point a cache at a folder that holds other things, so only names of our own making are ever deleted.
_ENTRY = re.compile(r"[0-9a-f]{32}(\.npz)?")
_SCRATCH = re.compile(r"\.partial-[0-9a-f]{12}\.npz")
_DAY = 86_400


def results_folder() -> Path:
    return Path(os.environ.get("AOI_CACHE_DIR") or platformdirs.user_cache_dir("aoi-env"))


def kernel_folders() -> list[Path]:
    """Where compiled code may go, the first choice first."""
    roots = os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("aoi-env"), results_folder()
    return [Path(root, "aoi-kernels") for root in roots if root]


def mark_used(entry: Path) -> None:
    with contextlib.suppress(OSError):
        os.utime(entry)


def prune(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `limit` bytes. The latest always stays."""
    entries = []
    for entry in folder.glob("*"):
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            if _ENTRY.fullmatch(entry.name):
                size = sum(file.stat().st_size for file in (entry.iterdir() if entry.is_dir() else [entry]))
                entries.append((entry.stat().st_mtime, size, entry))
            elif _SCRATCH.fullmatch(entry.name) and entry.stat().st_mtime < time.time() - _DAY:
                entry.unlink()
    total = sum(size for _, size, _ in entries)
    for _, size, entry in sorted(entries)[:-1]:
        if total <= limit:
            break
        total -= size
        with contextlib.suppress(OSError):
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
