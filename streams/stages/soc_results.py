"""From a batch's estimates to its `Soc` messages. They are built column by column, which takes no Python for each."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from estimators.estimator import Estimator, Stepped
from estimators.flags import Flag, flag_names
from estimators.interface import Ints
from estimators.packs import PackEstimates, PackEstimator
from estimators.packs.state import Records
from streams.messages.types import SCHEMA_VERSION, Frame, Other, OtherSeries, Sample, Soc, SocSeries
from streams.stages.batch import Batch, Columns
from streams.stages.labelled import Labelled
from streams.stages.latest import charge_notes
from streams.stages.stage import encode

_UNTIMELY = int(Flag.LATE | Flag.REPEATED | Flag.BAD_TIME)


class SocResults:
    """`stepped` is what each of `estimators` made of the `columns`, and `described` what `packs` did.

    Attributes:
        heads: A result for each message, without its series.
        flag_counts: How many samples have each flag.
    """

    def __init__(
        self,
        model: str,
        batch: Batch[Sample | Frame],
        columns: Columns,
        estimators: Sequence[Estimator],
        stepped: Sequence[Stepped],
        packs: PackEstimator,
        described: Records,
    ) -> None:
        self._model, self._columns, self._packs, self._described = model, columns, packs, described
        self._chosen = chosen = stepped[0].estimates
        self._beside = {each.name: found.estimates for each, found in zip(estimators[1:], stepped[1:], strict=True)}
        self._flags, self.flag_counts = _named(chosen.flags)
        self._chemistries = _chemistries(estimators[0], stepped[0])
        last = columns.last
        counts = [count or 1 for count in columns.counts] if any(columns.counts) else 1
        fields: list[Iterable[Any]] = [
            *(repeat(SCHEMA_VERSION), columns.cell_ids, batch.offsets, repeat(model), repeat(estimators[0].name)),
            *columns.table[:, last].tolist(),
            *(chosen.soc[last].tolist(), chosen.soc_std[last].tolist(), self._flags[last].tolist()),
            self._others(last) if self._beside else repeat(None),
            *(repeat(None), columns.counts, columns.holds),
            *_known(packs.estimates(described, counts, last)),
            repeat(None) if self._chemistries is None else self._chemistries[last].tolist(),
        ]
        self.heads = list(map(Soc, *fields))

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
        return values, Labelled(self._columns, self._chosen.soc, self._chosen.soc_std, self._chemistries, times)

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


def _chemistries(estimator: Estimator, stepped: Stepped) -> Any:
    """On a model of several families, an array of the likeliest at each sample, with None at one that was set aside."""
    if not (estimator.model.families and estimator.families):
        return None
    return np.array((*estimator.families, None), object)[stepped.sample_families()]


def _known(estimates: PackEstimates) -> list[list[Any]]:
    """Each column as a list, with None for what is not known."""
    weakest, *figures = estimates.rounded()
    unknown = [weakest == 0, *map(np.isnan, figures)]
    return [
        [None] * len(mask) if mask.all() else np.where(mask, np.array(None), column).tolist()
        for column, mask in zip((weakest, *figures), unknown, strict=True)
    ]
