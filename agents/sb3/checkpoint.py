"""All that a run needs to go on exactly as if it had not stopped. The file holds tensors and plain values only."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch

from agents.sb3.semi_markov import SemiMarkovBuffer
from agents.sb3.training_env import TrainingEnv
from aoi_env import InputError
from aoi_env.base.files import check_version, write_bytes

FORMAT_VERSION = 1
_COUNTERS = ("num_timesteps", "_n_updates", "_current_progress_remaining", "_n_calls", "exploration_rate")


def _arrays(model: Any, env: TrainingEnv) -> dict[str, Any]:
    """Views of the arrays that carry over from one step to the next."""
    arrays = {f"env.{name}": array for name, array in env.carried_arrays().items()} | {"seen": model._last_obs}
    stored = vars(model.replay_buffer) if hasattr(model, "replay_buffer") else {}
    if isinstance(getattr(model, "rollout_buffer", None), SemiMarkovBuffer):
        stored = {"recent": model.rollout_buffer.recent}
    return arrays | {f"buffer.{name}": value for name, value in stored.items() if isinstance(value, np.ndarray)}


def save_checkpoint(path: Path, model: Any, env: TrainingEnv, progress: dict[str, Any]) -> None:
    numpy_state: Any = np.random.get_state()
    buffer = getattr(model, "replay_buffer", None)
    content = {
        "format_version": FORMAT_VERSION,
        "progress": progress,
        "parameters": model.get_parameters(),
        "log_ent_coef": getattr(model, "log_ent_coef", None),
        "counters": {name: getattr(model, name) for name in _COUNTERS if hasattr(model, name)},
        "arrays": {name: torch.from_numpy(array) for name, array in _arrays(model, env).items()},
        "buffer": None if buffer is None else (buffer.pos, buffer.full),
        "torch_random": torch.get_rng_state(),
        "numpy_random": (numpy_state[0], numpy_state[1].tolist(), *numpy_state[2:]),
        "action_random": model.action_space.np_random.bit_generator.state,
    }
    packed = io.BytesIO()  # Writing to a file, torch would hide a full disk behind an error of its own.
    torch.save(content, packed)
    write_bytes(path, packed.getbuffer())


def restore_checkpoint(path: Path, model: Any, env: TrainingEnv) -> dict[str, Any]:
    """Put a fresh model and its env into the saved state, and return the saved `progress`."""
    try:
        content = dict(torch.load(path, weights_only=True))
    except Exception as error:  # torch reports damage in many ways.
        raise InputError(f"{path}: the checkpoint is damaged; delete it to start the run again.") from error
    check_version(content.get("format_version"), FORMAT_VERSION, path)
    model._last_obs, model._last_episode_starts = env.reset(), np.zeros(env.num_envs, dtype=bool)
    model.set_parameters(content["parameters"])
    if content["log_ent_coef"] is not None:
        model.log_ent_coef.data.copy_(content["log_ent_coef"])
    for name, value in content["counters"].items():
        setattr(model, name, value)
    for name, array in _arrays(model, env).items():
        array[...] = content["arrays"][name].numpy()
    if content["buffer"] is not None:
        model.replay_buffer.pos, model.replay_buffer.full = content["buffer"]
    torch.set_rng_state(content["torch_random"])
    np.random.set_state(content["numpy_random"])
    model.action_space.np_random.bit_generator.state = content["action_random"]
    return dict(content["progress"])
