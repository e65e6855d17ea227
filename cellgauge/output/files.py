"""Writes results without harming inputs, earlier results or whoever opens them in a spreadsheet."""

import os
import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from cellgauge.logs.naming.files import log_name
from estimators.errors import CellgaugeError


class OutputError(CellgaugeError):
    """A result cannot go where it was asked to."""


def refuse_overwrite(output: Path, inputs: Iterable[Path]) -> None:
    """Raise if `output` is one of the inputs, under whatever name or link."""
    output = Path(os.path.realpath(output))
    if output.exists():
        for source in inputs:
            if source.exists() and output.samefile(source):
                raise OutputError(f"the output would overwrite the input {source}; choose another place for it")


def result_paths(logs: Sequence[Path], folder: Path, suffix: str = ".csv") -> list[Path]:
    """A path in `folder` for each log, none of them an input. Logs of one name get `name`, `name-2` and so on."""
    names = [log_name(log) for log in logs]
    taken = {name.casefold() for name in names}  # some file systems ignore case
    seen: Counter[str] = Counter()
    paths = []
    for name in names:
        seen[name.casefold()] += 1
        unique, number = name, 1
        while seen[name.casefold()] > 1 and unique.casefold() in taken:
            number += 1
            unique = f"{name}-{number}"
        taken.add(unique.casefold())
        paths.append(folder / (unique + suffix))
        refuse_overwrite(paths[-1], logs)
    return paths


class PackPaths(NamedTuple):
    """Where a pack's results go, beside its table of rows."""

    cells: Path
    events: Path
    findings: Path
    picture: Path


def pack_paths(table: Path, logs: Sequence[Path], tables: Sequence[Path]) -> PackPaths:
    """The paths beside `table`. Raises `OutputError` if one is an input, or the table of another log."""
    paths = PackPaths(
        *(table.with_suffix(suffix) for suffix in (".cells.csv", ".events.csv", ".findings.csv", ".cells.png"))
    )
    for path in paths:
        refuse_overwrite(path, logs)
        if any(path.name.casefold() == other.name.casefold() for other in tables):
            raise OutputError(f"{path} would be a result of two logs; rename one of them")
    return paths


@contextmanager
def atomic_write(path: Path, inputs: Iterable[Path] = ()) -> Iterator[BinaryIO]:
    """A binary file that takes `path`'s place only once it is complete. Missing folders are made."""
    refuse_overwrite(path, inputs)
    if path.is_dir():
        raise OutputError(f"{path} is a folder; name a file")
    if path.exists() and not path.is_file():  # a pipe or device is written to, never replaced
        with path.open("wb") as file:
            yield file
        return
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
