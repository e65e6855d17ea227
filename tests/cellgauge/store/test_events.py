"""`battery` and `fit --store`."""

from pathlib import Path

import pyarrow as pa
import pytest

import cellgauge
from cellgauge.sources.daily_files import pack_table, write_days, write_table
from estimators.interface import Recording
from estimators.packs.simulator import DAY_S, Fault
from tests.stores import MODEL, ORIGIN_S, contents, pack_days, run, statuses

JOINT = (Fault(2, resistance=2.0),)
MENDED = (*JOINT, Fault(2, resistance=0.5, at_s=3 * DAY_S))


def ingest(folder, store, days, *words, name="p"):
    write_days(folder / "logs" / name, days, ORIGIN_S)
    return run("ingest", folder / "logs", "--store", store, *MODEL, *words)


def battery(store, action, *words, status=0):
    return run("battery", action, "p", "--store", store, *words, status=status)


def test_a_capacity_test_shows_at_once_and_counts_the_same_whenever_it_is_recorded(store, tmp_path):
    days = pack_days()
    ingest(tmp_path, store, days[:3])
    battery(store, "test", "--capacity", 83, "--date", "2026-03-04T12:00")
    status = statuses(store)["p"]
    assert status["soh"] == pytest.approx(0.83, abs=0.02)
    assert status["soh_std"] < 0.015
    ingest(tmp_path, store, days[3:])
    ingest(tmp_path, tmp_path / "afterwards.db", [])
    battery(tmp_path / "afterwards.db", "test", "--capacity", 38, "--date", "2026-03-04T12:00")
    assert "estimated again" in battery(
        tmp_path / "afterwards.db", "test", "--capacity", 83, "--date", "2026-03-04T12:00"
    )
    assert contents(store) == contents(tmp_path / "afterwards.db")
    assert "rated 100 Ah cannot have held 8300 Ah" in battery(store, "test", "--capacity", 8300, status=1)


def test_a_test_from_years_before_the_log_counts_for_little(tmp_path):
    ingest(tmp_path, store := tmp_path / "s.db", [pack_days()[0][:20]])
    battery(store, "test", "--capacity", 100, "--date", "2023-03-01")
    status = statuses(store)["p"]
    assert status["soh"] < 0.9
    assert status["soh_std"] > 0.08


def test_a_replaced_cell_loses_its_findings_and_makes_no_new_one(store, tmp_path):
    days = pack_days(6, MENDED)
    ingest(tmp_path, store, days[:3])
    assert [each["finding"] for each in statuses(store)["p"]["findings"]] == ["high_resistance"]
    assert "so no cell 7" in battery(store, "replace-cell", "--cell", 7, status=1)
    battery(store, "replace-cell", "--cell", 2)
    assert statuses(store)["p"]["findings"] == []
    ingest(tmp_path, store, days[3:])
    with cellgauge.open_store(store) as opened:
        (finding,), cells = opened.findings("p").itertuples(), opened.cells("p")
    assert (finding.cell, str(finding.until.date())) == (2, "2026-03-04")
    assert cells[cells["cell"] == 2]["resistance_ratio"].iloc[[2, -1]].tolist() == pytest.approx([2, 1], rel=0.15)


@pytest.mark.parametrize("is_late", [False, True])
def test_after_a_reset_nothing_is_inherited_and_the_history_stays(store, tmp_path, is_late):
    old, new = pack_days(3, JOINT, capacity_ah=75), pack_days(seed=2)[3:]
    ingest(tmp_path, store, old + new * is_late, "--initial-soh", 0.75)
    battery(store, "reset", *["--date", "2026-03-04"] * is_late)
    if not is_late:
        assert (statuses(store)["p"]["soh"], statuses(store)["p"]["status"]) == (None, "unknown")
        ingest(tmp_path, store, new)
    ingest(tmp_path / "alone", tmp_path / "alone.db", new)
    assert statuses(store) == statuses(tmp_path / "alone.db")
    with cellgauge.open_store(store) as opened:
        assert len(opened.days("p")) == 6
        assert opened.findings("p")["until"].notna().tolist() == [True]


def test_after_a_reset_a_log_without_dates_may_begin_at_zero_again(tmp_path):
    for name, seed in (("old", 0), ("new", 1)):
        log = Recording.joined(pack_days(2, seed=seed))
        write_table(
            tmp_path / "logs" / "p" / f"{name}.csv", pack_table(log, 0).set_column(0, "time_s", pa.array(log.time_s))
        )
        ingest(tmp_path, tmp_path / "s.db", [])
        assert statuses(tmp_path / "s.db")["p"]["samples"] == 1440
        battery(tmp_path / "s.db", "reset")


def test_a_description_holds_for_the_past_too(store, tmp_path):
    write_days(tmp_path / "logs" / "p", pack_days(3, JOINT), ORIGIN_S)
    run("ingest", tmp_path / "logs", "--store", store, "--chemistry", "lfp", "--capacity", 50)
    assert statuses(store)["p"]["status"] in ("mismatch", "service")
    assert "does not fit" in statuses(store)["p"]["why"]
    battery(store, "describe", *MODEL, "--initial-soh", 1)
    ingest(tmp_path, tmp_path / "right.db", [], "--initial-soh", 1)
    assert contents(store) == contents(tmp_path / "right.db")
    assert "estimated again" not in battery(store, "describe", "--in-service", "2025-01-31", "--warranty-years", 8)


def test_a_battery_can_be_described_before_its_samples(store, tmp_path):
    assert "nothing says what 'p' is" in battery(store, "describe", "--type", "van", status=1)
    battery(store, "describe", "--chemistry", "nca", "--capacity", 105, "--initial-soh", 1)
    assert (statuses(store)["p"]["status"], statuses(store)["p"]["soc"]) == ("unknown", None)
    ingest(tmp_path, store, pack_days()[:1])
    assert statuses(store)["p"]["type"] == "nca-105Ah"


def test_retire_ranks_last_and_forget_leaves_no_trace(store, tmp_path):
    ingest(tmp_path, store, pack_days(2), name="other")
    kept = contents(store)
    ingest(tmp_path, store, pack_days(2, JOINT), name="secret-42")
    run("battery", "test", "secret-42", "--store", store, "--capacity", 90)
    assert list(statuses(store)) == ["secret-42", "other"]
    run("battery", "retire", "secret-42", "--store", store)
    assert [each["status"] for each in statuses(store).values()] == ["stale", "retired"]
    with cellgauge.open_store(store) as opened:
        run("battery", "forget", "secret-42", "--store", store)
        assert opened.events().empty
        assert not [path for path in Path(tmp_path).glob("fleet.db*") if b"secret-42" in path.read_bytes()]
    assert contents(store) == kept
    assert "has no battery 'secret-42'" in run("battery", "forget", "secret-42", "--store", store, status=1)


def test_a_fit_from_the_store_is_used_at_once_and_needs_no_files(store, tmp_path):
    sizes = {"a": 100, "b": 92, "c": 85}
    for seed, (name, capacity_ah) in enumerate(sizes.items()):
        ingest(tmp_path, store, pack_days(6, JOINT, seed, capacity_ah=capacity_ah), "--type", "van", name=name)
    for name in "ab":
        run("battery", "test", name, "--store", store, "--capacity", sizes[name])
    before = statuses(store)
    (tmp_path / "logs").rename(tmp_path / "gone")
    assert "its types are 'van'" in run("fit", "--store", store, "--type", "bus", status=1)
    run("fit", "--store", store, "--type", "van", "--out", tmp_path / "model")
    after, model = statuses(store), cellgauge.load_model(tmp_path / "model")
    log = write_table(
        tmp_path / "c.csv", pack_table(Recording.joined(pack_days(6, JOINT, 2, capacity_ah=85)), ORIGIN_S)
    )
    assert after["c"]["soh"] == pytest.approx(cellgauge.estimate_health(log, model).soh[-1], rel=1e-9)
    assert after["c"]["soh"] == pytest.approx(0.85, abs=0.04)
    assert after["c"]["soh_std"] < before["c"]["soh_std"]
    assert [each["since"] for each in after["c"]["findings"]] == [each["since"] for each in before["c"]["findings"]]
    ingest(tmp_path, store, pack_days(7, JOINT, 2, capacity_ah=85)[6:], "--type", "van", name="c")
    with cellgauge.open_store(store) as opened:
        assert opened.types().to_dict("records") == [
            {"type": "van", "rated_ah": 100, "batteries": 3, "model": model.fingerprint}
        ]
        assert len(opened.days("c")) == 7
