"""How the options of a command describe the batteries that a store does not know yet."""

from collections.abc import Mapping
from dataclasses import replace

import msgspec

from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.events import described
from cellgauge.store.models import completed, type_of_model
from cellgauge.store.record import Record
from estimators.model import Model
from streams.messages.events import Describe


def newcomer(database: Database, given: Description, model: Model | None, model_name: str) -> Description:
    """`given` with its type. A `model` is put into the store as the type's, unless it is there already."""
    if model:
        name = database.retrying(lambda: type_of_model(database, given.type or model_name or "default", model))
        return replace(given, type=name, rated_ah=model.capacity_ah)
    if given.type:
        return completed(database, given, given.rated_ah, given.chemistry)
    return replace(given, type=given.generic_type)


def update_description(record: Record, newcomer: Description, listing: Mapping[str, Describe]) -> bool:
    """Describe a new battery, or a known one whose row in the listing has changed. Gives whether it did."""
    event = listing.get(record.cell_id)
    listed = event and msgspec.json.encode(event).decode()
    if record.id is not None and listed in (None, record.row["listed"]):
        return False
    before = newcomer if record.id is None else record.description
    record.describe(described(record.database, before, event) if event else before)
    record.row["listed"] = listed
    return True
