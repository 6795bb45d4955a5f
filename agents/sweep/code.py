"""The source of a user's learner: its own module, and the user's other modules that it imports.

They are found without running them, so that they can be sent to a worker. Installed libraries are left out. The worker
may be on another operating system, which could not unpickle our kind of `Path`, so folders are kept as strings.
"""

import ast
import hashlib
import importlib.util
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from aoi_env import InputError
from aoi_env.base import caches
from aoi_env.base.files import check_file, write_bytes
from aoi_env.base.packages import PACKAGES, ROOT

_MAX_SOURCE_BYTES = 16 << 20
Digests = dict[str, str | None]  # By the file's name. None for one that cannot be read.


@dataclass(frozen=True)
class Code:
    module: str  # A dotted name, or that of a file in `folder`.
    folder: str  # That of the file; for a dotted name, the working folder.
    sources: dict[str, bytes]  # By their paths from their bases.
    bases: dict[str, str]  # For each source, the entry of `sys.path` under which it is imported.

    def digests(self, others: Iterable[str] = ()) -> Digests:
        """Of the sources as they were found, and of these other files as they are now."""
        own = {name: hashlib.sha256(source).hexdigest() for name, source in self.sources.items()}
        return {name: digest_of(Path(self.folder, name)) for name in others if name not in own} | own

    @contextmanager
    def importable(self) -> Iterator["Code"]:
        """Put the code on a worker's `sys.path`. If its files are missing here or were edited, a copy is used."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            code = self
            if self.digests() != {name: digest_of(Path(base, name)) for name, base in self.bases.items()}:
                copy = Path(scratch).resolve()
                for name, source in self.sources.items():
                    write_bytes(copy / name, source)
                code = replace(self, folder=str(copy), bases=dict.fromkeys(self.bases, str(copy)))
            sys.path[:] = [code.folder, *sys.path, *set(code.bases.values())]
            yield code


def digest_of(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


@cache
def _library_folders() -> list[Path]:
    ours = [ROOT / name for name in ("aoi_env", *PACKAGES)]
    compiled = [*caches.kernel_folders(), caches.results_folder()]
    return [folder.resolve() for folder in (Path(sysconfig.get_path("stdlib")), *ours, *compiled)]


def is_library(path: Path) -> bool:
    is_installed = any(part.endswith(("site-packages", "dist-packages", ".egg-info")) for part in path.parts)
    return is_installed or any(map(path.resolve().is_relative_to, _library_folders()))


def _imports(name: str, content: bytes) -> Iterator[str]:
    """The dotted names that the source imports, also inside functions. Some name a module's member, not a module."""
    with suppress(SyntaxError, ValueError):  # Importing it will tell the user.
        for node in ast.walk(ast.parse(content)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                package = name.split("/")[: -node.level] if node.level else []
                yield from (".".join(filter(None, [*package, node.module, alias.name])) for alias in node.names)


def _files_of(module: str, folder: Path) -> Iterator[tuple[str, Path]]:
    """The name and the base of each source that importing it runs: its packages' and its own."""
    parts, bases = module.split("."), [folder]
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(parts[0]):  # For a top-level name, this imports nothing.
            places = spec.submodule_search_locations or [spec.origin or ""] * spec.has_location
            bases += [Path(place).absolute().parent for place in places]
    for depth in range(1, len(parts) + 1):
        names = [f"{'/'.join(parts[:depth])}{ending}" for ending in ("/__init__.py", ".py")]
        yield from [(name, base) for base in bases for name in names if (base / name).is_file()][:1]


def find_code(module: str) -> Code:
    """Collect the sources of a module, given as the path of a file or as a dotted name."""
    if module.endswith(".py"):
        check_file(Path(module), _MAX_SOURCE_BYTES)
        folder, module = Path(module).resolve().parent, Path(module).resolve().name
        waiting = [(module, folder)]
    else:
        folder = Path.cwd()
        waiting = list(_files_of(module, folder))
        if not waiting:
            raise InputError(f"{module}: there is no such module here or installed; for a file, write {module}.py.")
    own_package = f"{module.partition('.')[0]}/"  # It counts even if it is installed.
    code = Code(module, str(folder), sources={}, bases={})
    while waiting:
        name, base = waiting.pop()
        if name not in code.sources:
            code.sources[name], code.bases[name] = (base / name).read_bytes(), str(base)
            found = (each for imported in {*_imports(name, code.sources[name])} for each in _files_of(imported, folder))
            waiting += [
                (path, home) for path, home in found if path.startswith(own_package) or not is_library(home / path)
            ]
    return code
