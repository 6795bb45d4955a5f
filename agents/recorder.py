"""What each of our learners does with its run: it takes the folder, and writes the curve and the result."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents import runs
from agents.locks import exclusive
from agents.runs import Checkpoint, Curve, Result, StoredReference
from agents.settings import RunSettings
from aoi_env.base.progress import listening
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines.scoring.estimators import estimator_for
from baselines.scoring.scores import Score

_FIRST_SCORING_SEED = 2**32  # Above every training seed.

Progress = Callable[[int, list[Checkpoint]], None]


@dataclass
class Recorder:
    folder: Path
    scenario: ScenarioOrFamily
    settings: RunSettings
    command: str
    overwrite: bool
    progress: Progress | None

    def __post_init__(self) -> None:
        self.curve: list[Checkpoint] = []
        # One seed for all of a run's checkpoints, so that they meet much the same luck.
        self.check_seed = _FIRST_SCORING_SEED + 2 * self.settings.seed
        self.final_seed = self.check_seed + 1

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Lock the folder, and begin the run unless it has begun. What cannot be stored or scored is refused first."""
        runs.storable(self.scenario)
        self.estimator = estimator_for(self.scenario)
        self._reference = StoredReference.of(self.estimator.reference)
        with exclusive(self.folder), listening(None):  # `progress` tells of the whole.
            if runs.existing_run(self.folder, self.scenario, self.settings, self.overwrite) is None:
                runs.start_run(self.folder, self.scenario, self.settings, self.command)
            self.started = time.perf_counter()
            yield
        self.report_progress(self.settings.steps)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def report_progress(self, steps: int) -> None:
        if self.progress:
            self.progress(steps, self.curve)

    def write_curve(self) -> None:
        runs.write_record(self.folder / runs.CURVE, Curve(points=self.curve), self.scenario)

    def finish(self, policy: Any, final: Score, steps: int, best_steps: int, price: float) -> None:
        """Store the chosen policy, and then its score, which marks the run as finished."""
        policy.save(self.folder / runs.POLICY)
        own = {"price": price, "steps": steps, "best_steps": best_steps, "seconds": self.seconds}
        result = Result(**runs.stored_fields(final), **own, reference=self._reference)
        self.write_curve()
        runs.write_record(self.folder / runs.RESULT, result, self.scenario)
