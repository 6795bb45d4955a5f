"""What may mislead in a file of any format. A doubt says what to check, and a refusal what to give instead."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.account import LOST
from aoi_env.traces.recording import Recording, is_monotone

PLAIN_TABLE = 'A plain table always works: the line "time_s,delay_ms", then rows such as "0.5,21.4" and "1,timeout".'
_ZEROS_APART = 5  # Zeros stand apart if the next delay is so many of the smallest steps above them.
_LEAST_RISES = 5  # Six delays in a random order rise throughout once in 720 times.
_NAMES_SHOWN = 8


class Several(InputError):
    """The file has several series, and `option` chooses among their `names`. Each is a route if they `are_links`."""

    def __init__(self, what: str, option: str = "", names: Sequence[str] = (), are_links: bool = False) -> None:
        self.option, self.names, self.are_links = option, names, are_links
        flags = " ".join(f"--{option} {shlex.quote(name)}" for name in names[:_NAMES_SHOWN])
        how = f" The choices are {_listed(names)}; name one with {option} (--{option} on the command line)."
        routes = " `aoi init` makes a route of each." if are_links else f" For a route of each: aoi init FILE {flags}"
        super().__init__(what + how * bool(names) + routes * (len(names) > 1))


def not_understood(reason: str) -> InputError:
    return InputError(f"this file is not understood: {reason}. {PLAIN_TABLE}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= _NAMES_SHOWN else [*names[:_NAMES_SHOWN], "..."])


def doubts(recording: Recording) -> Iterator[str]:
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


def pooling_doubt(recording: Recording) -> Iterator[str]:
    if links := recording.links:
        yield (
            f"{links.told_by} names {len(links.names)} {'links' if links.are_sure else 'kinds of rows'} "
            f'({_listed(links.names)}), which are pooled. Choose one with link = "NAME" (--link on the command line)'
        )
