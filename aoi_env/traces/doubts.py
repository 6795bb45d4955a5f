"""What may mislead in a file of any format. A doubt says what to check, and a refusal what to give instead."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.recording import Recording, is_monotone

UNMEASURED, NOT_UNDERSTOOD = "nothing measured", "not understood"
PLAIN_TABLE = 'A plain table always works: the line "time_s,delay_ms", then rows such as "0.5,21.4" and "1,timeout".'
_HARMLESS = {"empty row", "comment or summary", "outside this series", "lost in the other direction"}
_MUCH_LEFT_OUT = 0.1  # Of all rows.
_ZEROS_APART = 5  # Zeros stand apart if the next delay is so many of the smallest steps above them.
_LEAST_RISES = 5  # Six delays in a random order rise throughout once in 720 times.
_LOOKED_AT = 10_000  # So many delays are enough to see that they do not only rise.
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
    yield from _left_out(recording)
    delivered, links = recording.delivered, recording.links
    if 2 * recording.lost > len(recording.delays):
        yield (
            f"{recording.lost:,} of its {len(recording.delays):,} probes count as lost. If the link did not have such "
            "loss, remove the rows in which nothing was measured, or check the sequence numbers"
        )
    elif links:
        shares = np.bincount(links.of_probe, np.isinf(recording.delays)) / np.bincount(links.of_probe).clip(1)
        if lossy := [links.names[index] for index in np.flatnonzero(shares > 0.5)]:
            yield f"most probes of {_listed(lossy)} count as lost; check that there was such loss"
    if len(delivered) > 2 and delivered.min() == delivered.max():
        yield f"all its delays are {delivered[0]:g}. Check that this is a measurement, and not a setting or a size"
    elif delivered.min() == 0:
        above = np.unique(delivered)[1:]
        if len(above) > 1 and above[0] > _ZEROS_APART * np.diff(above).min():
            yield (
                f"{np.count_nonzero(delivered == 0)} delay(s) are 0, and the next is {above[0]:g}. They count as "
                "instant deliveries. If 0 stands for no reply, set lost = 0 (--lost 0 on the command line)"
            )
    first = delivered[:_LOOKED_AT]
    if is_monotone(first, _LEAST_RISES) and is_monotone(delivered, _LEAST_RISES):
        steps = np.diff(first)
        direction = "rise" if np.sign(steps).sum() > 0 else "fall"
        how = f" in even steps of {abs(steps[0]):g}" if np.allclose(steps, steps[0], rtol=1e-6, atol=0) else ""
        yield (
            f"its values only {direction}{how}, as bins, counts or times do, such as those of a Mahimahi trace. "
            "Are they delays? If they are sorted delays, do not replay them"
        )


def _left_out(recording: Recording) -> Iterator[str]:
    reasons = {reason: count for reason, count in recording.skipped.items() if reason not in _HARMLESS}
    rows = len(recording.delays) + sum(reasons.values())
    if unmeasured := reasons.pop(UNMEASURED, 0):
        yield (
            f"{unmeasured:,} of its {rows:,} rows have no delay, and seem to have had no probe, so they do not count "
            "as loss. If they are lost probes, write timeout in them"
        )
    if sum(reasons.values()) > max(_MUCH_LEFT_OUT * rows, 1) or "not a number" in reasons:
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        yield f"{sum(reasons.values()):,} of its {rows:,} rows were left out ({counts})"


def pooling_doubt(recording: Recording) -> Iterator[str]:
    if links := recording.links:
        yield (
            f"{links.told_by} names {len(links.names)} {'links' if links.are_sure else 'kinds of rows'} "
            f'({_listed(links.names)}), which are pooled. Choose one with link = "NAME" (--link on the command line)'
        )
