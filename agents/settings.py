"""The settings of a run: what the user overrides, and one function that fills in the rest for a scenario."""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, JsonValue, field_validator, model_validator

from agents.presets import PRESETS, STANDARD, Table, defaults_of, preset_for
from agents.support import LEARNERS
from aoi_env.base.errors import choose
from aoi_env.base.validation import Record, validated
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.knowledge import LAW_LEVELS

__all__ = ["Settings"]

_ACTIONS = {"ppo": ("spacing", "flat", "pair"), "sac": ("spacing-box", "box"), "dqn": ("flat",), "planner": ("exact",)}
_OF_THE_PLANNER = {"algo", "seed", "steps", "checkpoints", "threads"}
_WAIT_ACTIONS = {"ppo": "flat", "sac": "box", "dqn": "flat"}

_Count = Annotated[int, Field(ge=1)]
_Envs = Annotated[int, Field(ge=1, le=65536)]
_Threads = Annotated[int, Field(ge=1, le=1024)]
_Checkpoints = Annotated[int, Field(ge=1, le=10_000)]
_NonNegative = Annotated[float, Field(ge=0)]
_Start = Annotated[float, Field(ge=0, lt=1)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
_ActionMode = Literal["pair", "flat", "box", "spacing", "spacing-box", "exact"]
_Reward = Literal["centered", "cost"]
_Knowledge = Literal["state", "estimates", "laws", "belief"]


class Settings(Record):
    """What to change from the defaults, which depend on the algorithm and the scenario.

    `resolved` fills in the rest for a scenario, as a run's own `settings` have it. Until then, a value that is left
    out reads as its default for one to three routes.

    Args:
        algo: "ppo", "sac", "dqn" or "planner". The planner takes `seed`, `steps`, `threads` and `checkpoints` alone.
        seed: The same seed gives the same run on the same machine and versions.
        steps: The env steps to train for.
        envs: The copies of the env.
        threads: How many the run may use.
        checkpoints: How many are taken.
        episode_steps: The steps before truncation.
        actions: The env's action mode. PPO takes "spacing", "flat" or "pair"; SAC "spacing-box" or "box"; DQN "flat".
        reward: "centered" or "cost", as in the env.
        wait_buckets: A count, or the buckets in the scenario's unit, which are waits unless `actions` says otherwise.
        decay: Whether the learning rate and a numeric `ent_coef` fall to 0.
        input_gain: How steep the first layer starts; 0 keeps the library's start.
        options: Keywords of the stable-baselines3 class.
        lead_only: The first fraction of the steps, in which our own policy classes send on one route only.
        preset: The set of defaults. By default the scenario decides.
        knowledge: What the agent sees beyond the state, as in the env. By default that is "estimates" on a family,
            "belief" on routes with a memory, and else nothing.
        least_entropy: The fraction of a numeric `ent_coef` that `decay` leaves.
        steady_rate: Whether the rate that centers the reward on one scenario leaves out the start of each episode.
        route_entropy: The share of `ent_coef` that PPO's own policy classes give to the choice of routes.
        discount_time: The time, in time scales, over which rewards fade by a factor of e. That is on top of `gamma`,
            and 0 turns it off.

    Raises:
        pydantic.ValidationError: If a value is invalid. It is a ValueError.

    Example:
        >>> from aoi_env import load_scenario
        >>> settings = Settings(algo="sac", options={"gamma": 0.9}).resolved(load_scenario("S3"))
        >>> settings.actions, settings.changes()
        ('spacing-box', {'gamma': 0.9})
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    algo: Literal["ppo", "sac", "dqn", "planner"] = "ppo"
    seed: int = Field(default=0, ge=0, lt=2**32)
    steps: _Count | None = None
    envs: _Envs | None = None
    threads: _Threads | None = None
    checkpoints: _Checkpoints | None = None
    episode_steps: _Count | None = None
    actions: _ActionMode | None = None
    reward: _Reward | None = None
    wait_buckets: int | list[float] | None = None
    decay: bool | None = None
    input_gain: _NonNegative | None = None
    options: dict[str, JsonValue] = Field(default_factory=dict)
    lead_only: _Start | None = None
    preset: str | None = None
    knowledge: _Knowledge | None = None
    least_entropy: _Fraction | None = None
    steady_rate: bool | None = None
    route_entropy: _Fraction | None = None
    discount_time: _NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _none_is_the_default(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {key: value for key, value in values.items() if value is not None}

    @field_validator("algo", mode="before")
    @classmethod
    def _in_any_case(cls, algo: Any) -> Any:
        return algo.lower() if isinstance(algo, str) else algo

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        values = self.as_flat()
        choose("preset", values.get("preset", STANDARD), PRESETS)
        actions, knowledge = values.get("actions"), values.get("knowledge", "state")
        foreign = sorted(values.keys() - _OF_THE_PLANNER)
        if self.algo == "planner" and foreign and not isinstance(self, RunSettings):
            raise ValueError(f"the planner has no setting {foreign[0]}; it takes steps, checkpoints and threads")
        if actions and actions not in _ACTIONS[self.algo]:
            raise ValueError(f"actions is {actions}; {self.algo} takes {' or '.join(_ACTIONS[self.algo])}")
        if knowledge in LAW_LEVELS and self.algo != "ppo":
            raise ValueError(f"knowledge is {knowledge}, which needs ppo")
        if self.algo != "ppo" and values.get("route_entropy", 1) != 1:
            raise ValueError("route_entropy is for ppo")
        return self

    @classmethod
    def from_flat(cls, values: Table) -> Self:
        """Settings from one table of `values`. A key that is no field is an option, and `a.b` sets b inside a."""
        fields = {key: value for key, value in values.items() if key in cls.model_fields}
        options: Table = {}
        for key, value in values.items():
            outer, dot, inner = key.partition(".")
            if dot:
                table = options.get(outer)
                options[outer] = (table if isinstance(table, dict) else {}) | {inner: value}
            elif key not in fields:
                options[key] = value
        return validated(cls, {"options": options} | fields, "settings")

    def as_flat(self) -> Table:
        """The values that are set, in the form that `from_flat` takes."""
        values = self.model_dump()
        options = values.pop("options")
        return {key: value for key, value in values.items() if value is not None} | options

    def with_preset(self, preset: str) -> "RunSettings":
        """These overrides over the defaults of this `preset`."""
        overrides = self.as_flat()
        defaults = defaults_of(preset, self.algo, overrides.get("steps"))
        if _implies_waits(overrides):
            defaults["actions"] = _WAIT_ACTIONS[self.algo]
        if isinstance(overrides.get("policy_kwargs"), dict):
            overrides["policy_kwargs"] = defaults["policy_kwargs"] | overrides["policy_kwargs"]
        return RunSettings.from_flat(defaults | overrides | {"preset": preset})

    def resolved(self, scenario: ScenarioOrFamily) -> "RunSettings":
        """These settings as a run on this `scenario` has them. It depends on the two alone."""
        LEARNERS[self.algo].check(scenario)
        return self.with_preset(_preset_for(self, scenario))

    def changes(self) -> Table:
        """What differs from the preset's defaults, apart from the seed, in the form that `from_flat` takes."""
        preset = self.preset or STANDARD
        values = self.with_preset(preset).as_flat()
        identity = {"algo": self.algo, "seed": self.seed, "preset": preset}
        defaults = RunSettings.from_flat(defaults_of(preset, self.algo, values["steps"]) | identity).as_flat()
        changes = {key: value for key, value in values.items() if key not in defaults or value != defaults[key]}
        if _implies_waits(values):
            changes["actions"] = values["actions"]  # Left out, it would not be the preset's.
        return changes


def _preset_for(settings: Settings, scenario: ScenarioOrFamily | None) -> str:
    if settings.preset:
        return settings.preset
    if settings.as_flat().get("knowledge") in LAW_LEVELS:
        return "unknown"
    return preset_for(settings.algo, scenario) if scenario else STANDARD


def _implies_waits(values: Table) -> bool:
    """A list of buckets and gSDE are both meant for waits, unless `actions` says otherwise."""
    return isinstance(values.get("wait_buckets"), list) or bool(values.get("use_sde"))


class RunSettings(Settings):
    """Settings with every value filled in. A default here holds where a preset, or an older stored run, has none."""

    steps: _Count
    envs: _Envs
    actions: _ActionMode
    threads: _Threads = 1
    checkpoints: _Checkpoints = 16
    # Short episodes keep the start state in the data. Untrained there, a policy may stop the clock at once.
    episode_steps: _Count = 200
    reward: _Reward = "centered"
    decay: bool = True
    input_gain: _NonNegative = 2.5
    lead_only: _Start = 0.0
    preset: str = "waits"
    knowledge: _Knowledge = "state"
    least_entropy: _Fraction = 0.0
    steady_rate: bool = False
    route_entropy: _Fraction = 1.0
    discount_time: _NonNegative = 0.0

    def with_preset(self, preset: str) -> "RunSettings":
        """Nothing is left to fill in, even where a stored run is older than one of its preset's defaults."""
        return self.model_copy(update={"preset": preset})

    def env_keywords(self) -> dict[str, Any]:
        """The keywords of the env in which the model acts."""
        return {
            "actions": self.actions,
            "wait_buckets": self.wait_buckets,
            "observation": "raw" if self.algo == "planner" else "scaled",
            "reward": self.reward,
            "knowledge": self.knowledge,
            "max_episode_steps": self.episode_steps,
        }


def _with_default(name: str) -> property:
    def read(settings: Settings) -> Any:
        is_resolved = isinstance(settings, RunSettings)
        return vars(settings if is_resolved else settings.with_preset(_preset_for(settings, None)))[name]

    return property(read)


# The project reads the overrides with `as_flat`, and values from resolved settings. But released programs read
# `Settings().steps`, and expect a number.
for _name in Settings.model_fields.keys() - {"algo", "seed", "preset"}:
    setattr(Settings, _name, _with_default(_name))
