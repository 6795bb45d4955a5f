"""Runs and saved scores, grouped by scenario and method, with their gaps across seeds."""

import json
import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from agents import runs
from agents.results import SavedScore, load_result
from agents.settings import Settings
from aoi_env import SCENARIOS, InputError
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import same_dynamics
from baselines.scoring.reference import Reference


@dataclass(frozen=True)
class Entry:
    """One training run's score. `run` is None for one from another framework."""

    scenario: ScenarioOrFamily
    method: str
    seed: int
    result: runs.Result | SavedScore
    run: runs.Run | None = None


@dataclass(frozen=True)
class Method:
    """The entries of one scenario that differ in the seed alone."""

    name: str
    entries: list[Entry]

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
    def runs(self) -> list[runs.Run]:
        """Those that are ours: the one with the median gap first, and then the nearest to it."""
        ranked = sorted(self.entries, key=lambda entry: entry.result.gap)
        order = sorted(range(len(ranked)), key=lambda rank: abs(rank - (len(ranked) - 1) // 2))
        return [run for rank in order if (run := ranked[rank].run)]

    def measured_from(self, reference: Reference) -> "Method":
        """The best known policy may have improved since these runs, or they may have had another kind of reference."""

        anew = partial(runs.measured_from, reference)
        entries = [
            replace(
                entry,
                result=anew(entry.result),
                run=entry.run and replace(entry.run, curve=[*map(anew, entry.run.curve)]),
            )
            for entry in self.entries
        ]
        return Method(self.name, entries)

    def statistics(self) -> dict[str, Any]:
        """`ci95_gap` is the half-width of Student's interval on the mean gap; `gap_at_most` is a median."""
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
            "steps": results[0].steps,
            "seconds": float(np.median(seconds)) if seconds else None,
            "gap_at_most": float(np.median(bounded)) if bounded else None,
            "over_budget": self.over_budget,
        }


def _open(folder: Path) -> Entry:
    if (folder / runs.SCORE).exists():
        scenario, result = load_result(folder)
        return Entry(scenario, result.method, result.seed, result)
    run = runs.load_run(folder)
    if run.result is None:
        raise InputError(f"{folder}: the run is unfinished.")
    if run.result.warning and not math.isfinite(run.result.cost):
        raise InputError(f"{folder}: {run.result.warning}.")
    changed = ", ".join(f"{key}={json.dumps(value)}" for key, value in run.settings.changes().items()).replace('"', "")
    name = f"{run.settings.algo} ({changed})" if changed else run.settings.algo
    return Entry(run.scenario, name, run.settings.seed, run.result, run)


def _told_apart(entries: dict[Path, Entry]) -> dict[Path, Entry]:
    """Runs of one name are two methods if some have their scenario's usual preset and others do not."""

    def unusual_preset(entry: Entry) -> str | None:
        if entry.run is None:
            return None
        settings = entry.run.settings
        is_usual = settings.preset == Settings(algo=settings.algo).resolved(entry.scenario).preset
        return None if is_usual else settings.preset

    kinds: dict[str, set[str | None]] = {}
    for entry in entries.values():
        kinds.setdefault(entry.method, set()).add(unusual_preset(entry))
    return {
        folder: replace(entry, method=f"{entry.method} [{preset}]")
        if len(kinds[entry.method]) > 1 and (preset := unusual_preset(entry))
        else entry
        for folder, entry in entries.items()
    }


def gather(folders: list[Path]) -> tuple[list[tuple[ScenarioOrFamily, list[Method]]], list[str]]:
    """The methods of each scenario, and why any run was left out."""
    groups: dict[ScenarioOrFamily, dict[str, dict[int, Entry]]] = {}
    run_folders, left_out = runs.find_runs(folders)
    entries = {}
    for folder in run_folders:
        try:
            entries[folder] = _open(folder)
        except InputError as error:
            left_out.append(str(error))
    for folder, entry in _told_apart(entries).items():
        alike = (each for each in groups if each.name == entry.scenario.name and same_dynamics(each, entry.scenario))
        seeds = groups.setdefault(next(alike, entry.scenario), {}).setdefault(entry.method, {})
        if seeds.setdefault(entry.seed, entry) is not entry:  # Counting it twice would narrow the interval.
            left_out.append(f"{folder}: it repeats the method and the seed of another run.")
    if not groups:
        raise InputError(
            f"no finished run in {', '.join(map(str, folders))}; make some with `aoi sweep`. {' '.join(left_out[:3])}"
        )

    def place(scenario: ScenarioOrFamily) -> tuple[int, str, bool]:
        return (*SCENARIOS, scenario.name).index(scenario.name), scenario.name, scenario.replay

    return [
        (scenario, [Method(name, list(seeds.values())) for name, seeds in sorted(groups[scenario].items())])
        for scenario in sorted(groups, key=place)
    ], left_out
