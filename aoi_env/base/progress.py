"""Long computations tell how far they are. Nothing is shown unless a caller, such as the command, listens."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

ProgressCallback = Callable[[float], None]  # Takes the fraction that is done.
Listener = Callable[[str], AbstractContextManager[ProgressCallback]]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def working_on(description: str) -> AbstractContextManager[ProgressCallback]:
    listener = _listener.get()
    return listener(description) if listener else nullcontext(lambda _: None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
