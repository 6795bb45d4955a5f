"""Solutions on disk, keyed by the scenario's content and the solver's version. The cache is never needed."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

import aoi_env
from aoi_env.base import caches
from aoi_env.base.arrays import Floats
from aoi_env.base.files import atomic
from aoi_env.scenarios.identity import fingerprint
from aoi_env.scenarios.scenario import Scenario
from baselines.acoe.grid import Axes
from baselines.acoe.iteration import GridSolution
from baselines.acoe.problem import GridPolicy, GridProblem
from baselines.solution import Solution

FORMAT_VERSION = 1


@cache
def solver_version() -> str:
    """A digest of the code that a solution depends on, so that no change to it can leave a stale entry in use."""
    here, package = Path(__file__).parent, Path(aoi_env.__file__).parent
    files = [*sorted(here.glob("acoe/*.py")), *(here / f"{name}.py" for name in ("optimum", "timeout", "renewal"))]
    files += [*sorted(package.glob("laws/*.py")), *sorted(package.glob("scenarios/*.py")), package / "traces/law.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def entry_for(scenario: Scenario, buckets: Floats | None, *settings: object) -> Path:
    key = (
        FORMAT_VERSION,
        solver_version(),
        fingerprint(scenario),
        None if buckets is None else buckets.tolist(),
        settings,
    )
    return caches.results_folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npz"


def store(entry: Path, solution: Solution) -> None:
    grid = solution.on_grid
    figures = [grid.cost_rate, solution.cost, solution.error, solution.age, solution.seconds, *solution.route_shares]
    with contextlib.suppress(OSError), atomic(entry) as scratch:  # A read-only home only costs time.
        np.savez(
            scratch,
            format_version=FORMAT_VERSION,
            key=entry.stem,
            figures=figures,
            values=grid.values,
            **grid.policy._asdict(),
            **grid.problem.axes._asdict(),
        )
    caches.prune(entry.parent, caches.RESULTS_LIMIT)


def load(
    entry: Path, scenario: Scenario, buckets: Floats | None, build: Callable[[Axes], GridProblem]
) -> Solution | None:
    """The stored solution, or None if it is absent or damaged. The archive's checksums cover every array."""
    try:
        with entry.open("rb") as file, np.load(file) as stored:
            if stored["format_version"] != FORMAT_VERSION or stored["key"] != entry.stem:
                return None
            problem = build(Axes._make([*(stored[name] for name in Axes._fields[:-1]), float(stored["send_at_marks"])]))
            values, policy = stored["values"], GridPolicy(stored["wait"], stored["mask"])
            cost_rate, cost, error, age, seconds, *shares = stored["figures"].tolist()
    except Exception:  # Damage shows as any of a dozen errors, from zipfile, zlib, tokenize and numpy.
        return None
    if not values.shape == policy.wait.shape == policy.mask.shape == (len(problem.layouts), len(problem.axes.ages)):
        return None
    caches.mark_used(entry)
    grid = GridSolution(problem, cost_rate, values, policy)
    return Solution(scenario, cost, error, age, tuple(shares), seconds, buckets, grid)
