"""The keywords that the single env and the vector env share, validated once."""

import math
from collections.abc import Collection
from numbers import Real

from aoi_env.base.errors import InputError, brief, suggest
from aoi_env.kernel.sampling import tabulate
from aoi_env.kernel.stepping import StepOptions
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.spaces.actions import ACTION_MODES, WaitBuckets, make_buckets
from aoi_env.spaces.observations import OBSERVATION_MODES, Observations

EPISODE_STEPS = 1000
RENDER_MODES = ["rgb_array", "human", "ansi"]


def choose(field: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{field} is {brief(value)}. {suggest(str(value), choices)}")
    return value


class Task:
    """A scenario with its action, observation and reward modes."""

    def __init__(
        self,
        scenario: ScenarioLike | None,
        actions: str = "pair",
        wait_buckets: WaitBuckets = None,
        observation: str = "raw",
        reward: str = "centered",
        reference_rate: float | None = None,
    ) -> None:
        if scenario is None:
            raise InputError('scenario is missing; give a name such as "S3", a path, a dict or a Scenario.')
        if reference_rate is not None and not (isinstance(reference_rate, Real) and math.isfinite(reference_rate)):
            raise InputError(f"reference_rate is {brief(reference_rate)}; it must be a finite number or None.")
        self.scenario = load_scenario(scenario)
        self.tables = tabulate(self.scenario)
        self.routes, scale = len(self.scenario.routes), self.tables.scale
        self.action_mode = choose("actions", actions, ACTION_MODES)
        self.actions = ACTION_MODES[actions](make_buckets(wait_buckets, scale), self.routes)
        self.observations = Observations(choose("observation", observation, OBSERVATION_MODES), self.routes, scale)
        self._centered = choose("reward", reward, ("centered", "cost")) == "centered"
        self._reference_rate = math.nan if reference_rate is None else float(reference_rate)

    def setup(self, step_limit: float = math.inf, restart_next_step: bool = False) -> tuple[tuple[object, ...], ...]:
        """The first argument of the kernels in `stepping`."""
        scaled = self.observations.mode == "scaled"
        options = StepOptions(self._centered, self._reference_rate, scaled, float(step_limit), restart_next_step)
        return tuple(self.tables), tuple(options)
