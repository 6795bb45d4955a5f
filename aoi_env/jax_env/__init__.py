"""The env as pure functions, for trainers that `jit` and `vmap` their whole loop. It needs the `jax` extra."""

import importlib.util

if not all(map(importlib.util.find_spec, ("jax", "gymnax"))):
    raise ImportError("aoi_env.jax_env needs JAX and gymnax. Install aoi-env[jax]; in a clone: pip install '.[jax]'")

from aoi_env.jax_env.env import make

__all__ = ["make"]
