"""Gymnasium's record of how an env was made. Minari stores it as JSON, so all of our keywords must go into that."""

import json
from dataclasses import fields, replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from aoi_env.base.errors import InputError
from aoi_env.scenarios.loading import load_either


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def _as_json(keyword: str, value: Any) -> Any:
    if _is_json(value):
        return value
    if keyword != "scenario":
        return value.value if isinstance(value, Enum) else np.asarray(value).tolist()
    scenario = load_either(value)
    try:
        return scenario.to_dict()
    except ValueError as error:
        raise InputError(f"{scenario.name} cannot be written as JSON: {error}") from None


class _Spec(EnvSpec):
    """It keeps the keywords as they were given, and converts them only when asked: a family takes a while."""

    def to_json(self) -> str:
        kwargs = {keyword: _as_json(keyword, value) for keyword, value in self.kwargs.items()}
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


def storable(spec: EnvSpec | None) -> EnvSpec | None:
    """The same spec, unless its `to_json` would fail."""
    if not isinstance(spec, EnvSpec) or _is_json(spec.kwargs):
        return spec
    return _Spec(**{field.name: getattr(spec, field.name) for field in fields(spec) if field.init})
