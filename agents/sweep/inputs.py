"""The user's files that a learner reads during its run, as opposed to those that it writes.

They count as a part of the learner, like its code. Python's audit events (PEP 578) show which files are opened.
"""

import importlib.util
import json
import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from agents.sweep.code import Code, Digests, digest_of, is_library
from aoi_env.base.files import SNIFF_BYTES

WRITTEN = ".written"  # In an unfinished run's folder: the paths that its learner has written to, one on each line.


class Inputs:
    """The inputs of the run in `folder`.

    They are Python sources anywhere, files that are `named`, and those under the learner's or the working folder.
    `known` has the digests from before this process began to watch.
    """

    def __init__(self, code: Code, folder: Path, known: Digests, named: Iterable[Any] = ()) -> None:
        self._home, self._run_folder = Path(code.folder), folder.resolve()
        self._names = {Path(base, name).resolve(): name for name, base in code.bases.items()}
        self._named = {os.path.realpath(each) for each in named if isinstance(each, str)}
        self._first_working_folder, self._started = Path.cwd(), time.time()
        self._digests = dict(known)
        self._seen: set[tuple[str, bool]] = set()

    def watch(self) -> None:
        """Note the files that this process opens from now on. An audit hook cannot be removed."""
        sys.addaudithook(self._on_event)

    def digests(self) -> Digests:
        """Of the inputs so far, each as first read. What the learner wrote, in any attempt at the run, is left out."""
        digests = self._digests.copy()  # Another thread may be adding to them.
        written = set()
        with suppress(FileNotFoundError):
            written = set((self._run_folder / WRITTEN).read_text(encoding="utf-8", errors="replace").splitlines())

        def is_output(path: Path) -> bool:
            if json.dumps(str(path)) in written or not path.exists():
                return True
            # Compiled code, such as torch.save, writes without an audit event. So we take a change in a binary file
            # for the learner's work, and one in a text file for the user's edit.
            return self._has_changed_in_run(path) and _is_binary(path)

        sources = set(self._names.values())
        return {name: digest for name, digest in digests.items() if name in sources or not is_output(self._home / name)}

    def _has_changed_in_run(self, path: Path) -> bool:
        return self._started <= path.stat().st_mtime <= time.time()

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            file, is_write = arguments[0], bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
        elif event == "os.rename":  # Also raised by os.replace.
            file, is_write = arguments[1], True
        else:
            return
        with suppress(OSError, ValueError):  # An error here would fail the user's own call.
            file = os.fsdecode(file)
            if file.endswith(".pyc") and not is_write:
                file = importlib.util.source_from_cache(file)
            file = os.path.realpath(file)
            if (file, is_write) not in self._seen and not Path(file).is_relative_to(self._run_folder):
                self._seen.add((file, is_write))  # First, since taking the digest opens it again.
                (self._note_write if is_write else self._note_read)(Path(file))

    def _note_write(self, path: Path) -> None:
        if not is_library(path):
            with (self._run_folder / WRITTEN).open("a", encoding="utf-8") as file:  # At once, in case we are killed.
                print(json.dumps(str(path)), file=file)

    def _note_read(self, path: Path) -> None:
        if path in self._names or self._is_input(path):
            shortest = path.relative_to(self._home) if path.is_relative_to(self._home) else path
            self._digests[self._names.get(path, shortest.as_posix())] = digest_of(path)

    def _is_input(self, path: Path) -> bool:
        if is_library(path) or not path.is_file() or self._has_changed_in_run(path):
            return False
        folders = [folder for folder in (self._home, self._first_working_folder, Path.cwd()) if folder != folder.parent]
        inside = [path.parent.relative_to(folder).parts for folder in folders if path.is_relative_to(folder)]
        is_in_view = any(not any(part.startswith((".", "__pycache__")) for part in parts) for parts in inside)
        return is_in_view or path.suffix == ".py" or str(path) in self._named


def _is_binary(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return b"\0" in file.read(SNIFF_BYTES)
    return False
