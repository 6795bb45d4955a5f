"""Runs and saved scores, grouped by scenario and method, with their gaps across seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from agents import runs
from agents.sweep.naming import distinct_name
from aoi_cli.report import references
from aoi_cli.report.entries import Entry, open_entry
from aoi_cli.report.methods import named_by_method, renamed
from aoi_env import SCENARIOS, InputError
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from baselines.scoring.reference import Reference


@dataclass(frozen=True)
class Method:
    """The entries of one scenario that differ in the seed alone."""

    name: str
    scenario_name: str  # Unlike that of any other scenario in the report.
    entries: list[Entry]

    @property
    def is_shipped(self) -> bool:
        return self.entries[0].is_shipped

    @property
    def gaps(self) -> list[float]:
        return [entry.result.gap for entry in self.entries]

    @property
    def diverged(self) -> int:
        return sum(entry.result.diverged is not None for entry in self.entries)

    @property
    def over_budget(self) -> int:
        return sum(entry.result.over_budget for entry in self.entries)

    @property
    def from_the_median(self) -> list[Entry]:
        """The entry with the median gap first, and then the nearest to it."""
        ranked = sorted(self.entries, key=lambda entry: entry.result.gap)
        return [
            ranked[rank] for rank in sorted(range(len(ranked)), key=lambda rank: abs(rank - (len(ranked) - 1) // 2))
        ]

    def measured_from(self, reference: Reference) -> "Method":
        """The best known policy may have improved since these runs, or they may have had another kind of reference."""
        anew = partial(runs.measured_from, reference)
        entries = [replace(entry, result=anew(entry.result), curve=[*map(anew, entry.curve)]) for entry in self.entries]
        return replace(self, entries=entries)

    def statistics(self) -> dict[str, Any]:
        """`ci95_gap` is the half-width of Student's interval on the mean gap; `gap_at_most` is a median.
        `steps` is the most that a run took."""
        gaps, results = self.gaps, [entry.result for entry in self.entries]
        known = len(gaps) > 1 and all(map(math.isfinite, gaps))
        spread = special.stdtrit(len(gaps) - 1, 0.975) * np.std(gaps, ddof=1) / len(gaps) ** 0.5 if known else math.nan
        seconds = [result.seconds for result in results if result.seconds is not None]
        bounded = [each.gap_at_most for each in results if each.reference.lower_bound and each.gap_at_most is not None]
        return {
            "seeds": len(gaps),
            "median_gap": float(np.median(gaps)),
            "mean_gap": float(np.mean(gaps)),
            "ci95_gap": float(spread),
            "best_gap": min(gaps),
            "worst_gap": max(gaps),
            "diverged": self.diverged,
            "steps": max((each.steps for each in results if each.steps is not None), default=None),
            "seconds": float(np.median(seconds)) if seconds else None,
            "gap_at_most": float(np.median(bounded)) if bounded else None,
            "over_budget": self.over_budget,
        }

    def later_columns(self) -> dict[str, Any]:
        """They follow the released columns of the CSV, which keep their places."""
        first, cost = self.entries[0], float(np.median([entry.result.cost for entry in self.entries]))
        return {"median_cost": cost, "budget": first.budget} | first.keyword_columns()


ByName = dict[str, list[Method]]  # For each method's name, its runs on each of its scenarios.


def _read(folders: list[Path]) -> tuple[list[Entry], list[str]]:
    """The runs under these folders, and why any was left out. Runs on one scenario share one object for it."""
    run_folders, left_out = runs.find_runs(folders)
    entries: list[Entry] = []
    scenarios: list[ScenarioOrFamily] = []
    for folder in run_folders:
        try:
            entry = open_entry(folder)
        except InputError as error:
            left_out.append(str(error))
            continue
        alike = [each for each in scenarios if each.name == entry.scenario.name and same_dynamics(each, entry.scenario)]
        if not alike:
            scenarios.append(entry.scenario)
        entries.append(replace(entry, scenario=alike[0]) if alike else entry)
    if folders and not entries:
        raise InputError(
            f"no finished run in {', '.join(map(str, folders))}; make some with `aoi sweep`. {' '.join(left_out[:3])}"
        )
    return entries, left_out


def gather(
    folders: list[Path], with_references: bool = False, renames: Sequence[str] = ()
) -> tuple[list[tuple[ScenarioOrFamily, list[Method]]], list[str]]:
    """The methods of each scenario, and why any run was left out. Without folders, the references come in full."""
    entries, left_out = _read(folders)
    if with_references:
        entries += references.beside(entries) if folders else references.shipped()
    groups: dict[ScenarioOrFamily, dict[str, dict[int, Entry]]] = {}
    for entry in renamed(named_by_method(entries), renames):
        seeds = groups.setdefault(entry.scenario, {}).setdefault(entry.method, {})
        if seeds.setdefault(entry.seed, entry) is not entry:  # Counting it twice would narrow the interval.
            left_out.append(f"{entry.folder}: it repeats the method and the seed of another run.")

    def place(scenario: ScenarioOrFamily) -> tuple[int, str, bool]:
        return (*SCENARIOS, scenario.name).index(scenario.name), scenario.name, scenario.replay

    def methods(scenario: ScenarioOrFamily) -> list[Method]:
        scenario_name = distinct_name(scenario, groups) + " (replay)" * scenario.replay
        found = [Method(name, scenario_name, [*seeds.values()]) for name, seeds in groups[scenario].items()]
        return sorted(found, key=lambda method: (method.is_shipped, method.name))

    return [(scenario, methods(scenario)) for scenario in sorted(groups, key=place)], left_out
