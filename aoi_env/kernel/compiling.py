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

_NEWEST_TESTED = (0, 68)
_Function = TypeVar("_Function", bound=Callable[..., Any])


@cache
def _folder_for(package: Path) -> Path | None:
    """The cache of a package's kernels; None if no folder is writable, and each process must compile for itself."""
    sources = sorted(Path(__file__).parent.glob("*.py")) + sorted(package.glob("*.py"))
    digest = hashlib.sha256(f"{package.name} {numba.__version__} {np.__version__}".encode())
    for source in sources:
        digest.update(source.read_bytes())
    for root in caches.kernel_folders() if sources else []:
        folder = root / digest.hexdigest()[:32]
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


class _Cache(caching.FunctionCache):
    """A cache that is damaged, full or read-only only costs a compilation."""

    _impl_class = _Storage

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if numba.version_info.short > _NEWEST_TESTED:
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
    options |= {"error_model": "numpy", "_nrt": False}
    kernel: Any = numba.njit(**options)(function)
    if _folder_for(Path(inspect.getfile(function)).parent):
        kernel._cache = _Cache(function)  # noqa: SLF001 (what numba's own enable_caching does)
    return cast(_Function, kernel)


def hot(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing. It is inlined, and spared the reference counts of its arrays."""
    return _compile(function, forceinline=True)


def routine(function: _Function) -> _Function:
    """Like `hot`, for a kernel that is too large to inline, or runs long. It releases the GIL."""
    return _compile(function, nogil=True)


def for_types_of(kernel: _Function, *arguments: Any) -> _Function:
    """The kernel without its look at the arguments' types, which takes longer than a step. Pass it no other types."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return kernel
    return cast(_Function, kernel.compile(tuple(map(numba.typeof, arguments))))  # type: ignore[attr-defined]
