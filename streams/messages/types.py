"""What travels on each topic, as JSON. Fields may be added within a `schema_version`, but never changed or removed.

A float that is NaN is written as null.
"""

from typing import Annotated, Any, Literal, Protocol

from msgspec import Meta, Struct

from estimators.interface import MAX_CELLS_IN_SERIES

SCHEMA_VERSION = 1
MAX_MESSAGE_BYTES = 512 * 1024
"""The largest input. In base64, inside a `Rejected`, it still fits the 1 MB that a topic takes by default."""
MAX_RESULT_BYTES = 1_000_000
"""Workers need no topic to take more. Kafka's default is a little above it, and so is the limit of Event Hubs."""
MAX_FRAME_SAMPLES = 5000
"""So many samples fit `MAX_MESSAGE_BYTES` even with every digit written out, unless they carry cells' voltages."""
MAX_DIAGNOSES = 100
"""In one `Pack`, of those that hold and again of those that ended. With 1,024 cells it then fits its topic."""
MAX_ID_LENGTH = 128
"""In characters. An id is repeated in every result, state record and metric label."""

KeyValue = tuple[bytes | None, bytes | None]
Name = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Readings = Annotated[list[float | None], Meta(min_length=1, max_length=MAX_FRAME_SAMPLES)]
Series = Annotated[int, Meta(ge=1, le=MAX_CELLS_IN_SERIES)]
CellVoltages = Annotated[list[float | None], Meta(min_length=1, max_length=MAX_CELLS_IN_SERIES)]
Offset = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Severity = Literal["watch", "service", "urgent"]
Reason = Literal[
    "tombstone",
    "too_large",
    "broken_json",
    "missing_field",
    "wrong_type",
    "not_finite",
    "out_of_range",
    "bad_cell_id",
    "missing_key",
    "key_mismatch",
    "empty_frame",
    "frame_too_long",
    "unequal_lengths",
    "unknown_model",
    "too_many_cells",
    "unknown_schema",
]


class Record(Protocol):
    """What the agents read of a Kafka record. Its key and value are bytes or None, and its timestamp is in ms."""

    offset: int
    timestamp: int
    key: Any
    value: Any


class Sample(Struct, omit_defaults=True, gc=False):
    """One measurement of one cell or pack, keyed by `cell_id`. Positive current charges.

    The current flowed since the sample before; with `current_holds` it lasts until the next. A pack's `voltage_v` is
    the whole pack's, and `cell_voltages_v` has an entry for each of its `cells_in_series`, null where one is missing.

    Time, voltage and current must be finite. A sample that lacks one of them can go in a frame, even a frame of one.
    """

    cell_id: Name
    time_s: float
    voltage_v: float
    current_a: float
    temperature_c: float | None = None
    model: Name | None = None
    initial_soc: Fraction | None = None
    cells_in_series: Series | None = None
    current_holds: bool = False
    cell_voltages_v: CellVoltages | None = None
    min_cell_v: float | None = None
    max_cell_v: float | None = None


class Frame(Struct, omit_defaults=True, gc=False):
    """Consecutive samples of one cell or pack, as arrays of equal length. Null stands for a reading that is missing.

    `cell_voltages_v` has an array, or null, for each sample.
    """

    cell_id: Name
    time_s: Readings
    voltage_v: Readings
    current_a: Readings
    temperature_c: Readings | None = None
    model: Name | None = None
    initial_soc: Fraction | None = None
    cells_in_series: Series | None = None
    current_holds: bool = False
    cell_voltages_v: Annotated[list[CellVoltages | None], Meta(min_length=1, max_length=MAX_FRAME_SAMPLES)] | None = (
        None
    )
    min_cell_v: Readings | None = None
    max_cell_v: Readings | None = None


class Other(Struct, gc=False):
    """The estimate of an estimator that runs beside the chosen one."""

    soc: float
    soc_std: float


class OtherSeries(Struct, gc=False):
    """The same for each sample of a frame."""

    soc: list[float]
    soc_std: list[float]


class SocSeries(Struct, omit_defaults=True, gc=False):
    """Each sample of a frame, with its estimates; a pack's figures only where its cells' voltages are logged."""

    time_s: list[float | None]
    voltage_v: list[float | None]
    current_a: list[float | None]
    temperature_c: list[float | None]
    soc: list[float]
    soc_std: list[float]
    flags: list[tuple[str, ...]]
    others: dict[str, OtherSeries] | None = None
    weakest_cell: list[int | None] | None = None
    soc_min: list[float | None] | None = None
    soc_max: list[float | None] | None = None
    usable_ah: list[float | None] | None = None
    energy_wh: list[float | None] | None = None
    time_to_empty_s: list[float | None] | None = None
    energy_wh_low: list[float | None] | None = None
    energy_wh_high: list[float | None] | None = None
    max_charge_w: list[float | None] | None = None
    max_discharge_w: list[float | None] | None = None
    balancing_gain_wh: list[float | None] | None = None
    replacement_gain_wh: list[float | None] | None = None
    chemistry: list[str | None] | None = None


class Soh(Struct, gc=False):
    """State of health and remaining life, with 5 and 95 % bounds. What is not known is null, and `reason` says why.

    `source_index` is the place, within the input message, of the sample that brought this update.
    """

    schema_version: int
    cell_id: Name
    source_offset: Offset
    source_index: int
    time_s: float | None
    soh: float | None
    soh_std: float | None
    capacity_ah: float | None
    resistance_ohm: float | None
    equivalent_cycles: float | None
    rul_cycles: float | None
    rul_cycles_low: float | None
    rul_cycles_high: float | None
    evidence: tuple[str, ...]
    reason: str | None
    rul_days: float | None = None
    rul_days_low: float | None = None
    rul_days_high: float | None = None
    soh_energy: float | None = None
    soh_energy_std: float | None = None
    reference_resistance_ohm: float | None = None
    reference_resistance_ohm_std: float | None = None
    resistance_growth: float | None = None
    resistance_growth_std: float | None = None
    rated_ah: float | None = None


class Soc(Struct, omit_defaults=True, gc=False):
    """The state of charge after the newest sample of the input message at `source_offset` in the same partition.

    A pack's is that of its mean cell. Its voltages stay the whole pack's, of `cells_in_series` cells.
    `health` has the updates that the message brought, which the window agent passes on to their own topic.
    `omitted` names what was left out so that the message fits its topic. `event` repeats the event that it answers.
    """

    schema_version: int
    cell_id: Name
    source_offset: Offset
    model: Name
    estimator: str
    time_s: float | None
    voltage_v: float | None
    current_a: float | None
    temperature_c: float | None
    soc: float
    soc_std: float
    flags: tuple[str, ...]
    others: dict[str, Other] | None = None
    series: SocSeries | None = None
    cells_in_series: Series | None = None
    current_holds: bool = False
    weakest_cell: int | None = None
    soc_min: float | None = None
    soc_max: float | None = None
    usable_ah: float | None = None
    energy_wh: float | None = None
    time_to_empty_s: float | None = None
    energy_wh_low: float | None = None
    energy_wh_high: float | None = None
    max_charge_w: float | None = None
    max_discharge_w: float | None = None
    balancing_gain_wh: float | None = None
    replacement_gain_wh: float | None = None
    chemistry: str | None = None
    omitted: tuple[str, ...] = ()
    health: list[Soh] | None = None
    event: dict[str, Any] | None = None


class WindowSeries(Struct, gc=False):
    """The sliding-window estimates of each sample of a frame."""

    time_s: list[float | None]
    soc: list[float]
    soc_std: list[float]
    predicted_voltage_v: list[float | None]
    residual_v: list[float | None]
    retrains: list[int]


class Window(Struct, omit_defaults=True, gc=False):
    """What the cell's own sliding-window model makes of the newest sample. Voltages are null until it is trained."""

    schema_version: int
    cell_id: Name
    source_offset: Offset
    time_s: float | None
    soc: float
    soc_std: float
    predicted_voltage_v: float | None
    residual_v: float | None
    retrains: int
    series: WindowSeries | None = None


class Latest(Struct, gc=False):
    """A battery's newest state of charge and health, as on their own topics. What is not known is null."""

    schema_version: int
    cell_id: Name
    model: Name
    time_s: float
    soc: float
    soc_std: float
    flags: tuple[str, ...]
    soh: float | None = None
    soh_std: float | None = None
    capacity_ah: float | None = None
    resistance_ohm: float | None = None
    equivalent_cycles: float | None = None
    rul_cycles: float | None = None
    rul_cycles_low: float | None = None
    rul_cycles_high: float | None = None
    rul_days: float | None = None
    rul_days_low: float | None = None
    rul_days_high: float | None = None
    reason: str | None = None
    soh_energy: float | None = None
    soh_energy_std: float | None = None
    reference_resistance_ohm: float | None = None
    reference_resistance_ohm_std: float | None = None
    resistance_growth: float | None = None
    resistance_growth_std: float | None = None


class Finding(Struct, gc=False):
    """A finding in a pack, as it is made. `cell` counts from 1, and is null where no one cell can be named.

    `source_index` is the place, within the input message, of the sample that made it. One sample may make several.
    """

    schema_version: int
    cell_id: Name
    source_offset: Offset
    source_index: int
    time_s: float | None
    cell: int | None
    finding: str
    detail: str
    severity: Severity | None = None
    action: str | None = None


class Diagnosis(Struct, gc=False):
    """A finding with today's evidence. Its times are on the battery's clock; `until` is null while it holds."""

    cell: int | None
    finding: str
    since: float | None
    until: float | None
    severity: Severity
    action: str
    detail: str


class PackCell(Struct, gc=False):
    """One cell of a pack. Each `_std` is the standard deviation of the field before it."""

    cell: int
    soc: float
    soc_std: float
    capacity_ah: float
    capacity_ah_std: float
    resistance_ohm: float
    resistance_ohm_std: float
    leak_a: float
    leak_a_std: float
    soc_difference: float
    soc_difference_std: float
    capacity_ratio: float
    capacity_ratio_std: float
    resistance_ratio: float
    resistance_ratio_std: float
    findings: tuple[str, ...]


class Pack(Struct, gc=False):
    """A pack's cells after the input message at `source_offset`, and the `findings` that hold for any of them.

    `cells` is empty unless each cell's voltage is logged. `diagnoses` has each finding that this message ended, and
    then those that hold, gravest first: up to 100 of either. Where the lack of a finding does not show that the cells
    are sound, `cannot_tell` says why.
    """

    schema_version: int
    cell_id: Name
    source_offset: Offset
    time_s: float | None
    cells_in_series: Series
    weakest_cell: int | None
    soc_min: float | None
    soc_max: float | None
    usable_ah: float | None
    energy_wh: float | None
    time_to_empty_s: float | None
    findings: tuple[str, ...]
    cells: list[PackCell]
    energy_wh_low: float | None = None
    energy_wh_high: float | None = None
    max_charge_w: float | None = None
    max_discharge_w: float | None = None
    balancing_gain_wh: float | None = None
    replacement_gain_wh: float | None = None
    diagnoses: list[Diagnosis] = []
    cannot_tell: str | None = None


class Rejected(Struct, gc=False):
    """A message that was not used. `key` and `value` are its bytes in base64, cut short only if `truncated`."""

    schema_version: int
    reason: Reason
    detail: str
    source_topic: str
    source_partition: int
    source_offset: Offset
    key: bytes | None
    value: bytes | None
    truncated: bool
