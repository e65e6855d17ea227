"""The SoC agent's work on events. Each runs as a sample with no readings, so its results show its effect at once."""

import math

import msgspec

from estimators.battery import BatteryEstimator
from estimators.errors import DataError
from estimators.flags import Flag
from estimators.health.common import checked_test
from estimators.interface import EARLIEST_UNIX_S, MILLI_PER_UNIT, Floats
from streams.messages.decoding import Refusal
from streams.messages.events import CapacityTest, CellReplaced, Describe, Event, Forget, Reset, Retire
from streams.messages.types import Sample
from streams.stages.naming import PerModel, chemistry_of, fitted_name, generic_name
from streams.stages.state import Cell


class Told(Sample, omit_defaults=True, gc=False):
    """An event in the form of a sample. `sent_s` is its record's timestamp."""

    event: Event | None = None
    sent_s: float = 0.0

    @classmethod
    def of(cls, event: Event, sent_ms: int) -> "Told":
        series = event.cells_in_series if isinstance(event, Describe) else None
        blank = (math.nan, math.nan, math.nan)
        return cls(event.cell_id, *blank, cells_in_series=series, event=event, sent_s=sent_ms / MILLI_PER_UNIT)

    @property
    def flags(self) -> Flag:
        """Those of its result."""
        ends = Flag.RETIRED if isinstance(self.event, Retire | Forget) else Flag(0)
        return Flag.EVENT | ends | (Flag.FORGOTTEN if isinstance(self.event, Forget) else Flag(0))

    @property
    def begins_afresh(self) -> bool:
        return isinstance(self.event, Reset)


def checked_model(event: Event | None, series: int, model: str, batteries: PerModel[BatteryEstimator]) -> str | None:
    """The model that an event names, if any, for a battery of that count of cells that is on `model`.

    Raises `Refusal` if the event does not suit the battery.
    """
    rated_ah = batteries[model].model.capacity_ah
    match event:
        case Describe():
            return _described_model(event, model, rated_ah, batteries)
        case CapacityTest():
            try:
                checked_test(event.capacity_ah, rated_ah)
            except DataError as error:
                raise Refusal("out_of_range", str(error)) from None
        case CellReplaced() if series and not 1 < series >= event.cell:
            raise Refusal("out_of_range", f"the battery has {series} in series, so no cell {event.cell} to replace")
    return None


def _described_model(event: Describe, model: str, rated_ah: float, batteries: PerModel[BatteryEstimator]) -> str | None:
    if event.model:
        if not batteries.serves(name := fitted_name(model, event.model)):
            raise Refusal(
                "unknown_model", f"this worker lacks the model {event.model}, or its estimators cannot run on it"
            )
        return name
    if event.type and batteries.serves(event.type):
        own_ah = batteries[event.type].model.capacity_ah
        if event.capacity_ah in (None, own_ah):
            return event.type
    chemistry = chemistry_of(model)
    if event.chemistry in (None, chemistry) and event.capacity_ah in (None, rated_ah):
        return None
    if not (chemistry := event.chemistry or chemistry):
        raise Refusal("missing_field", f"the model {model!r} is for {rated_ah:g} Ah; give the battery's chemistry too")
    if not batteries.serves(name := generic_name(chemistry, event.capacity_ah or rated_ah)):
        raise Refusal("unknown_model", f"this worker's estimators cannot run on the generic model {name!r}")
    return name


def apply(battery: BatteryEstimator, parts: list[Floats], cell: Cell, told: Told) -> None:
    """To the rows of the battery's mean cell, in place."""
    event = told.event
    if isinstance(event, Describe) and event.initial_soh:
        battery.take_initial_soh(parts, event.initial_soh)
    elif isinstance(event, CapacityTest):
        age_s = 0.0
        if event.time_s is not None:
            newest_s = msgspec.json.decode(cell.newest)[1] if cell.newest else None
            age_s = (newest_s or (told.sent_s if event.time_s > EARLIEST_UNIX_S else event.time_s)) - event.time_s
        battery.take_test(parts, event.capacity_ah, age_s)
