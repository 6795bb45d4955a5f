"""The default settings, for each kind of scenario and each algorithm. They hold no units.

docs/training.md gives the reasons for them. "waits" must stay as it is: stored runs without a preset have it.
"""

from typing import Any, Literal

Preset = Literal["few-routes", "three-routes", "many-routes", "unknown", "waits"]

_PERCEPTRON = {"net_arch": [64, 64], "activation_fn": "ReLU"}
_ONE_CRITIC = _PERCEPTRON | {"n_critics": 1}
_REPLAY = {"learning_rate": 3e-3, "buffer_size": 400_000, "learning_starts": 10_000, "batch_size": 256}

_WAITS: dict[str, dict[str, Any]] = {
    "ppo": {"actions": "flat", "steps": 3_000_000, "envs": 256, "learning_rate": 3e-3, "n_steps": 16}
    | {"batch_size": 1024, "n_epochs": 2, "gamma": 0.98, "gae_lambda": 0.3, "ent_coef": 0.3},
    "sac": {"actions": "box", "steps": 1_200_000, "envs": 64, **_REPLAY, "gamma": 0.98, "tau": 0.02, "ent_coef": 0.015},
    "dqn": {"actions": "flat", "steps": 2_000_000, "envs": 64, **_REPLAY, "gamma": 0.95, "train_freq": 1}
    | {"target_update_interval": 10_000, "exploration_fraction": 0.5, "exploration_final_eps": 0.03},
}
_WAITS = {algo: values | {"policy_kwargs": _PERCEPTRON} for algo, values in _WAITS.items()}

_SPACING = _WAITS["ppo"] | {"actions": "spacing", "learning_rate": 2e-3, "gamma": 0.99}
_SPACING_BOX = (
    _WAITS["sac"]
    | {"actions": "spacing-box", "lead_only": 0.3, "steps": 3_000_000, "envs": 256, "batch_size": 1024}
    | {"buffer_size": 300_000, "learning_rate": 2e-3, "gamma": 0.99, "tau": 0.05, "ent_coef": 0.004}
    | {"policy_kwargs": _ONE_CRITIC}
)

_FEW = _WAITS | {
    "ppo": _SPACING
    | {"lead_only": 0.3, "steps": 1_250_000, "envs": 512, "n_steps": 8, "wait_buckets": 48}
    | {"learning_rate": 3.5e-3, "ent_coef": 0.18, "least_entropy": 0.15},
    "sac": _WAITS["sac"]
    | {"lead_only": 0.3, "steps": 780_000, "buffer_size": 250_000, "tau": 0.04}
    | {"ent_coef": 0.011, "least_entropy": 0.1, "policy_kwargs": _ONE_CRITIC},
}

_THREE = _WAITS | {
    "ppo": _SPACING
    | {"lead_only": 0.2, "steps": 8_000_000, "envs": 512, "batch_size": 2048}
    | {"gae_lambda": 0.6, "ent_coef": 0.1, "least_entropy": 0.1},
    "sac": _SPACING_BOX | {"n_steps": 4, "least_entropy": 0.1},
}

_MANY = _WAITS | {
    "ppo": _SPACING
    | {"lead_only": 0.2, "steps": 14_000_000, "n_steps": 32, "batch_size": 2048, "gae_lambda": 0.92, "ent_coef": 0.03},
    "sac": _SPACING_BOX | {"n_steps": 8},
}

_UNKNOWN = _FEW | {
    "ppo": _SPACING
    | {"knowledge": "estimates", "lead_only": 0.1, "steps": 16_000_000, "episode_steps": 1000, "wait_buckets": 48}
    | {"envs": 1024, "n_steps": 8, "batch_size": 2048, "gamma": 0.995, "gae_lambda": 0.7, "ent_coef": 0.05}
    | {"checkpoints": 8, "policy_kwargs": _PERCEPTRON | {"net_arch": [96, 96]}},
}

# Each table has the fields of `Settings`, and keywords of the stable-baselines3 class.
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "few-routes": _FEW,
    "three-routes": _THREE,
    "many-routes": _MANY,
    "unknown": _UNKNOWN,
    "waits": _WAITS,
}
