"""A long table, which has a row for each reading and a column that says of what: Home Assistant's, InfluxDB's."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgauge.logs import values
from cellgauge.logs.clocks.choice import choose_timeline
from cellgauge.logs.clocks.timeline import Clock, Timeline
from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.headers import LongColumns, candidates, lacking, no_header, tag_text
from cellgauge.logs.naming.words import quantity_in, squash
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.reshaping.joining import Joined, readings_of
from cellgauge.logs.reshaping.reversal import Reversed
from cellgauge.logs.reshaping.spill import Readings
from cellgauge.logs.table import Batch, Table, groups_of
from estimators.interface import Ints

MAX_SERIES = 100_000
_JOINT = "\x1f"
Key = tuple[str, ...]
"""What a row has in the columns that name its series."""


class LongTable(Joined):
    """One column for each series, named by its labels. It is a fleet if each id has a voltage and a current."""

    current_holds = True

    def __init__(self, table: Table, layout: LongColumns, options: ReadOptions) -> None:
        self._layout, self._numbers = layout, dict[Key, int]()
        timeline = self._study(table, options)
        if timeline.is_newest_first:
            table = Reversed(table)
            timeline = self._study(table, options)
        for batch in table.batches(self._positions):  # a series may begin on any row
            self._series(batch)
        headers, keys = [table.names[position] for position in layout.labels], list(self._numbers)
        place = _id_place(table.names, layout, keys, options)
        super().__init__(table, timeline, options, 0, None if place is None else 1)
        self.names = [timeline.column.name, *([] if place is None else [headers[place]])]
        names = _series_names(headers, keys, place)
        positions = {name: position for position, name in enumerate(dict.fromkeys(names), len(self.names))}
        self.names += positions
        self._columns = np.array([positions[name] for name in names])
        ids = ["" if place is None else key[place] for key in keys]
        self._batteries = np.array([self._ids.setdefault(name, len(self._ids)) for name in ids])
        self.description = f"{table.description}; a long table of {len(positions)} series"
        if lacking(self.names, self.options):
            raise no_header([self.names], self.options, "the long table")

    def _study(self, table: Table, options: ReadOptions) -> Timeline:
        found = {role: candidates(role, table.names, options) for role in ("time", "clock")}
        times = [column.position for columns in found.values() for column in columns]
        self._key_positions = [*self._layout.labels, *([] if self._layout.unit is None else [self._layout.unit])]
        self._positions = list(dict.fromkeys([*times, self._layout.value, *self._key_positions]))
        head, _ = table.head(self._positions)
        written = [head.columns[position] for position in (times[0], self._layout.value)]
        self._decimal = options.decimal or values.decimal_mark(written, table.separator, head.rows)
        timeline = choose_timeline(found, head, options, self._decimal, "s", table.notes)
        timeline.study(head, groups_of(self._series(head)))
        return timeline

    def _series(self, batch: Batch) -> Ints:
        """The number of each row's series."""
        labels = [batch.columns[position].cast(pa.string()).fill_null("") for position in self._key_positions]
        encoded = pc.binary_join_element_wise(*labels, _JOINT).dictionary_encode()
        keys = (
            unicodedata.normalize("NFC", text).split(_JOINT, len(labels) - 1) for text in encoded.dictionary.to_pylist()
        )
        numbers = [self._numbers.setdefault(tuple(map(str.strip, key)), len(self._numbers)) for key in keys]
        if len(self._numbers) > MAX_SERIES:
            raise LogError(f"the long table passes the limit of {MAX_SERIES:,} series; export fewer")
        return np.array(numbers, np.int64)[np.asarray(encoded.indices)]

    def _readings(self, columns: Sequence[int], clock: Clock) -> Iterator[Readings]:
        for whole in self._table.batches(self._positions):
            series = self._series(whole)
            time_s = self._seconds(clock, whole, groups_of(series))
            wanted = np.flatnonzero(np.isin(self._columns[series], columns))
            text, rows, series = whole.columns[self._layout.value].take(wanted), whole.rows[wanted], series[wanted]
            value = values.numbers(text, rows, "", self._decimal, lenient=True)
            for unit, marked in values.written_units(text).items():
                self.units |= dict.fromkeys(
                    self._columns[np.unique(series[marked])].tolist(), values.project_unit(unit)
                )
            self._check_words(text, np.flatnonzero(np.isnan(value)), rows, series)
            yield readings_of(time_s[wanted], value, rows, self._columns[series], self._batteries[series])

    def _check_words(self, text: pa.Array, unread: Ints, rows: Ints, series: Ints) -> None:
        """A sensor may write a word for its state, but a number that cannot be read is a defect."""
        words = values.tidy(text.take(unread))
        garbled = unread[values.matches(words, r"\p{Nd}")]
        for place in (garbled if len(garbled) else unread[np.asarray(words.is_valid())])[:1]:
            cause = f"{str(text[place])[:60]!r} in {self.names[self._columns[series[place]]]!r} is not a number"
            if len(garbled):
                raise LogError(f"{cause} with decimal mark {self._decimal!r}", int(rows[place]))
            self.notes.setdefault("no number", f"row {rows[place]}: {cause}; such words count as missing")


def _series_names(headers: Sequence[str], keys: Sequence[Key], id_place: int | None) -> list[str]:
    """Each key's labels that tell it from others, and its unit, which may stand among them."""
    places = [place for place in range(len(headers)) if place != id_place]
    places = [place for place in places if len({key[place] for key in keys}) > 1] or places[-1:]
    names = []
    for key in keys:
        words = [tag_text(headers[place], key[place]) for place in places if key[place] not in ("", "value")]
        # Home Assistant stores a reading in InfluxDB under its unit.
        units = [key[p] for p in places if headers[p] == "_measurement" and quantity_in(squash(key[p]))]
        if len(words) == 1:
            units = []
        name, units = " ".join(word for word in words if word not in units), [*key[len(headers) :], *units]
        names.append(name + next((f" [{unit}]" for unit in units if unit), ""))
    return names


def _id_place(names: Sequence[str], layout: LongColumns, keys: Sequence[Key], options: ReadOptions) -> int | None:
    """Which label tells the batteries of a fleet apart, if one does."""
    headers = [names[position] for position in layout.labels]
    ids = [column.position for column in candidates("cell", names, options)]
    for place in (layout.labels.index(position) for position in ids if position in layout.labels):
        own_series = defaultdict(list)
        for key, name in zip(keys, _series_names(headers, keys, place), strict=True):
            own_series[key[place]].append(name)
        whole = all(set(lacking(series, options)) <= {"time"} for series in own_series.values())
        if "" not in own_series and (options.cell_column or (whole and len(own_series) > 1)):
            return place
    return None
