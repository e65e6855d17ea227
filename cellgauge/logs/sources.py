"""Logs as a fit takes them: each can be streamed, more than once, and none stays open."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from cellgauge.logs.log_file import LogFile, open_log
from cellgauge.logs.naming.files import log_name
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.whole import Log, flags_explained
from estimators.fleet.inputs import Piece, Source
from estimators.interface import Recording


def as_sources(
    logs: Sequence[Log], options: ReadOptions | None, read: Callable[[LogFile], None]
) -> list[Recording | Source]:
    """`read` gets each log when it has first been read to its end. A log without ids is named by its file, or by its
    path where two files have one name."""
    paths = [Path(log) if isinstance(log, str | os.PathLike) else None for log in logs]
    counts, sources = Counter(log_name(path) if path else None for path in paths), list[Recording | Source]()
    for number, (log, path) in enumerate(zip(logs, paths, strict=True), 1):
        if path:
            name = log_name(path) if counts[log_name(path)] == 1 else str(path)
        else:
            name = "table" + f" {number}" * (counts[None] > 1)
        sources.append(log if isinstance(log, Recording) else _source(log, name, options, read))
    return sources


def _source(log: Log, name: str, options: ReadOptions | None, read: Callable[[LogFile], None]) -> Source:
    waiting = [read]

    def pieces() -> Iterator[Piece]:
        with flags_explained():
            opened = open_log(log, options).for_estimation()
            for chunk in opened.chunks():
                for own, _ in chunk.batteries(name):
                    yield Piece(own.mean_cell(), chunk.origin_s, opened.share_read)
        if waiting:
            waiting.pop()(opened)

    return Source(name, pieces)
