"""Loads our packages under a prefix, beside a user's code that has their names. `base/packages.py` decides when.

Python imports this module only on the way to a name such as `aoi_env.beside.users_agents.agents.runs`. Its finder
answers for those names alone, so every other import works as before.
"""

import builtins
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from types import ModuleType
from typing import Any

from aoi_env.base.packages import PREFIXES, ROOT, follow, import_ours, name_of

__path__: list[str] = []  # This makes the module a package, so that Python looks for names below it.


def _import(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> ModuleType:
    """The import statement of a renamed module. We import our own packages only in the form `from ... import`."""
    return builtins.__import__(name_of(name) if fromlist and level == 0 else name, globals, locals, fromlist, level)


class _RenamedSource(SourceFileLoader):
    """Runs one of our files so that its `from agents.runs import ...` finds our `agents`, and not the user's."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
        super().exec_module(module)


class _Alias(Loader):
    """A pickle may use a prefix that this process does not. It gets the module under whatever name that has here."""

    def __init__(self, plain_name: str) -> None:
        self._plain_name = plain_name

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_ours(self._plain_name)


def _spec_from_our_files(name: str, plain_name: str) -> ModuleSpec | None:
    place = ROOT.joinpath(*plain_name.split("."))
    if plain_name == "agents":  # It has no `__init__.py` of ours. One that is there belongs to the OpenAI Agents SDK.
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(place)]
        return spec
    for file in (place / "__init__.py", place.with_suffix(".py")):
        if file.is_file():
            return spec_from_file_location(name, file, loader=_RenamedSource(name, str(file)))
    return None


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        for taken, prefix in PREFIXES.items():
            if name == prefix:
                follow(taken)
                return ModuleSpec(name, None, is_package=True)
            if name.startswith(f"{prefix}."):
                plain_name = name.removeprefix(f"{prefix}.")
                if name_of(plain_name) == name:
                    return _spec_from_our_files(name, plain_name)
                return ModuleSpec(name, _Alias(plain_name))
        return None


sys.meta_path.insert(0, _Finder())
