"""Runs, grouped by scenario and method, with their gaps across seeds."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special

from agents.runs import Result, Run, find_runs, load_run
from agents.settings import Settings
from aoi_env import SCENARIOS, InputError, Scenario
from aoi_env.scenarios.scenario import fingerprint


@dataclass(frozen=True)
class Method:
    """The finished runs of one scenario whose settings differ in the seed alone."""

    name: str
    runs: list[Run]

    @property
    def results(self) -> list[Result]:
        return [run.result for run in self.runs if run.result]

    @property
    def gaps(self) -> list[float]:
        return [result.gap for result in self.results]

    @property
    def typical(self) -> Run:
        """The run with the median gap."""
        return self.runs[int(np.argsort(self.gaps)[(len(self.runs) - 1) // 2])]

    def statistics(self) -> dict[str, float]:
        """`ci95_gap` is the half-width of Student's interval on the mean gap."""
        gaps, count = self.gaps, len(self.runs)
        known = count > 1 and all(map(math.isfinite, gaps))
        spread = special.stdtrit(count - 1, 0.975) * np.std(gaps, ddof=1) / math.sqrt(count) if known else math.nan
        return {
            "seeds": count,
            "median_gap": float(np.median(gaps)),
            "mean_gap": float(np.mean(gaps)),
            "ci95_gap": float(spread),
            "best_gap": min(gaps),
            "worst_gap": max(gaps),
            "diverged": sum(result.diverged is not None for result in self.results),
            "steps": self.results[0].steps,
            "seconds": float(np.median([result.seconds for result in self.results])),
        }


def _method_name(settings: Settings) -> str:
    changed = ", ".join(f"{key}={json.dumps(value)}" for key, value in settings.changes().items()).replace('"', "")
    return f"{settings.algo} ({changed})" if changed else settings.algo


def gather(folders: list[Path]) -> tuple[list[tuple[Scenario, list[Method]]], list[str]]:
    """The methods of each scenario, and why any run was left out."""
    groups: dict[tuple[str, str, bool], dict[str, dict[int, Run]]] = {}
    left_out = []
    for folder in find_runs(folders):
        try:
            run = load_run(folder)
        except InputError as error:
            left_out.append(str(error))
            continue
        if run.result is None:
            left_out.append(f"{folder}: the run is unfinished.")
            continue
        key = run.scenario.name, fingerprint(run.scenario), run.scenario.replay
        seeds = groups.setdefault(key, {}).setdefault(_method_name(run.settings), {})
        if seeds.setdefault(run.settings.seed, run) is not run:  # Counting it twice would narrow the interval.
            left_out.append(f"{folder}: it repeats the settings and the seed of another run.")
    if not groups:
        raise InputError(
            f"no finished run in {', '.join(map(str, folders))}; make some with `aoi sweep`. {' '.join(left_out[:3])}"
        )
    sections = []
    for key in sorted(
        groups, key=lambda key: (SCENARIOS.index(key[0]) if key[0] in SCENARIOS else len(SCENARIOS), key)
    ):
        methods = [Method(name, list(seeds.values())) for name, seeds in sorted(groups[key].items())]
        sections.append((methods[0].runs[0].scenario, methods))
    return sections, left_out
