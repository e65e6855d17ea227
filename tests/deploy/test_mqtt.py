"""`serve` on Mosquitto."""

import json
import os
import random
import re
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import jinja2
import pytest

import cellgauge
from estimators.interface import Recording
from estimators.packs.simulator import Fault
from rig.mosquitto import PASSWORD, USER
from tests.bridges import IDS, SOURCES, burst
from tests.brokers import ROOT
from tests.deploy.mqtt import client, mosquitto, only_mqtt_3, serve
from tests.stores import MODEL, pack_days, run
from tests.streams.pipeline import messages

pytestmark = pytest.mark.deploy


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture(scope="module")
def log():
    joined = Recording.joined(pack_days(3, (Fault(2, resistance=2.0),)))
    return replace(joined, time_s=joined.time_s - joined.time_s[-1] + time.time() // 1)


def test_five_bridges_over_tls_with_a_password(broker, tmp_path):
    sources = [word for each in SOURCES.values() for word in ("--mqtt-source", each)]
    login = ("--mqtt", f"mqtts://{USER}@127.0.0.1:{broker.tls_port}", "--mqtt-ca", broker.ca_file)
    options = ("--store", tmp_path / "s.db", "--chemistry", "lfp", "--capacity", 100, *login, *sources)
    with serve(
        tmp_path, *options, sign="not authorized", env=os.environ | {"CELLGAUGE_MQTT_PASSWORD": "wrong"}
    ) as refused:
        assert "not authorized" in refused.ask("service")["troubles"][0]
    with (
        client(broker, "#") as own,
        serve(tmp_path, *options, env=os.environ | {"CELLGAUGE_MQTT_PASSWORD": PASSWORD}) as service,
    ):
        sent = [("shed/jbd/soc/current", "twelve"), ("BE/info", "x" * 100_000)]
        own.send(sent)
        for _ in range(3):
            own.send(some := [each for layout in SOURCES for each in burst(layout)])
            sent += some
            time.sleep(1.1)
        service.until(lambda: service.samples() == dict.fromkeys(IDS.values(), 3))
        assert {each["series"] for each in service.ask("batteries")} == {4}
        rejections = service.ask("service")["newest_rejections"]
        assert [(each["place"], each["reason"]) for each in rejections] == [
            ("BE/info", "too_large"),
            ("shed/jbd/soc/current", "wrong_type"),
        ]
        service.until(lambda: len([topic for topic in list(own.heard) if topic.startswith("homeassistant/")]) == 5)
        published = set(own.heard) - {topic for topic, _ in sent}
    assert {topic for topic in published if not re.match("cellgauge/|homeassistant/device/", topic)} == {
        "R/c0619ab1/keepalive"
    }
    assert PASSWORD not in service.output
    with cellgauge.open_store(tmp_path / "s.db") as opened:
        assert set(opened.samples()["current_a"]) == {-12.5}


def test_kills_and_a_brokers_restart_lose_nothing(broker, log, tmp_path):
    options = ("--store", tmp_path / "s.db", *MODEL, "--mqtt", broker.url, "--mqtt-source", "json:site")
    sent, chooser = [("site/p", value) for _, value in messages({"p": log}, sizes=(1, 1, 1, 5))], random.Random(2)
    parts = [sent[len(sent) * k // 6 : len(sent) * (k + 1) // 6] for k in range(6)]
    for number in (0, 2):
        with serve(tmp_path, *options) as service, client(broker) as own:
            own.send(parts[number])
            time.sleep(chooser.uniform(0, 0.2))
            service.kill()
            own.send([*parts[number + 1], ("site/p", b"\xff{"), ("site/p", b" " * 600_000)])
    with serve(tmp_path, *options) as service:
        with client(broker) as own:
            own.send(parts[4])
        broker.__exit__()
        broker.__enter__()
        with client(broker) as own:
            own.send(parts[5])
        service.until(lambda: service.samples() == {"p": len(log)})
        (status,) = service.ask("batteries")
        assert set(service.ask("service")["rejected_by_reason"]) == {"broken_json", "too_large"}
    soc, _, pack = cellgauge.estimate_pack(log, cellgauge.starter_model("nmc", 100))
    assert status["soc"] == soc.soc[-1]
    assert [each["detail"] for each in status["findings"]] == [each.detail for each in pack.diagnoses]


def test_a_broker_that_refuses_mqtt_5_is_spoken_to_in_3(broker, log, tmp_path):
    with (
        only_mqtt_3(broker) as url,
        client(broker) as own,
        serve(tmp_path, "--store", tmp_path / "s.db", *MODEL, "--mqtt", url, "--mqtt-source", "json:in") as service,
    ):
        own.send([("in/p", value) for _, value in messages({"p": log[:100]})])
        service.until(lambda: service.samples() == {"p": 100})


@pytest.fixture
def announced(broker, log, tmp_path):
    options = ("--store", tmp_path / "s.db", *MODEL, "--mqtt", broker.url, "--mqtt-source", "json:cellgauge")
    with serve(tmp_path, *options) as service, client(broker, "#") as own:
        own.send([("cellgauge/in", value) for _, value in messages({"Shed #1": log, "new": log[-1:]}, sizes=(500,))])
        service.until(lambda: service.samples() == {"Shed #1": len(log), "new": 1})
        yield service, own


def test_discovery_gives_the_figures_and_ends_with_the_battery(announced, log, tmp_path):
    service, own = announced
    topic = service.until(lambda: next((each for each in list(own.heard) if "cellgauge_Shed__1-" in each), None))
    config, status = json.loads(own.heard[topic][-1]), service.ask("batteries")[0]
    service.until(lambda: json.loads(own.heard.get(config["state_topic"], [b"0"])[-1]) == status)
    shown = {
        name: jinja2.Template(each["value_template"]).render(value_json=status)
        for name, each in config["components"].items()
    }
    assert float(shown["soc"]) == pytest.approx(100 * status["soc"], abs=0.001)
    assert (shown["problem"], shown["status"]) == ("ON", "service")
    own.send([("homeassistant/status", "online")])
    service.until(lambda: len(own.heard[topic]) == 2)
    run("battery", "forget", "Shed #1", "--store", tmp_path / "s.db")
    service.until(lambda: own.heard[topic][-1] == own.heard[config["state_topic"]][-1] == b"")
    assert service.ask("service")["rejected"] == 0  # it has heard its own messages, and passed them over


def test_the_real_home_assistant_makes_entities_of_it(announced, broker, tmp_path):
    if not (python := os.environ.get("CELLGAUGE_TEST_HOME_ASSISTANT")):
        pytest.skip("CELLGAUGE_TEST_HOME_ASSISTANT names no Python that has Home Assistant")
    script = Path(__file__).with_name("home_assistant.py")
    done = subprocess.run(
        [python, script, tmp_path / "ha", str(broker.port)], capture_output=True, text=True, cwd=ROOT.parent
    )
    assert done.returncode == 0, done.stderr[-4000:]
    states, status = json.loads(done.stdout), announced[0].ask("batteries")[0]
    assert len(states) == 14, done.stderr[-4000:]
    assert float(states["sensor.shed_1_state_of_charge"]) == pytest.approx(100 * status["soc"], abs=0.001)
    assert float(states["sensor.shed_1_state_of_health"]) == pytest.approx(100 * status["soh"], abs=0.001)
    assert float(states["sensor.shed_1_available_energy"]) == pytest.approx(status["energy_wh"] / 1000, abs=0.001)
    assert states["sensor.shed_1_weakest_cell"] == str(status["weakest_cell"])
    assert (states["binary_sensor.shed_1_problem"], states["binary_sensor.new_problem"]) == ("on", "off")
    assert states["sensor.new_state_of_health"] == "unknown"
    assert not re.search("(?i)discovery|template|invalid", done.stderr)
