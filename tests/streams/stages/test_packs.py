"""Packs through the SoC stage: findings, tables, state, and a count of cells that changes."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators.models.starter import starter_model
from estimators.packs.simulator import Fault
from streams.metrics.worker import Metrics
from streams.stages.state import encode_cell
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import message, messages, pack

OUTPUTS = (TOPICS.soc, TOPICS.findings, TOPICS.packs)


@pytest.fixture(scope="module")
def faulty():
    recording = pack(Fault(3, resistance=1.8))[:300]
    recording.cell_voltages_v[200:, 5] -= 0.5
    return recording


@pytest.fixture(scope="module")
def whole(model, faulty):
    return Stages({"m": model}).send(messages({"p": faulty}))


def named(stages):
    return [(each["cell"], each["finding"]) for each in stages.results(TOPICS.findings)]


def test_findings_and_tables_are_those_of_the_whole_log(model, faulty, whole):
    whole.check(model, "p", faulty)
    assert named(whole)[:2] == [(3, "high_resistance"), (6, "abrupt_change")]
    tables = whole.results(TOPICS.packs)
    assert 8 <= len(tables) <= 15  # 50 minutes
    assert tables[-1]["weakest_cell"] == 6
    assert tables[-1]["cells"][2]["findings"] == ["high_resistance"]
    assert "abrupt_change" in tables[-1]["findings"]


@settings(max_examples=8)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=4))
def test_batches_restarts_and_repeats_change_no_byte(model, faulty, whole, cuts):
    records, stages = messages({"p": faulty}), Stages({"m": model})
    for first, end in zip([0, *sorted(cuts)], [*sorted(cuts), len(records)], strict=True):
        stages.send(records[first:end]).restart({"m": model})
        stages.shards[0].position = 0  # as if no offset had been committed
    assert [stages.topics[name] for name in OUTPUTS] == [whole.topics[name] for name in OUTPUTS]


def test_each_further_cell_takes_at_most_200_bytes_and_the_largest_table_fits_a_topic(model):
    sizes = {}
    for count in (4, 1024):
        sample = {"cell_id": "p", "time_s": 0, "voltage_v": 3.7 * count, "current_a": 0}
        sample["cell_voltages_v"] = np.random.default_rng(0).normal(3.7, 0.01, count).tolist()
        stages = Stages({"m": model}).send([(b"p", json.dumps(sample).encode())])
        sizes[count] = sum(len(encode_cell(shard.cells["p"])) for shard in stages.shards)
    assert (sizes[1024] - sizes[4]) / 1020 <= 200
    assert len(stages.topics[TOPICS.packs][0][1]) < 1_000_000


def test_an_array_of_the_wrong_length_is_rejected_and_costs_nothing_else(model, faulty, whole):
    cut = replace(faulty, cells_in_series=7, cell_voltages_v=faulty.cell_voltages_v[:, :7])
    records = messages({"p": faulty})
    stages = Stages({"m": model}).send([*records[:9], message("p", cut, 50), message("p", cut, slice(50, 60))])
    assert [each["reason"] for each in stages.results(TOPICS.rejected)] == ["unequal_lengths"] * 2
    assert "has 7 entries, but the pack has 8" in stages.results(TOPICS.rejected)[0]["detail"]
    assert named(stages.send(records[9:])) == named(whole)


@pytest.mark.parametrize("stated", [False, True])
def test_a_pack_of_another_size_starts_afresh_and_says_so(model, faulty, stated, caplog):
    smaller = pack(Fault(1), cells=6)[:40]
    smaller = replace(smaller, voltage_v=smaller.voltage_v * (7.2 / 6 if stated else 1))
    change = message("p", smaller, slice(None), **({"cells_in_series": 6} if stated else {}))
    stages = Stages({"m": model}).send([*messages({"p": faulty}), change])
    alone = Stages({"m": model}).send([change])
    result, expected = stages.results(TOPICS.soc)[-1], alone.results(TOPICS.soc)[-1]
    assert "pack_changed" in result["flags"]
    assert "has 6 cells in series where it had 8" in caplog.text
    assert result["series"]["soc"] == expected["series"]["soc"]
    assert stages.results(TOPICS.packs)[-1]["cells"] == alone.results(TOPICS.packs)[-1]["cells"]
    assert stages.results(TOPICS.window)[-1]["series"] == alone.results(TOPICS.window)[-1]["series"]


def test_a_message_without_cells_keeps_the_packs_count_and_findings(model, faulty):
    bare = replace(faulty, cell_voltages_v=None)
    stages = Stages({"m": model}).send([message("p", faulty, slice(0, 150)), message("p", bare, 150)])
    result = stages.results(TOPICS.soc)[-1]
    assert (result["cells_in_series"], result["flags"]) == (8, [])
    assert result["weakest_cell"] == stages.results(TOPICS.packs)[-1]["weakest_cell"]


def test_the_extremes_give_findings_without_a_cell(model, faulty):
    extremes = {"min_cell_v": faulty.cell_voltages_v.min(axis=1), "max_cell_v": faulty.cell_voltages_v.max(axis=1)}
    extra = {name: column.tolist() for name, column in extremes.items()}
    record = message("p", replace(faulty, cell_voltages_v=None), slice(None), cells_in_series=8, **extra)
    stages = Stages({"m": model}).send([record])
    assert (None, "abrupt_change") in named(stages)
    (table,) = stages.results(TOPICS.packs)
    assert (table["cells"], table["weakest_cell"]) == ([], None)
    assert table["soc_min"] < table["soc_max"] - 0.1


def test_findings_outlast_a_new_model_and_damaged_state_costs_only_them(model, faulty, caplog):
    stages = Stages({"m": model}).send([message("p", faulty, slice(0, 100))])
    stages.restart({"m": starter_model("nmc", 2.5)})
    stages.send([message("p", faulty, slice(100, 150))])
    assert named(stages) == [(3, "high_resistance")]
    assert stages.results(TOPICS.packs)[-1]["findings"] == ["high_resistance"]
    stages.shards[0].cells["p"].pack = bytes(16)
    stages.send([message("p", faulty, 150)])
    assert "The cells of 'p' start afresh" in caplog.text
    assert stages.results(TOPICS.packs)[-1]["findings"] == []


def test_a_single_cell_gets_its_reserve_and_no_table(model, drive):
    stages = Stages({"m": model}).send([message("a", drive, slice(0, 900))])
    (result,) = stages.results(TOPICS.soc)
    assert result["usable_ah"] == pytest.approx(2.5 * drive.soc[899], abs=0.15)
    assert 3.4 < result["energy_wh"] / result["usable_ah"] < 3.8
    assert result["time_to_empty_s"] == pytest.approx(-3600 * result["usable_ah"] / drive.current_a[:900].mean(), 0.2)
    assert "weakest_cell" not in result
    assert not stages.topics[TOPICS.packs]


def test_an_ending_is_in_the_table_and_is_no_message_among_the_findings(model):
    recording = pack(Fault(1))
    recording.cell_voltages_v[100:130, 5] -= 0.5
    stages = Stages({"m": model}).send(messages({"p": recording}))
    made = stages.results(TOPICS.findings)
    assert made[0]["severity"] == "urgent"
    lives = [each for table in stages.results(TOPICS.packs) for each in table["diagnoses"]]
    *holding, ended = (each for each in lives if each["finding"] == "abrupt_change")
    assert {(each["since"], each["until"]) for each in holding} == {(made[0]["time_s"], None)}
    assert ended["until"] > made[0]["time_s"] + 3600
    assert [each["finding"] for each in made].count("abrupt_change") == 1


def test_a_restarted_worker_shows_the_findings_of_a_silent_pack(model, faulty):
    stages, metrics = Stages({"m": model}).send(messages({"p": faulty, "sound": pack(Fault(1))[:50]})), Metrics()
    stages.restart({"m": model})
    metrics.packs_restored(stages.stages[0].packs_in(stages.shards[0]))
    labels = {"cell_id": "p", "finding": "abrupt_change"}
    assert metrics.registry.get_sample_value("cellgauge_pack_findings", labels) == 1
    assert metrics.registry.get_sample_value("cellgauge_fleet_pack_findings", {"finding": "high_resistance"}) == 1
