"""Where each bridge publishes a battery's readings. The topics are those of the bridges' own sources and manuals."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from cellgauge.service.config import ConfigError, Reading, Server, SourceConfig
from streams.messages.decoding import id_problem

QUANTITIES = ("voltage_v", "current_a", "temperature_c", "cell_voltages_v", "min_cell_v", "max_cell_v")
COUNT, ONLINE = "cells_in_series", "online"
"""Two further things that a topic can give."""


class Rule(NamedTuple):
    """A topic that matches `pattern` has the `quantity`, times `scale`, at that `path` of its JSON or as its text.

    The group `n` of the pattern numbers a cell or a probe, and `unit` tells the batteries of one device apart.
    """

    pattern: str
    quantity: str
    path: tuple[str, ...] = ()
    scale: float = 1.0


@dataclass(frozen=True)
class Source:
    """What to subscribe to, and how to read it. Without `rules`, the payloads are our own samples, frames and events.

    Attributes:
        on_change: Whether the bridge sends a value only when it has changed, so that values do not lapse.
        current_holds: Whether it does so at once, so that a current lasts until the next.
        keepalive: A topic that must be written to for the bridge to go on.
    """

    cell_id: str
    filters: tuple[str, ...]
    rules: tuple[Rule, ...] = ()
    sign: float = 1.0
    on_change: bool = False
    current_holds: bool = False
    series: int | None = None
    keepalive: str | None = None
    broker: Server | None = field(default=None, repr=False)


def _under(prefix: str, topics: dict[str, str], path: tuple[str, ...] = ()) -> tuple[Rule, ...]:
    return tuple(Rule(f"{prefix}/{topic}", quantity, path) for topic, quantity in topics.items())


def _batmon(prefix: str) -> Source:
    topics = {"soc/total_voltage": "voltage_v", "soc/current": "current_a"}
    topics |= {r"cell_voltages/(?P<n>\d+)": "cell_voltages_v", r"temperatures/(?P<n>\d+)": "temperature_c"}
    return Source(prefix.rpartition("/")[2], (f"{prefix}/#",), _under(re.escape(prefix), topics))


def _esphome_jk(prefix: str) -> Source:
    node = prefix.rpartition("/")[2]
    names = {"total_voltage": "voltage_v", "current": "current_a", r"cell_voltage_(?P<n>\d+)": "cell_voltages_v"}
    names[r"temperature_sensor_(?P<n>\d+)"] = "temperature_c"
    repeated = "[-_]".join(map(re.escape, re.split("[-_]", node)))  # older configurations have the node's name again
    topics = {f"sensor/(?:{repeated}_)?{name}/state": quantity for name, quantity in names.items()}
    return Source(node, (f"{prefix}/#",), _under(re.escape(prefix), topics | {"status": ONLINE}))


def _victron(prefix: str) -> Source:
    if not (found := re.fullmatch(r"(?:N/)?([^/]+)(?:/battery(?:/([^/]+))?)?", prefix)):
        raise ConfigError(f"the prefix of victron is N/PORTAL_ID/battery/INSTANCE, not {prefix!r}")
    portal, instance = found.groups()
    topics = {"Dc/0/Voltage": "voltage_v", "Dc/0/Current": "current_a", "Dc/0/Temperature": "temperature_c"}
    topics |= {"System/MinCellVoltage": "min_cell_v", "System/MaxCellVoltage": "max_cell_v"}
    topics |= dict.fromkeys((r"Voltages/Cell(?P<n>\d+)", r"Cell/(?P<n>\d+)/Volts"), "cell_voltages_v")
    topics["System/NrOfCellsPerBattery"] = COUNT
    root = f"N/{re.escape(portal)}/battery/{re.escape(instance) if instance else '(?P<instance>[^/]+)'}"
    return Source(
        f"{portal}-{instance}" if instance else portal,
        (f"N/{portal}/battery/{instance or '+'}/#",),
        _under(root, topics, ("value",)),
        on_change=True,
        current_holds=True,
        keepalive=f"R/{portal}/keepalive",
    )


def _ovms(prefix: str) -> Source:
    prefix = prefix.removesuffix("/metric")
    topics = {"v/b/voltage": "voltage_v", "v/b/current": "current_a", "v/b/temp": "temperature_c"}
    topics |= {"v/b/c/voltage": "cell_voltages_v", "v/b/p/voltage/min": "min_cell_v", "v/b/p/voltage/max": "max_cell_v"}
    rules = _under(f"{re.escape(prefix)}/metric", topics | {"s/v3/connected": ONLINE})
    return Source(prefix.rpartition("/")[2], (f"{prefix}/metric/#",), rules, sign=-1.0, on_change=True)


def _battery_emulator(prefix: str) -> Source:
    root, unit = re.escape(prefix), r"(?:_(?P<unit>\d))?"
    fields = {"battery_voltage": "voltage_v", "battery_current": "current_a"}
    fields |= {"cell_min_voltage": "min_cell_v", "cell_max_voltage": "max_cell_v"}
    rules = [Rule(f"{root}/info{unit}", quantity, (name,)) for name, quantity in fields.items()]
    rules += [Rule(f"{root}/info{unit}", "temperature_c", (f"temperature_{end}",)) for end in ("min", "max")]
    rules += [Rule(f"{root}/spec_data{unit}", "cell_voltages_v", ("cell_voltages",)), Rule(f"{root}/status", ONLINE)]
    return Source(prefix.rpartition("/")[2], (f"{prefix}/+",), tuple(rules))


LAYOUTS: dict[str, Callable[[str], Source]] = {
    "batmon": _batmon,
    "esphome-jk": _esphome_jk,
    "victron": _victron,
    "ovms": _ovms,
    "battery-emulator": _battery_emulator,
    "json": lambda prefix: Source("", (f"{prefix}/#",)),
}


def parse_source(text: str) -> SourceConfig:
    """From `LAYOUT:PREFIX[=ID]`. Raises `ConfigError`."""
    if not (found := re.fullmatch(r"([^:]+):([^=]+)(?:=(.+))?", text, re.DOTALL)):
        raise ConfigError(f"a source is LAYOUT:PREFIX or LAYOUT:PREFIX=ID, not {text!r}")
    return SourceConfig(layout=found[1], prefix=found[2], id=found[3])


def source_of(config: SourceConfig) -> Source:
    """Raises `ConfigError`."""
    readings = {name: each for name in QUANTITIES if (each := getattr(config, name)) is not None}
    if config.layout is None:
        source = _mapped(config, readings)
    elif config.layout not in LAYOUTS:
        raise ConfigError(f"there is no layout {config.layout!r}; choose from {', '.join(LAYOUTS)}")
    elif readings or not (prefix := (config.prefix or "").removesuffix("/#").rstrip("/")):
        raise ConfigError(f"a source with the layout {config.layout} needs a prefix, and takes no topics of its own")
    else:
        source = LAYOUTS[config.layout](_checked(prefix, wildcards=0))
    cell_id = config.id or source.cell_id
    if (config.id or source.rules) and (problem := id_problem(cell_id)):
        raise ConfigError(f"a battery's id {problem}")
    sign = {"charge-positive": 1.0, "discharge-positive": -1.0, None: source.sign}[config.current_sign]
    holds = source.current_holds if config.current_holds is None else config.current_holds
    changes = {"on_change": source.on_change or holds, "current_holds": holds, "series": config.series}
    return replace(source, cell_id=cell_id, sign=sign, broker=config.broker, **changes)  # type: ignore[arg-type]


def _mapped(config: SourceConfig, readings: dict[str, str | Reading]) -> Source:
    if not (config.id and "current_a" in readings and readings.keys() & {"voltage_v", "cell_voltages_v"}):
        raise ConfigError("a source needs a layout and a prefix, or else an id, current_a and voltage_v")
    rules, filters = [], []
    for quantity, given in readings.items():
        topic, place, scale = msgspec.structs.astuple(Reading(given) if isinstance(given, str) else given)
        before, star, after = _checked(topic, wildcards=1).partition("*")
        filters.append(re.sub(r"[^/]*\*[^/]*", "+", topic))
        pattern = re.escape(before) + r"(?P<n>\d+)" * bool(star) + re.escape(after)
        rules.append(Rule(pattern, quantity, tuple(place.split(".")) if place else (), scale))
    return Source(config.id, tuple(dict.fromkeys(filters)), tuple(rules))


def _checked(topic: str, wildcards: int) -> str:
    if not topic or not topic.isprintable() or "+" in topic or "#" in topic or topic.count("*") > wildcards:
        raise ConfigError(
            f"{topic!r} cannot be a topic; only one * may stand in it, for the number of a cell or a probe"
        )
    return topic
