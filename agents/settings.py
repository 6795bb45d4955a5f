"""The settings of a run, and each algorithm's defaults. They hold no units, and serve every scenario."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from aoi_env.base.validation import explain

__all__ = ["Settings"]


class Defaults(NamedTuple):
    actions: str
    steps: int
    envs: int
    options: dict[str, Any]  # Keywords of the stable-baselines3 class.


_PERCEPTRON = {"net_arch": [64, 64], "activation_fn": "ReLU"}
_REPLAY = {"learning_rate": 3e-3, "buffer_size": 400_000, "learning_starts": 10_000, "batch_size": 256}

# docs/training.md gives the reasons for these.
DEFAULTS = {
    "ppo": Defaults(
        "flat",
        3_000_000,
        256,
        {
            "learning_rate": 3e-3,
            "n_steps": 16,
            "batch_size": 1024,
            "n_epochs": 2,
            "gamma": 0.98,
            "gae_lambda": 0.3,
            "ent_coef": 0.3,
            "policy_kwargs": _PERCEPTRON,
        },
    ),
    "sac": Defaults(
        "box", 1_200_000, 64, _REPLAY | {"gamma": 0.98, "tau": 0.02, "ent_coef": 0.015, "policy_kwargs": _PERCEPTRON}
    ),
    "dqn": Defaults(
        "flat",
        2_000_000,
        64,
        _REPLAY
        | {
            "gamma": 0.95,
            "train_freq": 1,
            "target_update_interval": 10_000,
            "exploration_fraction": 0.5,
            "exploration_final_eps": 0.03,
            "policy_kwargs": _PERCEPTRON,
        },
    ),
}


class Settings(BaseModel):
    """Everything that decides a run, apart from the scenario. `steps`, `envs` and `options` default by algorithm."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    algo: Literal["ppo", "sac", "dqn"] = "ppo"
    seed: int = Field(default=0, ge=0, lt=2**32)
    steps: int = Field(default=1, ge=1)
    envs: int = Field(default=1, ge=1, le=65536)
    threads: int = Field(default=1, ge=1, le=1024)
    checkpoints: int = Field(default=16, ge=1, le=10_000)
    # Short episodes keep the start state in the data. Untrained there, a policy may stop the clock at once.
    episode_steps: int = Field(default=200, ge=1)
    actions: Literal["pair", "flat", "box"] = "flat"
    reward: Literal["centered", "cost"] = "centered"
    wait_buckets: int | list[float] | None = None
    decay: bool = True  # Whether the learning rate and a numeric ent_coef fall to 0.
    input_gain: float = Field(default=2.5, ge=0)  # How steep the first layer starts; 0 keeps the library's start.
    options: dict[str, JsonValue] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _actions_suit_the_algorithm(self) -> Self:
        suitable = ("flat", "pair") if self.algo == "ppo" else (DEFAULTS[self.algo].actions,)
        if self.actions not in suitable:
            raise ValueError(f"actions is {self.actions}; {self.algo} takes {' or '.join(suitable)}")
        return self

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not isinstance(given.get("options", {}), dict):
            return given
        algo = str(given.get("algo", "ppo")).lower()
        defaults = DEFAULTS.get(algo, DEFAULTS["ppo"])
        options = defaults.options | given.get("options", {})
        if isinstance(options["policy_kwargs"], dict):
            options["policy_kwargs"] = defaults.options["policy_kwargs"] | options["policy_kwargs"]
        chosen = {key: value for key, value in given.items() if value is not None}
        return (
            {"actions": defaults.actions, "steps": defaults.steps, "envs": defaults.envs}
            | chosen
            | {"algo": algo, "options": options}
        )

    def changes(self) -> dict[str, Any]:
        """What differs from the algorithm's defaults, apart from the seed, in the form that `from_flat` takes."""
        ours, usual = (
            each.model_dump(exclude={"seed", "options"}) | each.options for each in (self, Settings(algo=self.algo))
        )
        return {key: value for key, value in ours.items() if key not in usual or value != usual[key]}

    @classmethod
    def from_flat(cls, values: dict[str, Any]) -> Self:
        """Settings from one table. A key that is no field goes to the algorithm, and `a.b` sets b inside a."""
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
