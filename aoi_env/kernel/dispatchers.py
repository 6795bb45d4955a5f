"""How numba compiles a kernel, cut down to the work that we need. This halves the wait at the first use.

numba gives every function a wrapper for Python and one for C, optimises it, and turns it into machine code. It then
links the function into each caller, where the last two steps are done again. Here a kernel has two forms: an *entry*
for calls from Python, and a *callee* for calls from other kernels, which stops at LLVM's intermediate code. Each form
is compiled only when it is first called.

The callee leans on numba's internals, so a numba newer than the tested ones compiles in its own, slower way.
"""

import gc
import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import codegen, compiler, types
from numba.core.registry import CPUDispatcher

NUMBA_IS_TESTED = numba.version_info.short <= (0, 68)


@cache
def _announce_once() -> None:
    # Python prints a logged warning on standard error, unless the program has set up logging otherwise.
    logging.getLogger("aoi_env").warning(
        "aoi-env is compiling its numerical code, which can take half a minute. Later runs load it from a cache."
    )


class _AnnouncedCompiler(compiler.Compiler):
    """It runs only if the cache does not have the code."""

    def compile_extra(self, func: Any) -> Any:
        _announce_once()
        # Compiling makes millions of objects, which the garbage collector would search again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


class _WholeProgram(codegen.JITCodeLibrary):
    """An entry with all its callees, and the wrapper that converts its arguments from Python."""

    def _optimize_final_module(self) -> None:
        """Tell LLVM that only the wrapper is called from outside. It may then drop unused arguments and code."""
        for function in self._final_module.functions:
            is_wrapper = function.name.startswith("_ZN7cpython")  # numba puts wrappers in the C++ namespace `cpython`.
            if not function.is_declaration and not is_wrapper:
                function.linkage = "internal"
        super()._optimize_final_module()


class _EntryCompiler(_AnnouncedCompiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _WholeProgram(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _IntermediateCode(codegen.JITCodeLibrary):
    """A library that is only ever linked into others."""

    def _optimize_final_module(self) -> None:
        """The entry optimises all that it has linked in."""

    def _finalize_final_module(self) -> None:
        """Make no machine code."""
        self._finalized = True


class _CalleeCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _IntermediateCode(context.codegen(), func.__qualname__)
        compiled = super().compile_extra(func)
        # numba finds a callee's code by its entry point. There is none to call, so any unique object will do.
        compiled = compiled._replace(entry_point=object())
        context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
        return compiled


class _Callee(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Take a constant argument as any other of its type. numba would compile once more for each value."""
        return super().get_call_template([types.unliteral(argument) for argument in args], kws)

    def add_overload(self, cres: Any) -> None:
        """Keep it out of the table for calls from Python."""
        self.overloads[tuple(cres.signature.args)] = cres


class _Entry(CPUDispatcher):
    callee: Any  # A `_Callee`, which mypy would take for a method.

    @property
    def _numba_type_(self) -> Any:
        """What other kernels see when they name this one."""
        return types.Dispatcher(self.callee)


def dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """What `numba.njit(**options)` makes of the function, but quicker to compile."""
    if not NUMBA_IS_TESTED:
        return numba.njit(pipeline_class=_AnnouncedCompiler, **options)(function)
    options = options | {"nopython": True, "no_cfunc_wrapper": True}
    entry = _Entry(function, targetoptions=options, pipeline_class=_EntryCompiler)
    entry.callee = _Callee(
        function, targetoptions=options | {"no_cpython_wrapper": True}, pipeline_class=_CalleeCompiler
    )
    return entry
