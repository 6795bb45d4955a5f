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


def keep_importable(package: str, old_names: Mapping[str, object]) -> None:
    """Make each dotted name, such as "baselines.scores.Score", lead to its present object.

    `package` is the name that their package has in this process, which may have a prefix.
    """
    for old_name, target in old_names.items():
        _, *modules, attribute = old_name.split(".")
        setattr(_module(".".join([package, *modules])), attribute, target)
