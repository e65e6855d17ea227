"""The logs under some paths, and whose they are."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cellgauge.logs.naming.files import has_log_extension, log_name

_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?(0[1-9]|[12]\d|3[01])(?!\d)")


class Found(NamedTuple):
    """`battery` is for rows that have no id."""

    path: Path
    battery: str


class Batch(NamedTuple):
    """Files that are likely to be of the same batteries: those of one folder, or with one name but for a date."""

    name: str
    files: list[Found]


def find_batches(paths: Sequence[Path], battery: str | None, skipped: Collection[Path] = ()) -> list[Batch]:
    """A folder gives the files with a log's extension, but for hidden ones. `skipped` are absolute paths."""
    batches: dict[str, dict[Path, str]] = defaultdict(dict)
    for given in paths:
        root = Path(os.path.abspath(given))  # noqa: PTH100 (a link keeps its name, which may be a battery's)
        for path in _logs_under(root) if root.is_dir() else [root]:
            folders = path.relative_to(root).parts[:-1]
            owner = battery or (folders[0] if folders else log_name(path))
            series = _DATE.sub("", owner)
            name = owner if battery or series == owner else f"{(root if folders else path.parent).name}/{series}"
            if path not in skipped:
                batches[name].setdefault(path, owner)
    return [
        Batch(name, sorted((Found(*each) for each in files.items()), key=lambda each: _natural(str(each.path))))
        for name, files in sorted(batches.items(), key=lambda each: _natural(each[0]))
    ]


def date_in_name(path: Path) -> float | None:
    """The Unix time at which the day in a file's name begins, in UTC, if it has one like 2026-03-01 or 20260301."""
    try:
        return datetime.fromisoformat("-".join(_DATE.findall(path.name)[0])).replace(tzinfo=UTC).timestamp()
    except (IndexError, ValueError):
        return None


def _logs_under(root: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        unread.append(Path(error.filename))

    unread: list[Path] = []
    seen = set()
    for folder, inner, names in os.walk(root, onerror=refuse, followlinks=True):
        is_new = (real := os.path.realpath(folder)) not in seen
        seen.add(real)
        inner[:] = sorted(name for name in inner if is_new and not name.startswith((".", "__MACOSX")))
        paths = (Path(folder, name) for name in names if is_new and not name.startswith((".", "~$")))
        yield from filter(has_log_extension, paths)
    yield from (folder / "*" for folder in unread)  # reading that fails, and so names the folder


def _natural(text: str) -> list[tuple[int, str]]:
    """So that day2 comes before day10."""
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if part.isdigit() else (0, part) for part in re.split(r"(\d+)", text)
    ]
