"""Cells carry on from state of format version 1. The estimators may change, so this asks for no equal bits.

`state-fitted.json` and `state-starter.json` hold both changelogs' records, and the last results, of a worker that ran
`fused` and `coulomb` on the kept model and on the NMC starter. Its simulated cell had worn to 87 % of its capacity in
eight cycles, and was in mid-drive at 45 %. `worn-cell.npz` holds what that cell did next, with its true SoC and SoH:
the rest of the drive, a rest, a charge and a rest.
"""

import base64
import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

import cellgauge
from streams.stages.state import decode_cell
from tests.released.kept import COULOMB_STATE, KEPT, MODEL
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import MEASUREMENTS, message

ESTIMATORS = ("fused", "coulomb")
TRUE_OHM = 0.038
"""The simulated cell's resistance over one second, where its state was saved."""
JUMP = 0.005
"""How far SoC or SoH may move in the upgrade itself."""
DRIFT = 0.02
"""How far their errors may grow in the cycle after it. With its capacity forgotten, the count drifts by 0.06."""


class Saved(NamedTuple):
    model: cellgauge.Model
    changelogs: dict
    soc: dict
    window: dict
    health: dict


@pytest.fixture(scope="module", params=["fitted", "starter"])
def saved(request):
    kept = json.loads((KEPT / f"state-{request.param}.json").read_text())
    model = cellgauge.load_model(MODEL) if request.param == "fitted" else cellgauge.starter_model("nmc", 2.5)
    changelogs = {topic: (key.encode(), base64.b64decode(value)) for topic, (key, value) in kept["changelogs"].items()}
    return Saved(model, changelogs, *(kept["last"][topic] for topic in (TOPICS.soc, TOPICS.window, TOPICS.soh)))


@pytest.fixture(scope="module")
def sequel():
    """The recording and its true SoH. The first voltage is missing, so only the saved state can tell the SoC there."""
    with np.load(KEPT / "worn-cell.npz") as arrays:
        recording = cellgauge.Recording("a", *(arrays[name].astype(float) for name in (*MEASUREMENTS, "soc")))
        recording.voltage_v[0] = np.nan
        return recording, arrays["soh"]


def restored(model, estimators, changelogs):
    stages = Stages({"m": model}, estimators)
    for topic, record in changelogs.items():
        stages.topics[topic].append(record)
    stages.restart({"m": model}, estimators)
    return stages


def assert_carries_on(found, before, truth):
    assert found[0] == pytest.approx(before, abs=JUMP)
    assert np.abs(found - truth).max() < abs(before - truth[0]) + DRIFT


@pytest.mark.parametrize("refitted", [False, True], ids=["same-model", "refitted"])
def test_a_worker_carries_on_in_mid_drive(saved, sequel, refitted, caplog):
    (recording, true_soh), held = sequel, saved.soc["source_offset"] + 1
    model = replace(saved.model, capacity_ah=1.0001 * saved.model.capacity_ah) if refitted else saved.model
    stages = restored(model, ESTIMATORS, saved.changelogs)
    stages.send([message("a", recording, -1)] * held + [message("a", recording, slice(2))])
    assert stages.reports[0].repeats == held, "what the state already holds must not be applied again"
    (health,) = stages.reports[1].soh
    stages.send([message("a", recording, slice(2, None))])
    assert not caplog.records

    series = [result["series"] for result in stages.results(TOPICS.soc)]
    assert_carries_on(np.concatenate([each["soc"] for each in series]), saved.soc["soc"], recording.soc)
    counted = np.concatenate([each["others"]["coulomb"]["soc"] for each in series])
    assert_carries_on(counted, saved.soc["others"]["coulomb"]["soc"], recording.soc)
    window = stages.results(TOPICS.window)[-1]["series"]
    assert window["soc"][0] == pytest.approx(saved.window["soc"], abs=DRIFT)

    assert health.capacity_ah == pytest.approx(saved.health["capacity_ah"], abs=JUMP * model.capacity_ah)
    assert health.resistance_ohm == pytest.approx(TRUE_OHM, rel=0.2)
    assert 0 < health.equivalent_cycles - saved.health["equivalent_cycles"] < 1
    assert saved.health["rul_cycles_low"] < health.rul_cycles < saved.health["rul_cycles_high"]
    updates = [health.soh, *(update["soh"] for update in stages.results(TOPICS.soh))]
    assert len(updates) > 1
    assert_carries_on(np.array(updates), saved.health["soh"], true_soh[[0] + [-1] * (len(updates) - 1)])


def test_rows_that_a_program_stored_are_adopted(saved, sequel):
    """As the manual has it, `adopt` is given the row alone, and must tell for itself how that is laid out."""
    recording, true_soh = sequel
    soc_cell, window_cell = (decode_cell(saved.changelogs[name][1]) for name in (TOPICS.soc_state, TOPICS.window_state))

    def carried_on(estimator, row):
        return estimator.step(estimator.adopt(np.frombuffer(row, "<f8").copy())[None], recording.samples)[1]

    for name in ESTIMATORS:
        found = carried_on(cellgauge.Estimator(saved.model, name), soc_cell.rows[0])
        assert_carries_on(found.soc, saved.soc["soc"], recording.soc)
    found = carried_on(cellgauge.HealthEstimator(saved.model), window_cell.rows[-1])
    assert_carries_on(found.soh, saved.health["soh"], true_soh)


def test_a_count_from_a_wrong_start_stays_wrong(model, drive):
    """The files hold a cell after `drive[:2000]`, counted from 20 points too low, on a model that is not kept."""
    topics = {"soc": TOPICS.soc_state, "window": TOPICS.window_state}
    changelogs = {topics[agent]: (b"writer:a", path.read_bytes()) for agent, path in COULOMB_STATE.items()}
    stages = restored(model, ("coulomb",), changelogs).send([message("a", drive, 1999), message("a", drive, 2000)])
    (result,) = stages.results(TOPICS.soc)
    assert result["soc"] == pytest.approx(drive.soc[2000] - 0.2, abs=0.02)
    assert stages.results(TOPICS.soh)[-1]["equivalent_cycles"] > 0.05
