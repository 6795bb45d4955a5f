"""Finds our other packages, even where a user's code has the same name. docs/development.md explains the design.

Many repositories have an `agents` or a `baselines` of their own, and Python gives each name to one package only. The
user's code then keeps the name, and `aoi_env.beside` loads ours under a longer one. Each process decides this once.
"""

import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).parents[2]  # The folder that holds all our packages.
PACKAGES = ("baselines", "agents", "aoi_cli")  # Each imports those before it, so it is renamed whenever they are.
# By the first name that is taken. Stored zips and pickles may hold these prefixes, so they must never change.
PREFIXES = {"baselines": "aoi_env.beside.users_baselines", "agents": "aoi_env.beside.users_agents"}

_decision: list[str | None] = []  # Once made, it holds the first name that is taken, or None if none is.


def _places(package: str, folders: Sequence[Path]) -> list[Path]:
    """Where Python would look for the package's modules, if these folders were at the front of `sys.path`."""
    if package in sys.modules:
        return [Path(place) for place in getattr(sys.modules[package], "__path__", ())]
    spec = PathFinder.find_spec(package, [*map(str, folders), *sys.path]) or importlib.util.find_spec(package)
    return [Path(place) for place in spec.submodule_search_locations or ()] if spec else []


def is_ours(place: Path) -> bool:
    """Whether a package's folder is part of aoi-env, be that this install or a clone."""
    return (place.parent / "aoi_env" / "env.py").is_file()


def _module_names(place: Path) -> set[str]:
    return {name.removesuffix(".py") for name in os.listdir(place)} - {"__pycache__"} if place.is_dir() else set()


def _is_taken(package: str, folders: Sequence[Path]) -> bool:
    """Folders without `__init__.py` merge into one package. Such a folder takes the name only if it hides a module."""
    for place in _places(package, folders):
        if is_ours(place):
            return False
        if _module_names(place) & _module_names(ROOT / package):
            return True
    return True


def decide(folders: Sequence[Path] = (), nearby: Sequence[Path] = ()) -> str | None:
    """The first of our names that is taken, or None. Only the first call of a process looks.

    Args:
        folders: Those that will be put at the front of `sys.path`, to load a user's code.
        nearby: Those that the user's code may put there itself. They count for `agents` alone. If such a folder stays
            off the path, a learner's `from baselines import evaluate` must still give the very scores that we check.
    """
    if not _decision:
        if _is_taken("baselines", folders):
            _decision.append("baselines")
        else:
            _decision.append("agents" if _is_taken("agents", [*folders, *nearby]) else None)
    return _decision[0]


def renamed_with(taken: str | None) -> tuple[str, ...]:
    """The packages that go under a prefix if that name is taken."""
    return PACKAGES[PACKAGES.index(taken) :] if taken else ()


def follow(taken: str) -> None:
    """Decide as another process did, so that a worker leaves the same names free for the user's code as its parent."""
    is_too_late = any(package in sys.modules for package in renamed_with(taken) if package in PREFIXES)
    if not _decision and not is_too_late and (taken == "baselines" or not _is_taken("baselines", ())):
        _decision.append(taken)


def name_of(module: str) -> str:
    """The name that one of our modules, such as "agents.runs", has in this process."""
    taken = decide()
    return f"{PREFIXES[taken]}.{module}" if taken and module.partition(".")[0] in renamed_with(taken) else module


def import_ours(module: str) -> ModuleType:
    return importlib.import_module(name_of(module))


def add_users_baselines() -> None:
    """Python prefers our `baselines` to a folder of that name without `__init__.py`, wherever that is on the path. So
    ours looks for modules in such folders too."""
    places = getattr(sys.modules.get("baselines"), "__path__", None)
    if isinstance(places, list) and is_ours(Path(places[0])):
        folders = (Path(entry, "baselines").absolute() for entry in sys.path)
        found = [str(folder) for folder in folders if folder.is_dir() and not (folder / "__init__.py").exists()]
        places += [folder for folder in dict.fromkeys(found) if folder not in places]


def explain_clash(error: BaseException) -> str:
    """A sentence with the cure, if a user's import of their own `agents` or `baselines` has met ours instead."""
    package = (error.name or "").partition(".")[0] if isinstance(error, ImportError) else ""
    if package not in PREFIXES or not any(map(is_ours, _places(package, ()))):
        return ""
    return (
        f" aoi-env has a package named {package} too, which Python found first. If you mean your own, give it an "
        "__init__.py, put it beside the script or the learner that you run, and import all of ours from aoi_env."
    )
