"""The model of each type. A type that has none uses the generic model of its batteries' chemistry."""

import math
from dataclasses import replace
from functools import lru_cache

from sqlalchemy import Connection, select

from cellgauge.store.database import Database, Overtaken
from cellgauge.store.descriptions import Description, Undescribed
from cellgauge.store.schema import batteries, models
from estimators.battery import BatteryEstimator
from estimators.model import Model
from estimators.models.starter import starter_model
from estimators.models.store import model_bytes, model_from_bytes

_HELD = 32  # estimators and models in memory; each takes about a megabyte
_NAME_DIGITS = 6


def put_model(connection: Connection, name: str, model: Model, is_origin: bool = False) -> None:
    """Make it the model of the type's batteries that have its rated capacity."""
    values = {"fingerprint": model.fingerprint, "data": model_bytes(model)}
    own = models.update().where(models.c.type == name, models.c.rated_ah == model.capacity_ah)
    if not connection.execute(own.values(values)).rowcount:
        origin = model.fingerprint if is_origin else None
        connection.execute(models.insert().values(type=name, rated_ah=model.capacity_ah, origin=origin, **values))


def type_of_model(database: Database, name: str, model: Model) -> str:
    """The type for new batteries that are given this model. If `name` stands for another one, it gets a suffix."""
    with database.writing() as connection:
        for each in (name, f"{name}-{model.fingerprint[:_NAME_DIGITS]}"):
            query = select(models.c.origin, models.c.fingerprint).where(models.c.type == each)
            if any(model.fingerprint in row for row in connection.execute(query).all()):
                break
            in_use = connection.scalar(select(batteries.c.id).where(batteries.c.type == each).limit(1))
            if not (in_use or connection.execute(query).first()):
                put_model(connection, each, model, is_origin=True)
                break
    return each


@lru_cache(_HELD)
def stored_model(database: Database, fingerprint: str) -> Model:
    """Raises `ModelError` if it is damaged."""
    with database.reading() as connection:
        data = connection.scalar(select(models.c.data).where(models.c.fingerprint == fingerprint).limit(1))
    if data is None:
        raise Overtaken  # another fit has just replaced it
    return model_from_bytes(bytes(data))


def fingerprint_for(connection: Connection, description: Description) -> str | None:
    """That of the type's model, or None if it has none."""
    own = (models.c.type == description.type, models.c.rated_ah == description.rated_ah)
    return connection.scalar(select(models.c.fingerprint).where(*own))


def model_for(database: Database, fingerprint: str | None, chemistry: str | None, rated_ah: float) -> Model:
    return stored_model(database, fingerprint) if fingerprint else starter_model(chemistry or "", rated_ah)


@lru_cache(_HELD)
def _estimator(
    database: Database, fingerprint: str | None, chemistry: str | None, rated_ah: float, name: str, end_of_life: float
) -> BatteryEstimator:
    return BatteryEstimator(model_for(database, fingerprint, chemistry, rated_ah), [name], end_of_life)


def estimator_for(database: Database, cell_id: str, description: Description) -> BatteryEstimator:
    """Raises `Undescribed` if the description leads to no model."""
    with database.reading() as connection:
        fingerprint, own = fingerprint_for(connection, description), description
    if not (own.rated_ah and (fingerprint or own.chemistry)):
        raise Undescribed(cell_id)
    return _estimator(database, fingerprint, own.chemistry, own.rated_ah, own.estimator, own.end_of_life)


def completed(
    database: Database, description: Description, event_ah: float | None, chemistry: str | None
) -> Description:
    """The description of a battery that joins a type. What was not said of it is taken from the type."""
    with database.reading() as connection:
        peers = select(batteries.c.rated_ah, batteries.c.chemistry).where(batteries.c.type == description.type)
        fitted = select(models.c.rated_ah).where(models.c.type == description.type)
        known = [tuple(row) for row in connection.execute(peers.distinct())]
        known += [(rated_ah, None) for rated_ah in connection.scalars(fitted)]
    if not known:
        return description
    wanted_ah = event_ah or description.rated_ah or math.nan
    rated_ah, usual = next((each for each in known if each[0] == wanted_ah), known[0])
    return replace(description, rated_ah=event_ah or rated_ah, chemistry=chemistry or usual or description.chemistry)
