"""Compile a kernel and its helpers as one unit.

Left alone, numba optimises each helper and makes machine code of it, and does both again in each caller, at every
level of calls. Here a helper stays LLVM IR until it is linked into a kernel. This leans on numba's insides, so with a
release of numba that it has not been tried on, numba's own way is taken. The results are the same.
"""

import gc
from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import Linkage  # type: ignore[import-untyped]
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.registry import CPUDispatcher

from estimators.filtering.kernel_cache import KernelCache

NEWEST_TRIED_NUMBA = (0, 68)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over a whole kernel do this work too."""
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    """IR that is neither optimised nor handed to the execution engine."""

    @property
    def codegen(self) -> Any:
        """With no machine code, there is no place for the address of the Python environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Helpers become private: LLVM can drop their unused arguments, and no two kernels' symbols can clash."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _Flags(Flags):
    """numba looks a call of `min` or `abs` up by its caller's flags, and comparing them all took a quarter of the time.

    Of those that a callee inherits, ours differ in these two alone.
    """

    @cached_property
    def _inherited(self) -> tuple[bool, bool]:
        return bool(self.nrt), bool(self.forceinline)

    def __hash__(self) -> int:
        return hash(self._inherited)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._inherited == other._inherited


def _compiler(library_class: type[JITCodeLibrary]) -> type[Compiler]:
    class IntoLibrary(Compiler):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            self.state.library = library_class(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            self.state.flags = _Flags(self.state.flags)
            return super().compile_extra(function)

    return IntoLibrary if numba.version_info.short <= NEWEST_TRIED_NUMBA else Compiler


_HELPER_COMPILER, _KERNEL_COMPILER = _compiler(_HelperLibrary), _compiler(_KernelLibrary)


class _Helper(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile anew for each constant integer or truth value that is passed."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class Kernel(CPUDispatcher):
    """A function as Python calls it. Compiled code that names it gets its helper instead.

    Args:
        function: What to compile.
        allocates: Whether it needs numba's runtime, which allocates arrays and counts references to them.
        inline: Whether its helper is always inlined.
    """

    def __init__(self, function: Callable[..., Any], allocates: bool, inline: bool) -> None:
        # An option that is not set would be inherited from whichever caller is compiled first.
        options = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
        super().__init__(function, {}, options | {"nogil": True, "forceinline": False}, _KERNEL_COMPILER)
        self._helper_options = options | {"no_cpython_wrapper": True, "forceinline": inline}
        self._cache = KernelCache(function)

    def compile(self, sig: Any) -> Any:
        """Pause the garbage collector, which would walk the compiler's many objects again and again."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if collecting:
                gc.enable()

    @cached_property
    def _helper(self) -> Any:
        return _Helper(self.py_func, {}, self._helper_options, _HELPER_COMPILER)

    @property
    def _numba_type_(self) -> types.Dispatcher:
        return self._helper._numba_type_
