"""Batteries carry on from the state that a release saved. The estimators may change, so this asks for no equal bits.

Each `state-*` file holds both changelogs' records of one simulated battery, and the last result on each topic. Its
sequel holds what that battery did next, with its true SoC and SoH. `soc_error`, where a file has it, is the largest
error that the release itself made in the sequel.

Release 0.1.0, state of format 1:

- `fitted` and `starter`: `fused` and `coulomb` on the kept model and on the NMC starter. The cell had worn to 87 % of
  its capacity in eight cycles, and was in mid-drive at 45 %. Their sequel is `worn-cell.npz`: the rest of the drive, a
  rest, a charge and a rest.
- `plateau` and `plateau-fitted`: the LFP battery below, on the starter and on `model-lfp`, which was fitted on its
  first three cycles. They share a sequel.

Release 0.2.0, state of format 2. These files also hold all `findings` so far, and `health` as of the last sample. All
but `searching` were saved five samples before a whole cycle, so that the sequel soon brings a message of health that
rests on no new evidence.

- `worn`: `fused` and `coulomb` on `model-fitted`. A cell at 86 % after 18 cycles, with a remaining life, in mid-drive.
- `partial`: the NMC starter. A cell at 82 % that was never full or empty in 59 days, so its SoH rests on `soc_points`.
  Its resistance has grown by a third.
- `plateau`: the LFP starter. A battery at 53 %, where the voltage says little, and an hour after it was full.
- `searching`: the starter `auto`, 20 samples after an NMC cell's first, while `fused` weighs several hypotheses.
- `pack`: the NMC starter, and 32 days of eight cells' voltages. Cell 3 has `self_discharge` and `low_charge`, and cell
  6 `low_capacity`. The sequel also holds each cell's truth at its end.
- `extremes`: that pack with only its lowest and highest voltages, and the finding `self_discharge`.

`backup.gz` is what `cellgauge state export` wrote of a worker that had had the samples of `partial` and `pack`.
"""

import base64
import gzip
import json
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import msgspec
import numpy as np
import pytest

import cellgauge
from tests.released.kept import COULOMB_STATE, MODEL, V0_1, V0_2
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.operating import Operator
from tests.streams.pipeline import MEASUREMENTS, Pipeline, columns, message

TRUE_OHM = 0.038
"""The resistance over one second of 0.1.0's worn cell, where its state was saved."""
JUMP = 0.005
"""How far SoC or SoH may move in the upgrade itself."""
DRIFT = 0.02
"""How far their errors may grow in the sequel. With its capacity forgotten, the worn cell's count drifts by 0.06."""
WIDTH = 1.5
"""The factor by which a standard deviation, or a remaining life, may change in the upgrade."""
FIRST = 5
"""So many samples of the sequel show the upgrade itself."""
CELL_JUMPS = {"soc_difference": JUMP, "capacity_ratio": JUMP, "resistance_ratio": 0.02, "leak_a": 2e-5}
"""The same as `JUMP` for a pack's cells. The leaking one loses 2e-4 A."""

BOTH, ALONE = ("fused", "coulomb"), ("fused",)
CASES = {
    "0.1.0-fitted": (V0_1 / "state-fitted.json", "worn-cell.npz", MODEL, BOTH),
    "0.1.0-starter": (V0_1 / "state-starter.json", "worn-cell.npz", ("nmc", 2.5), BOTH),
    "0.1.0-plateau": (V0_1 / "state-plateau.json", "sequel-plateau.npz", ("lfp", 100), ALONE),
    "0.1.0-plateau-fitted": (V0_1 / "state-plateau-fitted.json", "sequel-plateau.npz", V0_1 / "model-lfp", ALONE),
    "0.2.0-worn": (V0_2 / "state-worn.json.gz", "sequel-worn.npz", V0_2 / "model-fitted", BOTH),
    "0.2.0-partial": (V0_2 / "state-partial.json.gz", "sequel-partial.npz", ("nmc", 2.5), ALONE),
    "0.2.0-plateau": (V0_2 / "state-plateau.json.gz", "sequel-plateau.npz", ("lfp", 100), ALONE),
    "0.2.0-searching": (V0_2 / "state-searching.json.gz", "sequel-searching.npz", ("auto", 2.5), ALONE),
    "0.2.0-pack": (V0_2 / "state-pack.json.gz", "sequel-pack.npz", ("nmc", 2.5), ALONE),
    "0.2.0-extremes": (V0_2 / "state-extremes.json.gz", "sequel-extremes.npz", ("nmc", 2.5), ALONE),
}
"""The state, its sequel, the model's folder or the starter, and the estimators."""
PACKS = ("0.2.0-pack", "0.2.0-extremes")
FIRST_WORN = ("0.1.0-fitted", "0.1.0-starter")
WAYS = ("same-model", "refitted", "restarted")
"""A refitted model changes every layout. A restart comes once the state has been taken over, and again halfway."""


class Saved(NamedTuple):
    model: cellgauge.Model
    estimators: tuple
    changelogs: dict
    last: dict
    health: dict
    findings: list
    soc_error: float
    sequel: cellgauge.Recording
    """Its first voltage is missing, so only the saved state can tell the SoC there."""
    truth: dict

    @property
    def soc(self):
        return self.last[TOPICS.soc]

    def rows(self, topic):
        """As both formats have them: after a header of seven bytes, the fifth field."""
        return [np.frombuffer(row, "<f8").copy() for row in msgspec.msgpack.decode(self.changelogs[topic][1][7:])[4]]

    def frame(self, rows):
        sequel, extremes = self.sequel, {}
        if sequel.min_cell_v is not None:
            extremes = {name: getattr(sequel, name)[rows].tolist() for name in ("min_cell_v", "max_cell_v")}
            extremes["cells_in_series"] = sequel.cells_in_series
        return message(self.soc["cell_id"], sequel, rows, **extremes)


@cache
def load(case):
    path, sequel, model, estimators = CASES[case]
    kept = json.loads(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())
    model = cellgauge.starter_model(*model) if isinstance(model, tuple) else cellgauge.load_model(model)
    changelogs = {topic: (key.encode(), base64.b64decode(value)) for topic, (key, value) in kept["changelogs"].items()}
    with np.load(path.with_name(sequel)) as arrays:
        truth = {name: values.astype(float) for name, values in arrays.items()}
    last, cells = kept["last"], {name: truth.get(name) for name in ("cell_voltages_v", "min_cell_v", "max_cell_v")}
    count = last[TOPICS.soc].get("cells_in_series", 1)
    log = cellgauge.Recording(case, *(truth[name] for name in (*MEASUREMENTS, "soc")), cells_in_series=count, **cells)
    log.voltage_v[0] = np.nan
    health, findings = kept.get("health", last[TOPICS.soh]), kept.get("findings", [])
    return Saved(model, estimators, changelogs, last, health, findings, kept.get("soc_error", 0.0), log, truth)


def restored(model, estimators, changelogs):
    stages = Stages({"m": model}, estimators)
    for topic, record in changelogs.items():
        stages.topics[topic].append(record)
    stages.restart({"m": model}, estimators)
    return stages


def carried_on(saved, way="same-model", held=None):
    """The stages after the sequel. It follows the `held` messages that the state has had."""
    model = replace(saved.model, capacity_ah=1.0001 * saved.model.capacity_ah) if way == "refitted" else saved.model
    held, half = saved.soc["source_offset"] + 1 if held is None else held, len(saved.sequel) // 2
    stages = restored(model, saved.estimators, saved.changelogs).send([saved.frame(slice(-1, None))] * held)
    assert stages.reports[0].repeats == held, "what the state already holds must not be applied again"
    for rows in (slice(2), slice(2, FIRST), slice(FIRST, half), slice(half, None)):
        stages.send([saved.frame(rows)])
        if way == "restarted":
            stages.restart({"m": model}, saved.estimators)
    return stages


def adopted(saved, estimator, row):
    return estimator.step(estimator.adopt(row)[None], saved.sequel.samples)[1]


def assert_alike(found, before, what):
    assert before / WIDTH <= np.min(found) <= np.max(found) <= before * WIDTH, f"{what} was {before}, and is {found}"


def assert_soc_carries_on(saved, found, before):
    sequel = saved.sequel
    counted = sequel.current_a[0] * (sequel.time_s[0] - saved.soc["time_s"]) / 3600 / saved.model.capacity_ah
    assert found[0] == pytest.approx(before + counted, abs=JUMP)
    assert np.abs(found - sequel.soc).max() < max(abs(before - sequel.soc[0]), saved.soc_error) + DRIFT


def assert_health_carries_on(saved, updates):
    """`updates` are messages of health, or the like."""
    before, (first, *later) = saved.health, updates
    is_current = "resistance_growth" in before  # of 0.1.0 there is only its last message, up to a cycle older
    assert 0 <= first["equivalent_cycles"] - before["equivalent_cycles"] < (0.05 if is_current else 1)
    assert first["soh"] == pytest.approx(before["soh"], abs=JUMP)
    assert first["capacity_ah"] == pytest.approx(before["capacity_ah"], abs=JUMP * saved.model.capacity_ah)
    assert_alike(first["soh_std"], before["soh_std"], "soh_std")
    if before["rul_cycles"] is not None:
        assert before["rul_cycles_low"] < first["rul_cycles"] < before["rul_cycles_high"]
    if is_current:
        assert first["soh_energy"] == pytest.approx(before["soh_energy"], abs=JUMP)
        assert first["resistance_growth"] == pytest.approx(before["resistance_growth"], abs=0.02)
        assert first["reference_resistance_ohm"] == pytest.approx(before["reference_resistance_ohm"], rel=0.05)
        for name in ("resistance_growth_std", "rul_cycles", "rul_cycles_low", "rul_cycles_high", "rul_days"):
            if before[name] is not None:
                assert_alike(first[name], before[name], name)

    true = saved.truth["soh"]
    assert later
    for update in later:
        true_now = np.interp(update["time_s"], saved.sequel.time_s, true)
        assert abs(update["soh"] - true_now) < abs(before["soh"] - true[0]) + max(DRIFT, before["soh_std"] / 2)


def assert_battery_carries_on(saved, stages, refitted=False):
    assert not stages.results(TOPICS.rejected)
    results = stages.results(TOPICS.soc)
    found = columns(results, ("soc", "flags"))
    assert not any("pack_changed" in flags for flags in found["flags"])
    assert_soc_carries_on(saved, np.array(found["soc"]), saved.soc["soc"])
    assert results[0].get("chemistry") == saved.soc.get("chemistry")
    for name in saved.estimators[1:]:
        other = np.concatenate([each["series"]["others"][name]["soc"] for each in results])
        starts = [saved.soc["others"][name]["soc"], *[saved.soc["soc"]] * refitted]  # it may then take the first's
        assert_soc_carries_on(saved, other, min(starts, key=lambda start: abs(start - other[0])))
    window = columns(stages.results(TOPICS.window), ("soc",))["soc"]
    true = saved.sequel.soc
    error_before = saved.last[TOPICS.window]["soc"] - true[0]
    assert abs(window[2] - true[2]) < abs(error_before) + DRIFT
    if saved.health["soh"] is not None:
        assert_health_carries_on(saved, stages.results(TOPICS.soh))


def assert_pack_carries_on(saved, stages):
    before, tables = saved.last[TOPICS.packs], stages.results(TOPICS.packs)
    made = [each["finding"] for each in stages.results(TOPICS.findings)]
    # The leak takes the lowest of the extremes past the 4 points that make it low.
    due = not before["cells"] and min(saved.truth["soc_difference"]) < -0.04
    assert made in ([], ["low_charge"] * int(due)), "none is made twice, and none that is not true"
    for table in tables:
        assert [name for name in table["findings"] if name not in made] == before["findings"]
        assert [cell["findings"] for cell in table["cells"]] == [cell["findings"] for cell in before["cells"]]

    first, last = tables[0], tables[-1]
    assert first["time_s"] <= saved.sequel.time_s[FIRST]
    assert first["weakest_cell"] == before["weakest_cell"]
    assert first["soc_max"] - first["soc_min"] == pytest.approx(before["soc_max"] - before["soc_min"], abs=2 * JUMP)
    assert last["soc_max"] - last["soc_min"] == pytest.approx(np.ptp(saved.truth["soc_difference"]), abs=DRIFT)
    for cell, was in zip(first["cells"], before["cells"], strict=True):
        for name, jump in CELL_JUMPS.items():
            assert cell[name] == pytest.approx(was[name], abs=jump), f"{name} of cell {cell['cell']}"
            assert_alike(cell[f"{name}_std"], was[f"{name}_std"], f"{name}_std of cell {cell['cell']}")
    if before["cells"]:
        for name, error in (("soc_difference", DRIFT), ("capacity_ratio", DRIFT), ("resistance_ratio", 0.07)):
            assert [cell[name] for cell in last["cells"]] == pytest.approx(saved.truth[name], abs=error), name


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", CASES)
def test_a_worker_carries_on(case, way, caplog):
    saved = load(case)
    stages = carried_on(saved, way)
    assert not caplog.records, "a battery or pack that starts afresh is logged"
    assert_battery_carries_on(saved, stages, way == "refitted")
    if case in PACKS:
        assert_pack_carries_on(saved, stages)
    if case in FIRST_WORN:
        assert stages.results(TOPICS.soh)[0]["resistance_ohm"] == pytest.approx(TRUE_OHM, rel=0.2)


@pytest.mark.parametrize("case", CASES)
def test_rows_that_a_program_stored_are_adopted(case):
    """As the manual has it, `adopt` is given the row alone, and must tell for itself how that is laid out."""
    saved = load(case)
    rows = saved.rows(TOPICS.soc_state)
    for name, row in zip(saved.estimators, rows, strict=False):
        estimator, before = cellgauge.Estimator(saved.model, name), saved.soc.get("others", {}).get(name, saved.soc)
        assert_soc_carries_on(saved, adopted(saved, estimator, row).soc, before["soc"])
        if name != "fused":  # and from one estimator to another
            assert_soc_carries_on(saved, adopted(saved, estimator, rows[0]).soc, saved.soc["soc"])

    health = adopted(saved, cellgauge.HealthEstimator(saved.model), saved.rows(TOPICS.window_state)[-1])
    assert health.equivalent_cycles[0] >= saved.health["equivalent_cycles"]
    if saved.health["soh"] is not None:
        table = health.columns() | {"time_s": saved.sequel.time_s}
        assert_health_carries_on(
            saved, [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
        )


# The worn cell of 0.1.0 is left out: its interval of 0.2 or 0.3 points is less than `fused` now allows such a cell.
@pytest.mark.parametrize("way", [*WAYS, "adopted"])
@pytest.mark.parametrize("case", [case for case in CASES if case not in FIRST_WORN])
def test_the_interval_of_soc_keeps_its_width(case, way):
    saved = load(case)
    saved = saved._replace(sequel=saved.sequel[: 4 * FIRST])
    if way == "adopted":
        found = adopted(saved, cellgauge.Estimator(saved.model), saved.rows(TOPICS.soc_state)[0]).soc_std
    else:
        found = columns(carried_on(saved, way).results(TOPICS.soc), ("soc_std",))["soc_std"]
    assert_alike([found[0], max(found[1:FIRST])], saved.soc["soc_std"], "soc_std")


def test_a_backup_is_imported_and_its_batteries_carry_on(embedded, topics, caplog):
    assert "Imported 2 batteries" in Operator(embedded, topics).run("state", "import", V0_2 / "backup.gz")
    with Pipeline(embedded, topics) as pipeline:
        written = {
            getattr(TOPICS, name): pipeline.read(getattr(topics, name)) for name in ("soc_state", "window_state")
        }
    caplog.clear()
    for case in ("0.2.0-partial", "0.2.0-pack"):
        saved = load(case)
        own = f":{saved.soc['cell_id']}".encode()
        changelogs = {topic: record for topic in written for record in written[topic] if record[0].endswith(own)}
        stages = carried_on(saved._replace(changelogs=changelogs), held=0)
        assert_battery_carries_on(saved, stages)
        if case in PACKS:
            assert_pack_carries_on(saved, stages)
    assert not caplog.records


def test_a_count_from_a_wrong_start_stays_wrong(model, drive):
    """The files hold a cell after `drive[:2000]`, counted from 20 points too low, on a model that is not kept."""
    topics = {"soc": TOPICS.soc_state, "window": TOPICS.window_state}
    changelogs = {topics[agent]: (b"writer:a", path.read_bytes()) for agent, path in COULOMB_STATE.items()}
    stages = restored(model, ("coulomb",), changelogs).send([message("a", drive, 1999), message("a", drive, 2000)])
    (result,) = stages.results(TOPICS.soc)
    assert result["soc"] == pytest.approx(drive.soc[2000] - 0.2, abs=0.02)
    assert stages.results(TOPICS.soh)[-1]["equivalent_cycles"] > 0.05
