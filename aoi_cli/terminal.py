"""Output for people and for programs. Users' text is never read as markup or as terminal codes."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_Item = TypeVar("_Item")
_PATIENCE = 3.0  # In seconds.


def plain(text: object) -> str:
    """The text, with its control characters spelt out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text))


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:  # A file or a pipe has no width to squeeze a table into.
        console.width = 160
    return console


def say(text: str = "") -> None:
    print(plain(text))


def note(text: str) -> None:
    """Progress and warnings go to standard error, so that standard output holds results only."""
    print(plain(text), file=sys.stderr)


def print_json(value: Any) -> None:
    from aoi_env.base.files import strict_json

    print(strict_json(value))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, header in enumerate(headers):
        table.add_column(Text(plain(header)), justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    console = _console()
    # A figure that is folded over two lines can be misread, so a narrow terminal wraps whole rows instead.
    console.width = max(console.width, console.measure(table, options=console.options.update_width(400)).maximum)
    console.print(table)


def progress_bar(transient: bool = False) -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=_console(stderr=True),
        refresh_per_second=2,
        redirect_stdout=False,
        transient=transient,
    )


@contextmanager
def show_progress(description: str) -> Iterator[Callable[[float], None]]:
    """A bar for work that turns out to take a while. A log file gets a line now and then."""
    bar, due = progress_bar(transient=True), time.monotonic() + _PATIENCE
    task = bar.add_task(plain(description), total=1)

    def report_progress(done: float) -> None:
        nonlocal due
        bar.update(task, completed=done)
        if time.monotonic() >= due and bar.console.is_terminal:
            bar.start()
        elif time.monotonic() >= due:
            note(f"{description}: {done:.1%}")
            due = time.monotonic() + 5 * _PATIENCE

    try:
        yield report_progress
    finally:
        if bar.live.is_started:
            bar.stop()


def track(items: Sequence[_Item], description: str) -> Iterator[_Item]:
    """Yield the items under a bar, which takes the place of any that their work would show."""
    from aoi_env.base.progress import listening

    with progress_bar() as bar, listening(None):
        yield from bar.track(items, description=description)


def figure(value: float | None, digits: int = 5) -> str:
    if value is None or math.isnan(value):
        return "-"
    return "infinite" if math.isinf(value) else f"{value:#.{digits}g}".rstrip(".")


def percent(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    return "infinite" if math.isinf(value) else f"{value:+.2%}"


def shares(values: Sequence[float]) -> str:
    """Beyond three routes the signs are left to the heading."""
    cells = (f"{value:4.0%}" if len(values) <= 3 else f"{100 * value:3.0f}" for value in values)
    return " ".join(cells) if all(map(math.isfinite, values)) else "-"
