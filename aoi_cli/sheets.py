"""CSV files in which users' text stays text when a spreadsheet opens them."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aoi_cli.terminal import plain
from aoi_env.base.files import write_text

FORMAT_VERSION = 1


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        text = plain(value)
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """The first row's keys are the columns. A figure that is not finite is left empty."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*rows[0], "format_version"])
    writer.writerows([*map(_cell, row.values()), FORMAT_VERSION] for row in rows)
    write_text(path, text.getvalue())
