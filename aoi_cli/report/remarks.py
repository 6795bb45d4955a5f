"""What a reader of the tables must be told. The terminal and the page carry these sentences."""

import math
from collections import defaultdict
from collections.abc import Iterator

from aoi_cli.report.entries import MODES, Entry
from aoi_cli.report.methods import keyword_words, reference_words, steps_tag, told_tag, unrecorded_tag
from aoi_cli.report.summary import ByName, Method
from baselines.scoring.scores import NO_GAP

_ENOUGH_SEEDS = 5  # A bootstrap of fewer understates their spread.
_BUDGET_SLACK = 0.1  # Learners stop at the end of a batch, so they miss their budget by a little.


def is_within_budget(steps: int | None, budget: int | None) -> bool:
    """Also if either was not recorded."""
    return steps is None or not budget or abs(steps / budget - 1) <= _BUDGET_SLACK


def _set_up(entry: Entry) -> list[str]:
    words = [steps_tag(entry), unrecorded_tag(entry), *(keyword_words(name, entry) for name in MODES)]
    if entry.keywords:
        untold = [keyword_words("reference_rate", entry), f"not told {reference_words(entry)}"]
        words += [told_tag(entry)] if told_tag(entry) else untold
    return [*filter(None, words)]


def set_ups(methods: ByName) -> Iterator[str]:
    """Each method's budget and keywords; by scenario, where they differ. What all methods share is said once."""
    every = [_set_up(method.entries[0]) for on_each_scenario in methods.values() for method in on_each_scenario]
    shared = [word for word in every[0] if len(methods) > 1 and all(word in words for words in every)]
    if shared:
        yield f"All methods: {', '.join(shared)}."
    for name, on_each_scenario in methods.items():
        scenarios = defaultdict(list)
        for method in on_each_scenario:
            own_words = ", ".join(word for word in _set_up(method.entries[0]) if word not in shared)
            scenarios[own_words].append(method.scenario_name)
        for set_up, names in scenarios.items():
            if set_up:
                yield f"{name} on {', '.join(names)}: {set_up}." if len(scenarios) > 1 else f"{name}: {set_up}."


def _missing_gaps(methods: ByName) -> Iterator[str]:
    for method in (method for on_each_scenario in methods.values() for method in on_each_scenario):
        if unknown := [entry.result for entry in method.entries if math.isnan(entry.result.gap)]:
            reason = max(unknown, key=lambda result: result.ci95).warning or NO_GAP
            yield f"{method.name} has no figure on {method.scenario_name}. For {len(unknown)} of its seeds, {reason}."


def cautions(methods: ByName) -> Iterator[str]:
    yield from _missing_gaps(methods)
    fewest = {name: min(len(method.entries) for method in each) for name, each in methods.items()}
    if 1 in fewest.values():
        yield "An interval needs at least two seeds on each scenario."
    if few := [f"{name} has {count}" for name, count in fewest.items() if 1 < count < _ENOUGH_SEEDS]:
        yield f"With fewer than {_ENOUGH_SEEDS} seeds, an interval understates the uncertainty: {'; '.join(few)}."
    if len({tuple(method.scenario_name for method in each) for each in methods.values()}) > 1:
        yield "The methods do not all cover the same scenarios. Compare the interquartile means of those that do."
    for name, on_each_scenario in methods.items():
        taken = ((entry.result.steps, entry.budget) for method in on_each_scenario for entry in method.entries)
        if missed := [(steps or 0, budget or 1) for steps, budget in taken if not is_within_budget(steps, budget)]:
            steps, budget = max(missed, key=lambda pair: abs(pair[0] / pair[1] - 1))
            yield f"{name} did not keep to its budget: a run ended after {steps:,} steps, where it had {budget:,}."


def _is_level(method: Method, references: list[Method]) -> bool:
    """Whether it had the budget of the references on its scenario, if there are any."""
    own = method.entries[0].budget
    budgets = [each.entries[0].budget for each in references if each.scenario_name == method.scenario_name]
    return not budgets or any(own and is_within_budget(own, budget) for budget in budgets)


def on_references(methods: ByName) -> Iterator[str]:
    """Where there are none, where their budget is not the user's, and how they were made."""
    every = [method for on_each_scenario in methods.values() for method in on_each_scenario]
    shipped = [method for method in every if method.is_shipped]
    covered = {method.scenario_name for method in shipped}
    if bare := dict.fromkeys(method.scenario_name for method in every if method.scenario_name not in covered):
        yield f"There are no references for {', '.join(bare)}. They cover the suites core, extended, hard and memory."
    if not shipped:
        return
    matched = [method for method in shipped if not method.entries[0].has_own_budget]
    if uneven := dict.fromkeys(each.name for each in every if not each.is_shipped and not _is_level(each, matched)):
        budgets = sorted({budget for method in matched if (budget := method.entries[0].budget)})
        yield (
            f"The references had {' or '.join(f'{budget:,}' for budget in budgets)} steps, and these had another "
            f"budget or recorded none: {'; '.join(uneven)}. For an even comparison, train with --steps {budgets[-1]}."
        )
    yield (
        "The references ship with aoi-env. SB3 is stable-baselines3, or sb3-contrib, with its stock policy classes. "
        "Those and Q-learning count with their last score. aoi-env's PPO and SAC count with their best checkpoint, "
        "scored anew. They had far more tuning than the others, and their defaults have seen the suites extended and "
        "memory. The planner learns a model: it estimates the delay laws, and solves its estimate."
    )
