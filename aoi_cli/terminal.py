"""Output for people and for programs. Users' text is never read as markup or as terminal codes."""

import math
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations, pairwise
from typing import Any, TypeVar

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_Item = TypeVar("_Item")
_PATIENCE = 3.0  # In seconds.
_WIDTH = 80  # Of paragraphs; and of tables, unless a terminal has another.
_COLUMN_GAP, _LEAST_TEXT_WIDTH = 2, 12


def plain(text: object) -> str:
    """The text, with its control characters spelt out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text))


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH
    return console


def say(text: str = "") -> None:
    print(plain(text))


def explain(text: str, indent: str = "") -> None:
    """Say a paragraph, in lines that fit the tables."""
    width = min(_console().width, _WIDTH)
    lines = textwrap.wrap(plain(text), width - len(indent), break_long_words=False, break_on_hyphens=False)
    print("\n".join(indent + line for line in lines))


def note(text: str) -> None:
    """Progress and warnings go to standard error, so that standard output holds results only."""
    print(plain(text), file=sys.stderr)


def print_json(value: Any) -> None:
    from aoi_env.base.files import strict_json

    print(strict_json(value))


def _column_groups(widths: Sequence[int], room: int) -> list[range]:
    """The fewest runs of neighbouring columns that each fit the room, and of those the most even."""
    for count in range(1, len(widths) + 1):
        splits = [
            [range(start, end) for start, end in pairwise([0, *cuts, len(widths)])]
            for cuts in combinations(range(1, len(widths)), count - 1)
        ]
        widest = [max(sum(widths[column] for column in group) for group in split) for split in splits]
        if min(widest) <= room:
            break
    return splits[widest.index(min(widest))]


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,), keys: int = 1
) -> None:
    """A figure that is folded can be misread. So a table that is too wide is cut in parts, which each repeat the first
    `keys` columns. Only text, in the `left` columns, is ever folded."""
    cells = [[plain(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    console = _console()
    longest_text = max(console.width // 2 // keys, _LEAST_TEXT_WIDTH)
    widths = [min(width, longest_text) if column in left else width for column, width in enumerate(widths)]
    padded = [width + _COLUMN_GAP for width in widths]
    groups = _column_groups(padded[keys:], console.width + _COLUMN_GAP - sum(padded[:keys]))
    for number, group in enumerate(groups):
        columns = [*range(keys), *(keys + column for column in group)]
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
        for column in columns:
            justify: Any = "left" if column in left else "right"
            table.add_column(Text(cells[0][column]), justify=justify, overflow="fold", max_width=widths[column])
        for row in cells[1:]:
            table.add_row(*(Text(row[column]) for column in columns))
        console.width = max(console.width, sum(padded[column] for column in columns))
        if number:
            console.print()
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
def show_progress(description: str, at_once: bool = False) -> Iterator[Callable[[float], None]]:
    """A bar for work that turns out to take a while. A log file gets a line now and then."""
    bar, due = progress_bar(transient=True), time.monotonic() + (0 if at_once else _PATIENCE)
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
