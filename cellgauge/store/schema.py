"""The store's tables. A change here needs a step in `migrations`.

A column that ends in `_s` is a time on the battery's clock, which is Unix time if the battery is `dated`. A `day` is
such a time divided by 86,400 and rounded down, so days end at midnight UTC.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

DAY_S = 86400

metadata = MetaData()

_NUMBERS = (
    *("soc", "soc_std", "soh", "soh_std", "capacity_ah", "equivalent_cycles", "resistance_ohm"),
    *("rul_cycles", "rul_cycles_low", "rul_cycles_high", "rul_days", "rul_days_low", "rul_days_high"),
    *("soh_energy", "soh_energy_std", "reference_resistance_ohm", "reference_resistance_ohm_std"),
    *("resistance_growth", "resistance_growth_std"),
)
DAILY_FIGURES: dict[str, Any] = dict.fromkeys(_NUMBERS, Double) | {"evidence": Text, "reason": Text, "misfit": Boolean}
"""Those of the mean cell, which the stored samples are enough to work out again."""
_RESERVE = (
    *("soc_min", "soc_max", "usable_ah", "energy_wh", "energy_wh_low", "energy_wh_high"),
    *("max_charge_w", "max_discharge_w", "balancing_gain_wh", "replacement_gain_wh"),
)
FIGURES = DAILY_FIGURES | dict.fromkeys(_RESERVE, Double) | {"weakest_cell": Integer, "cannot_tell": Text}
_OF_A_CELL = ("soc", "capacity_ah", "resistance_ohm", "leak_a", "soc_difference", "capacity_ratio", "resistance_ratio")
CELL_FIGURES = ("cell", *(f"{name}{end}" for name in _OF_A_CELL for end in ("", "_std")))
"""The columns of a packed table of cells. The bits of each cell's findings follow them."""


def _columns(types: dict[str, Any]) -> list[Column[Any]]:
    return [Column(name, kind) for name, kind in types.items()]


def _battery(is_key: bool = True) -> Column[int]:
    key = ForeignKey("batteries.id", ondelete="CASCADE")
    return Column("battery", Integer, key, primary_key=is_key, nullable=False, autoincrement=False)


version = Table(
    "cellgauge_version",
    metadata,
    Column("version", Integer, nullable=False),
    Column("identity", Text, nullable=False),  # tells this store's service from others at an MQTT broker
)

models = Table(
    "models",
    metadata,
    Column("type", Text, primary_key=True),
    Column("rated_ah", Double, primary_key=True),
    Column("fingerprint", Text, nullable=False),
    Column("origin", Text),  # the fingerprint of the model that the type was made with, if it was given one
    Column("data", LargeBinary, nullable=False),  # a model's folder, as a zip archive
)

batteries = Table(
    "batteries",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("cell_id", Text, nullable=False, unique=True),
    Column("revision", BigInteger, nullable=False),  # rises with each save, which is how two writers notice each other
    *_columns({"type": Text, "chemistry": Text, "rated_ah": Double, "series": Integer, "estimator": Text}),
    *_columns(dict.fromkeys(("end_of_life", "initial_soc", "initial_soh"), Double) | {"in_service": Text}),
    *_columns(dict.fromkeys(("warranty_soh", "warranty_years", "warranty_cycles"), Double)),
    Column("listed", Text),  # its row in the last table of batteries, as JSON
    Column("retired", Boolean, nullable=False),
    Column("dated", Boolean),
    Column("shift_s", Double, nullable=False),  # added to the times of new files without dates, after a reset
    Column("born_s", Double),  # the last reset; earlier samples are those of another battery
    Column("redo_s", Double),  # from when its estimates are out of date, if they are
    Column("redo_cells_s", Double),  # the same for its cells
    Column("samples", BigInteger, nullable=False),  # this and all below are since the last reset
    *_columns({"first_s": Double, "last_s": Double, "flags": Text}),
    *_columns(dict.fromkeys(("voltage_v", "current_a", "temperature_c"), Double)),  # of its newest sample
    Column("heard_unix_s", Double),  # when that was stored
    Column("silent_after_s", Double),  # if its samples come live
    Column("stream", Text),  # if the workers estimate it: how far their results are recorded, as JSON
    Column("model", Text),  # and what they call its model
    Column("compared_s", Double),  # and when they last compared its cells
    *_columns(FIGURES),
    Column("findings", Text),  # those that hold, with today's evidence, as JSON
    sqlite_autoincrement=True,  # so that a new battery never gets the id of one that was forgotten
)

states = Table(
    "states",
    metadata,
    _battery(),
    Column("part", Text, primary_key=True),  # "mean" or "cells"
    Column("time_s", Double, primary_key=True),  # of the last sample in it
    Column("samples", BigInteger, nullable=False),
    Column("role", Text, nullable=False),  # "newest", or a checkpoint's "daily" or "kept"
    Column("data", LargeBinary, nullable=False),
)

samples = Table(
    "samples",
    metadata,
    _battery(),
    Column("day", Integer, primary_key=True),
    Column("data", LargeBinary, nullable=False),
)

recent = Table(
    "recent",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    _battery(is_key=False),
    Column("day", Integer, nullable=False),
    Column("data", LargeBinary, nullable=False),  # live samples as rows of floats, until their day is packed
    Index("recent_by_day", "battery", "day"),
)

history = Table(
    "history",
    metadata,
    _battery(),
    Column("time_s", Double, primary_key=True),
    *_columns(dict.fromkeys(("voltage_v", "current_a", "temperature_c", "soc", "soc_std"), Double)),
    Column("flags", BigInteger),
    sqlite_with_rowid=False,
)

days = Table(
    "days",
    metadata,
    _battery(),
    Column("day", Integer, primary_key=True),
    Column("time_s", Double, nullable=False),  # of the day's last sample
    *_columns(DAILY_FIGURES),
)

cells = Table(
    "cells",
    metadata,
    _battery(),
    Column("day", Integer, primary_key=True),
    Column("time_s", Double, nullable=False),
    Column("data", LargeBinary, nullable=False),  # the table of cells at that time
)

findings = Table(
    "findings",
    metadata,
    _battery(is_key=False),
    *_columns({"cell": Integer, "finding": Text, "since_s": Double, "until_s": Double}),
    *_columns(dict.fromkeys(("severity", "action", "detail"), Text)),  # as they were when it was made
    Index("findings_by_battery", "battery"),
)

events = Table(
    "events",
    metadata,
    Column("id", Integer, primary_key=True),
    _battery(is_key=False),
    Column("time_s", Double, nullable=False),  # where it stands among the samples
    Column("recorded_unix_s", Double, nullable=False),
    Column("message", Text, nullable=False),  # as it travels in Kafka
    Column("origin", Text),  # tells an event from MQTT that its broker sends again
    Index("events_by_battery", "battery"),
)

files = Table(
    "files",
    metadata,
    _battery(is_key=False),
    Column("batch", Text, nullable=False),  # a hash of the name that the files of one folder or series share
    Column("path", LargeBinary, nullable=False),
    Column("stamp", Text),  # its size and time of change, once all of it is stored
    Column("source", Text, nullable=False),
    Column("first_s", Double, nullable=False),
    Column("last_s", Double, nullable=False),
    Column("shift_s", Double, nullable=False),  # what was added to the times that the reader gave
    Column("has_cells", Boolean, nullable=False),
    Column("options", Text, nullable=False),  # the reader's, as JSON
    Column("sign", Text, nullable=False),
    Column("doubt", Double),  # the strength of that sign, unless it is certain
    Index("files_by_batch", "batch"),
    Index("files_by_battery", "battery", "last_s"),
)

sources = Table(
    "sources",
    metadata,
    Column("name", Text, nullable=False, index=True),  # a hash, like `files.batch`
    Column("headers", Text, nullable=False),  # likewise
    Column("options", Text, nullable=False),
    Column("sign", Text, nullable=False),
    Column("doubt", Double),
)

offsets = Table(
    "offsets",
    metadata,
    Column("topic", Text, primary_key=True),
    Column("partition", Integer, primary_key=True),
    Column("position", BigInteger, nullable=False),  # of the first result that is not recorded
)

notices = Table("notices", metadata, _battery(), Column("told", Text, nullable=False))  # what its owner knows, as JSON

outbox = Table(
    "outbox",
    metadata,
    Column("id", Integer, primary_key=True),
    _battery(is_key=False),
    *(Column(name, Text, nullable=False) for name in ("target", "level", "title", "body")),
    sqlite_autoincrement=True,
)
