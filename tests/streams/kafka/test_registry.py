"""Messages from confluent-kafka's own serializers, with a stand-in for the registry that speaks its REST API."""

import json
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import SerializationContext
from hypothesis import given
from hypothesis import strategies as st

from streams import schemas
from streams.kafka.errors import BrokerError
from streams.kafka.registry import Registry
from streams.messages.decoding import IsEvent, Refusal, decode_input
from streams.messages.framing import reader_of
from tests.streams.pipeline import Pipeline, messages

DOCUMENTS = schemas.documents()
SAMPLE = {"cell_id": "a", "time_s": 1.0, "voltage_v": 3.7, "current_a": -1.0}
FRAME = {"cell_id": "a", "time_s": [0.0, 1.0], "voltage_v": [7.4, None], "current_a": [1.0, 2.0]}
FRAME |= {"cell_voltages_v": [[3.7, None], None]}


@contextmanager
def registry():
    """Its `status`, if set, is the answer to all questions."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.schemas.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.answer(200, {"id": len(server.schemas)})

        def do_GET(self):
            server.logins.append(self.headers["Authorization"])
            number = self.path.removeprefix("/schemas/ids/")
            if server.status or not number.isdigit():
                self.answer(server.status or 404, {"error_code": server.status or 404, "message": "no"})
            elif int(number) > len(server.schemas):
                self.answer(404, {"error_code": 40403, "message": "Schema not found"})
            else:
                self.answer(200, server.schemas[int(number) - 1])

        def answer(self, status, body):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.schemas, server.logins, server.status, server.url = (
            [],
            [],
            None,
            f"http://127.0.0.1:{server.server_port}",
        )
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


def serializer(server, name, schema=None):
    client, schema = SchemaRegistryClient({"url": server.url}), schema or DOCUMENTS[name]
    options = {"conf": {"subject.name.strategy.type": "TOPIC"}}
    own = (
        AvroSerializer(client, schema, **options)
        if name.endswith("avsc")
        else JSONSerializer(schema, client, **options)
    )
    return lambda fields: own(fields, SerializationContext("cells.samples", "value"))


def readers_of(server):
    return {
        n: reader_of(n, each.get("schemaType") or "AVRO", each["schema"]) for n, each in enumerate(server.schemas, 1)
    }


@pytest.mark.parametrize(("name", "fields"), [("sample", SAMPLE), ("frame", FRAME)])
def test_framed_messages_read_as_plain_ones(name, fields):
    plain = decode_input(b"a", json.dumps(fields).encode())
    with registry() as server:
        avro, framed = (serializer(server, f"{name}.{ending}")(fields) for ending in ("avsc", "schema.json"))
    assert [decode_input(b"a", each, readers_of(server)) for each in (avro, framed)] == [plain, plain]
    assert decode_input(b"a", framed) == plain
    with pytest.raises(Refusal, match="--schema-registry"):
        decode_input(b"a", avro)
    with pytest.raises(Refusal, match="no Avro of schema 1"):
        decode_input(b"a", avro[:-3], readers_of(server))


def test_a_teams_own_avro_schema_may_have_timestamps_other_fields_and_events():
    def schema(**kinds):
        return json.dumps(
            {"type": "record", "name": "Own", "fields": [{"name": n, "type": t} for n, t in kinds.items()]}
        )

    stamp = {"type": "long", "logicalType": "timestamp-millis"}
    with registry() as server:
        own = schema(site="bytes", time_s=stamp, cell_id="string", voltage_v="double", current_a="int")
        fields = SAMPLE | {"site": b"\xff", "time_s": datetime(2026, 3, 1, tzinfo=UTC), "current_a": 2}
        sample = serializer(server, "avsc", own)(fields)
        own = schema(cell_id="string", event="string", cell=["null", "int"])
        event = serializer(server, "avsc", own)({"cell_id": "a", "event": "reset", "cell": None})
    assert decode_input(b"a", sample, readers_of(server)).time_s == 1_772_323_200
    with pytest.raises(IsEvent):
        decode_input(b"a", event, readers_of(server))


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-32-be"])
def test_wide_json_is_not_taken_for_a_frame(encoding):
    assert decode_input(b"a", json.dumps(SAMPLE).encode(encoding), {}).voltage_v == 3.7


READERS = {
    1: reader_of(1, "AVRO", DOCUMENTS["frame.avsc"]),
    2: reader_of(2, "PROTOBUF", ""),
    3: reader_of(3, "AVRO", "{"),
}


@given(st.integers(1, 4), st.binary(max_size=60))
def test_any_payload_is_refused_with_a_reason(number, payload):
    with pytest.raises(Refusal) as refusal:
        decode_input(b"no such id", b"\0" + number.to_bytes(4) + payload, READERS)
    assert (refusal.value.reason == "unknown_schema") == (number > 1)


@pytest.mark.parametrize("url", ["registry:8081", "http://me:secret@registry", "http://[", "http://a:b"])
def test_a_bad_address_is_refused_without_being_repeated(url):
    with pytest.raises(BrokerError, match="must be an http") as error:
        Registry(url)
    assert "secret" not in str(error.value)


@pytest.mark.kafka
def test_a_registry_that_is_down_delays_messages_and_rejects_none(
    kafka, topics, start_worker, model_dir, model, drive, tmp_path
):
    (tmp_path / "login").write_text("me:secret\n")
    cells = dict.fromkeys("abcdef", drive[:300])
    with registry() as server, Pipeline(kafka, topics) as pipeline:
        write = {name: serializer(server, f"{name}.avsc") for name in ("sample", "frame")}
        plain = [(key, json.loads(value)) for key, value in messages(cells, sizes=(1, 20))]
        sent = [(key, write["frame" if isinstance(each["time_s"], list) else "sample"](each)) for key, each in plain]
        server.status, options = (
            503,
            ("--schema-registry", server.url, "--schema-registry-login-file", tmp_path / "login"),
        )
        worker = start_worker(kafka, "--model", model_dir, *options).wait_until_ready()
        pipeline.send([(b"a", b"\0\0\0\0\x63stray")], answered=False)
        pipeline.send(sent)
        worker.wait_for_log("HTTP 503")
        server.status = 404
        worker.wait_for_log("check the address")
        assert pipeline.written(topics.soc) == pipeline.written(topics.rejected) == 0
        server.status = None
        pipeline.wait(worker)
        pipeline.check(model, cells)
        pipeline.wait_until(lambda: pipeline.results["rejected"], "the stray message", [worker])
        assert worker.stop() == 0
    assert [each["reason"] for each in pipeline.results["rejected"][None]] == ["unknown_schema"]
    assert server.logins[-1] == "Basic bWU6c2VjcmV0"
    assert "secret" not in worker.log
