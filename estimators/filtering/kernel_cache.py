"""Keep compiled kernels on disk: first those that were built with the package, then the user's own.

A kernel is one file, named after all that its machine code depends on: the source of its module and of what that
imports, its arguments' types, Python, numba and the CPU. No path or date is among them, so a file may be built in one
place and used in another, and one that does not suit is never opened. numba's own cache would miss a change to a
callee in another file.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite  # type: ignore[import-untyped]
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

log = logging.getLogger(__name__)
"""Tells of each kernel that has to be compiled, at level INFO."""

_ROOT = Path(__file__).parents[2]
BUILT = _ROOT / "estimators" / "prebuilt" / "kernels"
"""Filled when the package is built, and only read afterwards."""
SUFFIX = ".kernel"

_config: Any = numba.config  # its stubs do not know the settings
_IMPORT = re.compile(r"^from (estimators[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_DIGITS = 20
_used: set[Path] = set()


class Cpu(NamedTuple):
    """What LLVM makes code for, as in `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES`."""

    name: str
    features: str


_CPU_FAMILIES = (
    Cpu("x86-64-v3", "+avx,+avx2,+bmi,+bmi2,+cx16,+f16c,+fma,+lzcnt,+movbe,+popcnt,+sahf,+sse4.2,+xsave"),
    Cpu("generic", ""),
)


def families_of(features: str) -> list[Cpu]:
    """The families of CPUs whose code runs on one with these features, the fastest first."""
    present = {"", *features.split(",")}
    return [family for family in _CPU_FAMILIES if present.issuperset(family.features.split(","))]


def used_by(job: Callable[[], object]) -> set[Path]:
    """Run it, and give the files that this process has loaded or saved so far."""
    job()
    return set(_used)


class KernelCache(NullCache):
    """One function's kernels, with the methods that numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._source, self._line = Path(function.__code__.co_filename), function.__code__.co_firstlineno
        with suppress(OSError):
            source_digest(self._source)  # now, as the files may be edited or upgraded before the first call

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The kernel for these types of arguments, or None, upon which numba compiles it."""
        target_context.refresh()
        triple, *cpu = target_context.codegen().magic_tuple()
        host = Cpu(*cpu)
        with suppress(OSError):  # a function that has no source file cannot be kept
            built = [BUILT / self._file_name(sig, triple, each) for each in (host, *families_of(host.features))]
            for path in (*built, *(folder / self._file_name(sig, triple, host) for folder in _own_folders())):
                try:
                    parts = pickle.loads(zlib.decompress(path.read_bytes()))
                except Exception:  # missing, damaged, or naming a class that has moved
                    continue
                _used.add(path)
                return CompileResult._rebuild(target_context, *parts)
        log.info("Compiling %s, for this run and later ones", self._name)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Write it to the first folder that takes it. If none does, each process compiles for itself."""
        if cres.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        triple, *cpu = cres.codegen.magic_tuple()
        content = zlib.compress(serialize.dumps(cres._reduce()), level=1)  # for the checksum, mostly
        for folder in _own_folders():
            with suppress(OSError):
                path = folder / self._file_name(sig, triple, Cpu(*cpu))
                _write_whole(path, content)
                _used.add(path)
                return

    def _file_name(self, sig: Any, triple: str, cpu: Cpu) -> str:
        tools = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__, llvmlite.__version__
        key = source_digest(self._source), self._line, str(sig), tools, _config.BOUNDSCHECK, triple, cpu
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:_DIGEST_DIGITS]}{SUFFIX}"


def _own_folders() -> list[Path]:
    """The user's cache, and for a user who has none that can be written, a folder beside the source."""
    folders = []
    if _config.CACHE_DIR:
        folders.append(Path(_config.CACHE_DIR) / "cellgauge")
    else:
        with suppress(RuntimeError):  # no home
            folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cellgauge")
    return [*folders, Path(__file__).parent / "__pycache__"]


def _write_whole(path: Path, content: bytes) -> None:
    """Other processes may read or write the same file meanwhile."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@cache
def source_digest(source: Path) -> str:
    """Of a module and of every module of `estimators` that it imports, directly or not, as first read.

    Raises:
        OSError: There is no such file.
    """
    seen, waiting = set(), {source}
    while waiting:
        seen.add(path := waiting.pop())
        waiting |= _read(path)[1] - seen
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in seen))).hexdigest()


@cache
def _read(source: Path) -> tuple[bytes, set[Path]]:
    """A module's own digest, and the files that define what it imports."""
    content, imported = source.read_bytes(), set()
    for module, names in _IMPORT.findall(content.decode()):
        base = _ROOT.joinpath(*module.split("."))
        for name in re.findall(r"(\w+)(?: as \w+)?", names):
            homes = base.with_suffix(".py"), base / f"{name}.py", base / name / "__init__.py", base / "__init__.py"
            imported |= {next((home for home in homes if home.is_file()), source)}
    return hashlib.sha256(content).digest(), imported
