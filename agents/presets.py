"""The default settings, for each kind of scenario and each algorithm. They hold no units.

A table has fields of `Settings`, and keywords of the stable-baselines3 class. docs/training.md gives the reasons.
A field that a table leaves out has the default that `RunSettings` declares.
A stored run is recognised by the defaults of its preset, so released values never change: new ones get a new name,
and the old ones move to `retired_presets.json`.
"""

import json
from pathlib import Path
from typing import Any

from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.support import Feature

Table = dict[str, Any]

# The planner has these defaults under every preset. It never resets its env.
PLANNER: Table = {"steps": 3000, "checkpoints": 6, "envs": 1, "actions": "exact", "reward": "cost"}
_MLP: Table = {"net_arch": [64, 64], "activation_fn": "ReLU"}

# The defaults of earlier releases. Stored runs and some shipped policies have them, and a user can still name them.
_RETIRED = json.loads(Path(__file__).with_name("retired_presets.json").read_text(encoding="utf-8"))
# The presets for replay, a memory and real networks are variations on this one, which discounts by the step.
_SMALL = _RETIRED["small"]
_SMALL_PPO, _SMALL_SAC, _DQN = _SMALL["ppo"], _SMALL["sac"], _SMALL["dqn"]

# The preset for one to three routes discounts by time alone. `_BY_BUDGET` adds the values that depend on the steps.
STANDARD = "standard"
_FULL_BUDGET = 3_000_000
_STANDARD_PPO: Table = {
    "actions": "spacing",
    "steps": _FULL_BUDGET,
    "checkpoints": 8,
    "wait_buckets": 48,  # A route with a minimum delay needs fine timing just above that minimum.
    "discount_time": 18.0,
    "steady_rate": True,
    "lead_only": 0.02,
    "route_entropy": 0.2,
    "least_entropy": 0.08,
    "learning_rate": 3.5e-3,
    "n_steps": 16,
    "n_epochs": 2,
    "gamma": 1.0,
    "gae_lambda": 0.65,
    "ent_coef": 0.08,
    "policy_kwargs": _MLP | {"reluctance": 3.0},
}
# With less than half the full budget, PPO learns faster, explores less, and uses each rollout more.
_SHORT_PPO: Table = {
    "lead_only": 0.08,
    "route_entropy": 0.12,
    "least_entropy": 0.03,
    "learning_rate": 5.5e-3,
    "n_steps": 8,
    "n_epochs": 3,
    "gae_lambda": 0.7,
    "ent_coef": 0.06,
}
_STANDARD_SAC: Table = {
    "actions": "spacing-box",
    "steps": _FULL_BUDGET,
    "checkpoints": 8,
    "discount_time": 8.0,
    "steady_rate": True,
    "lead_only": 0.05,
    "least_entropy": 0.15,
    "learning_rate": 3e-3,
    "gamma": 1.0,
    "tau": 0.3,
    "ent_coef": 0.004,
    "policy_kwargs": _MLP | {"n_critics": 2, "reluctance": 4.0, "first_spacing": -0.7},
}
# A run gets the first row whose key is at most its steps. A shorter run makes smaller updates, and more for each step.
_BY_BUDGET: dict[str, dict[int, Table]] = {
    "ppo": {
        _FULL_BUDGET // 2: {"envs": 512, "batch_size": 2048},
        _FULL_BUDGET // 8: {"envs": 256, "batch_size": 1024} | _SHORT_PPO,
        0: {"envs": 128, "batch_size": 512} | _SHORT_PPO,
    },
    "sac": {
        _FULL_BUDGET // 2: {"envs": 512, "batch_size": 512, "buffer_size": 300_000, "learning_starts": 10_000},
        _FULL_BUDGET // 8: {"envs": 256, "batch_size": 256, "buffer_size": 150_000, "learning_starts": 5000},
        0: {"envs": 128, "batch_size": 256, "buffer_size": 75_000, "learning_starts": 2500},
    },
}

# With the settings of `_SMALL_PPO`, PPO on three routes settles for sending on two of them together.
_THREE_ROUTES_PPO: Table = _SMALL_PPO | {
    "steps": 8_000_000,
    "wait_buckets": None,  # The env's default.
    "steady_rate": False,
    "lead_only": 0.2,
    "learning_rate": 2e-3,
    "gae_lambda": 0.6,
}

# With many routes, a packet arrives a dozen steps after it is sent, and the returns must reach that far.
_LARGE_PPO: Table = _THREE_ROUTES_PPO | {
    "steps": 5_000_000,
    "envs": 128,
    "steady_rate": True,
    "least_entropy": 0.0,
    "n_steps": 64,
    "gae_lambda": 0.98,
    "ent_coef": 0.03,
}
_THREE_ROUTES_SAC: Table = _SMALL_SAC | {
    "actions": "spacing-box",
    "steps": 3_000_000,
    "lead_only": 0.3,
    "least_entropy": 0.1,
    "learning_rate": 2e-3,
    "batch_size": 1024,  # With half of this, SAC ends about 1% worse on eight routes.
    "gamma": 0.99,
    "tau": 0.05,
    "n_steps": 4,
    "ent_coef": 0.004,
}
_LARGE_SAC: Table = _THREE_ROUTES_SAC | {"least_entropy": 0.0, "n_steps": 8}

_UNKNOWN_PPO: Table = _THREE_ROUTES_PPO | {
    "knowledge": "estimates",
    "steps": 16_000_000,
    "envs": 1024,
    "checkpoints": 8,
    "episode_steps": 1000,
    "wait_buckets": 48,
    "lead_only": 0.1,
    "least_entropy": 0.0,
    "n_steps": 8,
    "gamma": 0.995,
    "gae_lambda": 0.7,
    "ent_coef": 0.05,
    "policy_kwargs": _MLP | {"net_arch": [96, 96]},
}

_LARGE = {"ppo": _LARGE_PPO, "sac": _LARGE_SAC, "dqn": _DQN}
# In a long stall, a learner that discounts by the step puts off the cost by resending at once, and so prolongs it.
_REPLAY_PPO = _SMALL_PPO | {"gamma": 1.0}
# What a probe teaches pays off many steps later, so there is no discount here either. A belief's jumps make returns
# noisy, which calls for more steps and a shorter look ahead. Probing needs both routes from the start.
_MEMORY_PPO = _REPLAY_PPO | {
    "steps": 8_000_000,
    "checkpoints": 8,
    "lead_only": 0.0,
    "learning_rate": 2.5e-3,
    "gae_lambda": 0.5,
    "ent_coef": 0.05,
}
# On a real network, the observation does not show what is still under way. So the critic cannot credit a send with the
# delivery that follows some steps later, and the returns must reach that far.
_REAL_NETWORK_PPO = _SMALL_PPO | {"envs": 128, "n_steps": 64, "gae_lambda": 0.95}


def _with_belief(tables: dict[str, Table]) -> dict[str, Table]:
    return {algo: table | {"knowledge": "belief"} for algo, table in tables.items()}


PRESETS: dict[str, dict[str, Table]] = {
    STANDARD: {"ppo": _STANDARD_PPO, "sac": _STANDARD_SAC, "dqn": _DQN},
    "medium": {"ppo": _THREE_ROUTES_PPO, "sac": _THREE_ROUTES_SAC, "dqn": _DQN},
    "large": _LARGE,
    "unknown": _SMALL | {"ppo": _UNKNOWN_PPO},
    "replay": _SMALL | {"ppo": _REPLAY_PPO},
    "real-network": _SMALL | {"ppo": _REAL_NETWORK_PPO},
    "memory": _with_belief(_SMALL | {"ppo": _MEMORY_PPO}),
    "large-memory": _with_belief(_LARGE),
} | _RETIRED


def defaults_of(preset: str, algo: str, steps: int | None) -> Table:
    """For a run of so many `steps`; None stands for the preset's own. Its "steps" are always the preset's own."""
    table = dict(PLANNER if algo == "planner" else PRESETS[preset][algo])
    if preset == STANDARD and algo in _BY_BUDGET:
        table |= next(row for least, row in _BY_BUDGET[algo].items() if least <= (steps or table["steps"]))
    return table


def preset_for(algo: str, scenario: ScenarioOrFamily) -> str:
    """The preset, unless the agent is to see features of the laws."""
    routes = scenario.route_count
    suits_small = routes <= (3 if algo == "ppo" else 2)
    if Feature.FAMILY in scenario.features:
        return "unknown"
    if scenario.longest_memory:
        return "memory" if suits_small else "large-memory"
    if scenario.replay and suits_small:
        return "replay"
    if routes > 3:
        return "large"
    if scenario.replay or Feature.REAL_NETWORK in scenario.features:
        return "medium" if routes == 3 else "real-network"
    return STANDARD
