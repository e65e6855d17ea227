"""From a batch's estimates to its `Soc` messages. They are built column by column, which takes no Python for each."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from estimators.battery import Advanced, BatteryEstimator
from estimators.flags import Flag, flag_names
from estimators.interface import Ints
from estimators.packs import PackEstimates
from streams.messages.types import SCHEMA_VERSION, Frame, Other, OtherSeries, Sample, Soc, SocSeries, Soh
from streams.stages.batch import Batch, Columns
from streams.stages.labelled import Labelled
from streams.stages.latest import charge_notes
from streams.stages.stage import encode

_UNTIMELY = int(Flag.LATE | Flag.REPEATED | Flag.BAD_TIME | Flag.EVENT)


class SocResults:
    """`found` is what `battery` made of the `columns`, and `health` the updates by the places of their messages.

    Attributes:
        heads: A result for each message, without its series.
        flag_counts: How many samples have each flag.
    """

    def __init__(
        self,
        model: str,
        batch: Batch[Sample | Frame],
        columns: Columns,
        battery: BatteryEstimator,
        found: Advanced,
        health: Mapping[int, list[Soh]],
    ) -> None:
        (first, *others), _, described = found
        self._model = model
        self._columns = columns
        self._packs = battery.packs
        self._described = described
        self._health = health
        self._chosen = chosen = first.estimates
        self._beside = {name: each.estimates for name, each in zip(battery.names[1:], others, strict=True)}
        self._flags, self.flag_counts = _named(chosen.flags)
        self._chemistries = (
            np.array((*battery.families, None), object)[first.sample_families()] if battery.families else None
        )
        last = columns.last
        counts = [count or 1 for count in columns.counts] if any(columns.counts) else 1
        fields: list[Iterable[Any]] = [
            *(repeat(SCHEMA_VERSION), columns.cell_ids, batch.offsets, repeat(model), repeat(battery.names[0])),
            *columns.table[:, last].tolist(),
            *(chosen.soc[last].tolist(), chosen.soc_std[last].tolist(), self._flags[last].tolist()),
            self._others(last) if self._beside else repeat(None),
            *(repeat(None), columns.counts, columns.holds),
            *_known(battery.packs.estimates(described, counts, last)),
            repeat(None) if self._chemistries is None else self._chemistries[last].tolist(),
        ]
        self.heads = list(map(Soc, *fields))
        for index, updates in health.items():
            self.heads[index].health = updates

    def encoded(self, frames: Mapping[int, Frame], compared: Container[int]) -> tuple[list[bytes], Labelled]:
        """Each message's result, and what the window agent would make of them all.

        `frames` are by their places, and so are the messages whose cells were `compared`.
        """
        values = [b"" if index in frames else encode(head) for index, head in enumerate(self.heads)]
        (firsts, ends), times = self._columns.spans() if frames else ([], []), {}
        for index, frame in frames.items():
            head, times[index] = self.heads[index], msgspec.Raw(encode(frame.time_s))
            head.series = self._series(frame, times[index], slice(firsts[index], ends[index]), index in compared)
            values[index], head.series = encode(head), None
        return values, Labelled(self._columns, self._chosen.soc, self._chosen.soc_std, self._health, times)

    def newest(self) -> list[bytes | None]:
        """Each run's `Cell.newest`: the figures of its last sample that had a good time, or None if none had."""
        chosen, columns = self._chosen, self._columns
        timely = np.where(chosen.flags & _UNTIMELY, -1, np.arange(len(chosen.flags)))
        rows = np.maximum.reduceat(timely, columns.bounds[:-1])
        figures = (each[rows].tolist() for each in (columns.table[0], chosen.soc, chosen.soc_std, self._flags))
        notes = charge_notes(self._model, *figures)
        return [None if row < 0 else note for row, note in zip(rows.tolist(), notes, strict=True)]

    def _others(self, rows: Ints) -> list[dict[str, Other]]:
        columns = (map(Other, each.soc[rows].tolist(), each.soc_std[rows].tolist()) for each in self._beside.values())
        return [dict(zip(self._beside, row, strict=True)) for row in zip(*columns, strict=True)]

    def _series(self, frame: Frame, time_s: Any, rows: slice, compared: bool) -> SocSeries:
        others = {name: OtherSeries(e.soc[rows].tolist(), e.soc_std[rows].tolist()) for name, e in self._beside.items()}
        series = SocSeries(
            time_s,
            frame.voltage_v,
            frame.current_a,
            frame.temperature_c or [None] * len(frame.time_s),
            self._chosen.soc[rows].tolist(),
            self._chosen.soc_std[rows].tolist(),
            self._flags[rows].tolist(),
            others or None,
            *(_known(self._packs.estimates(self._described[rows], frame.cells_in_series or 1)) if compared else ()),
        )
        series.chemistry = None if self._chemistries is None else self._chemistries[rows].tolist()
        return series


def _named(bits: Ints) -> tuple[Any, Counter[str]]:
    """An array of each sample's flags as a tuple of names, and how many samples have each name."""
    starts = np.flatnonzero(np.diff(bits, prepend=-1))
    kinds, places = np.unique(bits[starts], return_inverse=True)
    lengths, names, counts = np.diff(starts, append=len(bits)), list(map(flag_names, kinds.tolist())), Counter[str]()
    for some, count in zip(names, np.bincount(places, lengths).tolist(), strict=True):
        counts.update(dict.fromkeys(some, int(count)))
    return np.fromiter(names, object, len(names))[places].repeat(lengths), counts


def _known(estimates: PackEstimates) -> list[list[Any]]:
    """Each column as a list, with None for what is not known."""
    weakest, *figures = estimates.rounded().columns().values()
    unknown = [weakest == 0, *map(np.isnan, figures)]
    return [
        [None] * len(mask) if mask.all() else np.where(mask, np.array(None), column).tolist()
        for column, mask in zip((weakest, *figures), unknown, strict=True)
    ]
