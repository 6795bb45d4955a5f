"""One entry for every kind of trace file. It tells the format by the content, and hands over to that reader."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from numbers import Real
from pathlib import Path

import numpy as np

from aoi_env.base.errors import InputError, brief, choose
from aoi_env.base.files import check_file
from aoi_env.traces.doubts import NOT_UNDERSTOOD, PLAIN_TABLE, Several, doubts, not_understood, pooling_doubt
from aoi_env.traces.formats.array import read_array
from aoi_env.traces.formats.fping import fping_lines, read_fping
from aoi_env.traces.formats.json_files import is_json, read_json
from aoi_env.traces.formats.ping import delay_in, is_sure_reply, ping_lines, read_ping
from aoi_env.traces.formats.prefixes import Stamps
from aoi_env.traces.formats.refused import refuse_by_bytes, refuse_by_lines
from aoi_env.traces.formats.workbook import read_workbook
from aoi_env.traces.recording import Options, Recording, plainly
from aoi_env.traces.tables.cells import split_number
from aoi_env.traces.tables.table import HEAD_ROWS, read_text_table
from aoi_env.traces.text import MAX_BYTES, Text, unpacked

_LINE_START = 300  # So many characters tell what a line is.
_SIGN_OF_A_LOG = re.compile(r"[=<：]|:( |$)|PING")  # Most tables have none, and are spared the vote.


def read_trace(
    path: Path,
    column: str | int | None = None,
    decimal: str | None = None,
    kind: str | None = None,
    lost: float | None = None,
    link: object = None,
) -> Recording:
    """What a file holds. The other arguments are the trace law's keys. Without `link`, several links come pooled."""
    check_file(path, MAX_BYTES)
    try:
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal is {brief(decimal)}; it must be "." or ",".')
        if isinstance(lost, bool) or not isinstance(lost, Real | None):
            raise InputError(f"lost is {brief(lost)}; it must be the number that stands for no reply.")
        options = Options(column, decimal, kind and choose("kind", kind, ("samples", "histogram", "cdf")), lost)
        with unpacked(path) as content:
            recording = _read(content, options)
        if kind not in (None, recording.kind):
            raise InputError(f"kind is {kind}, but this format holds one delay for each probe; remove that option.")
        offered = recording.links.of_delays if recording.links else ()
        if recording.links and offered and plainly(str(link)) not in map(plainly, offered):
            raise Several(f"its rows hold several quantities or units, by {recording.links.told_by}.", "link", offered)
        recording = _checked(recording if link is None else recording.only(str(link)), lost)
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise
    sheet = str(column).rpartition("!")[0].casefold()
    return replace(recording, source=f"{path.resolve()}!{sheet}")


def _read(path: Path, options: Options) -> Recording:
    with path.open("rb") as file:
        head = file.read(8)
    refuse_by_bytes(head)
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(path, options, _read_lines)
    if head.startswith(b"\x93NUMPY"):
        return read_array(path, options)
    text = Text(path)
    return read_json(text, options) if is_json(text) else _read_lines(text, options)


def _is_row(line: str, unstamped: str) -> bool:
    """Whether a line could be a table's: a number between delimiters, or one among a few words."""
    cells = re.split(r"[,;|\t]", line.replace('"', ""))
    if any(split_number(cell.strip()) for cell in cells) and unstamped.strip() + "".join(cells[1:]):
        return not is_sure_reply(line)
    words = unstamped.split()
    return "=" not in line and 3 * sum(bool(split_number(word)) for word in words) >= len(words) > 0


def _read_lines(lines: Iterable[str], options: Options) -> Recording:
    """The format is the one that most of the first lines look like. `lines` can be gone through more than once."""
    head = list(islice(lines, HEAD_ROWS))
    refuse_by_lines(head)
    voters, stamps = [line for line in head if line.strip() and not line.lstrip().startswith("#")], Stamps()
    if not any(map(_SIGN_OF_A_LOG.search, voters)):
        return read_text_table(lines, head, options)
    unstamped = [stamps.split(line)[0] for line in voters]
    fping, rows, others = fping_lines(unstamped), 0, []
    # A time that changes from line to line is a measurement. A setting stays the same.
    times_vary = options.column is None and len({delay_in(line) for line in voters if "=" in line} - {None}) > 2
    for line, rest in zip(voters, unstamped, strict=True):
        is_probe = fping_lines([rest]) or (times_vary and delay_in(line))
        if _is_row(line[:_LINE_START], rest[:_LINE_START]) and not is_probe:
            rows += 1
        else:
            others.append(line[:_LINE_START])
    # A script may print a line of its own for each probe, so a line that only ping prints counts twice.
    ping = ping_lines(others) + sum(map(is_sure_reply, others))
    if max(fping, ping) < max(rows, 1):
        return read_text_table(lines, head, options)
    recording = read_fping(lines) if fping >= ping else read_ping(lines)
    if options.column is None:
        return recording
    return replace(recording, notes=(*recording.notes, "it is a log of ping or fping, so column is not used"))


def _checked(recording: Recording, lost: float | None) -> Recording:
    """Apply the user's mark for loss, and note what may mislead."""
    if recording.survival is not None:
        return recording
    if lost is not None and (marked := recording.delays == lost).any():
        markers = Counter(recording.markers) + Counter({f"{lost:g}": int(marked.sum())})
        recording = replace(recording, delays=np.where(marked, np.inf, recording.delays), markers=dict(markers))
    if not len(recording.delivered):
        if not len(recording.delays) or recording.skipped.keys() & {NOT_UNDERSTOOD, "not a number"}:
            raise not_understood("; ".join(["no delay is found in it", *recording.notes[-1:]]))
        raise InputError(f"none of its {len(recording.delays)} probes has a reply, if it is read right. {PLAIN_TABLE}")
    return replace(recording, notes=(*recording.notes, *doubts(recording), *pooling_doubt(recording)))
