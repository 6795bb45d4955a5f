"""The folders of results that can be computed again, and their limits. No cache is ever needed."""

import contextlib
import os
import re
import shutil
import time
from pathlib import Path

import platformdirs

_MIB = 2**20
RESULTS_LIMIT = 1024 * _MIB  # A solution on three routes takes tens of MiB.
KERNELS_LIMIT = 256 * _MIB  # Room for the kernels of many versions.
NAME_LENGTH = 32  # An entry is named by this many hexadecimal digits of its key's digest.
# A user may point a cache at a folder that holds other things, so only names of our own making are ever deleted.
_ENTRY = re.compile(rf"[0-9a-f]{{{NAME_LENGTH}}}(\.npz)?")
_SCRATCH = re.compile(r"\.partial-[0-9a-f]{12}\.npz")
_ABANDONED_AFTER = 24 * 3600  # In seconds. No process is still writing a scratch file that is this old.


def results_folder() -> Path:
    return Path(os.environ.get("AOI_CACHE_DIR") or platformdirs.user_cache_dir("aoi-env"))


def kernel_folders() -> list[Path]:
    """Where compiled code may go, the first choice first."""
    roots = os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("aoi-env"), results_folder()
    return [Path(root, "aoi-kernels") for root in roots if root]


def mark_used(entry: Path) -> None:
    with contextlib.suppress(OSError):
        os.utime(entry)


def _size(entry: Path) -> int:
    files = entry.iterdir() if entry.is_dir() else [entry]
    return sum(file.stat().st_size for file in files)


def prune(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `limit` bytes. The latest always stays."""
    entries = []
    for entry in folder.glob("*"):
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            if _ENTRY.fullmatch(entry.name):
                entries.append((entry.stat().st_mtime, _size(entry), entry))
            elif _SCRATCH.fullmatch(entry.name) and entry.stat().st_mtime < time.time() - _ABANDONED_AFTER:
                entry.unlink()
    total = sum(size for _, size, _ in entries)
    for _, size, entry in sorted(entries)[:-1]:
        if total <= limit:
            break
        total -= size
        with contextlib.suppress(OSError):
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink()
