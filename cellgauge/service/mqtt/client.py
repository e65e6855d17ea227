"""The connection to one MQTT broker. It comes back by itself, and acknowledges only what it is told to."""

import asyncio
import logging
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from cellgauge.service.config import ConfigError, Server, secret
from cellgauge.service.troubles import Troubles

UNACKNOWLEDGED = 10_000  # messages that a broker of MQTT 5 may send before it waits. Older ones allow about 20
AHEAD_BYTES = 1 << 20  # read between two calls of `make_room`. Decoded, a backlog takes ten times its size
SESSION_S = 7 * 86400  # for which the broker keeps messages of QoS 1 while the service is away
_KEEPALIVE_S, _LONGEST_RETRY_S = 30, 10
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_OLD_BROKER = "Unsupported protocol version"

log = logging.getLogger(__name__)


class Delivery(NamedTuple):
    """A message. `acknowledge` is None unless the broker waits for that, and `number` is then its packet's."""

    topic: str
    payload: bytes
    is_retained: bool
    time_s: float
    acknowledge: Callable[[], None] | None = None
    number: int = 0
    is_repeat: bool = False


class Broker:
    """Its callbacks run on the event loop. Raises `ConfigError` if `server` cannot be used.

    Attributes:
        filters: The QoS of each subscription.
        on_message: Gets each message.
        on_connection: Each gets True when a connection is ready, and False when it is lost.
    """

    def __init__(self, server: Server, client_id: str, troubles: Troubles, variable: str | None = None) -> None:
        try:
            url = urlsplit(server.url)
            self._host, self._port = url.hostname or "", url.port or _PORTS[url.scheme]
        except (ValueError, KeyError):
            self._host = ""
        if not self._host:
            raise ConfigError("an MQTT broker is mqtt://HOST:PORT or mqtts://HOST:PORT, maybe with USER@ before HOST")
        self.name, self._client_id, self._troubles = f"{url.scheme}://{self._host}:{self._port}", client_id, troubles
        self._username = server.username or unquote(url.username or "") or None
        self._password = secret(server.password_file, variable) or unquote(url.password or "") or None
        if self._password and not self._username:
            raise ConfigError(f"a password for {self.name} needs a user's name")
        if server.ca_file and url.scheme != "mqtts":
            raise ConfigError(f"a CA file is for mqtts://, and {self.name} has no TLS")
        try:
            self._tls = ssl.create_default_context(cafile=server.ca_file) if url.scheme == "mqtts" else None
        except OSError as error:
            raise ConfigError(f"{server.ca_file} holds no certificates in PEM: {error.strerror or error}") from None
        self.filters: dict[str, int] = {}
        self.on_message: Callable[[Delivery], None] = lambda delivery: None
        self.on_connection: list[Callable[[bool], None]] = []
        self.will: tuple[str, str] | None = None
        self.is_connected, self._connection = False, 0
        self._read_bytes, self._room = 0, threading.Event()

    def start(self, protocol: Any = paho.MQTTv5) -> None:
        self._loop, is_new = asyncio.get_running_loop(), protocol == paho.MQTTv5
        session: dict[str, Any] = {} if is_new else {"clean_session": False}
        client = paho.Client(
            CallbackAPIVersion.VERSION2, self._client_id, protocol=protocol, manual_ack=True, **session
        )
        client.username_pw_set(self._username, self._password)
        client.reconnect_delay_set(1, _LONGEST_RETRY_S)
        if self._tls:
            client.tls_set_context(self._tls)
        if self.will:
            client.will_set(*self.will, qos=1, retain=True)
        client.on_connect, client.on_disconnect, client.on_message = self._connected, self._lost, self._received
        client.on_subscribe, client.on_log = self._subscribed, None
        client.on_connect_fail = lambda *_: self._fail("it does not answer, or its certificate is not trusted")
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_S, UNACKNOWLEDGED
        options: dict[str, Any] = {"clean_start": False, "properties": properties} if is_new else {}
        client.connect_async(self._host, self._port, _KEEPALIVE_S, **options)
        client.loop_start()
        self._client, self._is_stopping = client, False

    async def stop(self) -> None:
        self._is_stopping = True
        self.make_room()
        if self.will:
            self.publish(*self.will, retain=True)
        self._client.disconnect()
        await asyncio.to_thread(self._client.loop_stop)

    def make_room(self) -> None:
        """Let it read on."""
        self._room.set()

    def publish(self, topic: str, payload: str | bytes, retain: bool = False) -> None:
        """With QoS 0, and only while connected: all that matters is sent again on the next connection."""
        if self.is_connected:
            self._client.publish(topic, payload, retain=retain)

    def _fail(self, cause: str) -> None:
        if not self._is_stopping:
            self._troubles.begin(self.name, f"There is no connection to the MQTT broker {self.name}: {cause}")

    def _connected(self, client: paho.Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason == _OLD_BROKER and client.protocol == paho.MQTTv5:
            self._is_stopping = True
            client.disconnect()
            client.loop_stop()
            self._loop.call_soon_threadsafe(self.start, paho.MQTTv311)
        elif reason.is_failure:
            self._fail(f"it says {str(reason).lower()}")
        elif self.filters:
            client.subscribe(list(self.filters.items()))
        else:
            self._loop.call_soon_threadsafe(self._tell, True)

    def _subscribed(self, client: paho.Client, _: Any, number: int, reasons: Any, properties: Any) -> None:
        for topic, reason in zip(self.filters, reasons, strict=False):
            if reason.is_failure:
                self._troubles.reject(topic, "not_subscribed", f"the broker says {str(reason).lower()}")
        self._loop.call_soon_threadsafe(self._tell, True)

    def _lost(self, client: paho.Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._connection += 1
        if self.is_connected:
            self._fail("it was lost")
            self._loop.call_soon_threadsafe(self._tell, False)

    def _tell(self, is_connected: bool) -> None:
        self.is_connected = is_connected
        if is_connected:
            self._troubles.end(self.name)
            log.info("Connected to %s", self.name)
        for callback in self.on_connection:
            callback(is_connected)

    def _received(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        number, connection = message.mid, self._connection

        def acknowledge() -> None:
            if connection == self._connection:  # on a later one, the broker sends it again, or gives its number away
                client.ack(number, 1)

        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        head = (topic, bytes(message.payload), bool(message.retain), time.time())
        delivery = Delivery(*head, acknowledge if message.qos else None, number, bool(message.dup))
        self._loop.call_soon_threadsafe(self.on_message, delivery)
        self._read_bytes += len(delivery.payload)
        if self._read_bytes > AHEAD_BYTES:
            self._room.clear()
            self._read_bytes = 0
            self._room.wait(0 if self._is_stopping else _KEEPALIVE_S)


def matching(filters: Mapping[str, Any], topic: str) -> bool:
    """Whether any of these subscriptions takes the topic."""
    return any(paho.topic_matches_sub(each, topic) for each in filters)
