"""Events: what people know of a battery and its samples do not say. They travel with the samples, under the same key.

They have no readings, so no sample or frame can be taken for one.
"""

from datetime import date
from typing import Annotated, Literal

from msgspec import Meta, Struct

from streams.messages.types import Name, Series

MODEL_HEADER = "cellgauge-model"
"""Of the record of an event with a `model`. It tells a worker to look for that first."""

Capacity = Annotated[float, Meta(ge=1e-6, le=1e6)]
Soh = Annotated[float, Meta(ge=0.05, le=1.5)]
Amount = Annotated[float, Meta(gt=0, le=1e9)]
Time = Annotated[float, Meta(gt=-1e11, lt=1e11)]
Chemistry = Literal["nmc", "nca", "lfp", "lmo", "lco", "sodium-ion", "auto"]


class _Event(Struct, tag_field="event", omit_defaults=True, forbid_unknown_fields=True):
    cell_id: Name


class Describe(_Event, tag="describe"):
    """What the battery is. What is left out stays as it was. `capacity_ah` is the rated capacity.

    A battery uses the model of its `type` if there is one, and else the generic model of its chemistry and capacity.
    `serve` sends `model`, which is the fingerprint of a model that it has passed to the workers.
    """

    type: Name | None = None
    chemistry: Chemistry | None = None
    capacity_ah: Capacity | None = None
    cells_in_series: Series | None = None
    initial_soh: Soh | None = None
    in_service: date | None = None
    warranty_soh: Annotated[float, Meta(gt=0, le=1)] | None = None
    warranty_years: Amount | None = None
    warranty_cycles: Amount | None = None
    model: Annotated[str, Meta(pattern="^[0-9a-f]{12}$")] | None = None


class CapacityTest(_Event, tag="capacity_test"):
    """A measured capacity. Here and below, `time_s` is on the battery's clock; null means after its newest sample."""

    capacity_ah: Capacity
    time_s: Time | None = None


class CellReplaced(_Event, tag="cell_replaced"):
    """The cell with this number, from 1, is another one from now on."""

    cell: Series
    time_s: Time | None = None


class Reset(_Event, tag="reset"):
    """The id has passed to another battery of the same type. Nothing that was learned of the old one carries over."""

    time_s: Time | None = None


class Retire(_Event, tag="retire"):
    """The battery is out of service. Workers drop its state, and a store keeps its record."""

    time_s: Time | None = None


class Forget(_Event, tag="forget"):
    """As `retire`, but a store deletes the battery's record too."""


Event = Describe | CapacityTest | CellReplaced | Reset | Retire | Forget
