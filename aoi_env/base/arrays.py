"""Array types, and the decorators for compiled kernels. Kernels are serial, so they stay safe after fork."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compile(function: _Function, **options: Any) -> _Function:
    options["error_model"] = "numpy"
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache folder is writable, so each process compiles for itself.
        return cast(_Function, numba.njit(**options)(function))


def hot(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing. It is inlined, and spared the reference counts of its arrays."""
    return _compile(function, _nrt=False, forceinline=True)


def routine(function: _Function) -> _Function:
    """Like `hot`, for a kernel too large to inline."""
    return _compile(function, _nrt=False)
