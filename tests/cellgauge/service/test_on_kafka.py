"""`serve --broker` on Apache Kafka, Mosquitto and PostgreSQL."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

import cellgauge
from estimators.interface import Recording
from estimators.packs.simulator import Fault
from tests.brokers import wait_for
from tests.clients import get
from tests.deploy.mqtt import client, mosquitto, serve
from tests.stores import MODEL, pack_days, run
from tests.streams.pipeline import Pipeline, message, messages

pytestmark = pytest.mark.kafka


def test_from_mqtt_through_the_workers_into_the_store_and_a_model_back(kafka, topics, start_worker, postgres, tmp_path):
    logs = {f"p{seed}": Recording.joined(pack_days(5, (Fault(2, resistance=2.0),), seed)) for seed in range(3)}
    logs = {name: replace(log, time_s=log.time_s + time.time() // 1 - log.time_s[-1]) for name, log in logs.items()}
    sent, store = messages({name: log[:-10] for name, log in logs.items()}, sizes=(1, 30)), postgres.new_database()
    third, metrics = len(sent) // 3, ("--metrics-port", 0, "--session-timeout", 6)
    with Pipeline(kafka, topics) as pipeline, mosquitto(tmp_path / "mosquitto") as broker, client(broker) as own:
        worker = start_worker(kafka, *MODEL, *metrics).wait_until_ready()
        options = (
            "--store",
            store,
            "--broker",
            kafka,
            "--prefix",
            topics.prefix,
            "--mqtt",
            broker.url,
            "--mqtt-source",
            "json:in",
        )
        with serve(tmp_path, *options) as service:
            own.send([("in/x", value) for _, value in sent[:third]])
            service.until(service.samples)
            own.send([("in/x", value) for _, value in sent[third : 2 * third]])
            service.until(lambda: pipeline.written(topics.samples) == 2 * third)
            time.sleep(0.3)  # for its acknowledgements
            worker.kill()
        worker = start_worker(kafka, *MODEL, *metrics, "--checkpoint-interval", 0.5)
        with serve(tmp_path, *options) as service:
            own.send([("in/x", value) for _, value in sent[2 * third :]])
            service.until(lambda: service.samples() == {name: len(log) - 10 for name, log in logs.items()})
            with cellgauge.open_store(store) as opened:
                np.testing.assert_array_equal(opened.samples("p1")["current_a"], logs["p1"].current_a[:-10])
                service.until(lambda: opened.findings()["finding"].tolist() == ["high_resistance"] * 3)
                run("fit", "--store", store, "--type", "nmc")
                (fingerprint,) = opened.types()["model"]
            service.says("Told the workers")
            pipeline.send([message("p0", logs["p0"], slice(-10, None))])
            service.until(lambda: service.samples()["p0"] == len(logs["p0"]))
            pipeline.poll()
            assert pipeline.results["soc"]["p0"][-1]["model"] == f"nmc@{fingerprint}"
            assert service.ask("batteries/p0")["status"] == "service"
            assert json.dumps(service.ask("service")["troubles"]) == "[]"

        assert worker.stop() == 0
        worker = start_worker(kafka, *MODEL, *metrics).wait_until_ready()
        address = next(word for word in worker.log.split() if word.startswith("http://"))
        line = 'cellgauge_pack_findings{cell_id="p1",finding="high_resistance"} 1.0'
        wait_for(lambda: line in get(address)[1], lambda: worker.log)
        assert "has no model" not in worker.log
