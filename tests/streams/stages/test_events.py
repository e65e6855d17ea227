"""Events among a battery's samples."""

import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellgauge
from estimators.models.starter import starter_model
from estimators.packs.simulator import Fault
from streams.messages.decoding import Refusal, decode_input
from streams.stages.latest import latest_of
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import message, messages, pack

OUTPUTS = (TOPICS.soc, TOPICS.window, TOPICS.soh, TOPICS.findings, TOPICS.packs)


def event(name, **fields):
    return b"p", json.dumps({"cell_id": "p", "event": name, **fields}).encode()


def last(stages, topic):
    return stages.results(topic)[-1]


@pytest.fixture(scope="module")
def log():
    return pack(Fault(3, resistance=1.8))[:240]


def test_a_description_gives_a_battery_its_own_model_with_no_restart(model, log):
    described = event("describe", chemistry="nca", capacity_ah=2.6, cells_in_series=8, initial_soh=0.9)
    stages = Stages({"m": model}).send([described, message("p", log, slice(0, 100), initial_soc=0.95)])
    stages.restart({"m": model})
    stages.send([message("p", log, slice(100, None))])
    own, result = starter_model("nca", 2.6), last(stages, TOPICS.soc)
    assert stages.results(TOPICS.soc)[0]["flags"] == ["event"]
    assert result["model"] == "nca-2.6Ah"
    assert result["soc"] == cellgauge.estimate(log, own, initial_soc=0.95, initial_soh=0.9).soc[-1]
    assert stages.results(TOPICS.soh)[0]["soh"] == cellgauge.estimate_health(log, own, initial_soh=0.9).soh[0]
    assert len(stages.results(TOPICS.window)) == 3


def test_a_test_and_a_replaced_cell_show_at_once(model, log):
    stages = Stages({"m": model}).send([*messages({"p": log}), event("capacity_test", capacity_ah=2.0)])
    assert last(stages, TOPICS.soh)["soh"] == pytest.approx(0.8, abs=0.01)
    assert last(stages, TOPICS.packs)["findings"] == ["high_resistance"]
    stages.send([event("cell_replaced", cell=3)])
    assert last(stages, TOPICS.packs)["findings"] == []
    assert last(stages, TOPICS.packs)["diagnoses"][0]["until"] == log.time_s[-1]


@pytest.mark.parametrize("name", ["reset", "retire", "forget"])
def test_a_new_battery_under_an_old_id_inherits_nothing(model, log, name):
    stages = Stages({"m": model}).send([*messages({"p": log}), event("capacity_test", capacity_ah=2.0), event(name)])
    assert latest_of("p", *(shard.cells["p"] for shard in stages.shards)) is None
    for topic in OUTPUTS:
        stages.topics[topic] = [(b"old", b"{}")] * len(stages.topics[topic]) if topic == TOPICS.soc else []
    stages.send(messages({"p": log})).check(model, "p", log)


def test_a_retired_battery_is_dropped_also_after_a_restart(model, log):
    stages = Stages({"m": model}).send([message("p", log, 0), message("q", log, 0), event("retire")])
    assert last(stages, TOPICS.soc)["flags"] == ["event", "retired"]
    stages.restart({"m": model})
    assert [list(shard.expire(None)) for shard in stages.shards] == [["p"], ["p"]]
    assert [list(shard.cells) for shard in stages.shards] == [["q"], ["q"]]


@pytest.mark.parametrize("way", ["alone", "relayed", "restarted"])
def test_batches_restarts_and_repeats_change_no_byte(model, log, way):
    records = messages({"p": log, "q": log})
    told = [event("describe", chemistry="nmc"), event("capacity_test", capacity_ah=2.2, time_s=100)]
    told += [event("cell_replaced", cell=3), event("reset"), event("describe", initial_soh=1), event("retire")]
    for place, each in zip((0, 9, 18, 27, 28, 45), told, strict=True):
        records.insert(place, each)
    whole, stages = Stages({"m": model}).send(records), Stages({"m": model})
    for some in [records] if way == "relayed" else [[each] for each in records]:
        stages.send(some, relayed=way == "relayed")
        if way == "restarted":
            stages.restart({"m": model})
            stages.shards[0].position = 0
    assert [stages.topics[name] for name in OUTPUTS] == [whole.topics[name] for name in OUTPUTS]
    assert len(whole.topics[TOPICS.soc]) == len(records)


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (event("explode"), "wrong_type"),
        (event("describe", capacity=3), "wrong_type"),
        (event("describe", capacity_ah=3), "missing_field"),
        (event("describe", initial_soh=95), "out_of_range"),
        (event("capacity_test"), "missing_field"),
        (event("capacity_test", capacity_ah=2500), "out_of_range"),
        (event("cell_replaced", cell=9), "out_of_range"),
        ((b"q", event("reset")[1]), "key_mismatch"),
    ],
)
def test_a_wrong_event_is_rejected_and_changes_nothing(model, log, record, reason):
    stages = Stages({"m": model}).send([message("p", log, slice(0, 9)), record, message("p", log, slice(9, None))])
    assert [each["reason"] for each in stages.results(TOPICS.rejected)] == [reason]
    stages.check(model, "p", log)


def test_a_sample_with_a_field_named_event_is_still_a_sample(log):
    assert decode_input(*message("p", log, 0, event="reset")).voltage_v == log.voltage_v[0]


VALUES = st.none() | st.floats() | st.integers() | st.text(max_size=5) | st.sampled_from(["lfp", "2024-01-31"])
NAMES = ["time_s", "capacity_ah", "cell", "chemistry", "type", "cells_in_series", "initial_soh", "in_service"]


@given(
    st.sampled_from(["describe", "capacity_test", "cell_replaced", "reset"]),
    st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=2),
)
def test_any_event_is_answered_or_rejected(model, log, name, fields):
    with suppress(Refusal):
        decode_input(*event(name, **fields))
    stages = Stages({"m": model}).send([message("p", log, 0), event(name, **fields), message("p", log, 1)])
    assert len(stages.topics[TOPICS.soc]) + len(stages.topics[TOPICS.rejected]) == 3
