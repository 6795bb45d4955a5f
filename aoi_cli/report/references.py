"""The shipped reference runs: figures only, for `aoi report --references`. scripts/make_references.py makes them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel

from agents import runs
from agents.results import SavedScore
from aoi_cli.report.entries import Entry, entry_of
from aoi_env import InputError, load_scenario
from aoi_env.scenarios.identity import same_dynamics

FILE = Path(__file__).with_name("references.json")


class Sweep(BaseModel):
    """One method at one budget, with what made it. `files` has the SHA-256 of a learner's source."""

    budget: int
    command: str
    versions: dict[str, str]
    files: dict[str, str | None]
    runs: dict[str, list[SavedScore]]  # By the name of a built-in scenario.
    has_own_budget: bool = False  # Such a method has its budget in its name, and is shown beside runs of any budget.


class References(BaseModel):
    sweeps: list[Sweep]


def shipped(chosen: Sequence[str] = ()) -> list[Entry]:
    """All of them; or those whose name holds one of the `chosen` texts, in any case."""
    entries = []
    for sweep in runs.read_record(FILE, References).sweeps:
        about = sweep.model_dump(include={"budget", "command", "has_own_budget"})
        for name, scores in sweep.runs.items():
            for entry in (entry_of(None, load_scenario(name), score) for score in scores):
                entries.append(replace(entry, method=f"reference: {entry.method}", **about))
    names = dict.fromkeys(entry.method for entry in entries)
    for text in chosen:
        if not any(text.lower() in name.lower() for name in names):
            raise InputError(f"--reference {text}: no reference has that in its name. They are: {'; '.join(names)}.")
    return [entry for entry in entries if not chosen or any(text.lower() in entry.method.lower() for text in chosen)]


def _nearest(budget: int | None, budgets: set[int]) -> int:
    """By ratio. A run whose budget was not recorded meets the references at their best."""
    return min(budgets, key=lambda each: abs(math.log(each / budget))) if budget else max(budgets)


def beside(entries: list[Entry], references: list[Entry]) -> list[Entry]:
    """Those on the scenarios of these runs, whatever their names, and at the budgets nearest to theirs on each."""
    found = []
    for scenario in dict.fromkeys(entry.scenario for entry in entries):
        twins = {each for each in {reference.scenario for reference in references} if same_dynamics(scenario, each)}
        here = [replace(reference, scenario=scenario) for reference in references if reference.scenario in twins]
        budgets = {reference.budget for reference in here if reference.budget and not reference.has_own_budget}
        wanted = {_nearest(entry.budget, budgets) for entry in entries if entry.scenario == scenario and budgets}
        found += [reference for reference in here if reference.has_own_budget or reference.budget in wanted]
    return found
