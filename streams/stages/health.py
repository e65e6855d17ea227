"""From a batch's health to its `Soh` messages."""

from collections import defaultdict
from typing import Any

import numpy as np

from estimators.health import HealthEstimates, evidence_names, reason_text
from estimators.health.estimates import ADDED_COLUMNS
from streams.messages.types import SCHEMA_VERSION, Soh
from streams.stages.batch import Batch, Columns

_FIGURES = Soh.__struct_fields__[Soh.__struct_fields__.index("soh") : Soh.__struct_fields__.index("evidence")]


def health_updates(
    batch: Batch[Any], columns: Columns, health: HealthEstimates, rated_ah: float
) -> tuple[dict[int, list[Soh]], list[Soh]]:
    """The updates that are due, by the places of their messages; and for the metrics, each battery's newest.

    A battery whose state has just been restored has a newest too, or the metrics would lack it for up to a cycle.
    """

    def update(index: int, row: int) -> Soh:
        head = (SCHEMA_VERSION, columns.cell_ids[index], batch.offsets[index], row - int(columns.first[index]))
        words = (evidence_names(int(health.evidence[row])), reason_text(int(health.reason[row])))
        figures, added = ([float(getattr(health, name)[row]) for name in names] for names in (_FIGURES, ADDED_COLUMNS))
        fields: tuple[Any, ...] = (*head, float(columns.table[0, row]), *figures, *words, *added, rated_ah)
        return Soh(*fields)

    updates, newest, due = defaultdict(list), {}, np.flatnonzero(health.updated)
    for row, index in zip(due.tolist(), columns.message_at(due), strict=True):
        newest[batch.owners[index]] = soh = update(index, row)
        updates[index].append(soh)
    for run in batch.runs:
        if run.resumed:
            index = columns.messages_of(run.number)[-1]
            newest[run.number] = update(index, int(columns.last[index]))
    return updates, list(newest.values())
