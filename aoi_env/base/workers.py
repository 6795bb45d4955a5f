"""Many calls of Python code on all cores. A worker takes a second to start, so it lasts from one call to the next."""

import gc
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any, NamedTuple, Self, TypeVar

from aoi_env.base.progress import ProgressCallback, listening
from aoi_env.base.threads import thread_count, thread_limit

_Result = TypeVar("_Result")


class Died(NamedTuple):
    """It stands for the result of a call whose process ended."""

    reason: str


def _serve(pipe: Any, gc_thresholds: tuple[int, int, int]) -> None:
    gc.set_threshold(*gc_thresholds)
    with suppress(EOFError, ConnectionError):  # The parent has ended.
        while True:
            call, threads = pipe.recv()
            with thread_limit(threads):
                pipe.send(call())


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A process that starts now inherits this, so that Ctrl-C is the parent's to answer from the first instant."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


class Workers:
    """Up to `thread_count` processes, which end with the `with` block. With a count of 1, calls run in this one."""

    def __init__(self) -> None:
        self._processes: dict[Any, Any] = {}  # By our end of their pipe.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes.values():
            process.kill()
        for pipe in list(self._processes):
            self._forget(pipe)

    def run(self, calls: Sequence[Callable[[], _Result]], report_progress: ProgressCallback) -> list[_Result | Died]:
        """The results in order. The calls must be fit for pickling, and catch their own errors."""
        results: dict[int, _Result | Died] = {}
        with listening(None):
            report_progress(0.0)
            here = ((index, call()) for index, call in enumerate(calls))
            for index, result in self._spread(calls) if thread_count() > 1 else here:
                results[index] = result
                report_progress(len(results) / len(calls))
        return [results[index] for index in range(len(calls))]

    def _spread(self, calls: Sequence[Callable[[], _Result]]) -> Iterator[tuple[int, _Result | Died]]:
        cores, waiting = thread_count(), list(enumerate(calls))[::-1]
        running: dict[Any, int] = {}
        while waiting or running:
            while len(self._processes) < min(cores, len(running) + len(waiting)):
                self._start()
            for pipe in [pipe for pipe in self._processes if pipe not in running][: len(waiting)]:
                running[pipe], call = waiting.pop()
                with suppress(ConnectionError):  # Reading will tell that it has died.
                    pipe.send((call, max(cores // len(calls), 1)))
            ready: list[Any] = wait(list(running))
            for pipe in ready:
                try:
                    result = pipe.recv()
                except (EOFError, ConnectionError):
                    result = Died(f"its process ended with code {self._forget(pipe)}, as when memory runs out")
                yield running.pop(pipe), result

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, gc.get_threshold()), daemon=True)
        with theirs, _deaf_to_ctrl_c():
            process.start()
        self._processes[ours] = process

    def _forget(self, pipe: Any) -> int:
        process = self._processes.pop(pipe)
        pipe.close()
        process.join()
        return int(process.exitcode)
