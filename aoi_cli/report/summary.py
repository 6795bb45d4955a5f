"""Runs and saved scores, grouped by scenario and method, with their gaps across seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from agents import runs
from agents.sweep.naming import distinct_name
from agents.sweep.suites import SUITES
from aoi_cli.report import references
from aoi_cli.report.entries import Entry, open_entry
from aoi_cli.report.methods import named_by_method, renamed
from aoi_env import SCENARIOS, InputError
from aoi_env.rollout.measuring.intervals import student_factor
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from baselines.scoring.reference import Reference

_SAME_OPTIMUM = 0.002  # Of the cost. Two releases' solvers may differ by so much, and a run then keeps its own gap.
# The order of the built-in scenarios in a report. Those of the suite hard stand side by side, at the end.
_HARD = SUITES["hard"].scenarios
_ORDER = (*(name for name in SCENARIOS if name not in _HARD), *_HARD)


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
    def has_curve(self) -> bool:
        return any(entry.curve for entry in self.entries)

    @property
    def gaps(self) -> list[float]:
        return [entry.result.gap for entry in self.entries]

    @property
    def has_gaps(self) -> bool:
        """Whether every run has one. A run has none where its interval swamps it."""
        return not np.isnan(self.gaps).any()

    @property
    def gap_ci95(self) -> float:
        """The half-width of a typical run's own score, as a root mean square. Early releases did not store it."""
        results = [entry.result for entry in self.entries if math.isfinite(entry.result.cost)]
        widths = [each.ci95 / each.reference.cost if each.gap_ci95 is None else each.gap_ci95 for each in results]
        return math.hypot(*widths) / math.sqrt(len(widths)) if widths else math.nan

    @property
    def diverged(self) -> int:
        return sum(entry.result.diverged is not None for entry in self.entries)

    @property
    def over_budget(self) -> int:
        return sum(entry.result.over_budget for entry in self.entries)

    @property
    def from_the_median(self) -> list[Entry]:
        """The entry with the median gap first, and then the nearest to it."""
        ranked = sorted(self.entries, key=lambda entry: np.nan_to_num(entry.result.gap))
        return [
            ranked[rank] for rank in sorted(range(len(ranked)), key=lambda rank: abs(rank - (len(ranked) - 1) // 2))
        ]

    def measured_from(self, reference: Reference) -> "Method":
        """The best known policy may have improved since these runs, or they may have had another reference."""

        def anew(entry: Entry) -> Entry:
            distance = abs(entry.result.reference.cost - reference.cost)
            if not reference.is_provisional and distance <= reference.error + _SAME_OPTIMUM * reference.cost:
                return entry
            curve = [runs.measured_from(reference, point) for point in entry.curve]
            return replace(entry, result=runs.measured_from(reference, entry.result), curve=curve)

        return replace(self, entries=[*map(anew, self.entries)])

    def row(self, rules: dict[str, Any]) -> dict[str, Any]:
        """Its row of the CSV, whose columns keep the order of their release. `rules` has those of the best rule.

        `ci95_gap` is the half-width of Student's interval on the mean gap, or what the scores' own noise leaves if
        that is more. `gap_at_most` is a median, and `steps` the most that a run took. If the gap of any run is
        unknown, so are all the gaps here: to leave that run out would favour the others."""
        gaps, results = self.gaps, [entry.result for entry in self.entries]
        known = len(gaps) > 1 and all(map(math.isfinite, gaps))
        spread = student_factor(len(gaps) - 1) * float(np.std(gaps, ddof=1)) if known else math.nan
        seconds = [result.seconds for result in results if result.seconds is not None]
        bounded = [each.gap_at_most for each in results if each.reference.lower_bound and each.gap_at_most is not None]
        cost = float(np.median([result.cost for result in results]))
        return {
            "scenario": self.scenario_name,
            "method": self.name,
            "seeds": len(gaps),
            "median_gap": float(np.median(gaps)),
            "mean_gap": float(np.mean(gaps)),
            "ci95_gap": max(spread, self.gap_ci95) / math.sqrt(len(gaps)) if known else math.nan,
            "best_gap": float(np.min(gaps)),
            "worst_gap": float(np.max(gaps)),
            "diverged": self.diverged,
            "steps": max((each.steps for each in results if each.steps is not None), default=None),
            "seconds": float(np.median(seconds)) if seconds else None,
            "gap_at_most": float(np.median(bounded)) if bounded and self.has_gaps else None,
            "over_budget": self.over_budget,
            **rules,
            "median_cost": cost if self.has_gaps else math.nan,
            **self.entries[0].set_up_columns(),
            "gap_ci95": self.gap_ci95,
        }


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
    folders: list[Path], with_references: bool = False, renames: Sequence[str] = (), chosen: Sequence[str] = ()
) -> tuple[list[tuple[ScenarioOrFamily, list[Method]]], list[str]]:
    """The methods of each scenario, and why any run was left out. Without folders, the references come in full.

    `chosen` selects among the references, as in `references.shipped`."""
    entries, left_out = _read(folders)
    if with_references:
        shipped = references.shipped(chosen)
        entries += references.beside(entries, shipped) if folders else shipped
    groups: dict[ScenarioOrFamily, dict[str, dict[int, Entry]]] = {}
    for entry in renamed(named_by_method(entries), renames):
        seeds = groups.setdefault(entry.scenario, {}).setdefault(entry.method, {})
        if seeds.setdefault(entry.seed, entry) is not entry:  # Counting it twice would narrow the interval.
            left_out.append(f"{entry.folder}: it repeats the method and the seed of another run.")

    def place(scenario: ScenarioOrFamily) -> tuple[int, str, bool]:
        return (*_ORDER, scenario.name).index(scenario.name), scenario.name, scenario.replay

    def methods(scenario: ScenarioOrFamily) -> list[Method]:
        scenario_name = distinct_name(scenario, groups) + " (replay)" * scenario.replay
        found = [Method(name, scenario_name, [*seeds.values()]) for name, seeds in groups[scenario].items()]
        return sorted(found, key=lambda method: (method.is_shipped, method.name))

    return [(scenario, methods(scenario)) for scenario in sorted(groups, key=place)], left_out
