"""A table that has its newest row first, read from its oldest."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from cellgauge.logs.reshaping.spill import Spill
from cellgauge.logs.table import Batch, Table


class Reversed(Table):
    """The rows of `table` from last to first. They keep their numbers."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.notes)
        self._table, self.names, self.separator = table, table.names, table.separator
        self.description = f"{table.description}, newest row first"
        self._kept: set[int] = set()

    def _keep(self, positions: Sequence[int]) -> None:
        self._spill, self._places = Spill(), []
        for batch in self._table.batches(positions):
            columns = {str(position): column for position, column in batch.columns.items()}
            record = pa.record_batch(columns | {"rows": batch.rows})
            data = record.take(np.arange(len(record))[::-1]).serialize().to_pybytes()
            self._places.append((self._spill.add(data), len(data)))
            self._schema = record.schema
        self._kept = set(positions)

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        if not self._kept.issuperset(positions):
            self._keep(positions)
        for number, place in enumerate(reversed(self._places), 1):
            record = pa.ipc.read_record_batch(pa.py_buffer(self._spill.read(*place)), self._schema)
            self.share_read = number / len(self._places)
            yield Batch({position: record[str(position)] for position in positions}, np.array(record["rows"]))
