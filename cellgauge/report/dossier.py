"""All that the store has of one battery since its last reset, gathered for its report."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np
from sqlalchemy import select

from cellgauge.report.usage import KNOWN_SOC_STD, Charge, TemperatureRange, Usage, usage_of
from cellgauge.store import reading, schema
from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.models import fingerprint_for, model_for
from cellgauge.store.record import ALWAYS_S
from cellgauge.store.samples import SampleDays
from cellgauge.store.status import VAGUE_STD, is_misfit
from estimators.circuit.equations import OCV, SOC_GRID, Circuit
from estimators.flags import Flag
from estimators.interface import ROOM_TEMPERATURE_C, Z_95

Row = Mapping[str, Any]


def health_of(row: Row) -> tuple[float, float] | None:
    """The SoH and its standard deviation in a row of `batteries`, unless its samples do not support one."""
    if row["soh"] is None or is_misfit(row) or row["evidence"] == "initial_soh":
        return None
    if row["soh_std"] > VAGUE_STD and row["soh"] + Z_95 * row["soh_std"] >= row["end_of_life"]:
        return None  # a reader would remember the figure, and forget that it could be nearly any other
    return row["soh"], row["soh_std"]


@dataclass(frozen=True)
class Dossier:
    """`row` is its row of `batteries`, and the lists are those of `reading`.

    Attributes:
        usage: None without samples, or without a rated capacity to validate them by.
        fingerprint: That of its type's model; None for a generic one.
        nominal_v: The whole battery's mean open-circuit voltage, if its chemistry is known.
    """

    row: Row
    days: reading.Rows
    findings: reading.Rows
    events: reading.Rows
    cells: reading.Rows
    usage: Usage | None
    limits: TemperatureRange | None
    fingerprint: str | None
    nominal_v: float | None

    @classmethod
    def read(cls, database: Database, row: Row, limits: TemperatureRange | None = None) -> Self:
        """Raises `StoreError`."""
        born_s, series, history = (
            ALWAYS_S if row["born_s"] is None else row["born_s"],
            row["series"] or 1,
            schema.history,
        )
        with database.reading() as connection:
            days = reading.days(connection, row, ("time_s", "soh", "soh_std", "evidence", "misfit"), born_s)
            findings = [each for each in reading.findings(connection, row) if (each["until_s"] or np.inf) > born_s]
            events = [each for each in reading.events(connection, row) if each["time_s"] >= born_s]
            cells, fingerprint = reading.cells(connection, row), fingerprint_for(connection, Description.of(row))
            query = select(*history.c["time_s", "soc", "soc_std", "flags"]).where(history.c.battery == row["id"])
            found = connection.execute(query.where(history.c.time_s >= born_s).order_by(history.c.time_s))
            points = np.fromiter(chain.from_iterable(found), float)
        usage = nominal_v = None
        if row["samples"] and row["rated_ah"]:
            time_s, soc, soc_std, flags = points.reshape(-1, 4).T
            known = (soc_std < KNOWN_SOC_STD) & (flags.astype(int) & Flag.MODEL_MISMATCH == 0) & (not is_misfit(row))
            model = model_for(database, fingerprint, row["chemistry"] or "auto", row["rated_ah"])
            samples = SampleDays(database, row["id"]).since(born_s)
            usage = usage_of(samples, series, model, Charge(time_s, np.where(known, soc, np.nan)), limits)
            if "circuit" in model.parts and (fingerprint or row["chemistry"] not in (None, "auto")):
                curve_v = Circuit.of(model).curve(OCV, ROOM_TEMPERATURE_C)
                nominal_v = series * float(curve_v[(SOC_GRID >= 0) & (SOC_GRID <= 1)].mean())
        measured = [day for day in days if day["soh"] and not day["misfit"] and day["evidence"] != "initial_soh"]
        return cls(row, measured, findings, events, cells, usage, limits, fingerprint, nominal_v)

    @property
    def health(self) -> tuple[float, float] | None:
        return health_of(self.row)

    @property
    def holding(self) -> reading.Rows:
        return [each for each in self.findings if each["until_s"] is None]

    @property
    def span_s(self) -> float:
        return self.row["last_s"] - self.row["first_s"] if self.row["samples"] else 0.0

    @property
    def coverage(self) -> float:
        """The share of that span which the samples cover."""
        return min(self.usage.seen_s / self.span_s, 1.0) if self.usage and self.span_s else 0.0

    @property
    def cycles(self) -> float:
        """Full cycles. `equivalent_cycles` leaves out small currents, which may be a sensor's offset.

        They count here as far as the swings of SoC confirm them, since they can be much of a home battery's use.
        """
        row, usage, loaded = self.row, self.usage, self.row["equivalent_cycles"] or 0.0
        if not usage:
            return loaded
        counted = (usage.charged_ah + usage.discharged_ah) / 2 / (row["capacity_ah"] or row["rated_ah"])
        return max(loaded, min(counted, usage.swung_cycles))

    @property
    def capacity_wh(self) -> float | None:
        return self.row["capacity_ah"] * self.nominal_v if self.health and self.nominal_v else None
