"""What a reader of the tables must be told. The terminal, the page and the LaTeX table all carry these sentences."""

from collections import defaultdict
from collections.abc import Iterator

from aoi_cli.report.entries import MODES, Entry
from aoi_cli.report.methods import keyword_tag, steps_tag, told_tag, unrecorded_tag
from aoi_cli.report.summary import ByName

_ENOUGH_SEEDS = 5  # A bootstrap of fewer understates their spread.
_BUDGET_SLACK = 0.1  # Learners stop at the end of a batch, so they miss their budget by a little.


def _set_up(entry: Entry) -> str:
    words = [steps_tag(entry), unrecorded_tag(entry), *(keyword_tag(name, entry) for name in MODES)]
    if entry.keywords:
        words += (
            [told_tag(entry)]
            if told_tag(entry)
            else [keyword_tag("reference_rate", entry), "not told the optimal cost"]
        )
    return ", ".join(filter(None, words))


def set_ups(methods: ByName) -> Iterator[str]:
    """Each method's budget and keywords; by scenario, where they differ."""
    for name, on_each_scenario in methods.items():
        scenarios = defaultdict(list)
        for method in on_each_scenario:
            scenarios[_set_up(method.entries[0])].append(method.scenario_name)
        for set_up, names in scenarios.items():
            yield f"{name} on {', '.join(names)}: {set_up}." if len(scenarios) > 1 else f"{name}: {set_up}."


def cautions(methods: ByName) -> Iterator[str]:
    fewest = {name: min(len(method.entries) for method in each) for name, each in methods.items()}
    if 1 in fewest.values():
        yield "An interval needs at least two seeds on each scenario."
    if few := [f"{name} has {count}" for name, count in fewest.items() if 1 < count < _ENOUGH_SEEDS]:
        yield f"With fewer than {_ENOUGH_SEEDS} seeds on a scenario, an interval is too narrow: {'; '.join(few)}."
    if len({tuple(method.scenario_name for method in each) for each in methods.values()}) > 1:
        yield "The methods do not all cover the same scenarios. Compare the interquartile means of those that do."
    for name, on_each_scenario in methods.items():
        entries = [entry for method in on_each_scenario for entry in method.entries]
        taken = [
            (entry.result.steps, entry.budget) for entry in entries if entry.budget and entry.result.steps is not None
        ]
        steps, budget = max(taken, key=lambda pair: abs(pair[0] / pair[1] - 1), default=(1, 1))
        if abs(steps / budget - 1) > _BUDGET_SLACK:
            yield f"{name} did not keep to its budget: a run ended after {steps:,} steps, where it had {budget:,}."
