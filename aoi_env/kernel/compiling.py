"""The decorators for compiled kernels, and the cache of their code.

numba's own cache lies beside the source, and notices changes to a function's own file only. Ours lies in the user's
cache folder, under a digest of this package and of the kernel's own. So a kernel may call only kernels, and read only
constants, from those two packages.

Kernels are serial, so they stay safe after fork.
"""

import contextlib
import hashlib
import inspect
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching

from aoi_env.base import caches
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


class _Locator:
    """What numba asks about the place of a function's cache. The folder's name already covers the sources."""

    def __init__(self, folder: Path, source: str) -> None:
        self._folder, self._py_file = folder, source

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_Locator | None":
        folder = _folder_for(Path(source).parent)
        return None if folder is None else cls(folder, source)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "0"


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _CheckedFiles(caching.IndexDataCacheFile):
    """Stores each piece of code with its key, which names the argument types and the processor.

    numba numbers a kernel's files in the order in which they are compiled. Two processes that compile different
    signatures at once take the same number, and one's index can end up pointing at the other's code.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None


class _Cache(caching.FunctionCache):
    """A cache that is damaged, full or read-only only costs a compilation."""

    _impl_class = _Storage

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        # Cached code imports its module by name, and one source file may be loaded under several names.
        file_name = f"{function.__module__}-{self._impl.filename_base}"
        # NUMBA_CACHE_LOCATOR_CLASSES puts the files in a folder of the user's choice, whose name tells nothing.
        self._cache_file = _CheckedFiles(self.cache_path, file_name, source_stamp=digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if not NUMBA_IS_TESTED:
                return super().load_overload(sig, target_context)
            # numba would first import all that compiling needs, which takes a third of a second.
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # Saving reads the index first.
            super().save_overload(sig, data)


def _compile(function: _Function, **options: Any) -> _Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    # A division by 0 gives inf or nan, as in NumPy. Without numba's runtime, arrays are spared their reference counts.
    kernel = dispatcher(function, options | {"error_model": "numpy", "_nrt": False})
    if folder := _folder_for(Path(inspect.getfile(function)).parent):
        with contextlib.suppress(RuntimeError):  # None of the user's locators has a place for it.
            kernel._cache = _Cache(function, folder.name)  # noqa: SLF001 (what numba's own enable_caching does)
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
