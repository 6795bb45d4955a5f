"""The shipped reference runs: figures only, for `aoi report --references`. scripts/make_references.py makes them."""

import math
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel

from agents import runs
from agents.results import SavedScore
from aoi_cli.report.entries import Entry, entry_of
from aoi_env import load_scenario
from aoi_env.scenarios.identity import same_dynamics

FILE = Path(__file__).with_name("references.json")


class Sweep(BaseModel):
    """One method at one budget, with what made it. `files` has the SHA-256 of a learner's source."""

    budget: int
    command: str
    versions: dict[str, str]
    files: dict[str, str | None]
    runs: dict[str, list[SavedScore]]  # By the name of a built-in scenario.


class References(BaseModel):
    sweeps: list[Sweep]


def shipped() -> list[Entry]:
    entries = []
    for sweep in runs.read_record(FILE, References).sweeps:
        for name, scores in sweep.runs.items():
            for entry in (entry_of(None, load_scenario(name), score) for score in scores):
                method = f"reference: {entry.method}"
                entries.append(replace(entry, method=method, budget=sweep.budget, command=sweep.command))
    return entries


def _nearest(budget: int | None, budgets: set[int]) -> int:
    """By ratio. A run whose budget was not recorded meets the references at their best."""
    return min(budgets, key=lambda each: abs(math.log(each / budget))) if budget else max(budgets)


def beside(entries: list[Entry]) -> list[Entry]:
    """The references on the scenarios of these runs, whatever their names, and at the budgets nearest to theirs."""
    references = shipped()
    built_in = {reference.scenario for reference in references}
    twins = {
        scenario: twin
        for scenario in dict.fromkeys(entry.scenario for entry in entries)
        for twin in built_in
        if same_dynamics(scenario, twin)
    }
    budgets = {reference.budget for reference in references if reference.budget}
    wanted = {_nearest(entry.budget, budgets) for entry in entries if entry.scenario in twins}
    return [
        replace(reference, scenario=scenario)
        for scenario, twin in twins.items()
        for reference in references
        if reference.scenario == twin and reference.budget in wanted
    ]
