"""The settings of a run."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, PrivateAttr, ValidationError, model_validator

from agents.presets import PRESETS, Preset
from aoi_env import Family, InputError
from aoi_env.base.validation import explain
from aoi_env.scenarios.family import ScenarioOrFamily

__all__ = ["Settings"]

_ACTIONS = {"ppo": ("spacing", "flat", "pair"), "sac": ("spacing-box", "box"), "dqn": ("flat",)}


def _usual_preset(given: dict[str, Any], routes: int = 1) -> Preset:
    """Whoever names the waits, or a mode or an option that goes with waits, gets the defaults made for them."""
    if given.get("knowledge", "state") != "state":
        return "unknown"
    chooses_waits = given.get("actions") in ("flat", "pair", "box") or given.get("options", {}).get("use_sde")
    if chooses_waits or (given.get("actions") is None and not isinstance(given.get("wait_buckets"), int | None)):
        return "waits"
    if routes > 3:
        return "many-routes"
    return "three-routes" if routes == 3 or given.get("actions") == "spacing-box" else "few-routes"


def _flat(settings: "Settings") -> dict[str, Any]:
    return settings.model_dump(exclude={"options", "preset"}) | settings.options


class Settings(BaseModel):
    """Everything that decides a run, apart from the scenario. What is left out defaults by algorithm and preset.

    Args:
        algo: "ppo", "sac" or "dqn".
        seed: The same seed gives the same run on the same machine and versions.
        steps: The env steps to train for.
        envs: The copies of the env.
        threads: How many the run may use.
        checkpoints: How many are taken.
        episode_steps: The steps before truncation.
        actions: The env's action mode. PPO takes "spacing", "flat" or "pair"; SAC "spacing-box" or "box"; DQN "flat".
        reward: "centered" or "cost", as in the env.
        wait_buckets: A count, or the buckets in the scenario's unit, as in the env.
        decay: Whether the learning rate and a numeric `ent_coef` fall to 0.
        input_gain: How steep the first layer starts; 0 keeps the library's start.
        options: Keywords of the stable-baselines3 class.
        lead_only: The first fraction of the steps, in which our own policy classes send on one route only.
        preset: The set of defaults. If it is None, `train` chooses it for the scenario; the run's settings show which.
        knowledge: What PPO sees beyond the state, as in the env: by default "estimates" on a family, and else nothing.
        least_entropy: The fraction of a numeric `ent_coef` that `decay` leaves.

    Raises:
        pydantic.ValidationError: If a value is invalid. It is a ValueError.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    algo: Literal["ppo", "sac", "dqn"] = "ppo"
    seed: int = Field(default=0, ge=0, lt=2**32)
    steps: int = Field(default=1, ge=1)
    envs: int = Field(default=1, ge=1, le=65536)
    threads: int = Field(default=1, ge=1, le=1024)
    checkpoints: int = Field(default=16, ge=1, le=10_000)
    # Short episodes keep the start state in the data. Untrained there, a policy may stop the clock at once.
    episode_steps: int = Field(default=200, ge=1)
    actions: Literal["pair", "flat", "box", "spacing", "spacing-box"] = "flat"
    reward: Literal["centered", "cost"] = "centered"
    wait_buckets: int | list[float] | None = None
    decay: bool = True
    input_gain: float = Field(default=2.5, ge=0)
    options: dict[str, JsonValue] = Field(default_factory=dict)
    lead_only: float = Field(default=0.0, ge=0, lt=1)
    preset: Preset | None = None
    knowledge: Literal["state", "estimates", "laws"] = "state"
    least_entropy: float = Field(default=0.0, ge=0, le=1)
    _named: frozenset[str] = PrivateAttr(frozenset())  # The keys that the user gave, even at their default values.
    _filled_from: Preset = PrivateAttr("few-routes")

    @model_validator(mode="after")
    def _actions_suit_the_algorithm(self) -> Self:
        if self.actions not in _ACTIONS[self.algo]:
            raise ValueError(f"actions is {self.actions}; {self.algo} takes {' or '.join(_ACTIONS[self.algo])}")
        if self.knowledge != "state" and self.actions != "spacing":
            raise ValueError(f"knowledge is {self.knowledge}, which needs ppo with spacing actions")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _fill_in(cls, given: Any, validate: Any) -> Any:
        if not isinstance(given, dict) or not isinstance(given.get("options", {}), dict):
            return validate(given)
        given = {key: value for key, value in given.items() if value is not None}
        algo, named = str(given.get("algo", "ppo")).lower(), given.get("options", {})
        preset = given["preset"] if str(given.get("preset")) in PRESETS else _usual_preset(given)
        defaults = PRESETS[preset].get(algo, PRESETS[preset]["ppo"])
        options = {key: value for key, value in defaults.items() if key not in cls.model_fields} | named
        if isinstance(options["policy_kwargs"], dict):
            options["policy_kwargs"] = defaults["policy_kwargs"] | options["policy_kwargs"]
        fields = {key: value for key, value in defaults.items() if key in cls.model_fields}
        settings = validate(fields | given | {"algo": algo, "options": options})
        inner = named.get("policy_kwargs") if isinstance(named.get("policy_kwargs"), dict) else ()
        settings._named = frozenset([*given, *named, *(f"policy_kwargs.{key}" for key in inner)])  # noqa: SLF001
        settings._filled_from = preset  # noqa: SLF001
        return settings

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self.model_dump() == other.model_dump()

    def changes(self) -> dict[str, Any]:
        """What differs from the defaults, apart from the seed and the preset, in the form that `from_flat` takes."""
        usual = _flat(Settings(algo=self.algo, seed=self.seed, preset=self.preset or self._filled_from))
        return {key: value for key, value in _flat(self).items() if key not in usual or value != usual[key]}

    def with_preset(self, preset: Preset) -> "Settings":
        """What was given, over the defaults of this `preset`."""
        kept = {*self.changes(), *self._named, "algo", "seed"}
        values = {key: value for key, value in _flat(self).items() if key in kept}
        if isinstance(shape := values.get("policy_kwargs"), dict):
            usual = PRESETS[self._filled_from][self.algo]["policy_kwargs"]
            values["policy_kwargs"] = {
                k: v for k, v in shape.items() if f"policy_kwargs.{k}" in kept or usual.get(k) != v
            }
        return Settings.from_flat(values | {"preset": preset})

    def resolved(self, scenario: ScenarioOrFamily) -> "Settings":
        """These settings as a run on this `scenario` has them: with a preset."""
        if isinstance(scenario, Family) and self.algo != "ppo":
            raise InputError(f"{scenario.name} is a family, on which `aoi train` takes ppo, and not {self.algo}.")
        if self.preset:
            return self
        if isinstance(scenario, Family) or self.knowledge != "state":
            return self.with_preset("unknown")
        chosen = {"actions": self.actions} if "actions" in {*self._named, *self.changes()} else {}
        return self.with_preset(
            "waits" if self._filled_from == "waits" else _usual_preset(chosen, scenario.route_count)
        )

    @classmethod
    def from_flat(cls, values: dict[str, Any]) -> Self:
        """Settings from one table of `values`. A key that is no field is an option, and `a.b` sets b inside a."""
        options: dict[str, Any] = {}
        for key, value in values.items():
            outer, dot, inner = key.partition(".")
            if key not in cls.model_fields:
                known = options.get(outer)
                options[outer] = (known if isinstance(known, dict) else {}) | {inner: value} if dot else value
        try:
            return cls.model_validate({"options": options} | {k: v for k, v in values.items() if k in cls.model_fields})
        except ValidationError as error:
            raise explain(error, "settings", cls) from None
