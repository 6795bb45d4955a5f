"""The settings of a run, and each algorithm's defaults. They hold no units, and serve every scenario."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from aoi_env.validation import explain

__all__ = ["Settings"]


class Defaults(NamedTuple):
    actions: str
    steps: int
    envs: int
    options: dict[str, Any]  # Keywords of the stable-baselines3 class.


DEFAULTS = {
    "ppo": Defaults(
        "pair",
        2_000_000,
        256,
        {
            "learning_rate": 3e-3,
            "n_steps": 32,
            "batch_size": 1024,
            "n_epochs": 4,
            "gamma": 0.95,
            "gae_lambda": 0.7,
            "ent_coef": 0.01,
            "policy_kwargs": {"net_arch": [64, 64], "activation_fn": "Tanh"},
        },
    ),
    "sac": Defaults(
        "box",
        1_000_000,
        64,
        {
            "learning_rate": 3e-3,
            "buffer_size": 400_000,
            "learning_starts": 10_000,
            "batch_size": 512,
            "gamma": 0.95,
            "tau": 0.02,
            "ent_coef": "auto_0.05",
            "policy_kwargs": {"net_arch": [64, 64], "activation_fn": "ReLU"},
        },
    ),
    "dqn": Defaults(
        "flat",
        1_500_000,
        64,
        {
            "learning_rate": 2e-3,
            "buffer_size": 500_000,
            "learning_starts": 10_000,
            "batch_size": 512,
            "gamma": 0.9,
            "train_freq": 1,
            "target_update_interval": 10_000,
            "exploration_fraction": 0.3,
            "exploration_final_eps": 0.03,
            "policy_kwargs": {"net_arch": [64, 64], "activation_fn": "ReLU"},
        },
    ),
}


class Settings(BaseModel):
    """Everything that decides a run, apart from the scenario. `steps`, `envs` and `options` default by algorithm."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    algo: Literal["ppo", "sac", "dqn"] = "ppo"
    seed: int = Field(0, ge=0, lt=2**32)
    steps: int = Field(1, ge=1)
    envs: int = Field(1, ge=1, le=65536)
    threads: int = Field(1, ge=1, le=1024)
    checkpoints: int = Field(16, ge=1, le=10_000)
    reward: Literal["centered", "cost"] = "centered"
    wait_buckets: int | list[float] | None = None
    decay: bool = True  # Whether the learning rate, and PPO's ent_coef, fall linearly to 0.
    options: dict[str, JsonValue] = Field(default_factory=dict)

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
        return {"steps": defaults.steps, "envs": defaults.envs} | chosen | {"algo": algo, "options": options}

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
