"""The decorators for compiled kernels, and the cache of their code.

numba's own cache lies beside the source, and notices changes to a function's own file only. Ours lies in the user's
cache folder, under a digest of this package and of the kernel's own. So a kernel may call only kernels, and read only
constants, from those two packages.

Kernels are serial, so they stay safe after fork.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from aoi_env.base import caches
from aoi_env.base.files import write_bytes
from aoi_env.kernel.dispatchers import NUMBA_IS_TESTED, dispatcher

_Function = TypeVar("_Function", bound=Callable[..., Any])


@cache
def _folder_for(package: Path) -> Path | None:
    """The cache of a package's kernels; None if no folder is writable, and each process must compile for itself."""
    sources = sorted(Path(__file__).parent.rglob("*.py")) + sorted(package.rglob("*.py"))
    if not sources:  # As in a zipped or frozen install, where nothing would tell old code from new.
        return None
    digest = hashlib.sha256(f"{package.name} {numba.__version__} {np.__version__}".encode())
    for source in sources:
        digest.update(source.read_bytes())
    for root in caches.kernel_folders():
        folder = root / digest.hexdigest()[: caches.NAME_LENGTH]
        with contextlib.suppress(OSError):
            is_new = not folder.exists()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            caches.mark_used(folder)
            if is_new:
                caches.prune(root, caches.KERNELS_LIMIT)
            return folder
    return None


class _Cache(caching.NullCache):
    """A file for each signature of a kernel. One that is damaged or cannot be written only costs a compilation.

    numba's own cache numbers its files and lists them in an index. When two processes compile at once, one's index can
    end up pointing at the other's code. Here a file's name follows from what it holds, so there is no index.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        # Cached code imports its module by name, and one source file may be loaded under several names.
        self._name = f"{function.__module__}.{function.__name__}"
        self._folder, self._bytecode = folder, function.__code__.co_code

    def _file(self, signature: Any, context: Any) -> Path:
        processor = context.codegen().magic_tuple()
        key = signature, processor, self._bytecode, sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        return self._folder / f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if not NUMBA_IS_TESTED:
            target_context.refresh()  # As numba does. It imports all that compiling needs, in a third of a second.
        with contextlib.suppress(Exception):  # Unpickling a damaged file can raise anything.
            stored_signature, code = pickle.loads(self._file(sig, target_context).read_bytes())
            if stored_signature == sig:  # Two types may print alike.
                return compiler.CompileResult._rebuild(target_context, *code)  # noqa: SLF001
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            if not cres.library.has_dynamic_globals:  # Such code holds addresses of this process.
                write_bytes(self._file(sig, cres.target_context), serialize.dumps((sig, cres._reduce())))  # noqa: SLF001


def _compile(function: _Function, **options: Any) -> _Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    # A division by 0 gives inf or nan, as in NumPy. Without numba's runtime, arrays are spared their reference counts.
    kernel = dispatcher(function, options | {"error_model": "numpy", "_nrt": False})
    if folder := _folder_for(Path(inspect.getfile(function)).parent):
        kernel._cache = _Cache(function, folder)  # noqa: SLF001 (what numba's own enable_caching does)
    return cast(_Function, kernel)


def hot(function: _Function) -> _Function:
    """Compile a small kernel, which its callers inline. No kernel may allocate arrays."""
    return _compile(function, forceinline=True)


def routine(function: _Function) -> _Function:
    """Like `hot`, for a kernel that is too large to inline, or runs long. It releases the GIL."""
    return _compile(function, nogil=True)


def for_types_of(kernel: _Function, *arguments: Any) -> _Function:
    """The kernel's code for these arguments' types. It skips numba's type dispatch, which takes longer than a step.

    Nothing checks the types of later calls, so pass it no others.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return kernel
    return cast(_Function, kernel.compile(tuple(map(numba.typeof, arguments))))  # type: ignore[attr-defined]
