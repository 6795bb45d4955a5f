"""What a user's learner consists of: the modules that it imports, and the other files that it reads.

The modules are found without running them, so that they can be sent to a worker. The other files show only in a run.
Installed libraries are no part of it.
"""

import ast
import hashlib
import importlib.util
import os
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import aoi_env
from aoi_env import InputError
from aoi_env.base import caches
from aoi_env.base.files import check_file

_MAX_SOURCE_BYTES = 16 << 20
_OUR_PACKAGES = ("aoi_env", "baselines", "agents", "aoi_cli")
Digests = dict[str, str | None]  # By the file's name. None for one that cannot be read.


class Source(NamedTuple):
    base: Path  # The entry of `sys.path` under which it is imported.
    content: bytes


@dataclass(frozen=True)
class Code:
    module: str  # A dotted name, or that of a file in `folder`.
    folder: Path  # That of the file; for a dotted name, the working folder.
    sources: dict[str, Source]  # By their paths from their bases.

    def digests(self, others: Iterable[str] = ()) -> Digests:
        """Of the sources as they were found, and of these other files as they are now."""
        own = {name: hashlib.sha256(source.content).hexdigest() for name, source in self.sources.items()}
        return {name: _digest(self.folder / name) for name in others if name not in own} | own

    @contextmanager
    def importable(self) -> Iterator["Code"]:
        """The code in its place; or a copy, on a machine that lacks it or after an edit. For a worker's process."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            code = self
            if self.digests() != {name: _digest(source.base / name) for name, source in self.sources.items()}:
                code = self._copied_to(Path(scratch).resolve())
            sys.path[:] = [str(code.folder), *sys.path, *{str(source.base) for source in code.sources.values()}]
            yield code

    def _copied_to(self, folder: Path) -> "Code":
        for name, source in self.sources.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(source.content)
        sources = {name: source._replace(base=folder) for name, source in self.sources.items()}
        return replace(self, folder=folder, sources=sources)


def _digest(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


@cache
def _library_folders() -> list[Path]:
    ours = [Path(aoi_env.__file__).parents[1] / name for name in _OUR_PACKAGES]
    compiled = [*caches.kernel_folders(), caches.results_folder()]
    return [folder.resolve() for folder in (Path(sysconfig.get_path("stdlib")), *ours, *compiled)]


def _is_library(path: Path) -> bool:
    is_installed = any(part.endswith(("site-packages", "dist-packages", ".egg-info")) for part in path.parts)
    return is_installed or any(map(path.resolve().is_relative_to, _library_folders()))


def _imports(name: str, content: bytes) -> Iterator[str]:
    """All that the source may import, also inside its functions. Some are no modules, but names within one."""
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
    """From the path of a file, or a dotted name."""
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
    sources: dict[str, Source] = {}
    while waiting:
        name, base = waiting.pop()
        if name not in sources:
            sources[name] = Source(base, (base / name).read_bytes())
            found = (
                each for imported in {*_imports(name, sources[name].content)} for each in _files_of(imported, folder)
            )
            waiting += [
                (path, home) for path, home in found if path.startswith(own_package) or not _is_library(home / path)
            ]
    return Code(module, folder, sources)


def watch_reads(code: Code, named: Iterable[Any]) -> Digests:
    """The user's files that this process reads from now on, as they were then. The result grows as it does.

    They are Python sources anywhere, files that are `named`, and those under the learner's or the working folder.
    What has been written since this call is the run's own output.
    """
    digests: Digests = {}
    seen: set[str] = set()
    started = time.time()
    names = {(source.base / name).resolve(): name for name, source in code.sources.items()}
    named_paths = {os.path.realpath(each) for each in named if isinstance(each, str)}
    folders = [folder for folder in (code.folder, Path.cwd()) if folder != folder.parent]

    def is_input(path: Path) -> bool:
        if _is_library(path) or not path.is_file() or started <= path.stat().st_mtime <= time.time():
            return False
        inside = [path.parent.relative_to(folder).parts for folder in folders if path.is_relative_to(folder)]
        is_in_view = any(not any(part.startswith((".", "__pycache__")) for part in parts) for parts in inside)
        return is_in_view or path.suffix == ".py" or str(path) in named_paths

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or isinstance(arguments[0], int) or arguments[2] & (os.O_WRONLY | os.O_RDWR):
            return
        with suppress(OSError, ValueError):  # An error here would fail the user's own call.
            file = os.fsdecode(arguments[0])
            file = os.path.realpath(importlib.util.source_from_cache(file) if file.endswith(".pyc") else file)
            if file in seen:
                return
            seen.add(file)  # First, since taking the digest opens it again.
            if (path := Path(file)) in names or is_input(path):
                shortest = path.relative_to(code.folder) if path.is_relative_to(code.folder) else path
                digests[names.get(path, shortest.as_posix())] = _digest(path)

    sys.addaudithook(note)
    return digests
