"""Compile per-sample loops with numba, and cache them where even a read-only install can."""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_numba: Any = numba  # its stubs know neither its settings nor the options that spare wrappers
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (estimators[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_DIGITS = 16


def compiled(function: Function) -> Function:
    """Compile with IEEE arithmetic: NaN can be tested for, and division by zero does not raise.

    No fastmath: it lets fresh and cached code round differently, and a repeated result must be identical.
    """
    return _compile(function)


def internal(function: Function) -> Function:
    """Compile a helper that only compiled code calls. It is cached within its callers, and quick to compile.

    It counts no references, which is most of a small function's time, and so it cannot allocate an array.
    """
    return cast(
        Function, _numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)(function)
    )


def inlined(function: Function) -> Function:
    """Compile a small helper into its callers, which spares them counting references to its arrays."""
    return _compile(function, inline="always")


def jitable(function: Function) -> Function:
    """Leave a formula as it is for Python, which may give it arrays, and let compiled code call it on numbers."""
    return register_jitable(error_model="numpy")(function)


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = _numba.njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)(function)
    if _numba.config.DISABLE_JIT:
        return function
    # numba notices a change to a function's own file only. A folder named after all that the file
    # imports keeps an upgrade from running a stale copy of a callee.
    chosen = _numba.config.CACHE_DIR
    with suppress(RuntimeError):  # nowhere to write: compile in each process
        _numba.config.CACHE_DIR = str(Path(chosen or _cache_home()) / _digest(Path(function.__code__.co_filename)))
        dispatcher.enable_caching()
    _numba.config.CACHE_DIR = chosen
    return cast(Function, dispatcher)


def _cache_home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cellgauge"


@cache
def _digest(source: Path) -> str:
    seen, waiting = set(), {source}
    while waiting:
        seen.add(path := waiting.pop())
        waiting |= _imports(path) - seen
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(seen))).hexdigest()[:_DIGEST_DIGITS]


@cache
def _imports(source: Path) -> set[Path]:
    found = set()
    for module, names in _IMPORT.findall(source.read_text(encoding="utf-8")):
        base = _ROOT.joinpath(*module.split("."))
        candidates = [base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names))]
        found |= {path for path in candidates if path.is_file()}
    return found
