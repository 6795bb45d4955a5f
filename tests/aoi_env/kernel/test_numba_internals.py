"""We subclass private classes of numba. If numba renames a method, our override would silently never run."""

import functools
import inspect
from typing import NamedTuple

import numba
import numpy as np
import pytest

from aoi_env.kernel import compiling, dispatchers

CHANGED = f"numba {numba.__version__} has changed its internals; adapt dispatchers.py or compiling.py: "
SUBCLASSES = [
    ours
    for module in (compiling, dispatchers)
    for ours in vars(module).values()
    if inspect.isclass(ours) and any(base.__module__.startswith("numba.") for base in ours.__mro__[1:])
    if ours.__module__ == module.__name__
]
OUR_OWN = {"_abc_impl", "_file"}  # The first is from Python's abstract classes.
OVERRIDES = [(ours, name) for ours in SUBCLASSES for name in vars(ours) if name[:2] != "__" and name not in OUR_OWN]


@pytest.mark.parametrize(("ours", "name"), OVERRIDES, ids=lambda value: getattr(value, "__name__", value))
def test_numba_still_has_what_we_override_with_the_same_parameters(ours, name):
    theirs = next(base for base in ours.__mro__ if base.__module__.startswith("numba."))
    assert hasattr(theirs, name), f"{CHANGED}{theirs.__name__} has no {name}."
    if inspect.isfunction(method := vars(ours)[name]):
        expected, found = (list(inspect.signature(each).parameters) for each in (method, getattr(theirs, name)))
        assert found == expected, f"{CHANGED}{theirs.__name__}.{name} takes {found}."


class Named(NamedTuple):
    values: np.ndarray
    factor: float


@pytest.mark.skipif(not dispatchers.NUMBA_IS_TESTED, reason="a newer numba compiles in its own way")
def test_numba_still_calls_each_override_and_the_code_is_right(tmp_path, monkeypatch):
    methods = {(ours, name) for ours, name in OVERRIDES if inspect.isfunction(vars(ours)[name])}
    called = set()

    def spy_on(ours, name):
        method = vars(ours)[name]

        @functools.wraps(method)
        def spy(*arguments, **keywords):
            called.add((ours, name))
            return method(*arguments, **keywords)

        monkeypatch.setattr(ours, name, spy)

    for ours, name in methods:
        spy_on(ours, name)
    monkeypatch.setattr(compiling, "_folder_for", lambda package: tmp_path)
    monkeypatch.setitem(globals(), "first", compiling.hot(lambda values: values[0]))

    def scaled(named):
        return named.factor * first(named.values)  # noqa: F821 (a kernel with a closure would not be found in the cache)

    cold, warm, named = compiling.routine(scaled), compiling.routine(scaled), Named(np.full(1, 21.0), 2.0)
    assert cold(named) == warm(named) == 42
    unused = sorted(f"{ours.__name__}.{name}" for ours, name in methods - called)
    assert methods and not unused, f"{CHANGED}it no longer calls {unused}."
    assert warm.stats.cache_hits.total() == 1 and list(tmp_path.glob("*.nbc")), f"{CHANGED}our cache is not used."
    assert "_ZN7cpython" in cold.inspect_llvm(cold.signatures[0]), f"{CHANGED}the wrapper has another name."
