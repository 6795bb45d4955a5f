"""Calls in processes of their own, which end when this one does."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait
from typing import Any, TypeVar

from aoi_env import InputError

_Item = TypeVar("_Item")


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror and not error.filename:
        return error.strerror
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)


def _work(function: Callable[[_Item], None], item: _Item, pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer.
    os.dup2(2, 1)  # Standard output holds the parent's results alone, whatever a user's learner prints.
    multiprocessing.current_process().daemon = False  # Or it could not start an env's worker processes.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        function(item)
    except Exception as error:
        pipe.send(describe(error))
    else:
        pipe.send(None)


def in_processes(
    function: Callable[[_Item], None], items: Sequence[_Item], workers: int
) -> Iterator[tuple[_Item, str | None]]:
    """Yield each item as its call ends, with its error if it failed. In a pool, one killed worker would fail all."""
    context, waiting = multiprocessing.get_context("spawn"), list(reversed(items))
    running: dict[Any, tuple[_Item, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                item, (ours, theirs) = waiting.pop(), context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(function, item, theirs), daemon=True)
                with theirs:
                    process.start()
                running[ours] = item, process
            pipe: Any = wait(list(running))[0]
            item, process = running.pop(pipe)
            try:
                with pipe:
                    error = pipe.recv()
            except EOFError:
                process.join()
                error = f"its process {process.pid} ended with code {process.exitcode}, as when memory runs out"
            process.join()
            yield item, error
    finally:
        for _, process in running.values():
            process.kill()
            process.join()
