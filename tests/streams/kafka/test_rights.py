"""The table of permissions in docs/security.md, granted as it stands on a broker with an authorizer."""

import re
import subprocess
import sys

import confluent_kafka
import pytest
from confluent_kafka.admin import AclBinding, AclOperation, AclPermissionType, ResourcePatternType, ResourceType

from tests.brokers import ROOT, wait_for
from tests.deploy.mqtt import client as mqtt_client
from tests.deploy.mqtt import mosquitto, serve
from tests.streams.kafka.logins import PASSWORD
from tests.streams.operating import Operator
from tests.streams.pipeline import Pipeline, message

pytestmark = pytest.mark.kafka


def documented(role, topics, user, leave_out=""):
    rows = re.findall(r"^\| (.*?) \| (topic|group) \| (.*?) \| (.*?) \|", (ROOT / "docs/security.md").read_text(), re.M)
    return [
        AclBinding(
            ResourceType[kind.upper()],
            name.replace("cells", topics.prefix, 1).rstrip("*"),
            ResourcePatternType.PREFIXED if name.endswith("*") else ResourcePatternType.LITERAL,
            f"User:{user}",
            "*",
            AclOperation[re.sub(r"(?<=[a-z])(?=[A-Z])", "_", operation).upper()],
            AclPermissionType.ALLOW,
        )
        for who, kind, names, operations in rows
        if who == role and kind != leave_out
        for name in re.findall(r"`(.*?)`", names) or [f"{topics.prefix}.reader"]
        for operation in operations.split(", ")
    ]


def test_the_documented_rights_suffice_and_a_missing_one_is_named(
    secured, topics, start_worker, model_dir, drive, tmp_path
):
    operator, broker = Operator(secured.address, topics), f"127.0.0.1:{secured.ports['LOGIN']}"
    security = ["--tls-ca", secured.folder / "ca.pem", "--sasl-mechanism", "PLAIN", "--sasl-username", "gauge"]
    security += ["--sasl-password-file", secured.folder / "password"]

    def grant(*arguments, **options):
        for done in operator.admin().create_acls(documented(*arguments, **options)).values():
            done.result(60)

    def run(*arguments):
        command = [sys.executable, "-m", "cellgauge", *arguments, "--broker", broker, "--prefix", topics.prefix]
        return subprocess.run(list(map(str, [*command, *security])), capture_output=True, text=True)

    assert f"--operation Read --topic {topics.samples}" in run("check").stdout
    grant("Worker", topics, "gauge", leave_out="group")
    said = run("check").stdout
    assert f"lacks Read on the group {topics.group}" in said
    assert f"cannot create {topics.soc}" in said
    grant("Worker", topics, "gauge")
    grant("Worker that makes its topics", topics, "gauge")
    grant("Producer", topics, "reader")

    client = {"bootstrap.servers": broker, "security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN", "log_level": 0}
    client |= {"sasl.username": "reader", "sasl.password": PASSWORD, "ssl.ca.location": str(secured.folder / "ca.pem")}
    # This broker makes a topic for any client that names it and may create it, as a producer's first send does.
    wait_for(lambda: operator.admin().list_topics(topics.samples, 60).topics[topics.samples].partitions, "the topic")
    worker = start_worker(broker, "--model", model_dir, "--checkpoint-interval", 0.5, *security).wait_until_ready()
    assert operator.partitions()[topics.samples] == 4
    with Pipeline(secured.address, topics) as pipeline:
        pipeline.send([message("a", drive, 0)], confluent_kafka.Producer({**client, "enable.idempotence": True}))
        pipeline.wait(worker)
        pipeline.wait_until(pipeline.committed, "a checkpoint", [worker])

    def first_read():
        consumer = confluent_kafka.Consumer(
            {**client, "group.id": f"{topics.prefix}.reader", "auto.offset.reset": "earliest"}
        )
        consumer.subscribe([topics.soc])
        found = consumer.poll(120)
        consumer.close()
        return found

    grant("Consumer", topics, "reader", leave_out="group")
    assert first_read().error().code() == confluent_kafka.KafkaError.GROUP_AUTHORIZATION_FAILED
    grant("Consumer", topics, "reader")
    assert first_read().key() == b"a"

    grant("Service", topics, "reader")
    grant("Service that forwards MQTT or models", topics, "reader")
    reader = ["reader" if word == "gauge" else word for word in security]
    with mosquitto(tmp_path / "mosquitto") as mqtt, mqtt_client(mqtt) as own:
        options = ("--store", tmp_path / "s.db", "--mqtt", mqtt.url, "--mqtt-source", "json:in")
        with serve(tmp_path, *options, "--broker", broker, "--prefix", topics.prefix, *reader) as service:
            own.send([("in/b", message("b", drive, 0)[1])])
            service.until(lambda: service.samples() == {"a": 1, "b": 1})

    done = run("state", "export", "--out", tmp_path / "backup")
    assert "Exported 2 batteries" in done.stdout, done.stderr
    assert worker.stop() == 0
    assert not re.search("ERROR|WARNING", worker.log), worker.log
    done = run("state", "import", tmp_path / "backup")
    assert "Imported 2 batteries" in done.stdout, done.stderr
