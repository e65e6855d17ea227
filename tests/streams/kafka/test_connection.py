"""Addresses, and TLS, mutual TLS and SASL against Apache Kafka."""

import asyncio
import base64
import json
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streams.kafka.connection import BrokerError, Connection
from streams.kafka.tokens import ClientCredentials, TokenError
from tests.streams.kafka.logins import PASSWORD, login, refusal, token
from tests.streams.pipeline import Pipeline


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


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"client_config": [f"sasl.password={PASSWORD}"]}, "NAME is one of"),
        ({"client_config": ["enable.idempotence=false"]}, "NAME is one of"),
        ({"client_config": ["request.timeout.ms=soon"]}, "a whole number"),
        ({"client_config": ["max.request.size=5000"]}, "from 1000000"),
        ({"client_config": ["compression.type=zip"]}, "one of none, gzip"),
        ({"sasl_mechanism": "OAUTHBEARER"}, "needs a token"),
        ({"sasl_scope": "kafka"}, "need --sasl-mechanism OAUTHBEARER"),
        ({"sasl_mechanism": "OAUTHBEARER", "sasl_token": "t", "sasl_extensions": ["auth=x"]}, "--sasl-extension"),
        ({**login("OAUTHBEARER"), "sasl_token_url": "http://login.invalid/token"}, "https://"),
    ],
)
def test_a_mistaken_setting_is_named_at_once(settings, cause):
    with pytest.raises(BrokerError, match=cause) as error:
        Connection("a", **settings)
    assert PASSWORD not in str(error.value)


def test_each_client_gets_the_settings_that_it_takes():
    connection = Connection("a", client_config=["client.id=site-1", "compression.type=lz4", "fetch.max.bytes=9"])
    producer, consumer = connection.client_options("producer"), connection.client_options("consumer", fetch_max_bytes=1)
    assert (producer["client_id"], producer["compression_type"], consumer["fetch_max_bytes"]) == ("site-1", "lz4", 9)
    assert "fetch_max_bytes" not in producer
    assert "compression_type" not in consumer


@given(st.from_regex(r"(client\.id|request\.timeout\.ms|compression\.type|.*)=?.*", fullmatch=True))
def test_any_client_setting_is_taken_or_refused(setting):
    with suppress(BrokerError):
        assert "client_id" in Connection("a", client_config=[setting]).client_options("producer")


@contextmanager
def token_server(answers):
    """Gives its address, and the login and form of each request. Each answer is a status and a body."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
            requests.append((login, self.rfile.read(int(self.headers["Content-Length"])).decode()))
            status, body = answers[min(len(requests), len(answers)) - 1]
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/token", requests
        finally:
            server.shutdown()


def test_a_fetched_token_is_used_until_it_is_nearly_out_of_date():
    answers = [(200, {"access_token": "one", "expires_in": 0}), (200, {"access_token": "two", "expires_in": 3600})]
    with token_server(answers) as (url, requests):
        tokens = ClientCredentials(url, "me", "a:b", "kafka read")
        assert [tokens(), tokens(), tokens()] == ["one", "two", "two"]
    assert requests == [("me:a%3Ab", "grant_type=client_credentials&scope=kafka+read")] * 2


def test_a_secret_can_go_without_url_encoding():
    with token_server([(200, {"access_token": "one"})]) as (url, requests):
        assert ClientCredentials(url, "me", "a:b+c", None, url_encode=False)() == "one"
        with pytest.raises(BrokerError, match="colon"):
            ClientCredentials(url, "urn:me", "a", None, url_encode=False)
    assert requests == [("me:a:b+c", "grant_type=client_credentials")]


@pytest.mark.parametrize(
    ("answer", "cause"), [((401, {}), "HTTP 401"), ((302, {}), "HTTP 302"), ((200, []), "not JSON")]
)
def test_a_refused_token_names_its_cause(answer, cause):
    with token_server([answer]) as (url, requests), pytest.raises(TokenError, match=cause):
        ClientCredentials(url, "me", PASSWORD, None)()
    assert len(requests) == 1


@pytest.mark.kafka
def test_a_token_may_be_fetched_or_renewed_in_its_file(secured, tmp_path):
    with token_server([(200, {"access_token": token()})]) as (url, _):
        assert not refusal(secured, "LOGIN", **login("OAUTHBEARER"), sasl_token_url=url, sasl_extensions=["pool=a"])
    for text, cause in ((token(-600), "refused the token"), ("two words", "no bearer token"), (token(), None)):
        (tmp_path / "token").write_text(text + "\n")
        found = refusal(secured, "LOGIN", sasl_mechanism="OAUTHBEARER", sasl_token_file=tmp_path / "token")
        assert found is None if cause is None else cause in found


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
        ("LOGIN", "--sasl-mechanism OAUTHBEARER --client-config max.request.size=1000000"),
    ],
    ids=["mutual", "plain", "scram", "oauth"],
)
def test_replay_worker_and_watch_all_connect(
    secured, listener, options, topics, start_worker, model_dir, tmp_path, monkeypatch
):
    if "SCRAM" in options:
        monkeypatch.setenv("CELLGAUGE_SASL_PASSWORD", PASSWORD)
    monkeypatch.setenv("CELLGAUGE_SASL_TOKEN", secret := token())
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
    assert secret not in worker.log
