"""The suites of the benchmark: scenarios, with the steps that each run gets."""

from typing import NamedTuple


class Suite(NamedTuple):
    scenarios: tuple[str, ...]
    steps: int


_CORE_STEPS = 3_000_000
SUITES = {
    "core": Suite(("S3", "S4", "Twin", "Lossy", "Satellite", "Triple"), _CORE_STEPS),
    "extended": Suite(("Lottery", "Flash", "Deadline"), _CORE_STEPS),
    "many-routes": Suite(("Quad", "Constellation"), 5_000_000),
    "memory": Suite(("Fading", "Handover"), 8_000_000),
    "adaptation": Suite(("Unknown",), 16_000_000),
}


def expand(word: str) -> list[tuple[str, int | None]]:
    """A suite's scenarios, each with its budget. Any other word is one scenario, and has none."""
    suite = SUITES.get(word.lower())
    return [(name, suite.steps) for name in suite.scenarios] if suite else [(word, None)]
