"""Work split among threads. They live for one call only, so nothing is left behind to break a fork."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from aoi_env.base.errors import InputError, brief

_DEFAULT_MOST = 16  # The serial part of the work leaves little for more threads to gain.
_MOST = 1024  # A larger AOI_THREADS is a mistake.
_PARTS_PER_THREAD = 8  # Some parts take longer, so small ones keep all threads busy.
_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """The limit in force; else AOI_THREADS; else the cores that this process may use."""
    asked = os.environ.get("AOI_THREADS", "")
    if asked and not (asked.isdecimal() and 1 <= int(asked) <= _MOST):
        raise InputError(f"AOI_THREADS is {brief(asked)}; it must be a whole number from 1 to {_MOST}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _limit.get() or int(asked or min(cores, _DEFAULT_MOST))


@contextmanager
def thread_limit(count: int) -> Iterator[None]:
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def in_parts(work: Callable[[int, int], object], size: int, least: int) -> None:
    """Call `work(start, stop)` on spans that cover `range(size)`, each of `least` items or more.

    Each item's result must depend on that item alone. Then it cannot depend on the number of threads.
    """
    threads = thread_count()
    parts = min(size // least, _PARTS_PER_THREAD * threads)
    if threads == 1 or parts < 2:
        work(0, size)
        return
    edges = [size * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, edges[:-1], edges[1:]))  # Reading the results raises what a part has raised.


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Our products are too small to gain from BLAS's threads, and on a busy machine they get ten times slower."""
    return _blas().limit(limits=1)
