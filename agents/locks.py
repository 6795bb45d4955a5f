"""One writer at a time in a run's folder."""

import os
import re
import socket
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock
import psutil

from aoi_env import InputError
from aoi_env.base.files import write_text, writing

LOCK, HOLDER = ".lock", ".lock-holder"
_CLOCK_SLACK = 2.0  # In seconds. The start of a process and the time of a file are both rounded.


def _supports_locks(folder: Path) -> bool:
    """Some network file systems lack `flock`. We try it first, since versions of filelock react differently."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder, prefix=".partial-") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def _holder(folder: Path) -> str:
    with suppress(OSError):
        return (folder / HOLDER).read_text(encoding="utf-8", errors="replace")[:200]
    return "another process"


def _holder_runs_here(folder: Path) -> bool:
    """Whether the process that last took the folder still runs on this machine. A later one may have got its id."""
    named = re.match(r"process (\d+) on (\S+)", _holder(folder))
    if named and named[2] == socket.gethostname():
        with suppress(psutil.Error, OSError):
            process, taken = psutil.Process(int(named[1])), (folder / HOLDER).stat().st_mtime
            return process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= taken + _CLOCK_SLACK
    return False


def _acquire(lock: filelock.BaseFileLock, folder: Path) -> bool:
    """Returns False if another process holds the folder."""
    if not _supports_locks(folder):
        warnings.warn("this file system has no locks; do not start the same run on two machines.", stacklevel=1)
        (folder / LOCK).touch()  # It marks the folder as ours.
        return not _holder_runs_here(folder)
    with suppress(filelock.Timeout):
        lock.acquire()
    return lock.is_locked


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder. It is free again when the process ends, even if that is killed."""
    lock = filelock.FileLock(folder / LOCK, timeout=0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if not _acquire(lock, folder):
            raise InputError(f"{folder}: {_holder(folder)} is training there; wait for it, or choose another folder.")
    try:
        since = time.strftime("%Y-%m-%d %H:%M:%S")
        write_text(folder / HOLDER, f"process {os.getpid()} on {socket.gethostname()} (since {since})")
        yield
    finally:
        with suppress(OSError):
            (folder / HOLDER).unlink()
        lock.release()


def check_free(folder: Path) -> None:
    """Refuse at once a folder that is held, without making one that does not exist."""
    if (folder / LOCK).exists():
        with exclusive(folder):
            pass
