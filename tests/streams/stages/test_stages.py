"""Both agents' work, without a broker."""

import base64
import json
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from aiokafka import TopicPartition
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from estimators.errors import StateError
from estimators.models.starter import starter_model
from estimators.packs.simulator import Fault
from estimators.registry import DEFAULT
from estimators.simulator import Cell as SimulatedCell
from estimators.simulator import simulate
from streams.messages.types import MAX_FRAME_SAMPLES, MAX_MESSAGE_BYTES
from streams.runtime.recovery import check_belongs
from streams.stages import stage
from streams.stages.latest import latest_of
from streams.stages.state import Cell, encode_cell
from tests.estimators.health.test_field import RATED_AH, used
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import MEASUREMENTS, fleet, message, messages, offline, pack


@pytest.fixture(scope="module")
def cells():
    return fleet(3, 200)


@pytest.fixture(scope="module")
def larger(model):
    return replace(model, capacity_ah=1.2 * model.capacity_ah)


def test_results_equal_the_offline_ones(model, cells):
    stages = Stages({"m": model}).send(messages(cells))
    for cell_id, recording in cells.items():
        stages.check(model, cell_id, recording)
    soc, window = stages.reports
    assert soc.samples_in == soc.samples_out == window.samples_out == 600
    assert window.retrains == sum(stages.results(TOPICS.window, cell_id)[-1]["retrains"] for cell_id in cells) > 0
    flags = [offline(model, recording)["soc"]["flags"] for recording in cells.values()]
    assert soc.flags == Counter(name for cell in flags for row in cell for name in row)
    assert {each.cell_id: each.time_s for each in soc.soc} == {name: each.time_s[-1] for name, each in cells.items()}


@settings(max_examples=10)
@given(cuts=st.lists(st.integers(0, 80), max_size=5))
def test_batches_restarts_and_repeats_change_no_byte(model, cells, cuts):
    records, stages = messages(cells), Stages({"m": model}, (DEFAULT, "coulomb"))
    whole = Stages({"m": model}, (DEFAULT, "coulomb")).send(records)
    for first, end in zip([0, *sorted(cuts)], [*sorted(cuts), None], strict=True):
        stages.send(records[first:end]).restart({"m": model}, (DEFAULT, "coulomb"))
        stages.shards[0].position = 0
        stages.topics[TOPICS.soc] += stages.topics[TOPICS.soc][-3:]
    assert list(dict.fromkeys(stages.topics[TOPICS.soc])) == whole.topics[TOPICS.soc]
    assert all(stages.topics[name] == whole.topics[name] for name in (TOPICS.window, TOPICS.soh))


def test_bad_samples_are_flagged_and_the_cell_goes_on(model, drive):
    log = drive[np.arange(200)]
    log.voltage_v[20], log.current_a[30], log.time_s[40], log.time_s[50] = math.nan, math.inf, math.nan, 4e9
    log.time_s[60], log.time_s[100:] = log.time_s[55], log.time_s[100:] - 5000
    stages = Stages({"m": model}).send([message("a", log, slice(at, at + 25)) for at in range(0, 200, 25)])
    log.current_a[30] = math.nan
    stages.check(model, "a", log)
    flags = [names for each in stages.results(TOPICS.soc) for names in each["series"]["flags"]]
    expected = {20: "bad_voltage", 30: "bad_current", 40: "bad_time", 50: "bad_time", 60: "late", 102: "clock_reset"}
    assert all(name in flags[row] for row, name in expected.items())
    assert not {"late", "bad_time"} & set(flags[-1])


WILD = st.floats() | st.floats(-5, 5) | st.floats(2.5, 4.3) | st.none()


@given(st.lists(st.tuples(WILD | st.integers(0, 60), WILD, WILD, WILD), min_size=1, max_size=40))
def test_no_readings_stop_a_stage_or_touch_another_cell(model, larger, drive, rows):
    wild = json.dumps({"cell_id": "wild", **dict(zip(MEASUREMENTS, zip(*rows, strict=True), strict=True))}).encode()
    stages = Stages({"m": model}).send([message("wild", drive, slice(30)), (b"wild", wild)])
    stages.send([(b"wild", wild), message("tame", drive, slice(30))]).check(model, "tame", drive[:30])
    stages.restart({"m": larger})
    stages.send([(b"wild", wild), message("wild", drive, slice(100, 130))])
    assert not stages.topics[TOPICS.rejected]
    for topic in (TOPICS.soc, TOPICS.window):
        assert all(0 <= soc <= 1 for each in stages.results(topic, "wild") for soc in each["series"]["soc"])


def test_the_hint_counts_on_a_cells_first_message_only(model, drive):
    records = [message("a", drive, row, initial_soc=0.6 if row == 0 else 0.1) for row in range(20)]
    Stages({"m": model}).send(records[:5]).send(records[5:]).check(model, "a", drive[:20], initial_soc=0.6)


def test_others_are_published_beside_the_chosen_estimator(model, drive):
    stages = Stages({"m": model}, ("ekf", "coulomb")).send([message("a", drive, slice(9)), message("a", drive, 9)])
    frame, sample = stages.results(TOPICS.soc)
    assert sample["estimator"] == "ekf"
    counted = [*frame["series"]["others"]["coulomb"]["soc"], sample["others"]["coulomb"]["soc"]]
    assert counted == offline(model, drive[:10], "coulomb")["soc"]["soc"].tolist()


def test_a_cell_keeps_the_model_that_it_last_named(model, larger, drive):
    stages = Stages({"small": model, "large": larger})
    stages.send([message("a", drive, slice(50)), message("b", drive, slice(20), model="large")])
    stages.send([message("b", drive, slice(20, 50)), message("c", drive, 0, model="../small")])
    stages.check(model, "a", drive[:50])
    stages.check(larger, "b", drive[:50])
    assert [each["reason"] for each in stages.results(TOPICS.rejected)] == ["unknown_model"]


def test_a_change_of_model_within_a_batch_equals_one_between_batches(model, larger, drive):
    models = {"small": model, "large": larger}
    records = [message("a", drive, slice(20 * k, 20 * k + 20), model=list(models)[k % 2]) for k in range(4)]
    apart = Stages(models)
    for record in records:
        apart.send([record])
    assert Stages(models).send(records).topics == apart.topics


def test_soc_and_health_carry_over_to_a_refitted_model_and_another_estimator(model, drive):
    stages = Stages({"old": model}, ("coulomb",)).send([message("a", drive, slice(2000), initial_soc=0.7)])
    stages.restart({"new": replace(model, capacity_ah=1.001 * model.capacity_ah)}, ("ekf", "coulomb"))
    stages.send([message("a", drive, 2000)])
    before, after = stages.results(TOPICS.soc)
    assert abs(before["soc"] - drive.soc[2000]) > 0.1, "only carried state can explain so wrong an estimate"
    assert after["others"]["coulomb"]["soc"] == pytest.approx(before["soc"], abs=0.002)
    stages.restart({"new": model}, ("coulomb",))
    assert stages.send([message("a", drive, 2001)]).results(TOPICS.soc)[-1]["soc"] == pytest.approx(
        after["soc"], abs=0.002
    )
    health = stages.results(TOPICS.soh)[-1]
    assert health["source_offset"] == 2
    assert health["equivalent_cycles"] > 0.05


def test_state_that_cannot_be_carried_over_costs_only_its_cell(model, drive, caplog):
    stages = Stages({"m": model}).send([message(name, drive, 0) for name in "ab"])
    stages.shards[0].cells["a"] = Cell(0, 0.0, None, ("unknown",), (bytes(8),))
    stages.send([message(name, drive, 1) for name in "ab"]).check(model, "b", drive[:2])
    assert len(stages.results(TOPICS.soc, "a")) == 2
    assert "starts 'a' afresh" in caplog.text


def test_health_without_evidence_is_null_with_a_reason(model, drive):
    (health,) = Stages({"m": model}).send([message("a", drive, 0)]).results(TOPICS.soh)
    assert health["soh"] is None
    assert health["reason"]


def test_cells_beyond_the_limit_are_refused_and_the_rest_go_on(model, drive):
    stages = Stages({"m": model}, max_cells=2).send([message(name, drive, row) for row in (0, 1) for name in "abc"])
    assert [each["cell_id"] for each in stages.results(TOPICS.soc)] == list("abab")
    assert stages.reports[0].rejects == {"too_many_cells": 2}


def test_rejections_hold_the_original_bytes_and_always_fit_a_topic(model):
    stages = Stages({"m": model}).send([(b"a", b"\x00\xff"), (b"k" * 500_000, b"x" * 2 * MAX_MESSAGE_BYTES)])
    small, large = stages.results(TOPICS.rejected)
    assert (base64.b64decode(small["value"]), small["truncated"], large["truncated"]) == (b"\x00\xff", False, True)
    assert sum(map(len, stages.topics[TOPICS.rejected][1])) < 1_000_000


def test_a_strangers_message_on_the_soc_topic_is_rejected(model, drive):
    stages = Stages({"m": model})
    stages.topics[TOPICS.soc] += [(b"a", None), (b"a", b'{"soc": 1}')]
    stages.send([message("a", drive, 0)])
    assert [each["source_topic"] for each in stages.results(TOPICS.rejected)] == [TOPICS.soc] * 2
    assert len(stages.results(TOPICS.window)) == 1


def test_the_longest_frame_fits_both_ways_and_state_stays_small(model):
    ((cell_id, recording),) = fleet(1, MAX_FRAME_SAMPLES).items()
    stages = Stages({"m": model}).send([message(cell_id, recording, slice(None))])
    assert len(stages.topics[TOPICS.soc][0][1]) < 1_000_000
    assert sum(len(encode_cell(shard.cells[cell_id])) for shard in stages.shards) < 16_000


def test_state_from_beyond_the_end_of_the_samples_is_refused(model, drive):
    shard = Stages({"m": model}).send([message("a", drive, row) for row in range(3)]).shards[0]
    check_belongs(shard, TopicPartition(TOPICS.samples, 0), 3)
    with pytest.raises(StateError, match="deleted or truncated"):
        check_belongs(shard, TopicPartition(TOPICS.samples, 0), 2)


def test_the_metrics_hear_of_a_restored_cells_health_with_its_next_sample(model, drive):
    stages = Stages({"m": model}).send([message("a", drive, slice(2000))])
    published = len(stages.topics[TOPICS.soh])
    stages.restart({"m": model})
    stages.send([message("a", drive, 2000)]).send([message("a", drive, 2001)])
    assert [[each.time_s for each in report.soh] for report in stages.reports[2::2]] == [[2000], []]
    assert len(stages.topics[TOPICS.soh]) == published


def test_health_messages_give_remaining_life_in_days(model):
    recording = simulate(130_000, SimulatedCell(fade_per_cycle=0.01), step_s=30).recording
    stages = Stages({"m": model}).send([message("a", recording, slice(None))])
    stages.check(model, "a", recording)
    first, *_, last = stages.results(TOPICS.soh)
    assert first["rul_days"] is None
    assert 0 < last["rul_days_low"] < last["rul_days"] < last["rul_days_high"]


def test_a_battery_stays_on_its_model_through_a_rename(model, larger, drive, caplog):
    stages = Stages({"small": model, "large": larger})
    stages.send([message(name, drive, slice(20), model="large") for name in "abc"])
    stages.send([message("a", drive, slice(20, 30), model="big")])  # its producer changed before this worker
    stages.restart({"little": model, "big": larger})
    stages.stages[0].names.known = {"large": larger.fingerprint}
    stages.send([message("new", drive, slice(50), model="large"), message("a", drive, slice(30, 50), model="big")])
    stages.stages[0].names.known = {}
    stages.send([message("b", drive, slice(20, 50), model="large"), message("c", drive, slice(20, 50))])
    for name in ("a", "b", "c", "new"):
        stages.check(larger, name, drive[:50])
    assert "no model 'large', so batteries that had or name it go on with 'big'" in caplog.text


def test_a_model_that_is_renamed_and_refitted_is_not_guessed_among_several(model, larger, drive):
    stages = Stages({"v1": replace(model, capacity_ah=2.4)}).send([message("a", drive, 0, model="v1")])
    stages.restart({"v2": model, "other": larger})
    assert stages.send([message("a", drive, 1, model="v1")]).reports[-2].rejects == {"unknown_model": 1}
    stages.restart({"v2": model})
    assert stages.send([message("a", drive, 2, model="v1")]).results(TOPICS.soc)[-1]["model"] == "v2"


def test_the_latest_figures_are_those_of_the_newest_sample_and_outlast_a_restart(model, drive):
    stages = Stages({"m": model}).send(
        [message("a", drive[np.r_[0:2000, 1990]], slice(None)), message("a", drive, 1995)]
    )
    stages.restart({"m": model})
    latest = json.loads(latest_of("a", *(shard.cells["a"] for shard in stages.shards)))
    assert (latest["time_s"], latest["soc"]) == (1999, stages.results(TOPICS.soc)[0]["series"]["soc"][1999])
    health = stages.results(TOPICS.soh)[-1]
    assert health["resistance_ohm"] > 0
    assert all(latest[name] == health[name] for name in ("soh", "resistance_ohm", "rul_days", "reason"))


def test_on_a_model_of_any_chemistry_health_follows_the_one_that_is_found():
    model = starter_model("auto", RATED_AH)
    recording = used(starter_model("lfp", RATED_AH), 2, size=0.85, window=(0.03, 0.997))
    stages = Stages({"m": model}).send(messages({"a": recording}))
    stages.check(model, "a", recording)
    assert stages.results(TOPICS.soc)[-1]["chemistry"] == "lfp"
    assert stages.results(TOPICS.soh)[-1]["soh"] == pytest.approx(0.85, abs=0.06)


@pytest.mark.parametrize("chemistry", ["nmc", "auto"])
def test_following_the_steps_gives_what_reading_their_results_gives(chemistry, cells, drive, larger):
    models = {"m": starter_model(chemistry, 2.5), "large": larger}
    gappy = drive[np.arange(40)]
    gappy.voltage_v[5], gappy.temperature_c[:] = math.nan, math.nan
    records = [*messages(cells | {"pack": pack(Fault(1))[:50]}), (b"a", b"{")]
    records += [message("gappy", gappy, slice(None), current_holds=True), message("gappy", drive, 40, model="large")]
    records += [message("pack", drive, row, cells_in_series=1) for row in (50, 51)]
    read, followed = Stages(models), Stages(models)
    for some in (records[:30], records[30:]):
        read.send(some).restart(models)
        followed.send(some, relayed=True).restart(models)
    for name in (TOPICS.window, TOPICS.soh):
        assert followed.topics[name] == read.topics[name]
    timeless = [
        {name: structs.replace(cell, seen_s=0, born_ms=0) for name, cell in each.shards[1].cells.items()}
        for each in (read, followed)
    ]
    assert timeless[0] == timeless[1]
    counts = [
        [(r.messages_in, r.samples_out, r.retrains, len(r.soh)) for r in each.reports] for each in (read, followed)
    ]
    assert counts[0] == counts[1]


def test_the_size_of_a_step_changes_no_byte(model, cells, monkeypatch):
    whole = Stages({"m": model}).send(messages(cells))
    monkeypatch.setattr(stage, "_STEP_CELLS", 2)
    assert Stages({"m": model}).send(messages(cells)).topics == whole.topics


def test_muted_records_advance_the_state_and_count_as_repeats(model, drive):
    records = [message("a", drive, slice(30)), (b"a", b"{"), message("a", drive, 30)]
    muted = Stages({"m": model}).send(records[:2], muted=True)
    assert [(each.repeats, each.samples_out, each.rejects) for each in muted.reports[:1]] == [(2, 0, {})]
    assert not muted.topics[TOPICS.rejected]
    assert muted.send(records[2:]).topics[TOPICS.soc] == Stages({"m": model}).send(records).topics[TOPICS.soc][1:]
