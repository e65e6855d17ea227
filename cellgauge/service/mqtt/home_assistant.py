"""Each battery's status on MQTT, and the discovery message that makes it a device in Home Assistant."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

from cellgauge.service.mqtt.client import Broker

ROOT = "cellgauge"
PROBLEMS = ("urgent", "service", "worn", "mismatch", "stale")
_KEPT_LENGTH, _HASH_DIGITS = 60, 10


def safe_id(cell_id: str) -> str:
    """The id itself if topics and Home Assistant take it; else what is left of it, and a hash that keeps it unique."""
    if re.fullmatch(r"[A-Za-z0-9_-]+", cell_id):
        return cell_id
    kept = re.sub(r"[^A-Za-z0-9_-]", "_", cell_id)[:_KEPT_LENGTH]
    return f"{kept}-{hashlib.sha256(cell_id.encode()).hexdigest()[:_HASH_DIGITS]}"


def state_topic(cell_id: str) -> str:
    return f"{ROOT}/{safe_id(cell_id)}/state"


def _figure(expression: str, name: str) -> str:
    """A template that gives None, and so an unknown state, for a figure that is missing or has no meaning."""
    return f"{{{{ {expression} if value_json.{name} is not none and value_json.status != 'mismatch' else None }}}}"


def discovery(status: Mapping[str, Any], availability: str, software: str) -> dict[str, Any]:
    """The message for a battery with this status."""
    own, measured = f"{ROOT}_{safe_id(status['cell_id'])}", {"state_class": "measurement"}
    percent = measured | {"unit_of_measurement": "%", "suggested_display_precision": 0}
    sensors: dict[str, dict[str, Any]] = {
        "soc": {"name": "State of charge", "device_class": "battery", **percent},
        "soh": {"name": "State of health", "icon": "mdi:battery-heart-variant", **percent},
        "soh_std": {"name": "State of health uncertainty", "icon": "mdi:plus-minus", **percent},
        "energy_wh": {
            "name": "Available energy",
            "device_class": "energy_storage",
            "unit_of_measurement": "kWh",
            **measured,
        },
        "weakest_cell": {"name": "Weakest cell", "icon": "mdi:battery-alert-variant-outline"},
    }
    factors = {"soc": "100 *", "soh": "100 *", "soh_std": "196 *", "energy_wh": "0.001 *"}
    for name, sensor in sensors.items():
        expression = f"({factors[name]} value_json.{name}) | round(3)" if name in factors else f"value_json.{name}"
        sensor["value_template"] = _figure(expression, name)
    sensors["status"] = {"name": "Status", "value_template": "{{ value_json.status }}"}
    components = {name: {"platform": "sensor", **sensor} for name, sensor in sensors.items()}
    components["problem"] = {
        "platform": "binary_sensor",
        "name": "Problem",
        "device_class": "problem",
        "value_template": f"{{{{ 'ON' if value_json.status in {list(PROBLEMS)} or value_json.findings else 'OFF' }}}}",
        "json_attributes_topic": state_topic(status["cell_id"]),
        "json_attributes_template": "{{ {'why': value_json.why, 'findings': value_json.findings} | tojson }}",
    }
    return {
        "device": {"identifiers": [own], "name": status["cell_id"], "model": status["type"] or "battery"},
        "origin": {"name": ROOT, "sw_version": software},
        "state_topic": state_topic(status["cell_id"]),
        "availability_topic": availability,
        "components": {name: each | {"unique_id": f"{own}_{name}"} for name, each in components.items()},
    }


class Announcer:
    """Publishes under `cellgauge/` and the discovery `prefix` alone. With no prefix, there is no discovery."""

    def __init__(self, broker: Broker, identity: str, prefix: str | None) -> None:
        self._broker, self._prefix, self._software = broker, prefix, version("cellgauge")
        self._availability, self._birth = f"{ROOT}/{identity}/availability", f"{prefix}/status"
        self._announced: dict[str, str | None] = {}
        self._gone: set[str] = set()
        self.wants_all = False
        """Whether the broker or Home Assistant has begun anew since the last call."""
        broker.will = (self._availability, "offline")
        broker.filters |= {self._birth: 0} if prefix else {}
        broker.on_connection.append(self._begin)

    def is_own(self, topic: str, payload: bytes) -> bool:
        """Whether a message is one that we have sent, or Home Assistant's word that it has started."""
        if topic == self._birth:
            self._begin(payload == b"online")
        is_sent = re.fullmatch(f"{ROOT}/[^/]+/(state|availability)", topic) and b'"current_a"' not in payload
        return bool(is_sent or (self._prefix and topic.startswith(f"{self._prefix}/")))

    def publish(self, statuses: Iterable[Mapping[str, Any]], gone: Iterable[str]) -> None:
        """Those that have changed, and the ids of the batteries that were forgotten."""
        self._gone.update(gone)
        if not self._broker.is_connected:
            return
        self.wants_all = False
        while self._gone:
            self._announced.pop(cell_id := self._gone.pop(), None)
            for topic in (state_topic(cell_id), *([self._config_topic(cell_id)] if self._prefix else [])):
                self._broker.publish(topic, b"", retain=True)
        for status in statuses:
            cell_id = status["cell_id"]
            if self._prefix and self._announced.get(cell_id, ()) != status["type"]:
                self._announced[cell_id] = status["type"]
                message = json.dumps(discovery(status, self._availability, self._software))
                self._broker.publish(self._config_topic(cell_id), message, retain=True)
            self._broker.publish(state_topic(cell_id), json.dumps(status), retain=True)

    def _config_topic(self, cell_id: str) -> str:
        return f"{self._prefix}/device/{ROOT}_{safe_id(cell_id)}/config"

    def _begin(self, is_online: bool) -> None:
        if is_online:
            self._announced, self.wants_all = {}, True
            self._broker.publish(self._availability, "online", retain=True)
