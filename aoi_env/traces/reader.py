"""One entry for every kind of trace file. It tells the format by the content, and hands over to that reader."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.base.files import check_file
from aoi_env.base.validation import validated
from aoi_env.traces.account import DELAY, LOST, NOT_A_NUMBER, NOT_UNDERSTOOD, Reason
from aoi_env.traces.formats.binary import read_array, read_workbook
from aoi_env.traces.formats.json_files import is_json, read_json
from aoi_env.traces.formats.lines import read_lines
from aoi_env.traces.recording import PLAIN_TABLE, Options, Recording, Several, is_monotone, not_understood, plainly
from aoi_env.traces.text import MAX_BYTES, Text, unpacked

_ZEROS_APART = 5  # Zeros stand apart if the next delay is so many of the smallest steps above them.
_LEAST_RISES = 5  # Six delays in a random order rise throughout once in 720 times.
_REFUSED = {  # By their first bytes.
    "a packet capture; export its delays as a table": (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"),
    "packed with something other than gzip, or twice; unpack it": (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"\x1f\x8b"),
    "a Parquet file; export it as CSV": (b"PAR1",),
    "an old Excel workbook; save it as xlsx or CSV": (b"\xd0\xcf\x11\xe0",),
}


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
    for what, marks in _REFUSED.items():
        if head.startswith(marks):
            raise InputError(f"this is {what}.")
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(path, options)
    if head.startswith(b"\x93NUMPY"):
        return read_array(path, options)
    text = Text(path)
    return read_json(text, options) if is_json(text) else read_lines(text, options)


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
    return replace(recording, notes=(*recording.notes, *_doubts(recording)))


def _doubts(recording: Recording) -> Iterator[str]:
    """What may mislead in a file of any format."""
    account, delivered = recording.account, recording.delivered
    for reason in (reason for reason in account.counts if reason.if_not_lost):
        yield (
            f"{account.counts[reason]:,} line(s) {'count' if reason.fate == LOST else 'do not count'} as loss on weak "
            f'evidence ({reason.text}; {account.examples[reason]}). Settle it with unclear = "lost" or "not-lost" '
            "(--unclear on the command line)"
        )
    if 2 * recording.lost > len(recording.delays):
        yield f"{recording.lost:,} of its {len(recording.delays):,} probes count as lost; `aoi trace` shows why"
    if len(delivered) > 2 and delivered.min() == delivered.max():
        yield f"all its delays are {delivered[0]:g}. Check that this is a measurement, and not a setting or a size"
    elif delivered.min() == 0:
        above = np.unique(delivered)[1:]
        if len(above) > 1 and above[0] > _ZEROS_APART * np.diff(above).min():
            yield (
                f"{np.count_nonzero(delivered == 0)} delay(s) are 0, and the next is {above[0]:g}. They count as "
                "instant deliveries. If 0 stands for no reply, set lost = 0 (--lost 0 on the command line)"
            )
    if is_monotone(delivered, _LEAST_RISES):
        way = "rise" if np.sign(np.diff(delivered)).sum() > 0 else "fall"
        yield f"its values only {way}, as bins, counts or times do. If they are sorted delays, do not replay them"
    if recording.links:
        yield recording.links.pooling_doubt()
