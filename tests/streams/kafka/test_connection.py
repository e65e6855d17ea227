"""Addresses, and TLS, mutual TLS and SASL against Apache Kafka."""

import asyncio
import gc
import json
import subprocess
import sys
import warnings

import pytest
from confluent_kafka.admin import AdminClient, ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from rig.kafka import KafkaCluster
from streams.kafka.connection import BrokerError, Connection
from tests.brokers import wait_for
from tests.streams.pipeline import Pipeline

PASSWORD = "made-up-for-this-test"


@pytest.mark.parametrize(
    ("given", "servers"),
    [("a", ["a:9092"]), ("kafka://a:1, b:2", ["a:1", "b:2"]), ("[::1]:5", ["[::1]:5"]), ("[::1]", ["[::1]:9092"])],
)
def test_addresses(given, servers):
    assert Connection(given).client_options()["bootstrap_servers"] == servers


@pytest.mark.parametrize("given", ["", "a:", ":1", "a:99999", "http://a:1", f"me:{PASSWORD}@a:1"])
def test_a_bad_address_is_refused_without_echoing_a_password(given):
    with pytest.raises(BrokerError, match="a broker address") as error:
        Connection(given)
    assert PASSWORD not in str(error.value)


def test_secrets_are_not_in_the_repr():
    login = {"sasl_mechanism": "PLAIN", "sasl_username": "me", "sasl_password": PASSWORD}
    assert PASSWORD not in repr(Connection("a", tls_key_password=PASSWORD, **login))


@pytest.mark.parametrize("option", ["tls_ca", "tls_cert"])
def test_a_file_that_is_no_certificate_is_named(tmp_path, option):
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(BrokerError, match=r"notes\.txt"):
        Connection("a", **{option: tmp_path / "notes.txt"}).client_options()


def test_the_embedded_broker_is_recognised(embedded):
    assert asyncio.run(Connection(embedded).probe()).embedded


@pytest.fixture(scope="module")
def secured(kafka_jars, tmp_path_factory):
    folder = tmp_path_factory.mktemp("secured")

    def certify(name, *options):
        key = ("-newkey", "rsa:2048", "-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}")
        subprocess.run(["openssl", "req", "-x509", *key, *options], cwd=folder, check=True, capture_output=True)

    signed = ("-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    certify("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    certify("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certify("client", "-passout", f"pass:{PASSWORD}", *signed)
    (folder / "store.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.pem").read_text())
    (folder / "password").write_text(PASSWORD + "\n")
    plain = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_me="{PASSWORD}";'
    scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "store.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.login.plain.sasl.jaas.config": plain,
        "listener.name.login.scram-sha-256.sasl.jaas.config": scram,
        "listener.name.login.scram-sha-512.sasl.jaas.config": scram,
    }
    with KafkaCluster(folder, 1, {"TLS": "SSL", "MUTUAL": "SSL", "LOGIN": "SASL_SSL"}, settings) as cluster:
        admin = AdminClient({"bootstrap.servers": cluster.address})
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            user = UserScramCredentialUpsertion("me", ScramCredentialInfo(mechanism, 4096), PASSWORD.encode())
            admin.alter_user_scram_credentials([user])["me"].result()
        del admin
        wait_for(lambda: not refusal(cluster, "LOGIN", **login("SCRAM-SHA-512")), "the user to be known")
        yield cluster


def login(mechanism, password=PASSWORD):
    return {"sasl_mechanism": mechanism, "sasl_username": "me", "sasl_password": password}


def refusal(cluster, listener, host="127.0.0.1", **settings):
    connection = Connection(f"{host}:{cluster.ports[listener]}", **{"tls_ca": cluster.folder / "ca.pem", **settings})
    cause = None
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # the loop ends before TLS says goodbye
        try:
            asyncio.run(connection.probe())
        except BrokerError as error:
            cause = str(error)
        gc.collect()
    return cause


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("listener", "settings", "cause"),
    [
        ("TLS", {}, None),
        ("LOGIN", login("SCRAM-SHA-256"), None),
        ("TLS", {"tls": True, "tls_ca": None}, "not trusted"),
        ("TLS", {"host": "localhost"}, "not trusted"),
        ("TLS", {"tls_ca": None}, "TLS and SASL options"),
        ("MUTUAL", {}, "TLS and SASL options"),
        ("LOGIN", {}, "TLS and SASL options"),
        ("LOGIN", login("PLAIN", "not-the-one"), "refused the PLAIN login"),
        ("LOGIN", login("SCRAM-SHA-512", "not-the-one"), "refused the SCRAM-SHA-512 login"),
    ],
)
def test_each_refusal_names_its_cause(secured, listener, settings, cause, caplog):
    found = refusal(secured, listener, **settings)
    assert found is None if cause is None else cause in found
    assert "not-the-one" not in f"{found}{caplog.text}"


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("listener", "options"),
    [
        ("MUTUAL", "--tls-cert {0}/client.pem --tls-key {0}/client.key --tls-key-password-file {0}/password"),
        ("LOGIN", "--sasl-mechanism plain --sasl-username me --sasl-password-file {0}/password"),
        ("LOGIN", "--sasl-mechanism SCRAM-SHA-512 --sasl-username me"),
    ],
    ids=["mutual", "plain", "scram"],
)
def test_replay_worker_and_watch_all_connect(
    secured, listener, options, topics, start_worker, model_dir, tmp_path, monkeypatch
):
    if "SCRAM" in options:
        monkeypatch.setenv("CELLGAUGE_SASL_PASSWORD", PASSWORD)
    broker, log = f"127.0.0.1:{secured.ports[listener]}", tmp_path / "cell.bdf.csv"
    security = ["--tls-ca", f"{secured.folder}/ca.pem", *options.format(secured.folder).split()]
    log.write_text("Test Time / s,Voltage / V,Current / A\n" + "".join(f"{k},3.70{k},-1\n" for k in range(9)))

    def run(*arguments):
        command = [sys.executable, "-m", "cellgauge", *arguments, "--broker", broker, "--prefix", topics.prefix]
        done = subprocess.run([*command, *security], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert PASSWORD not in done.stdout + done.stderr
        return done.stdout

    worker = start_worker(broker, "--model", model_dir, "--log-level", "debug", *security).wait_until_ready()
    run("replay", str(log), "--frame-size", "9")
    with Pipeline(secured.address, topics) as pipeline:
        pipeline.wait_until(lambda: pipeline.counts["soc"], "the result", [worker])
    lines = run("watch", "--json", "--from-start", "--idle", "2").splitlines()
    assert any("soc" in line and json.loads(line) for line in lines)
    assert worker.stop() == 0
    assert PASSWORD not in worker.log
