"""Mosquitto, a client of the test's own, and `serve` as a process."""

import json
import os
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import pytest
from paho.mqtt import client as paho

from rig.mosquitto import Mosquitto, MosquittoUnavailable
from tests.brokers import wait_for
from tests.clients import CELLGAUGE, get, running


def mosquitto(folder):
    try:
        return Mosquitto(folder)
    except MosquittoUnavailable as reason:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(reason))


@contextmanager
def client(broker, *filters):
    """Its `heard` has each topic's payloads, and `send` returns when the broker has them all."""
    own, ready = paho.Client(paho.CallbackAPIVersion.VERSION2), threading.Event()
    own.heard = {}
    own.on_connect = lambda *_: own.subscribe([(each, 0) for each in filters or ["nothing"]])
    own.on_subscribe = lambda *_: ready.set()
    own.on_message = lambda _, __, message: own.heard.setdefault(message.topic, []).append(message.payload)
    own.send = lambda messages, **options: [
        each.wait_for_publish(60) for each in [own.publish(*m, qos=1, **options) for m in messages]
    ]
    own.connect("127.0.0.1", broker.port)
    own.loop_start()
    try:
        assert ready.wait(60)
        yield own
    finally:
        own.disconnect()
        own.loop_stop()


@contextmanager
def only_mqtt_3(broker):
    """The URL of a relay to the broker, which refuses MQTT 5 as a broker of 3.1.1 does."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            if b"MQTT\x05" in (first := self.request.recv(4096)):
                self.request.sendall(b"\x20\x02\x00\x01")
                return
            with socket.create_connection(("127.0.0.1", broker.port)) as behind, suppress(ConnectionError):
                behind.sendall(first)
                while data := (source := select.select([behind, self.request], [], [])[0][0]).recv(4096):
                    (self.request if source is behind else behind).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"mqtt://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


@contextmanager
def serve(folder, *options, sign="Connected to", **settings):
    """Its `ask` gives an answer of the API."""
    log = folder / f"serve-{len(list(folder.glob('serve-*')))}.log"
    with running(log, *CELLGAUGE, "serve", "--web-port", 0, *options, **settings) as process:
        process.address = next(word for word in process.says("http://").split() if word.startswith("http://"))
        process.says(sign)
        process.ask = lambda path: json.loads(get(f"{process.address}api/{path}")[1])
        process.samples = lambda: {each["cell_id"]: each["samples"] for each in process.ask("batteries")}
        process.until = lambda condition: wait_for(
            condition, lambda: f"{process.ask('batteries')}\n{process.output}", 120
        )
        yield process
    assert "Traceback" not in process.output
