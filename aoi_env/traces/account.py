"""What became of each line of a file: it gave a delay, it is a lost probe, or it was skipped; and why."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from aoi_env.base.arrays import Ints

DELAY, LOST, SKIPPED = "delay", "lost", "skipped"
_LONGEST_EXAMPLE = 100


class Reason(NamedTuple):
    fate: str
    text: str
    if_not_lost: str | None = None  # Only where the evidence is weak: the fate, if the user says that it is no loss.


HEADING, COMMENT = Reason(SKIPPED, "heading"), Reason(SKIPPED, "comment or summary")
DUPLICATE, NO_REPLY = Reason(SKIPPED, "duplicate reply"), Reason(LOST, "no reply")
NOT_A_NUMBER, NOT_UNDERSTOOD = Reason(SKIPPED, "not a number", SKIPPED), Reason(SKIPPED, "not understood", SKIPPED)


class Account:
    """How many lines had each reason. `unclear` is what the user says of those whose evidence is weak."""

    def __init__(self, unclear: str | None = None) -> None:
        self.unclear = unclear
        self.counts: Counter[Reason] = Counter()
        self.first_lines: dict[Reason, int] = {}  # A probe that only a gap or a summary shows has no line.
        self.examples: dict[Reason, str] = {}

    def add(self, reason: Reason, lines: Sequence[int] | Ints) -> bool:
        """`lines` are numbers from 1. True if they count as lost probes."""
        if reason.if_not_lost and self.unclear:
            reason = Reason(LOST if self.unclear == LOST else reason.if_not_lost, reason.text)
        if len(lines):
            self.counts[reason] += len(lines)
            self.first_lines.setdefault(reason, int(lines[0]))
        return reason.fate == LOST

    def of(self, fate: str) -> Counter[str]:
        """The counts of one fate, by the reasons' texts."""
        return sum((Counter({why.text: count}) for why, count in self.counts.items() if why.fate == fate), Counter())

    def quote(self, lines: Iterable[str]) -> None:
        """Take the examples from the file's lines, which are read only as far as the last of them."""
        wanted = set(self.first_lines.values())
        texts = {n: line.strip() for n, line in enumerate(islice(lines, max(wanted, default=0)), 1) if n in wanted}
        self.examples = {why: f"line {n}: {texts[n][:_LONGEST_EXAMPLE]}" for why, n in self.first_lines.items()}
