"""Pickles name each class by its module, so a class that moves must stay importable under its released name."""

import importlib.util
import sys
from collections.abc import Mapping
from types import ModuleType


def _module(name: str) -> ModuleType:
    """The module of that name. If it is gone, an empty one takes its place."""
    if name not in sys.modules:
        parent = _module(name.rpartition(".")[0])
        if hasattr(parent, "__path__") and importlib.util.find_spec(name):
            return importlib.import_module(name)
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def keep_importable(old_names: Mapping[str, object]) -> None:
    """Make each dotted name, such as "baselines.scores.Score", lead to its present object."""
    for old_name, target in old_names.items():
        module, _, attribute = old_name.rpartition(".")
        setattr(_module(module), attribute, target)
