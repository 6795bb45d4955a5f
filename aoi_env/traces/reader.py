"""One entry for every kind of trace file. It tells the format by the content, and hands over to that reader."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from numbers import Real
from pathlib import Path

import numpy as np

from aoi_env.base.errors import InputError, brief, choose
from aoi_env.base.files import check_file
from aoi_env.traces.formats.array import read_array
from aoi_env.traces.formats.fping import is_fping, read_fping
from aoi_env.traces.formats.hops import refuse_hops
from aoi_env.traces.formats.json_files import is_json, read_json
from aoi_env.traces.formats.ping import is_ping, read_ping
from aoi_env.traces.formats.workbook import read_workbook
from aoi_env.traces.recording import Options, Recording
from aoi_env.traces.tables.table import HEAD_ROWS, read_text_table
from aoi_env.traces.text import MAX_BYTES, Text, unpacked

_UNREAD = {
    "a packet capture; export its delays as a table": (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"),
    "packed with something other than gzip, or twice; unpack it": (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"\x1f\x8b"),
    "a Parquet file; export it as CSV": (b"PAR1",),
    "an old Excel workbook; save it as xlsx or CSV": (b"\xd0\xcf\x11\xe0",),
}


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
        recording = _checked(recording if link is None else recording.only(str(link)), lost)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    sheet = str(column).rpartition("!")[0].casefold()
    return replace(recording, source=f"{path.resolve()}!{sheet}")


def _read(path: Path, options: Options) -> Recording:
    with path.open("rb") as file:
        head = file.read(8)
    for what, marks in _UNREAD.items():
        if head.startswith(marks):
            raise InputError(f"this is {what}.")
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(path, options, _read_lines)
    if head.startswith(b"\x93NUMPY"):
        return read_array(path, options)
    text = Text(path)
    return read_json(text, options) if is_json(text) else _read_lines(text, options)


def _read_lines(lines: Iterable[str], options: Options) -> Recording:
    """`lines` can be gone through more than once."""
    head = list(islice(lines, HEAD_ROWS))
    refuse_hops(head)
    if is_fping(head):
        return read_fping(lines)
    return read_ping(lines) if is_ping(head) else read_text_table(lines, head, options)


def _checked(recording: Recording, lost: float | None) -> Recording:
    """Apply the user's mark for loss, and note what may mislead in any format."""
    if recording.survival is not None:
        return recording
    if lost is not None and (marked := recording.delays == lost).any():
        markers = Counter(recording.markers) + Counter({f"{lost:g}": int(marked.sum())})
        recording = replace(recording, delays=np.where(marked, np.inf, recording.delays), markers=dict(markers))
    delivered, notes = recording.delivered, list(recording.notes)
    if not len(delivered):
        raise InputError(f"none of its {len(recording.delays)} probes has a reply; check the link, or the column.")
    if delivered.min() == 0 and len(above := np.unique(delivered)[1:]) > 1 and above[0] > 5 * np.diff(above).min():
        notes.append(
            f"{np.count_nonzero(delivered == 0)} delay(s) are 0, and the next is {above[0]:g}. They count as instant "
            "deliveries. If 0 stands for no reply, set lost = 0 (--lost 0 on the command line)"
        )
    steps = np.diff(delivered[:10_000])
    if len(steps) >= 5 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        notes.append(f"its values rise in even steps of {steps[0]:g}, as bins, times or counts do; are they delays?")
    if links := recording.links:
        names = ", ".join(links.names[:8]) + ", ..." * (len(links.names) > 8)
        notes.append(
            f"{links.told_by} names {len(links.names)} links ({names}), and together they are no law of any one. "
            'Choose one with link = "NAME" (--link on the command line); `aoi init` makes a route of each'
        )
    return replace(recording, notes=tuple(notes))
