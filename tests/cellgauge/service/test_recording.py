"""The workers' results in the store, with lists for topics."""

import json
import random
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from aiokafka import ConsumerRecord, TopicPartition

import cellgauge
from cellgauge.service.recording import Recorder
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database, Overtaken
from estimators.interface import Recording
from estimators.models.starter import starter_model
from estimators.models.store import model_bytes
from estimators.packs.simulator import DAY_S, Fault
from tests.stores import ORIGIN_S, pack_days, run, statuses
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import message, messages

NMC = starter_model("nmc", 100)


@pytest.fixture(scope="module")
def log():
    joined = Recording.joined(pack_days(3, (Fault(2, resistance=2.0),)))
    return replace(joined, time_s=joined.time_s + ORIGIN_S)


def event(name, **fields):
    return b"p", json.dumps({"cell_id": "p", "event": name, **fields}).encode()


def record(store, stages, chooser=None):
    """With a `chooser`, the topics are read unevenly, and the recorder is now and then killed before it saves."""
    with closing(Database(store)) as database:
        recorder = Recorder(database, TOPICS, 3600, troubles := Troubles())
        while unread := [
            name
            for name in recorder.sources
            if recorder.positions.get(TopicPartition(name, 0), 0) < len(stages.topics[name])
        ]:
            name = chooser.choice(unread) if chooser else unread[0]
            first = recorder.positions.get(TopicPartition(name, 0), 0)
            some = stages.topics[name][first : first + (chooser.randrange(1, 90) if chooser else 10**6)]
            recorder.take(
                [ConsumerRecord(name, 0, at, 0, 0, *each, None, 0, 0, ()) for at, each in enumerate(some, first)]
            )
            if chooser and chooser.random() < 0.2:
                recorder = Recorder(database, TOPICS, 3600, troubles)
            else:
                recorder.save()
    assert troubles.summary()["rejected"] == 0


@pytest.mark.parametrize("sizes", [(1, 1, 7, 30), (1000,)])
def test_results_are_recorded_once_across_kills_and_repeats(log, store, sizes):
    stages = Stages({"nmc": NMC}).send(messages({"p": log}, sizes=sizes))
    for name in (TOPICS.soc, TOPICS.findings, TOPICS.packs):  # as after a worker's crash
        own = stages.topics[name]
        stages.topics[name] = own[: 2 * len(own) // 3 + 1] + own[len(own) // 3 :]
    record(store, stages, random.Random(1))
    soc, _, pack = cellgauge.estimate_pack(log, NMC)
    status, health = statuses(store)["p"], stages.results(TOPICS.soh)[-1]
    assert (status["samples"], status["soc"], status["soh"]) == (len(log), soc.soc[-1], health["soh"])
    assert (status["status"], status["type"], status["rated_ah"], status["series"]) == ("service", "nmc", 100, 6)
    with cellgauge.open_store(store) as opened:
        np.testing.assert_array_equal(opened.samples("p")["current_a"], log.current_a)
        history, days = opened.history("p"), opened.days("p")
        assert opened.findings("p")["since_s"].tolist() == [each.since for each in pack.diagnoses]
        assert len(opened.cells("p")) == 6 * (3 if len(sizes) > 1 else 2)
    assert len(history) == 3 * 288
    for table in (history, days):
        np.testing.assert_array_equal(table["soc"], soc.soc[np.searchsorted(log.time_s, table["time_s"])])
    assert days["time_s"].tolist() == [ORIGIN_S + n * DAY_S - 120 for n in (1, 2, 3)]


def test_quick_single_samples_are_recorded_once(log, tmp_path):
    own = replace(log[:700], time_s=ORIGIN_S + 7.0 * np.arange(700))
    stages = Stages({"nmc": NMC}).send(messages({"p": own}, sizes=(1,)))
    results = stages.topics[TOPICS.soc]
    stages.topics[TOPICS.soc] = results[:200] + results[190:410] + results[300:]
    record(tmp_path / "s.db", stages, random.Random(3))
    with cellgauge.open_store(tmp_path / "s.db") as opened:
        np.testing.assert_array_equal(opened.samples("p")[["time_s", "voltage_v"]].T, [own.time_s, own.voltage_v])
        firsts = np.unique(own.time_s // 300, return_index=True)[1]
        assert opened.history("p")["time_s"].tolist() == own.time_s[firsts].tolist()


def test_events_reach_the_record(log, store):
    stages = Stages({"m": NMC}).send([event("describe", type="van", warranty_soh=0.8), *messages({"p": log[:900]})])
    record(store, stages.send([event("capacity_test", capacity_ah=75)]))
    status = statuses(store)["p"]
    assert (status["type"], status["soh"]) == ("van", pytest.approx(0.75, abs=0.02))
    assert "--broker" in run("battery", "reset", "p", "--store", store, status=1)
    record(store, stages.send([event("reset"), message("p", log, slice(900, 905))]))
    status = statuses(store)["p"]
    assert (status["samples"], status["soh"], status["findings"]) == (5, None, [])
    record(store, stages.send([event("retire")]))
    assert statuses(store)["p"]["status"] == "retired"
    with cellgauge.open_store(store) as opened:
        assert opened.events("p")["event"].tolist() == ["describe", "capacity_test", "reset", "retire"]
        assert opened.findings("p")["until_s"].notna().tolist() == [True]
    record(store, stages.send([event("forget")]))
    assert statuses(store) == {}


def test_a_clock_that_begins_again_and_a_stray_time(log, tmp_path):
    own = replace(log[:600], time_s=np.tile(120.0 * np.arange(300), 2))
    own.time_s[100] = 5e8
    record(tmp_path / "s.db", Stages({"m": NMC}).send(messages({"p": own})))
    assert statuses(tmp_path / "s.db")["p"]["samples"] == 597  # the stray one, and the two that showed the new clock


def test_of_two_recorders_one_is_told_that_it_is_behind(log, store):
    stages = Stages({"m": NMC}).send(messages({"p": log[:9]}))
    with closing(Database(store)) as database:
        second = Recorder(database, TOPICS, 3600, Troubles())
        record(store, stages)
        with pytest.raises(Overtaken):
            second.save()


def test_records_of_other_topics_are_passed_over(tmp_path):
    with closing(Database(tmp_path / "s.db")) as database:
        recorder = Recorder(database, TOPICS, 3600, Troubles())
        recorder.take([ConsumerRecord(TOPICS.soh, 0, 0, 0, 0, b"p", b"{}", None, 0, 0, ())])
    assert recorder.positions == {}


def test_a_stores_model_takes_the_place_of_the_one_that_a_producer_names(log):
    stages, fitted = Stages({"m": NMC}), starter_model("nca", 100)
    stages.send([message("p", log, 0, model="m"), event("describe", model=fitted.fingerprint)])
    assert [each["reason"] for each in stages.results(TOPICS.rejected)] == ["unknown_model"]
    for stage in stages.stages:
        stage.names.fitted = {fitted.fingerprint: model_bytes(fitted)}
    stages.send([event("describe", model=fitted.fingerprint), message("p", log, 1, model="m")])
    assert stages.results(TOPICS.soc)[-1]["model"] == f"m@{fitted.fingerprint}"
