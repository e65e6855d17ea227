"""Decorators that compile per-sample loops with numba.

Arithmetic is IEEE: NaN can be tested for, and division by zero does not raise. There is no fastmath, with which the
rounding would depend on the CPU and on what was inlined, and a repeated result must be identical.

A function that Python calls is a *kernel*: it is optimised together with all that it calls, and kept by `kernel_cache`.
Any of these functions can be one, and a helper of other compiled code as well.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core import config
from numba.extending import register_jitable

from estimators.filtering.linking import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any
"""One element of a numpy record array. Compiled code reads its fields as attributes."""
Records = Any


def compiled(function: Function) -> Function:
    """Compile a function that allocates arrays, or calls one that does."""
    return _compile(function, allocates=True, inline=False)


def internal(function: Function) -> Function:
    """Compile a function that works within the arrays that it is given: it can neither allocate nor return one.

    It then counts no references, which is most of a small function's time.
    """
    return _compile(function, allocates=False, inline=False)


def inlined(function: Function) -> Function:
    """As `internal`, for a small helper that is copied into each of its callers."""
    return _compile(function, allocates=False, inline=True)


def jitable(function: Function) -> Function:
    """Leave a formula as it is for Python, which may give it arrays, and let compiled code call it on numbers."""
    return register_jitable(error_model="numpy")(function)


def _compile(function: Function, *, allocates: bool, inline: bool) -> Function:
    return function if cast(Any, config).DISABLE_JIT else cast(Function, Kernel(function, allocates, inline))
