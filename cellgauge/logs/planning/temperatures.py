"""Chooses the temperature that stands best for the cells'."""

import re
from collections.abc import Iterator

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.naming.headers import Column
from cellgauge.logs.naming.vocabulary import NAMES
from cellgauge.logs.naming.words import BY_WORDS, kinship, names_the_battery, squash
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.planning.sensors import Sensors
from cellgauge.logs.table import Batch
from estimators.interface import Floats

PLAUSIBLE_C = (-70.0, 150.0)
_KELVIN = (220.0, 400.0)
"""A column without a unit that usually reads in this range is in K."""
_AMBIENT_RANK = len(NAMES["temperature"]) - 1


def choose_temperatures(
    sensors: Sensors, found: dict[str, list[Column]], options: ReadOptions, kin: str, is_pack: bool, is_bdf: bool
) -> list[Column]:
    """The best sensor that is connected, or a pack's lowest and highest, or none. `kin` names the same device."""
    for choice in _in_order(sensors, found, options, kin, is_pack):
        connected = []
        for column in choice:
            column = sensors.with_unit("temperature", column)
            usual, unit = sensors.typical(column), options.temperature_unit or column.unit
            trusted = options.temperature_column or (is_bdf and unit)
            column = column._replace(unit=unit or ("K" if _KELVIN[0] < usual < _KELVIN[1] else "C"))
            usual_c = values.typical(sensors.read(column))
            if np.isnan(usual_c):
                if trusted and not sensors.is_whole and column.position == found["temperature"][-1].position:
                    connected.append(column)
            elif trusted or (PLAUSIBLE_C[0] < usual_c < PLAUSIBLE_C[1] and np.isfinite(usual)):
                connected.append(column)
            else:
                cause = f"{column.name!r} reads {usual_c:g} °C like an unconnected sensor, and was left out"
                sensors.notes.setdefault("sensor", f"{cause}; --temperature-column takes it")
        if connected:
            return connected
    return []


def read_temperature(sensors: Sensors, columns: list[Column], batch: Batch) -> Floats:
    """The one column, or the mean of two where both have a reading and else the one that has."""
    if len(columns) < 2:
        return sensors.read(columns[0] if columns else None, batch)
    first, second = (sensors.read(column, batch) for column in columns)
    return np.where(np.isnan(first + second), np.fmax(first, second), (first + second) / 2)


def _in_order(
    sensors: Sensors, found: dict[str, list[Column]], options: ReadOptions, kin: str, is_pack: bool
) -> Iterator[list[Column]]:
    if options.temperature_column:
        yield from ([column] for column in found["temperature"])
        return

    def by_words(role: str, must_be_kin: bool) -> list[Column]:
        """A dashboard's export may hold the whole house's thermometers."""
        columns = [c for c in found[role] if c.rank >= BY_WORDS and np.isfinite(sensors.typical(c))]
        own = [c for c in columns if names_the_battery(c.name) or kinship(c.name, kin) or not must_be_kin]
        return sorted(own, key=lambda column: -kinship(column.name, kin))

    named = [column for column in found["temperature"] if column.rank < BY_WORDS and _is_temperature(column, sensors)]
    extremes = [column for role in ("min_temperature", "max_temperature") for column in by_words(role, False)[:1]]
    if is_pack and extremes:  # they say more of a pack than one of its numbered probes does
        yield from ([c] for c in named if c.rank < _AMBIENT_RANK and not re.search(r"\d", c.name))
        yield extremes
    yield from ([column] for column in named if column.rank < _AMBIENT_RANK)
    yield from ([column] for column in by_words("temperature", True))
    yield from ([column] for column in named if column.rank == _AMBIENT_RANK)


def _is_temperature(column: Column, sensors: Sensors) -> bool:
    """Maccor's auxiliary channels may measure anything; the next column says what."""
    if not re.fullmatch(r"aux\d+", squash(column.name)):
        return True
    beside = sensors.head.columns.get(column.position + 1)
    return beside is not None and squash(str(beside[0])) == "c"
