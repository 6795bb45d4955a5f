"""Finding and ending all that a worker process has started, such as the pool of a user's learner."""

import os
from contextlib import suppress

import psutil

_SECONDS_TO_CLEAN_UP = 1.0  # After SIGTERM. A pool's resource tracker ignores that signal, and frees shared memory.


def become_root() -> None:
    """Start a POSIX session. The processes that this one starts stay in it, so they can be found after a crash too."""
    if os.name == "posix":
        os.setsid()


def process_tree(root: int) -> set[psutil.Process]:
    """The process with this id, the other members of its session, and their descendants."""
    tree: set[psutil.Process] = set()
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):  # It may have ended since the listing.
            if pid == root or (os.name == "posix" and os.getsid(pid) == root):
                member = psutil.Process(pid)
                tree |= {member, *member.children(recursive=True)}
    return tree


def terminate(processes: set[psutil.Process]) -> None:
    """Ask the processes to end, and give them a moment to do so."""
    for process in processes:
        with suppress(psutil.Error):
            process.terminate()
    psutil.wait_procs(processes, _SECONDS_TO_CLEAN_UP)


def kill(processes: set[psutil.Process]) -> None:
    """If the calling process is among them, it goes last."""
    for process in sorted(processes, key=lambda process: process.pid == os.getpid()):
        with suppress(psutil.Error):
            process.kill()
