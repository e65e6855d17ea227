"""How the options of a command describe the batteries that a store does not know yet."""

from dataclasses import replace

from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.models import completed, type_of_model
from estimators.model import Model


def newcomer(database: Database, given: Description, model: Model | None, model_name: str) -> Description:
    """`given` with its type. A `model` is put into the store as the type's, unless it is there already."""
    if model:
        name = database.retrying(lambda: type_of_model(database, given.type or model_name or "default", model))
        return replace(given, type=name, rated_ah=model.capacity_ah)
    if given.type:
        return completed(database, given, given.rated_ah, given.chemistry)
    return replace(given, type=given.generic_type)
