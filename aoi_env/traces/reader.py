"""One entry for every kind of trace file. It tells the format by the content, and hands over to that reader."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.base.files import check_file
from aoi_env.base.validation import validated
from aoi_env.traces.account import DELAY, LOST, NOT_A_NUMBER, NOT_UNDERSTOOD, Reason
from aoi_env.traces.doubts import PLAIN_TABLE, Several, doubts, not_understood, pooling_doubt
from aoi_env.traces.formats.binary import read_array, read_workbook
from aoi_env.traces.formats.fping import fping_lines, read_fping
from aoi_env.traces.formats.json_files import is_json, read_json
from aoi_env.traces.formats.ping import Stamps, delay_in, is_sure_reply, ping_lines, read_ping
from aoi_env.traces.formats.refused import refuse_by_bytes, refuse_by_lines
from aoi_env.traces.recording import Options, Recording, plainly
from aoi_env.traces.tables.cells import split_number
from aoi_env.traces.tables.columns import HEAD_ROWS
from aoi_env.traces.tables.dialect import split_rows
from aoi_env.traces.tables.table import read_table
from aoi_env.traces.text import MAX_BYTES, Text, unpacked

_LINE_START = 300  # So many characters tell what a line is.


def read_trace(path: Path, **given: Any) -> Recording:
    """What a file holds. The keywords are the `Options`. Without `link`, several links come pooled."""
    check_file(content := path, MAX_BYTES)
    options = validated(Options, given, path)
    kind, link = options.kind, options.link
    try:
        with unpacked(path) as content:
            recording = _read(content, options)
        if kind not in (None, recording.kind):
            raise InputError(f"kind is {kind}, but this format holds one delay for each probe; remove that option.")
        offered = recording.links.of_delays if recording.links else ()
        if recording.links and offered and plainly(str(link)) not in map(plainly, offered):
            raise Several(f"its rows hold several quantities or units, by {recording.links.told_by}.", "link", offered)
        recording = _balanced(recording, options.lost) if recording.survival is None else recording
        recording = _checked(recording if link is None else recording.only(link))
    except InputError as error:
        error.args = (f"{path}: {str(error).removeprefix(f'{content}: ')}",)
        raise
    sheet = str(options.column).rpartition("!")[0].casefold()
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
        return read_table(*split_rows(head, lines, options.decimal), options, lines)
    recording = read_fping(lines, options) if fping >= ping else read_ping(lines, options)
    recording.account.quote(lines)
    if options.column is None:
        return recording
    return replace(recording, notes=(*recording.notes, "it is a log of ping or fping, so column is not used"))


def _balanced(recording: Recording, lost: float | None) -> Recording:
    """Complete the account with what the readers do not list, and apply the user's mark for loss."""
    account, is_marked = recording.account, recording.delays == (np.nan if lost is None else lost)
    account.counts[Reason(LOST, "by a gap or a summary")] = recording.lost - account.of(LOST).total()
    account.counts[Reason(LOST, f"{lost or 0:g}")] += (marked := int(is_marked.sum()))
    account.counts[Reason(DELAY, "reply")] = len(recording.delivered) - marked - account.of(DELAY).total()
    account.counts = +account.counts  # Without the reasons that no line had.
    return replace(recording, delays=np.where(is_marked, np.inf, recording.delays)) if marked else recording


def _checked(recording: Recording) -> Recording:
    """Refuse a file without delays, and note what may mislead."""
    if recording.survival is not None:
        return recording
    account, unread = recording.account, recording.skipped.keys() & {NOT_A_NUMBER.text, NOT_UNDERSTOOD.text}
    if not len(recording.delivered) or recording.skipped.get(NOT_A_NUMBER.text, 0) > len(recording.delays):
        telling = (why for why in account.examples if (why.text in unread if unread else why.fate == LOST))
        example = next((f" ({why.text}; {account.examples[why]})" for why in telling), "")
        if unread or not len(recording.delays):
            where = "most of it" if len(recording.delivered) else "it"
            raise not_understood("; ".join([f"no delay is found in {where}{example}", *recording.notes[:1]]))
        raise InputError(f"none of its {recording.lost} probes has a reply, it seems{example}. {PLAIN_TABLE}")
    return replace(recording, notes=(*recording.notes, *doubts(recording), *pooling_doubt(recording)))
