"""Say what to install when an optional part is missing."""

from importlib.util import find_spec

from aoi_env import InputError

_MODULES = {"train": ("torch", "stable_baselines3", "tensorboard", "yaml"), "ray": ("ray",)}


def require(extra: str, purpose: str) -> None:
    missing = [module for module in _MODULES[extra] if find_spec(module) is None]
    if missing:
        raise InputError(
            f"{purpose} needs the extra aoi-env[{extra}] ({', '.join(missing)} not found). "
            f'In your clone of aoi-env, run: pip install ".[{extra}]"'
        )
