"""One writer at a time in a run's folder."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from aoi_env import InputError
from aoi_env.base.files import write_text, writing

LOCK, HOLDER = ".lock", ".lock-holder"


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder. The system lets go of it when the process ends, however it ends."""
    lock = filelock.FileLock(folder / LOCK, timeout=0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            holder = "another process"
            with suppress(OSError):
                holder = (folder / HOLDER).read_text(encoding="utf-8", errors="replace")[:200]
            raise InputError(f"{folder}: {holder} is training there; wait for it, or choose another folder.") from None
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
