"""A pool of worker processes, for scans and sweeps. A call that fails, or whose process dies, spares the others.

The pools of `concurrent.futures` and loky fail all pending calls when one worker dies. pebble's does not, but it stops
only the worker itself, and leaves behind the processes that a call has started.
"""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, NamedTuple, Self, TypeVar

import psutil

from aoi_env.base.errors import InputError

_SECONDS_TO_EXIT = 10.0  # For a worker's exit handlers, which flush a learner's logs. After that it is killed.
_SECONDS_TO_CLEAN_UP = 1.0  # After SIGTERM. A pool's resource tracker ignores that signal, and frees shared memory.
# A forked child keeps a worker's pipe open, so the pipe may not show that the worker has died. Hence we also poll.
_POLL_SECONDS = 0.05
_Result = TypeVar("_Result")


class Failed(NamedTuple):
    """Takes the place of the result when a call raised an error, or its process died."""

    reason: str


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror and not error.filename:
        return error.strerror
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def attempt(call: Callable[[], _Result]) -> _Result | Failed:
    try:
        return call()
    except Exception as error:
        return Failed(describe(error))


def _process_trees(roots: Collection[int]) -> set[psutil.Process]:
    """The processes with these ids, the other members of their sessions, and their descendants."""
    trees: set[psutil.Process] = set()
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):  # It may have ended since the listing.
            if pid in roots or (os.name == "posix" and os.getsid(pid) in roots):
                member = psutil.Process(pid)
                trees |= {member, *member.children(recursive=True)}
    return trees


def _stop(processes: set[psutil.Process], how: Callable[[psutil.Process], None]) -> None:
    """If the calling process is among them, it goes last."""
    for process in sorted(processes, key=lambda process: process.pid == os.getpid()):
        with suppress(psutil.Error):
            how(process)


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    _stop(_process_trees([os.getpid()]), psutil.Process.kill)


def _serve(pipe: Any, gc_thresholds: tuple[int, int, int]) -> None:
    """A worker's main function: answer each call that comes through the pipe, until the parent closes it."""
    if os.name == "posix":
        os.setsid()  # The processes that this one starts stay in its session, so they can be found after a crash too.
    gc.set_threshold(*gc_thresholds)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Windows, this is not inherited.
    os.dup2(2, 1)  # Standard output holds the parent's results alone, whatever a user's code prints.
    multiprocessing.current_process().daemon = False  # A daemon may not start processes, as a vector env does.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(attempt(pipe.recv()))
    # At exit, multiprocessing waits for the children that are not daemons. The idle workers of joblib 1.4 are such.
    for child in multiprocessing.active_children():
        if not child.daemon:
            child.terminate()


class Workers:
    """Up to `count` processes, which end with the `with` block, or when this process is killed.

    Whatever processes a worker has started end with it, also if it crashes.
    A worker takes a second to start, so it serves many calls. With `reuse=False`, each call gets a fresh one.
    """

    def __init__(self, count: int, reuse: bool = True) -> None:
        self.count, self._reuse = count, reuse
        self._processes: dict[Any, Any] = {}  # By our end of their pipe.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._end(list(self._processes), patience=0.0)

    def as_completed(self, calls: Sequence[Callable[[], _Result]]) -> Iterator[tuple[int, _Result | Failed]]:
        """Yield each call's index and result as it ends. The calls and their results must be picklable."""
        waiting = list(enumerate(calls))[::-1]
        running: dict[Any, int] = {}  # The index of each busy worker's call, by its pipe.
        while waiting or running:
            while len(self._processes) < min(self.count, len(running) + len(waiting)):
                self._start()
            for pipe in [pipe for pipe in self._processes if pipe not in running][: len(waiting)]:
                running[pipe], call = waiting.pop()
                with suppress(ConnectionError):  # If the worker has died, `_receive` says so.
                    pipe.send(call)
            wait(list(running), _POLL_SECONDS)
            for pipe in [pipe for pipe in running if self._has_ended_call(pipe)]:
                yield running.pop(pipe), self._receive(pipe)

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, gc.get_threshold()), daemon=True)
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # A worker inherits this, so Ctrl-C is ours alone.
        try:
            process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
            theirs.close()
        self._processes[ours] = process

    def _has_ended_call(self, pipe: Any) -> bool:
        return bool(wait([pipe], 0)) or not self._processes[pipe].is_alive()

    def _receive(self, pipe: Any) -> Any:
        process = self._processes[pipe]
        with suppress(EOFError, OSError):
            if pipe.poll():
                result = pipe.recv()
                if not self._reuse:
                    self._end([pipe], _SECONDS_TO_EXIT)
                return result
        self._end([pipe], _SECONDS_TO_EXIT)
        return Failed(f"its process ended with code {process.exitcode}, as when memory runs out")

    def _end(self, pipes: list[Any], patience: float) -> None:
        """Give these workers `patience` seconds to exit by themselves. Then end what is left of their process trees."""
        workers = [self._processes[pipe] for pipe in pipes]
        roots = [worker.pid for worker in workers]
        # A child that has left the session can be found only while its parent lives.
        started = _process_trees(roots)
        for pipe in pipes:
            pipe.close()
        deadline = time.monotonic() + patience
        while any(worker.is_alive() for worker in workers) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        started |= _process_trees(roots)
        for worker in workers:
            worker.kill()
            worker.join()
        _stop(started, psutil.Process.terminate)
        psutil.wait_procs(started, _SECONDS_TO_CLEAN_UP)
        _stop(started | _process_trees(roots), psutil.Process.kill)
        for pipe in pipes:
            del self._processes[pipe]
