"""The suites of the benchmark: scenarios, with the steps that each run gets."""

from typing import NamedTuple


class Suite(NamedTuple):
    scenarios: tuple[str, ...]
    steps: int | None
    settings: tuple[str, ...] = ()  # For our own learners, as after --set.


_CORE_STEPS = 3_000_000
SUITES = {
    "core": Suite(("S3", "S4", "Twin", "Lossy", "Satellite", "Triple"), _CORE_STEPS),
    "extended": Suite(("Lottery", "Flash", "Deadline"), _CORE_STEPS),
    # On Handover, an agent is not given the belief.
    "hard": Suite(("Metered", "Backup", "Solar", "Handover"), _CORE_STEPS, ("knowledge=state",)),
    "many-routes": Suite(("Quad", "Constellation"), 5_000_000),
    "memory": Suite(("Fading", "Handover"), 8_000_000),
    "adaptation": Suite(("Unknown",), 16_000_000),
}


def suite_named(word: str) -> Suite:
    """Any other word is a suite of that one scenario, without a budget."""
    return SUITES.get(word.lower(), Suite((word,), None))
