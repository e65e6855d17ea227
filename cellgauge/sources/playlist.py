"""Logs as feeds for a replay, read a chunk at a time."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from cellgauge.logs import Chunk, LogFile, ReadOptions, open_log
from cellgauge.output.files import result_paths
from estimators.errors import DataError
from estimators.interface import Recording
from streams.replay.schedule import Feed, Framing, Message, merged, schedule

_SIDE_BY_SIDE = 4  # logs that are read at once; each holds a chunk in memory
_PROGRESS_EVERY_S = 0.2


class Playlist:
    """A log's cell id is its name, as `estimate` would name its result; a fleet's file has ids of its own."""

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        self.logs = [open_log(path, options).for_estimation() for path in paths]
        self._names = [path.stem for path in result_paths(paths, Path(os.devnull))]
        self._rows_read = 0

    def feeds(self) -> list[Feed]:
        """One for each log of one cell. Fleets' files may share cells, so they make one feed, in the order given."""
        singles = {name: log for name, log in zip(self._names, self.logs, strict=True) if not log.has_cell_ids}
        feeds: list[Feed] = [self._single(name, log) for name, log in singles.items()]
        if fleets := [log for log in self.logs if log.has_cell_ids]:
            feeds.append(self._fleet(fleets, singles))
        return feeds

    def tracked(self, messages: Iterable[Message], show: Callable[[float], None], copies: float) -> Iterator[Message]:
        """Pass the messages on, and `show` the share done. Reading runs ahead of sending by up to a chunk."""
        samples, shown_s = 0, 0.0
        for message in messages:
            yield message
            samples += message.samples
            if time.monotonic() - shown_s > _PROGRESS_EVERY_S:
                share_read = sum(log.share_read for log in self.logs) / len(self.logs)
                show(share_read * min(samples / copies / self._rows_read, 1.0))
                shown_s = time.monotonic()

    def _chunks(self, log: LogFile) -> Iterator[Chunk]:
        for chunk in log.chunks():
            self._rows_read += len(chunk)
            yield chunk

    def _single(self, name: str, log: LogFile) -> Feed:
        return ([_dated(chunk.recording(name))] for chunk in self._chunks(log))

    def _fleet(self, logs: Sequence[LogFile], singles: dict[str, LogFile]) -> Feed:
        for log in logs:
            for chunk in self._chunks(log):
                pieces = [_dated(own) for own, _ in chunk.batteries("")]
                for name in (piece.name for piece in pieces if piece.name in singles):
                    raise DataError(f"{name!r} names both a cell in {log.path} and the log {singles[name].path}")
                yield pieces


def _dated(piece: Recording) -> Recording:
    """In Unix time, if its log has dates, so that one file goes on where the one before ended."""
    return (
        piece
        if np.isnan(piece.origin_s)
        else replace(piece, time_s=(piece.time_s + piece.origin_s).round(6), origin_s=0.0)
    )


def messages(feeds: Sequence[Feed], framing: Framing, cells: int | None, together: bool) -> Iterator[Message]:
    """The feeds, or `cells` copies of them in turn. Unless they must play `together`, only a few are open at once."""
    if cells is not None and cells < len(feeds):
        raise DataError(f"--cells {cells} would leave some of the {len(feeds)} logs out")

    def copies(index: int) -> Callable[[str], Sequence[str]]:
        if cells is None or cells == len(feeds):
            return lambda name: (name,)
        numbers = range(1, len(range(index, cells, len(feeds))) + 1)
        return lambda name: [f"{name}-{number:04}" for number in numbers]

    schedules = [schedule(feed, framing, copies(index)) for index, feed in enumerate(feeds)]
    step = len(schedules) if together else _SIDE_BY_SIDE
    return chain.from_iterable(merged(schedules[first : first + step]) for first in range(0, len(schedules), step))
